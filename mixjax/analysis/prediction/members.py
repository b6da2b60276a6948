"""A predictive distribution is a weighted average of its members'. A fit has one member, and a selection several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixjax.analysis.record import Record
from mixjax.model.rows import Rows


class Member(NamedTuple):
    """One fitted model, with its weight, and the rows to predict as its own formulas code them.

    Members share their outcome and the terms of their mean. Rows that are equal for one are equal for all.
    """

    weight: float
    record: Record
    rows: Rows


Members = Sequence[Member]


def take(members: Members, positions: Any) -> list[Member]:
    """The same members, with only the rows at these positions or under this mask."""
    return [member._replace(rows=member.rows.take(positions)) for member in members]


def log_mixture(members: Members, log_probabilities: Sequence[np.ndarray]) -> np.ndarray:
    """log Σ weight·p, from each member's log p."""
    terms = [np.log(member.weight) + each for member, each in zip(members, log_probabilities, strict=True)]
    return np.logaddexp.reduce(terms, 0)


def shares_of(members: Members, count: int, start: float = 0.5) -> np.ndarray:
    """Divide `count` draws among the members by systematic sampling. A uniform `start` makes that unbiased."""
    ends = np.floor(count * np.cumsum([member.weight for member in members[:-1]]) + start)
    return np.diff(np.r_[0, np.minimum(ends, count), count]).astype(int)


def owners_of_draws(members: Members, count: int, generator: np.random.Generator) -> np.ndarray:
    """For each of `count` draws, the member that makes it. The generator's own stream is left as it was."""
    (chooser,) = generator.spawn(1)
    return chooser.permutation(np.repeat(np.arange(len(members)), shares_of(members, count, chooser.uniform())))

"""Divide a fit's observations among the folds of a cross-validation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import aligned
from mixjax.formula.design import Design
from mixjax.formula.language.clock import reader_for
from mixjax.formula.language.functions import require_column
from mixjax.tables.columns import level_text


class Holdout(NamedTuple):
    """How many of a row's observations each fold holds out, as arrays (cells,). A row of weight 1 has one cell."""

    row: np.ndarray
    fold: np.ndarray
    size: np.ndarray


def _named_column(design: Design, name: str, data: Any) -> pd.Series:
    """A column of the fitted rows: from the design if its formulas use it, and otherwise from the user's table."""
    if name in design.frame:
        return design.frame[name]
    if data is None:
        raise InputError(
            f"This fit kept only the columns that its formulas use, and {name!r} is not one of them. Pass the column "
            f"itself, as in by=data[{name!r}]."
        )
    table = design.read(data)
    return table[require_column(name, table.columns)]


def group_codes(design: Design, by: Any, data: Any) -> np.ndarray | None:
    """A code for each fitted row, equal within a group of `by`. By default the groups are any clusters."""
    if by is None:
        return design.rows.cluster
    column = aligned(_named_column(design, by, data) if isinstance(by, str) else by, "by", design.frame.index)
    codes = pd.factorize(column)[0]
    if (missing := (codes < 0) & design.rows.informative).any():
        rows = design.frame.index[missing][:5].tolist()
        raise InputError(f"`by` is missing in rows {rows}. Give each row a group, or leave those rows out of the fit.")
    return codes


def divide(weights: np.ndarray, groups: np.ndarray | None, folds: int, seed: int) -> Holdout:
    """Deal shuffled observations, or whole groups, to the folds in turn. `weights` counts each row's observations."""
    generator = np.random.default_rng(seed)
    rows = np.flatnonzero(weights)
    if groups is not None:
        levels, place = np.unique(groups[rows], return_inverse=True)
        _check_enough(len(levels), "groups", folds)
        return Holdout(rows, generator.permutation(len(levels))[place] % folds, weights[rows])
    _check_enough(int(weights.sum()), "observations", folds)
    rows = generator.permutation(rows)
    counts = weights[rows]
    sizes = np.minimum(counts, folds)
    owner = np.repeat(np.arange(len(rows)), sizes)
    turn = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
    first_fold = (np.cumsum(counts) - counts)[owner]
    return Holdout(rows[owner], (first_fold + turn) % folds, counts[owner] // folds + (turn < counts[owner] % folds))


def time_ranks(design: Design, time: Any, data: Any) -> np.ndarray:
    """For each fitted row, how many distinct times come before its own."""
    column = aligned(
        _named_column(design, time, data) if isinstance(time, str) else time, "forward", design.frame.index
    )
    codes, values = pd.factorize(column)
    texts = list(map(level_text, values))
    if (codes < 0).any() or len(texts) < 2 or (reader := reader_for(texts)) is None:
        raise InputError("`forward` must give every row a time: a number, an ISO date or a pandas Period.")
    return np.unique(reader(texts)[codes], return_inverse=True)[1]


def roll_forward(weights: np.ndarray, ranks: np.ndarray, folds: int) -> Holdout:
    """The later half of the times, in runs. A fold's model is fitted to every earlier row."""
    times = np.unique(ranks[weights > 0])
    later = times[-(-len(times) // 2) :]
    _check_enough(len(later), "times in the later half", folds)
    rows = np.flatnonzero((weights > 0) & (ranks >= later[0]))
    return Holdout(rows, np.searchsorted(later, ranks[rows]) * folds // len(later), weights[rows])


def _check_enough(count: int, units: str, folds: int) -> None:
    if count < folds:
        remedy = f"Use folds={count}." if count > 1 else "Cross-validation needs at least 2."
        raise InputError(f"There are fewer {units} ({count}) than folds ({folds}). {remedy}")

"""Sets of values of a fit's parameters, and the predictors that they give to any rows.

Every analysis is some function of these sets: the estimate alone, draws, or small steps for the delta method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mixjax.families.family import Shape
from mixjax.model.kernel import TILE
from mixjax.model.layout import Values
from mixjax.model.model import Model
from mixjax.model.predictor import NEW_LEVEL, RandomTerm
from mixjax.model.rows import Rows, distinct_rows
from mixjax.results.record import Estimate, Posterior, Record

# An array of this many floats takes 4 MiB. The kernel holds a few dozen such arrays at once.
VALUES_AT_ONCE = 2**19
# Draws and quadrature nodes can take a mean out of its range. It is held this far inside, where it has a logarithm.
EDGE = 1e-15
# A mean is held within this much on the log scale, so that its square is finite.
MAX_LOG_MEAN = 300.0


class Predictors(NamedTuple):
    """What determines the distribution of some rows under each set."""

    etas: dict[str, np.ndarray]  # (sets, rows), with the effects of known levels
    shape: Shape  # "pi" (sets, J), and scalars (sets,)
    new_sd: np.ndarray  # (sets, rows): the SD that the effects of new levels add to the mean's predictor

    def take(self, positions: Any) -> "Predictors":
        """For some of the rows."""
        etas = {name: eta[:, positions] for name, eta in self.etas.items()}
        return Predictors(etas, self.shape, self.new_sd[:, positions])

    def shifted(self, model: Model, shift: Any = 0.0) -> dict[str, np.ndarray]:
        """The predictors, with `shift` added to the mean's, which is then held where its link gives a valid mean."""
        eta = self.etas["beta"] + shift
        low, high = model.family.outcome.bounds
        if model.link.name == "identity":
            eta = np.clip(eta, low + EDGE, high - EDGE)
        elif model.link.name == "log":
            eta = np.clip(eta, -MAX_LOG_MEAN, min(np.log(high - EDGE), MAX_LOG_MEAN))
        return self.etas | {"beta": eta}


@dataclass(frozen=True)
class ParameterSets:
    """Values with one leading axis, and where each set's group effects come from. By default those are their means."""

    record: Record
    values: Values
    draws: np.ndarray | None = None  # (sets,): positions among the posterior's draws
    scores: np.ndarray | None = None  # (sets, k): distances from the estimate, along the covariance factor's columns
    # (sets,): how many conditional SDs each row's known effects lie from their mean. All rows share this number,
    # which is right for one row at a time, but not for rows together.
    effect_scores: np.ndarray | None = None
    given_effects: tuple[np.ndarray, ...] = ()  # for each grouping (levels, q): the same effects for every set

    def __len__(self) -> int:
        return len(self.values["beta"])

    def take(self, part: slice) -> "ParameterSets":
        """Some of the sets."""
        draws, scores, effects = (None if x is None else x[part] for x in (self.draws, self.scores, self.effect_scores))
        values = {name: x[part] for name, x in self.values.items()}
        return replace(self, values=values, draws=draws, scores=scores, effect_scores=effects)

    def effects(self, grouping: int, levels: np.ndarray) -> np.ndarray:
        """The effects (sets, levels, q) of these levels of one grouping."""
        result = self.record.result
        if self.given_effects:
            return np.repeat(self.given_effects[grouping][None, levels], len(self), 0)
        if isinstance(result, Estimate):
            estimates = result.groups[grouping]
            effects = np.repeat(estimates.mean[None, levels], len(self), 0)
            if self.scores is None:
                return effects
            return effects + np.tensordot(self.scores, np.nan_to_num(estimates.sensitivity[levels]), (1, 2))
        draws = pooled(result.effects[grouping])
        if self.draws is None:
            return np.repeat(draws.mean(0, dtype=float)[None, levels], len(self), 0)
        return draws[np.ix_(self.draws, levels)].astype(float)

    def at(self, rows: Rows) -> Predictors:
        """The predictors of these rows."""
        etas = rows.etas(self.values)
        new_variance = np.zeros(etas["beta"].shape)
        covariances = self.record.layout.group_covariances(self.values)
        for number, (group, covariance) in enumerate(zip(rows.groups, covariances, strict=True)):
            known = group.codes != NEW_LEVEL
            if known.any():
                etas["beta"][:, known] += np.einsum(
                    "snq,nq->sn", self.effects(number, group.codes[known]), group.Z[known]
                )
            products = group.Z[~known, :, None] * group.Z[~known, None, :]
            new_variance[:, ~known] += np.tensordot(covariance, products, ((1, 2), (1, 2)))
        if self.effect_scores is not None and rows.groups:
            etas["beta"] += np.outer(self.effect_scores, _conditional_sd(self.record, rows))
        shape = {name: self.values[name] for name in self.record.model.shape_names}
        return Predictors(etas, shape, np.sqrt(np.maximum(new_variance, 0)))


def _conditional_sd(record: Record, rows: Rows) -> np.ndarray:
    """The SD, given the data, of what known levels add to each row. Groupings are taken to be independent."""
    assert isinstance(record.result, Estimate)
    variance = np.zeros(len(rows.y))
    for group, estimates in zip(rows.groups, record.result.groups, strict=True):
        own = np.einsum("np,npq,nq->n", group.Z, estimates.covariance[group.codes], group.Z)
        variance += np.where(group.codes == NEW_LEVEL, 0.0, own)
    return np.sqrt(np.maximum(variance, 0))


def pooled(draws: np.ndarray) -> np.ndarray:
    """Draws (chain, draw, ...) as (draws, ...)."""
    return draws.reshape(-1, *draws.shape[2:])


def at_estimate(record: Record) -> ParameterSets:
    """One set: the estimate, or the posterior mean."""
    return ParameterSets(record, {name: np.asarray(x)[None] for name, x in record.values.items()})


def at_draws(record: Record, positions: np.ndarray) -> ParameterSets:
    """The posterior's draws at these positions, counted through all chains."""
    assert isinstance(record.result, Posterior)
    return ParameterSets(record, {name: pooled(x)[positions] for name, x in record.result.draws.items()}, positions)


def thinned(record: Record, most: int) -> ParameterSets:
    """At most `most` evenly spaced posterior draws, or else the estimate."""
    if not isinstance(record.result, Posterior):
        return at_estimate(record)
    total = record.result.diverging.size
    return at_draws(record, np.linspace(0, total, min(most, total), endpoint=False).astype(int))


def in_new_groups(rows: Rows) -> Rows:
    """The same rows, as if none of their levels had been seen."""
    groups = tuple(RandomTerm(np.full_like(group.codes, NEW_LEVEL), group.Z) for group in rows.groups)
    return replace(rows, predictors={**rows.predictors, "beta": replace(rows.predictors["beta"], terms=groups)})


def blocks(count: int, values_each: int, least: int = 1) -> list[slice]:
    """The positions 0, 1, ..., count - 1, in runs that bound the memory in use."""
    size = max(least, VALUES_AT_ONCE // max(values_each, 1))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def row_blocks(rows: Rows, n_sets: int) -> Iterator[Rows]:
    """The rows, in runs that fill the kernel's tiles and bound the memory in use."""
    return (rows.take(np.arange(part.start, part.stop)) for part in blocks(len(rows.y), n_sets, least=TILE))


def distinct_blocks(rows: Rows, n_sets: int) -> Iterator[tuple[np.ndarray, Rows, np.ndarray]]:
    """For each block: the positions of some rows, the distinct ones among them, and each row's place among those."""
    first, number = distinct_rows(rows.y, *rows.covariates())
    order = np.argsort(number, kind="stable")
    ordered = number[order]
    for part in blocks(len(first), n_sets, least=TILE):
        positions = order[slice(*np.searchsorted(ordered, [part.start, part.stop]))]
        yield positions, rows.take(first[part]), number[positions] - part.start

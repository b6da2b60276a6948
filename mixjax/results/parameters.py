"""Batches of parameter values, and the linear predictors that they give for any rows.

A "set" is one value of every parameter. Each analysis is computed over a batch of sets: the estimate alone, draws, or
the finite-difference steps of the delta method.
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
# A draw or a quadrature node can put a mean out of range. It is clipped this far inside, so that its log is finite.
BOUNDARY_MARGIN = 1e-15
# A log mean is clipped to ± this value, so that the square of the mean is finite.
MAX_LOG_MEAN = 300.0


class Predictors(NamedTuple):
    """The linear predictors and shape parameters that determine some rows' distributions, for each parameter set."""

    etas: dict[str, np.ndarray]  # (sets, rows), with the effects of known levels
    shape: Shape  # "pi" (sets, J), and scalars (sets,)
    new_sd: np.ndarray  # (sets, rows): the SD that the effects of new levels add to the mean's predictor

    def take(self, positions: Any) -> "Predictors":
        """Select rows."""
        etas = {name: eta[:, positions] for name, eta in self.etas.items()}
        return Predictors(etas, self.shape, self.new_sd[:, positions])

    def shifted(self, model: Model, shift: Any = 0.0) -> dict[str, np.ndarray]:
        """The linear predictors, with `shift` added to the mean's, which is then clipped to give a valid mean."""
        eta = self.etas["beta"] + shift
        low, high = model.family.outcome.bounds
        if model.link.name == "identity":
            eta = np.clip(eta, low + BOUNDARY_MARGIN, high - BOUNDARY_MARGIN)
        elif model.link.name == "log":
            eta = np.clip(eta, -MAX_LOG_MEAN, min(np.log(high - BOUNDARY_MARGIN), MAX_LOG_MEAN))
        return self.etas | {"beta": eta}


@dataclass(frozen=True)
class ParameterSets:
    """Parameter values with a leading axis of sets. Group effects are at their means unless a field below is given."""

    record: Record
    values: Values
    draws: np.ndarray | None = None  # (sets,): positions among the posterior's draws
    scores: np.ndarray | None = None  # (sets, k): the set is the estimate + covariance factor @ scores
    # (sets,): how many conditional SDs the known groups' effects lie from their mean. All rows share this number, so
    # each row's marginal distribution is right, but the rows' joint distribution is not.
    effect_scores: np.ndarray | None = None
    given_effects: tuple[np.ndarray, ...] = ()  # for each grouping (levels, q): the same effects for every set

    def __len__(self) -> int:
        return len(self.values["beta"])

    def take(self, part: slice) -> "ParameterSets":
        """Select sets."""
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
    """The conditional SD of the known groups' contribution to each row's predictor, with groupings independent."""
    assert isinstance(record.result, Estimate)
    variance = np.zeros(len(rows.y))
    for group, estimates in zip(rows.groups, record.result.groups, strict=True):
        own = np.einsum("np,npq,nq->n", group.Z, estimates.covariance[group.codes], group.Z)
        variance += np.where(group.codes == NEW_LEVEL, 0.0, own)
    return np.sqrt(np.maximum(variance, 0))


def pooled(draws: np.ndarray) -> np.ndarray:
    """Pool the chains: (chain, draw, ...) becomes (draws, ...)."""
    return draws.reshape(-1, *draws.shape[2:])


def at_estimate(record: Record) -> ParameterSets:
    """One set: the estimate, or the posterior mean."""
    return ParameterSets(record, {name: np.asarray(x)[None] for name, x in record.values.items()})


def at_draws(record: Record, positions: np.ndarray) -> ParameterSets:
    """The posterior draws at these positions in the pooled chains."""
    assert isinstance(record.result, Posterior)
    return ParameterSets(record, {name: pooled(x)[positions] for name, x in record.result.draws.items()}, positions)


def thinned(record: Record, limit: int) -> ParameterSets:
    """At most `limit` evenly spaced posterior draws, or the estimate for a fit without draws."""
    if not isinstance(record.result, Posterior):
        return at_estimate(record)
    total = record.result.diverging.size
    return at_draws(record, np.linspace(0, total, min(limit, total), endpoint=False).astype(int))


def in_new_groups(rows: Rows) -> Rows:
    """The same rows, as if none of their levels had been seen."""
    groups = tuple(RandomTerm(np.full_like(group.codes, NEW_LEVEL), group.Z) for group in rows.groups)
    return replace(rows, predictors={**rows.predictors, "beta": replace(rows.predictors["beta"], terms=groups)})


def blocks(count: int, values_each: int, min_size: int = 1) -> list[slice]:
    """Split range(count) into slices of about VALUES_AT_ONCE values, at `values_each` per item, to bound memory."""
    size = max(min_size, VALUES_AT_ONCE // max(values_each, 1))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def row_blocks(rows: Rows, n_sets: int) -> Iterator[Rows]:
    """Yield the rows in blocks that bound memory, but are large enough to fill a tile of the likelihood kernel."""
    return (rows.take(np.arange(part.start, part.stop)) for part in blocks(len(rows.y), n_sets, min_size=TILE))


def distinct_blocks(rows: Rows, n_sets: int) -> Iterator[tuple[np.ndarray, Rows, np.ndarray]]:
    """Yield blocks of (positions of rows, the distinct rows among them, each row's index into the distinct rows)."""
    first, number = distinct_rows(rows.y, *rows.covariates())
    order = np.argsort(number, kind="stable")
    ordered = number[order]
    for part in blocks(len(first), n_sets, min_size=TILE):
        positions = order[slice(*np.searchsorted(ordered, [part.start, part.stop]))]
        yield positions, rows.take(first[part]), number[positions] - part.start

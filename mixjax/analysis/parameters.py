"""Batches of parameter values, and the linear predictors that they give for any rows.

A "set" is one value of every parameter. Each analysis is computed over a batch of sets: the estimate alone, draws, or
the finite-difference steps of the delta method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from mixjax.analysis.record import Record
from mixjax.families.family import Shape
from mixjax.model.kernel import TILE
from mixjax.model.layout import Values
from mixjax.model.model import Model
from mixjax.model.moments import link_terms
from mixjax.model.predictor import NEW_LEVEL, nonzeros
from mixjax.model.rows import Rows, distinct_rows
from mixjax.model.series import Neighbours

# An array of this many floats takes 4 MiB. The kernel holds a few dozen such arrays at once.
VALUES_AT_ONCE = 2**19
# A draw or a quadrature node can put a mean out of range. It is clipped this far inside, so that its log is finite.
BOUNDARY_MARGIN = 1e-15
# A log mean is clipped to ± this value, so that the square of the mean is finite.
MAX_LOG_MEAN = 300.0


def beyond_range(model: Model, eta: np.ndarray) -> np.ndarray:
    """For adding to a prediction: ∞ where the mean's predictor overflows, NaN where it gives no mean, and else 0."""
    low, high = model.family.outcome.bounds
    mean = link_terms(model.link, np.minimum(eta, MAX_LOG_MEAN) if model.link.name == "log" else eta)[0]
    overflows = (eta > MAX_LOG_MEAN) & (model.link.name == "log")
    return np.select([~((mean >= low) & (mean <= high)), overflows], [np.nan, np.inf], 0.0)


class Predictors(NamedTuple):
    """The linear predictors and shape parameters that determine some rows' distributions, for each parameter set."""

    etas: dict[str, np.ndarray]  # (sets, rows), with the effects of known levels
    shape: Shape  # "pi" (sets, J), and scalars (sets,)
    new_sds: dict[str, np.ndarray]  # (sets, rows): the SD that effects which are still to be integrated out add to it

    @property
    def new_sd(self) -> np.ndarray:
        """That of the mean's predictor."""
        return self.new_sds["beta"]

    def take(self, positions: Any) -> "Predictors":
        """Select rows."""
        etas, new_sds = ({name: x[:, positions] for name, x in arrays.items()} for arrays in (self.etas, self.new_sds))
        return Predictors(etas, self.shape, new_sds)

    def shifted(self, model: Model, shift: Any = 0.0, **others: Any) -> dict[str, np.ndarray]:
        """The linear predictors plus shifts. The mean's takes `shift`, and is then clipped to give a valid mean."""
        eta = self.etas["beta"] + shift + others.get("beta", 0.0)
        low, high = model.family.outcome.bounds
        if model.link.name == "identity":
            eta = np.clip(eta, low + BOUNDARY_MARGIN, high - BOUNDARY_MARGIN)
        elif model.link.name == "log":
            eta = np.clip(eta, -MAX_LOG_MEAN, min(np.log(high - BOUNDARY_MARGIN), MAX_LOG_MEAN))
        return self.etas | {name: self.etas[name] + x for name, x in others.items()} | {"beta": eta}


@dataclass(frozen=True)
class ParameterSets:
    """Parameter values with a leading axis of sets. Group effects are at their means unless a field below is given."""

    record: Record
    values: Values
    draws: np.ndarray | None = None  # (sets,): positions among the posterior's draws
    scores: np.ndarray | None = None  # (sets, k): the set is the estimate + covariance factor @ scores
    # (sets, predictors with terms): how many conditional SDs the known groups' effects lie from their mean. All rows
    # share these numbers, so each row's marginal distribution is right, but the rows' joint distribution is not.
    effect_scores: np.ndarray | None = None
    given_effects: tuple[np.ndarray, ...] = ()  # for each grouping (levels, q): the same effects for every set
    # Count what a set leaves uncertain of the known groups' effects in `new_sds`, so that it is integrated out too.
    integrates_known: bool = False

    def __len__(self) -> int:
        return len(self.values["beta"])

    def take(self, part: slice) -> "ParameterSets":
        """Select sets."""
        draws, scores, effects = (None if x is None else x[part] for x in (self.draws, self.scores, self.effect_scores))
        values = {name: x[part] for name, x in self.values.items()}
        return replace(self, values=values, draws=draws, scores=scores, effect_scores=effects)

    def effects(self, grouping: int, levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One grouping's effects (sets, n, k) at levels (n, 1) and columns (n, k)."""
        if self.given_effects:
            return np.repeat(self.given_effects[grouping][None, levels, columns], len(self), 0)
        return self.record.result.effects_at(self, grouping, levels, columns)

    def curve(self, grouping: int) -> np.ndarray:
        """A smooth's coefficients (sets, q)."""
        columns = np.arange(len(self.record.layout.groupings[grouping].columns))
        return self.effects(grouping, np.zeros((1, 1), int), columns[None])[:, 0]

    def _forecast(self, number: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        """A series' effects at times that were not fitted, given the nearest that were.

        Returns their means and variances (sets, n), and the variance (n,) that a point fit's doubt of those adds.
        """
        layout = self.record.layout
        sd, rho = layout.group_parameters(self.values)[number]
        near = Neighbours.of(layout.groupings[number].position_array, positions)
        weights, share = near.regression(rho)
        known = self.effects(number, near.levels.reshape(-1, 1), np.zeros((1, 1), int)).reshape(weights.shape)
        doubt = 0.0
        if (remaining := self.record.result.remaining(number)) is not None:
            own = near.regression(layout.group_parameters(self.record.values)[number][1])[0]
            doubt = (own**2 * remaining.covariance[near.levels, 0, 0]).sum(0)
            doubt += 2 * own.prod(0) * remaining.following[near.levels[0]]
        return (weights * known).sum(1), sd**2 * share, doubt

    def at(self, rows: Rows) -> Predictors:
        """The predictors of these rows."""
        etas, layout, result = rows.etas(self.values), self.record.layout, self.record.result
        new_variances = {name: np.zeros(etas[name].shape) for name in ("beta", *rows.shifted)}
        # Of the known groups' effects given the data, with the groupings taken as independent.
        variances = {name: np.zeros(len(rows.y)) for name in rows.shifted}
        terms = zip(rows.groups, layout.groupings, layout.group_parameters(self.values), strict=True)
        for number, (group, grouping, own) in enumerate(terms):
            name, new = grouping.predictor, group.codes == NEW_LEVEL
            if grouping.is_smooth:
                # A curve with `by` touches only the rows of its own level.
                if (touched := group.Z.any(1)).any():
                    own_rows = slice(None) if touched.all() else touched
                    etas[name][:, own_rows] += self.curve(number) @ group.Z[own_rows].T
                continue
            remaining = result.remaining(number)
            if group.positions is None:
                new_variances[name][:, new] += grouping.structure.variances(*own, *nonzeros(group.Z[new]))
            elif new.any():
                mean, of_innovations, of_neighbours = self._forecast(number, group.positions[new])
                etas[name][:, new] += mean
                new_variances[name][:, new] += of_innovations
                variances[name][new] += of_neighbours
            (columns, Z), levels = nonzeros(group.Z[~new]), group.codes[~new, None]
            etas[name][:, ~new] += np.einsum("snk,nk->sn", self.effects(number, levels, columns), Z)
            if remaining is not None and (self.integrates_known or self.effect_scores is not None):
                covariance = remaining.covariance[levels[..., None], columns[..., None], columns[:, None]]
                variances[name][~new] += np.einsum("ni,nij,nj->n", Z, covariance, Z)
        if self.integrates_known:
            new_variances |= {name: new_variances[name] + variance for name, variance in variances.items()}
        elif self.effect_scores is not None:
            for (name, variance), scores in zip(variances.items(), self.effect_scores.T, strict=False):
                etas[name] += np.outer(scores, np.sqrt(np.maximum(variance, 0)))
        shape = {name: self.values[name] for name in self.record.model.shape_names}
        return Predictors(etas, shape, {name: np.sqrt(np.maximum(x, 0)) for name, x in new_variances.items()})


def at_estimate(record: Record) -> ParameterSets:
    """One set: the estimate, or the posterior mean."""
    return ParameterSets(record, {name: np.asarray(x)[None] for name, x in record.values.items()})


def blocks(count: int, values_each: int, min_size: int = 1) -> list[slice]:
    """Split range(count) into slices of about VALUES_AT_ONCE values, at `values_each` per item, to bound memory."""
    size = max(min_size, VALUES_AT_ONCE // max(values_each, 1))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def row_blocks(rows: Rows, n_sets: int) -> Iterator[Rows]:
    """Yield the rows in blocks that bound memory, but are large enough to fill a tile of the likelihood kernel."""
    return (rows.take(np.arange(part.start, part.stop)) for part in blocks(len(rows.y), n_sets, min_size=TILE))


def distinct_blocks(rows: Rows, n_sets: int) -> Iterator[tuple[np.ndarray, Rows, np.ndarray]]:
    """Yield blocks of (positions of rows, the distinct rows among them, each row's index into the distinct rows)."""
    first, number = distinct_rows(*rows.response.observed(), *rows.covariates())
    order = np.argsort(number, kind="stable")
    ordered = number[order]
    for part in blocks(len(first), n_sets, min_size=TILE):
        positions = order[slice(*np.searchsorted(ordered, [part.start, part.stop]))]
        yield positions, rows.take(first[part]), number[positions] - part.start


def stratified_normals(generator: np.random.Generator, count: int, columns: int) -> np.ndarray:
    """Standard Normal draws (count, columns), with one from each stratum of each column: a Latin hypercube."""
    strata = generator.permuted(np.tile(np.arange(count), (columns, 1)), axis=1).T
    return ndtri((strata + generator.uniform(np.finfo(float).eps, 1, strata.shape)) / count)

"""Simulate new data sets, each from one draw of the parameters."""

from collections.abc import Sequence

import numpy as np

from mixjax.analysis.parameters import ParameterSets, beyond_range, blocks
from mixjax.analysis.prediction.means import check_means
from mixjax.analysis.prediction.members import Members, owners_of_draws, take
from mixjax.errors import warn
from mixjax.model.draws import draw_outcomes
from mixjax.model.predictor import NEW_LEVEL, RandomTerm
from mixjax.model.rows import Rows
from mixjax.model.series import Neighbours, gaps_along

# Fewer sets are drawn at once if a term has a multiple of this many columns, which bounds the memory.
WIDE_TERM = 8


def values_per_set(rows: Rows) -> int:
    """The floats of memory, for `blocks`, that one set's effects on these rows take."""
    # The known times of a series are drawn with all those between them.
    runs = [np.ptp(group.codes) for group in rows.groups if group.positions is not None]
    return int(max([len(rows.y) * max([1, *(group.Z.shape[1] // WIDE_TERM for group in rows.groups)]), *runs]))


def _new_shift(
    sets: ParameterSets, number: int, Z: np.ndarray, labels: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """What new levels' effects add (sets, rows), drawn once for each label."""
    levels, place = np.unique(labels, return_inverse=True)
    normals = generator.standard_normal((len(sets), len(levels), Z.shape[1]))
    return RandomTerm(place, Z).shift(sets.record.layout.draw_effects(sets.values, number, normals))


def _series_shift(
    sets: ParameterSets, number: int, group: RandomTerm, labels: np.ndarray | None, generator: np.random.Generator
) -> np.ndarray:
    """`unfixed_effects` for a series. The `labels` are its rows' positions.

    A path is drawn from the prior, and what its fitted neighbours predict of it is taken off. The rest is independent
    of them, and has the right joint distribution.
    """
    layout, new = sets.record.layout, group.codes == NEW_LEVEL
    grouping, (sd, rho) = layout.groupings[number], layout.group_parameters(sets.values)[number]
    near = Neighbours.of(grouping.position_array, group.positions)
    levels = np.where(new, near.levels, group.codes)
    weights = np.where(new, near.regression(rho)[0], 0.5)
    total = np.zeros((len(sets), len(new)))
    if (remaining := sets.record.result.remaining(number)) is not None:
        total += (weights * remaining.deviations(generator, len(sets), levels.ravel()).reshape(weights.shape)).sum(1)
    if new.any() and labels is not None:
        times, place = np.unique([labels[new], *grouping.position_array[levels[:, new]]], return_inverse=True)
        normals = generator.standard_normal((len(sets), len(times), 1))
        path = grouping.structure.draw(sd, rho, normals, gaps_along(times))[:, place.reshape(3, -1), 0]
        total[:, new] += path[:, 0] - (weights[..., new] * path[:, 1:]).sum(1)
    return total


def unfixed_effects(
    sets: ParameterSets, rows: Rows, generator: np.random.Generator, labels: Sequence[np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """Draw the part of each predictor's effects that the sets do not fix, (sets, rows), once for each level.

    For a known level without posterior draws, that is the effect's deviation from its conditional mean. For a new level
    it is the whole effect, which is left out unless `labels` say which rows share a level.
    """
    result = sets.record.result
    totals = {name: np.zeros((len(sets), len(rows.y))) for name in rows.shifted}
    for number, group in enumerate(rows.groups):
        total, new = totals[rows.owners[number]], group.codes == NEW_LEVEL
        if group.positions is not None:
            total += _series_shift(sets, number, group, labels[number] if labels else None, generator)
            continue
        if new.any() and labels is not None:
            total[:, new] += _new_shift(sets, number, group.Z[new], labels[number][new], generator)
        if (remaining := result.remaining(number)) is not None and not (new.all() or group.is_smooth):
            levels, place = np.unique(group.codes[~new], return_inverse=True)
            total[:, ~new] += RandomTerm(place, group.Z[~new]).shift(remaining.deviations(generator, len(sets), levels))
    return totals


def sample_outcomes(
    sets: ParameterSets, rows: Rows, generator: np.random.Generator, labels: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Draw outcomes (sets, rows). For each grouping, `labels` (rows,) says which rows share a new level."""
    model = sets.record.model
    outcomes = np.empty((len(sets), len(rows.y)))
    for part in blocks(len(sets), values_per_set(rows)):
        own = sets.take(part)
        at = sets.record.result.sampled_predictors(own, rows)
        shifts = unfixed_effects(own, rows, generator, labels)
        outcomes[part] = draw_outcomes(model, generator, rows.trials, at.shifted(model, **shifts), at.shape)
        if sets.record.call.plan.prior_only:
            outcomes[part] += beyond_range(model, at.etas["beta"] + shifts.get("beta", 0.0))
    return outcomes


def with_warning_of_lost(table: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """The draws (draws, rows), after a warning if any are not finite."""
    if lost := (~np.isfinite(table) & complete).any(1).sum():
        warn(
            f"In {lost:,} of {len(table):,} draws a mean overflows, which gives inf, or leaves the outcome's range, "
            "which gives NaN."
        )
    return table


def sample_predictive(
    members: Members, complete: np.ndarray, labels: Sequence[np.ndarray], count: int, seed: int
) -> np.ndarray:
    """New data sets (count, rows), each from one member. A row that is not `complete` is NaN."""
    table = np.full((count, len(complete)), np.nan)
    if not complete.any():
        return table
    generator = np.random.default_rng(seed)
    owners = owners_of_draws(members, count, generator)
    for number, (_, record, rows) in enumerate(take(members, complete)):
        if len(own := np.flatnonzero(owners == number)):
            check_means(record, rows)
            sets = record.result.sample(record, len(own), generator)
            table[np.ix_(own, complete)] = sample_outcomes(sets, rows, generator, [each[complete] for each in labels])
    return with_warning_of_lost(table, complete)

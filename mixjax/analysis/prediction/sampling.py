"""Simulate new data sets, each from one draw of the parameters."""

from collections.abc import Sequence

import numpy as np

from mixjax.analysis.parameters import ParameterSets, blocks
from mixjax.analysis.prediction.means import check_means
from mixjax.analysis.prediction.members import Members, shares_of, take
from mixjax.model.draws import draw_outcomes
from mixjax.model.predictor import NEW_LEVEL, RandomTerm
from mixjax.model.rows import Rows
from mixjax.numerics import linalg

# Fewer sets are drawn at once if a term has a multiple of this many columns, which bounds the memory.
WIDE_TERM = 8


def _random_effects(
    sets: ParameterSets, rows: Rows, labels: Sequence[np.ndarray], generator: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw the part of each predictor's effects that the sets do not fix, (sets, rows), once for each level.

    For a new level that is the whole effect. For a known level without posterior draws, it is the effect's deviation
    from its conditional mean.
    """
    result = sets.record.result
    totals = {name: np.zeros((len(sets), len(rows.y))) for name in rows.shifted}
    for number, group in enumerate(rows.groups):
        total, new = totals[rows.owners[number]], group.codes == NEW_LEVEL
        if new.any():
            levels, place = np.unique(labels[number][new], return_inverse=True)
            normals = generator.standard_normal((len(sets), len(levels), group.Z.shape[1]))
            effects = sets.record.layout.draw_effects(sets.values, number, normals)
            total[:, new] += RandomTerm(place, group.Z[new]).shift(effects)
        if (remaining := result.remaining_covariance(number)) is not None and not (new.all() or group.is_smooth):
            levels, place = np.unique(group.codes[~new], return_inverse=True)
            normals = generator.standard_normal((len(levels), len(sets), group.Z.shape[1]))
            distances = normals @ linalg.root(remaining[levels]).mT
            total[:, ~new] += RandomTerm(place, group.Z[~new]).shift(distances.swapaxes(0, 1))
    return totals


def sample_outcomes(
    sets: ParameterSets, rows: Rows, generator: np.random.Generator, labels: Sequence[np.ndarray] = ()
) -> np.ndarray:
    """Draw outcomes (sets, rows). For each grouping, `labels` (rows,) says which rows share a new level."""
    model = sets.record.model
    outcomes = np.empty((len(sets), len(rows.y)))
    for part in blocks(len(sets), len(rows.y) * max([1, *(group.Z.shape[1] // WIDE_TERM for group in rows.groups)])):
        own = sets.take(part)
        at = sets.record.result.sampled_predictors(own, rows)
        etas = at.shifted(model, **_random_effects(own, rows, labels, generator))
        outcomes[part] = draw_outcomes(model, generator, rows.trials, etas, at.shape)
    return outcomes


def sample_predictive(
    members: Members, complete: np.ndarray, labels: Sequence[np.ndarray], count: int, seed: int
) -> np.ndarray:
    """New data sets (count, rows), each from one member. A row that is not `complete` is NaN."""
    table = np.full((count, len(complete)), np.nan)
    if not complete.any():
        return table
    generator = np.random.default_rng(seed)
    (chooser,) = generator.spawn(1)
    owners = chooser.permutation(np.repeat(np.arange(len(members)), shares_of(members, count, chooser.uniform())))
    for number, (_, record, rows) in enumerate(take(members, complete)):
        if len(own := np.flatnonzero(owners == number)):
            check_means(record, rows)
            sets = record.result.sample(record, len(own), generator)
            table[np.ix_(own, complete)] = sample_outcomes(sets, rows, generator, [each[complete] for each in labels])
    return table

"""The pointwise log-likelihood under each parameter set, computed in blocks to bound memory."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from mixjax.analysis.parameters import ParameterSets, Predictors, blocks, distinct_blocks
from mixjax.analysis.prediction.new_groups import log_average, over_other_effects
from mixjax.model import density
from mixjax.model.kernel import TILE
from mixjax.model.model import Model
from mixjax.model.predictor import NEW_LEVEL, RandomTerm
from mixjax.model.rows import Rows


def without_own_effects(rows: Rows) -> Rows:
    """The fitted rows, with each that is its level's only observation put in a new level.

    Leaving such a row out leaves nothing known of its effect, and no reweighting of the draws can imitate that.
    """

    def released(group: RandomTerm) -> RandomTerm:
        sizes = np.bincount(group.codes - NEW_LEVEL, rows.response.frequencies)[group.codes - NEW_LEVEL]
        return group if group.is_smooth else replace(group, codes=np.where(sizes == 1, NEW_LEVEL, group.codes))

    return rows.with_groups(map(released, rows.groups))


def _integrated(model: Model, rows: Rows, at: Predictors) -> np.ndarray:
    """log p(y) as (rows, sets), averaged over the effects that `at` leaves uncertain in the mean's predictor."""

    def log_p(chosen: np.ndarray, z: np.ndarray) -> np.ndarray:
        own, response = at.take(chosen), jax.tree.map(lambda x: x[chosen], rows.response)
        return density.log_observed(model, response, own.shifted(model, z * own.new_sd), own.shape).T[None]

    return log_average(model, log_p, len(rows.y), len(at.new_sd))


def log_likelihood(sets: ParameterSets, rows: Rows) -> np.ndarray:
    """log p(y) as (rows, sets), given the effects of the rows' groups. Those of a new level are integrated out."""
    model, matrix = sets.record.model, np.empty((len(rows.y), len(sets)))
    is_new = np.any([np.zeros(len(rows.y), bool), *(group.codes == NEW_LEVEL for group in rows.groups)], 0)
    for part in blocks(len(sets), max(len(rows.y), TILE)):
        at = sets.take(part).at(rows)
        matrix[:, part] = density.log_observed(model, rows.response, at.etas, at.shape).T
        if is_new.any():
            nodes, new = over_other_effects(model, at.take(is_new)), rows.take(is_new)
            matrix[is_new, part] = np.logaddexp.reduce([np.log(w) + _integrated(model, new, own) for w, own in nodes])
    return matrix


def by_block(sets: ParameterSets, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield blocks of (informative rows' positions, log-likelihoods (distinct rows, sets), each row's index there)."""
    informative = np.flatnonzero(rows.informative)
    for positions, distinct, index in distinct_blocks(rows.take(informative), len(sets)):
        yield informative[positions], log_likelihood(sets, distinct), index

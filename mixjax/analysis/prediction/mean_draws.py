"""Draws of each row's mean, from which any total or contrast follows."""

import warnings

import numpy as np

from mixjax import limits
from mixjax.analysis.parameters import ParameterSets, beyond_range, blocks
from mixjax.analysis.prediction.means import check_means, expected
from mixjax.analysis.prediction.members import Members, owners_of_draws, take
from mixjax.analysis.prediction.sampling import unfixed_effects, values_per_set, with_warning_of_lost
from mixjax.errors import MeaningWarning, whole_number
from mixjax.model.rows import Rows

# How many draws a point fit gives.
APPROXIMATE_DRAWS = 4000
FROM_ESTIMATE = (
    "This fit has no posterior, so these means are drawn from its estimate's own uncertainty: the Normal or t "
    "approximation behind its intervals. For a posterior, fit with method='nuts'."
)


def _means(sets: ParameterSets, rows: Rows, generator: np.random.Generator) -> np.ndarray:
    model, means = sets.record.model, np.empty((len(sets), len(rows.y)))
    for part in blocks(len(sets), values_per_set(rows)):
        own = sets.take(part)
        at = sets.record.result.sampled_predictors(own, rows)
        deviations = unfixed_effects(own, rows, generator)
        at = at._replace(etas=at.etas | {name: at.etas[name] + x for name, x in deviations.items()})
        marks = beyond_range(model, at.etas["beta"] + (model.link.name == "log") * at.new_sd**2 / 2)
        means[part] = rows.trials * expected(model, rows.trials, at) + marks
    return means


def mean_draws(members: Members, complete: np.ndarray, draws: int | None, seed: int) -> np.ndarray:
    """E[Y] as (draws, rows). A posterior gives its own draws, in their order. A row that is not `complete` is NaN."""
    own = members[0].record.result.draws
    available = own["beta"].shape[0] * own["beta"].shape[1] if own else None
    count = whole_number("draws", draws, 1, available) if draws is not None else available or APPROXIMATE_DRAWS
    whole_number("draws times rows", count * len(complete), 0, limits.PREDICTED_VALUES)
    if not own:
        warnings.warn(FROM_ESTIMATE, MeaningWarning, stacklevel=3)
    table, generator = np.full((count, len(complete)), np.nan), np.random.default_rng(seed)
    owners = owners_of_draws(members, count, generator)
    for number, (_, record, rows) in enumerate(take(members, complete) if complete.any() else ()):
        if len(chosen := np.flatnonzero(owners == number)):
            check_means(record, rows)
            table[np.ix_(chosen, complete)] = _means(
                record.result.sample(record, len(chosen), generator), rows, generator
            )
    return with_warning_of_lost(table, complete)

"""Average marginal effects: the slopes and contrasts of E[Y], averaged over the fitted rows and over the groups."""

import numpy as np
import pandas as pd

from mixjax.errors import check_level
from mixjax.formula.counterfactuals import Change, changes
from mixjax.model.kernel import TILE
from mixjax.model.rows import distinct_rows
from mixjax.results.parameters import ParameterSets, blocks
from mixjax.results.prediction.means import expected, mean_draws
from mixjax.results.record import Estimate, Record
from mixjax.results.summaries import COLUMNS, as_table, critical_value, posterior_columns, symmetric_columns
from mixjax.results.uncertainty import delta_method
from mixjax.runtime.progress import searching

EFFECT_DRAWS = 1000


def _effects(sets: ParameterSets, change: Change) -> np.ndarray:
    """The average effect of one counterfactual change, under each parameter set."""
    record = sets.record
    fitted = record.design.rows
    after = change.after.in_new_groups()
    before = change.before.in_new_groups()
    first, number = distinct_rows(*after.covariates(), *before.covariates())
    weights = np.bincount(number, fitted.weights * fitted.informative / record.n_obs / change.size)
    total = np.zeros(len(sets))
    for part in blocks(len(first), len(sets), min_size=TILE):
        high, low = (rows.take(first[part]) for rows in (after, before))
        moves = expected(record.model, high.trials, sets.at(high)) - expected(record.model, low.trials, sets.at(low))
        total += moves @ weights[part]
    return total


@searching("Marginal effects")
def marginal_effects(record: Record, level: float) -> pd.DataFrame:
    """A row for each slope or contrast that `counterfactuals.changes` yields."""
    check_level(level)
    result = record.result
    if isinstance(result, Estimate):
        delta = delta_method(record)
        sets = delta.sets
    else:
        sets = mean_draws(record, EFFECT_DRAWS)
    found = [(change.label, _effects(sets, change)) for change in changes(record.design)]
    if not found:
        return as_table(np.empty((len(COLUMNS), 0)), [], "variable")
    effects = np.stack([each for _, each in found], 1)
    if isinstance(result, Estimate):
        columns = symmetric_columns(effects[0], delta.errors(effects), critical_value(level, delta.freedom(effects)))
    else:
        columns = posterior_columns(effects, level)
    return as_table(columns, [label for label, _ in found], "variable")

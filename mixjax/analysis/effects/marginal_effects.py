"""Average marginal effects: the slopes and contrasts of E[Y], averaged over the fitted rows and over the groups."""

import numpy as np
import pandas as pd

from mixjax.analysis.intervals import COLUMNS, as_table
from mixjax.analysis.parameters import ParameterSets, blocks
from mixjax.analysis.prediction.means import expected, lacks_mean_over_groups, mean_spread, named_estimates
from mixjax.analysis.record import Record
from mixjax.errors import check_level
from mixjax.formula.counterfactuals import Change, changes
from mixjax.model.kernel import TILE
from mixjax.model.rows import distinct_rows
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
    spread = mean_spread(record, EFFECT_DRAWS).by_median(lacks_mean_over_groups(record))
    found = [(change.label, _effects(spread.sets, change)) for change in changes(record.design)]
    if not found:
        return as_table(np.empty((len(COLUMNS), 0)), [], "variable")
    columns = spread.columns(np.stack([each for _, each in found], 1), level)
    return named_estimates(as_table(columns, [label for label, _ in found], "variable"), record)

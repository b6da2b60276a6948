"""Average marginal effects: the slopes and contrasts of E[Y], averaged over the fitted rows and over the groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mixjax.analysis.intervals import COLUMNS, as_table
from mixjax.analysis.parameters import ParameterSets, blocks
from mixjax.analysis.prediction.means import expected, lacks_mean_over_groups, mean_spread, named_estimates
from mixjax.analysis.record import Record
from mixjax.errors import check_level
from mixjax.formula.counterfactuals import Change, changes
from mixjax.model import moments
from mixjax.model.kernel import TILE
from mixjax.model.rows import Rows, distinct_rows
from mixjax.runtime.progress import searching

EFFECT_DRAWS = 1000
STEP = 1e-5


def _linearised(sets: ParameterSets, rows: Rows, shifts: Mapping[str, np.ndarray], weights: np.ndarray) -> np.ndarray:
    """The weighted total of the means under the delta method's sets, from its gradient at the first.

    The sets grow in number with the coefficients, and this takes the rows only a few times.
    """
    model, at = sets.record.model, sets.take(slice(1)).at(rows)
    etas = {
        name: eta + sets.values[name][0] @ shifts.get(name, 0 * sets.values[name][0]) for name, eta in at.etas.items()
    }

    def means(name: str, step: float) -> np.ndarray:
        return moments.mean(model, rows.trials, at._replace(etas=etas).shifted(model, **{name: step}), at.shape)[0]

    total = np.full(len(sets), weights @ means("beta", 0.0))
    for name in (name for name in model.predictors if name != "dispersion"):
        step = STEP * (1 + np.abs(etas[name]).max())
        slopes = weights * (means(name, step) - means(name, -step)) / (2 * step)
        gradient = slopes @ rows.predictors[name].X + slopes.sum() * shifts.get(name, 0.0)
        total += (sets.values[name] - sets.values[name][0]) @ gradient
    return total


def _effects(sets: ParameterSets, change: Change) -> np.ndarray:
    """The average effect of one counterfactual change, under each parameter set."""
    record = sets.record
    fitted = record.design.rows
    after = change.after.in_new_groups()
    before = change.before.in_new_groups()
    shares = fitted.weights * fitted.informative / record.n_obs / change.size
    if change.shifts and sets.scores is not None and not (fitted.groups or record.model.truncates):
        return _linearised(sets, after, change.shifts, shares) - _linearised(sets, before, {}, shares)
    first, number = distinct_rows(*after.covariates(), *before.covariates())
    weights = np.bincount(number, shares)
    total = np.zeros(len(sets))
    for part in blocks(len(first), len(sets), min_size=TILE):
        high, low = (rows.take(first[part]) for rows in (after, before))
        at = sets.at(high)
        at.etas.update({name: at.etas[name] + (sets.values[name] @ x)[:, None] for name, x in change.shifts.items()})
        moves = expected(record.model, high.trials, at) - expected(record.model, low.trials, sets.at(low))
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

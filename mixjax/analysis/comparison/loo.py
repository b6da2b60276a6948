"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import logsumexp

from mixjax.analysis import pointwise
from mixjax.analysis.parameters import ParameterSets, blocks
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.inference.integrate.marginal import group_log_likelihoods
from mixjax.model.predictor import NEW_LEVEL
from mixjax.runtime import arviz_adapter
from mixjax.runtime.progress import searching

# Longer runs are thinned to this many draws in all.
MAX_DRAWS = 20_000
# Each draw's likelihood for a new group takes a quadrature, so fewer are used.
MAX_GROUP_DRAWS = 4000
# So does that of a row with an effect of its own. These are the draws if over this share of the rows have one.
MAX_LONE_DRAWS = 1000
MOSTLY_LONE = 0.2
# The relative efficiency is averaged over the parameters, using at most this many levels of each grouping.
MAX_EFFICIENCY_LEVELS = 500
# No number of draws makes the weights reliable past this Pareto k (Vehtari et al., 2024).
MAX_PARETO_K = 0.7


class Loo(NamedTuple):
    """LOO results for each left-out unit, which is one observation of a row, or a whole level of a grouping."""

    elpd: np.ndarray
    penalty: np.ndarray
    pareto_k: np.ndarray  # ∞ where the weights could not be smoothed
    threshold: float  # the largest reliable k, for this many draws

    def take(self, positions: np.ndarray) -> "Loo":
        return Loo(self.elpd[positions], self.penalty[positions], self.pareto_k[positions], self.threshold)


def _thinned_draws(record: Record, limit: int, with_effects: bool) -> tuple[ParameterSets, float]:
    """The draws to use, and their relative efficiency."""
    result = record.result
    assert isinstance(result, Posterior)
    positions = np.arange(result.diverging.size).reshape(result.diverging.shape)
    step = -(-positions.size // limit)
    columns = [record.layout.flatten(result.draws)[:, ::step]]
    for effects in result.effects if with_effects else ():
        chosen = effects[:, ::step, :: -(-effects.shape[2] // MAX_EFFICIENCY_LEVELS)]
        columns.append(chosen.reshape(*chosen.shape[:2], -1))
    efficiency = arviz_adapter.relative_efficiency(np.concatenate(columns, -1))
    return result.at(record, positions[:, ::step].ravel()), efficiency


def _psis_loo(log_likelihood: np.ndarray, efficiency: float) -> np.ndarray:
    """Rows of elpd, p_loo and Pareto k, (3, units), from log-likelihoods (units, draws)."""
    weights, k = arviz_adapter.smoothed_weights(log_likelihood, efficiency)
    elpd = logsumexp(log_likelihood + weights, 1)
    within_sample = logsumexp(log_likelihood, 1, b=1 / log_likelihood.shape[1])
    return np.stack([elpd, within_sample - elpd, k])


def _as_loo(table: np.ndarray, n_draws: int) -> Loo:
    return Loo(table[0], table[1], table[2], min(1 - 1 / np.log10(n_draws), MAX_PARETO_K))


# A search over the number of components ranks the same fits again and again.
_BY_ROW: WeakKeyDictionary[Any, Loo] = WeakKeyDictionary()


@searching("LOO")
def leave_row_out(record: Record) -> Loo:
    """LOO for single observations. With groups, it scores a new observation from a known group."""
    if record.result in _BY_ROW:
        return _BY_ROW[record.result]
    rows = pointwise.without_own_effects(record.design.rows)
    is_costly = any((group.codes[rows.informative] == NEW_LEVEL).mean() > MOSTLY_LONE for group in rows.groups)
    sets, efficiency = _thinned_draws(record, MAX_LONE_DRAWS if is_costly else MAX_DRAWS, with_effects=True)
    table = np.zeros((3, len(rows.y)))
    for positions, log_likelihood, index in pointwise.by_block(sets, rows):
        table[:, positions] = _psis_loo(log_likelihood, efficiency)[:, index]
    return _BY_ROW.setdefault(record.result, _as_loo(table, len(sets)))


@searching("LOO")
def leave_group_out(record: Record, codes: np.ndarray) -> Loo:
    """LOO for whole groups. `codes` gives each row's group, and must partition the rows as the fit's grouping does."""
    sets, efficiency = _thinned_draws(record, MAX_GROUP_DRAWS, with_effects=False)
    rows = record.design.rows
    totals = np.zeros((codes.max() + 1, len(sets)))
    if not rows.groups:
        for positions, log_likelihood, index in pointwise.by_block(sets, rows):
            for part in blocks(len(index), len(sets)):
                chosen = positions[part]
                np.add.at(totals, codes[chosen], rows.weights[chosen, None] * log_likelihood[index[part]])
        return _as_loo(_psis_loo(totals, efficiency), len(sets))

    levels, first = np.unique(codes[rows.informative], return_index=True)
    own_levels = rows.groups[0].codes[rows.informative][first]
    for part in blocks(len(sets), len(rows.y)):
        values = sets.take(part).values
        totals[levels, part] = group_log_likelihoods(record.model, record.layout, rows, values).T[own_levels]
    return _as_loo(_psis_loo(totals, efficiency), len(sets))

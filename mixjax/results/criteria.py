"""Information criteria."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixjax.results import pointwise
from mixjax.results.record import Posterior, Record
from mixjax.runtime import arviz_adapter

LOO_DRAWS = 4000


class Loo(NamedTuple):
    """Leave-one-out results for one observation of each row."""

    elpd: np.ndarray
    penalty: np.ndarray
    pareto_k: np.ndarray


def aic(record: Record) -> float:
    return 2 * record.n_parameters - 2 * record.log_likelihood


def bic(record: Record) -> float:
    return float(np.log(record.n_obs) * record.n_parameters - 2 * record.log_likelihood)


def dic(record: Record) -> float:
    """Twice the mean deviance, less the deviance at the posterior mean. NaN for a maximum."""
    if not isinstance(record.result, Posterior):
        return np.nan
    return float(2 * record.log_likelihood - 4 * record.result.log_likelihood.mean())


def dic_fails(record: Record) -> bool:
    """Whether DIC's effective number of parameters is negative, as when the posterior mean falls between modes."""
    return dic(record) < -2 * record.log_likelihood


def loo(record: Record) -> Loo:
    """Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
    rows, draws = record.design.rows, record.thinned(LOO_DRAWS)
    table = np.empty((3, len(rows.y)))
    for positions, each, index in pointwise.by_chunk(pointwise.log_likelihood, record.model, rows, draws):
        weights, k = arviz_adapter.smoothed_weights(each)
        elpd = logsumexp(each + weights, 1)
        table[:, positions] = np.stack([elpd, logsumexp(each, 1, b=1 / each.shape[1]) - elpd, k])[:, index]
    return Loo(*np.where(rows.weights > 0, table, 0.0))

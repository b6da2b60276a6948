"""Information criteria."""

import numpy as np

from mixjax.results.record import Posterior, Record


def aic(record: Record) -> float:
    return 2 * record.n_parameters - 2 * record.log_likelihood


def bic(record: Record) -> float:
    return float(np.log(record.n_obs) * record.n_parameters - 2 * record.log_likelihood)


def dic(record: Record) -> float:
    """Twice the mean deviance, minus the deviance at the posterior mean.

    It is NaN without draws. It is also NaN with groups, because the draws' deviance is conditional on the group
    effects, while the deviance at the mean is marginal.
    """
    if not isinstance(record.result, Posterior) or record.design.groupings:
        return np.nan
    return float(2 * record.log_likelihood - 4 * record.result.log_likelihood.mean())


def dic_fails(record: Record) -> bool:
    """Whether DIC's effective number of parameters is negative, as when the posterior mean falls between modes."""
    return dic(record) < -2 * record.log_likelihood

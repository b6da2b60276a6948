"""Information criteria."""

import numpy as np

from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.regression.specification import NO_CRITERIA


def require_likelihood(record: Record) -> None:
    if record.design.rows.response.survey is not None:
        raise InputError(f"{NO_CRITERIA} Use test_terms() to compare formulas.")


def aic(record: Record) -> float:
    require_likelihood(record)
    return 2 * record.n_parameters - 2 * record.log_likelihood


def bic(record: Record) -> float:
    require_likelihood(record)
    return float(np.log(record.n_obs) * record.n_parameters - 2 * record.log_likelihood)


def dic(record: Record) -> float:
    """Twice the mean deviance, minus the deviance at the posterior mean.

    It is NaN without draws. It is also NaN with groups, because the draws' deviance is conditional on the group
    effects, while the deviance at the mean is marginal.
    """
    if record.design.groupings:
        return np.nan
    return float(2 * record.log_likelihood - 4 * record.result.mean_log_likelihood)


def dic_fails(record: Record) -> bool:
    """Whether DIC's effective number of parameters is negative, as when the posterior mean falls between modes."""
    return dic(record) < -2 * record.log_likelihood

"""How much a posterior depends on its prior and on its likelihood, by power scaling (Kallioinen et al., 2024).

Raising either to a power near 1 only reweights the draws, so nothing is refitted.
"""

import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from mixjax.analysis.posterior import Posterior, pooled
from mixjax.analysis.record import Record
from mixjax.errors import InputError

# The powers are this and its reciprocal.
POWER = 1.01
# A sensitivity of at least this much is reported, as the paper advises.
THRESHOLD = 0.05
CONFLICT = "prior-data conflict"
PRIOR_DECIDES = "strong prior, weak likelihood"


def _distance(draws: np.ndarray, weights: np.ndarray) -> float:
    """The cumulative Jensen-Shannon distance of weighted draws from the unweighted ones, over its upper bound."""
    order = np.argsort(draws)
    widths, plain = np.diff(draws[order]), np.arange(1, len(draws)) / len(draws)
    weighted = np.cumsum(weights[order])[:-1]
    middle = (plain + weighted) / 2
    divergence = widths @ (xlogy(plain, plain / middle) + xlogy(weighted, weighted / middle)) / np.log(2)
    return float(np.sqrt(max(divergence, 0) / (widths @ (plain + weighted))))


def _sensitivity(draws: np.ndarray, log_density: np.ndarray) -> float:
    """How fast that distance grows with log₂ of the power. It is not symmetric in the sign, so the larger is taken."""
    weights = [softmax((power - 1) * log_density) for power in (1 / POWER, POWER)]
    return sum(max(_distance(draws, own), _distance(-draws, own)) for own in weights) / (2 * np.log2(POWER))


def prior_sensitivity(record: Record) -> pd.DataFrame:
    """A row for each free parameter. The density of the group effects given their SDs is part of neither."""
    result = record.result
    if not isinstance(result, Posterior):
        raise InputError(f"A fit by method={record.method.name!r} has no priors. Fit with method='nuts'.")
    record.require_data("compare its priors with")
    if "log_prior" not in result.statistics:
        raise InputError("This fit was saved by a version of mixjax that kept no log prior. Fit it again.")
    free = np.flatnonzero(~record.is_fixed)
    draws = pooled(record.layout.flatten(result.draws)).T[free]
    parts = {"prior": result.statistics["log_prior"], "likelihood": result.log_likelihood}
    with np.errstate(invalid="ignore"):
        columns = {name: [_sensitivity(x, each.ravel()) for x in draws] for name, each in parts.items()}
    table = pd.DataFrame(columns, pd.Index(np.array(record.layout.labels)[free].tolist(), name="parameter"))
    cause = np.where(table.likelihood >= THRESHOLD, CONFLICT, PRIOR_DECIDES)
    return table.assign(diagnosis=np.where(table.prior >= THRESHOLD, cause, ""))

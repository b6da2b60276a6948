"""Whether a model describes its data, in plain words, from the quantile residuals."""

import numpy as np
import pandas as pd
from scipy import stats

from mixjax.presentation.sample import MOST_RESIDUALS, has_estimates, sample_of
from mixjax.results.fit import Fit

# Four checks at this level raise a false alarm for at most one right model in twenty-five.
ALARM = 0.01
LEAST_OBSERVATIONS = 10
# Shapiro–Wilk W is about the R² of the Q-Q plot. With many rows, the test rejects a nearly straight one.
NEARLY_NORMAL = 0.98


def verdict_on_fit(fit: Fit) -> tuple[bool, str, list[str]]:
    """Whether every check passes, a headline, and the reasons."""
    if fit.n_obs < LEAST_OBSERVATIONS or not has_estimates(fit):
        reason = f"The checks need finite estimates and at least {LEAST_OBSERVATIONS} observations."
        return False, "The fit cannot be checked.", [reason]
    sample = sample_of(fit, MOST_RESIDUALS)
    residuals = sample.fit.residuals()
    values, n = residuals.to_numpy(), len(residuals)
    faults = []

    freedom = max(n - len(fit._record.coefficients), 1)
    spread, below = np.sqrt(values @ values / freedom), stats.chi2.cdf(values @ values, freedom)
    if min(below, 1 - below) < ALARM / 2:
        more, intervals = ("more", "narrow") if spread > 1 else ("less", "wide")
        faults.append(
            f"The data vary {more} than the model allows (the residuals' SD is {spread:.2f}, not 1), "
            f"so its intervals are too {intervals}. Try another family or number of components."
        )
    straightness, p = stats.shapiro(values)
    if p < ALARM:
        faults.append(
            f"The residuals are not Normal (Shapiro–Wilk p = {p:.1g}), so the outcome's shape differs from "
            "the model's. The Q-Q plot shows where, and by how much. More components may help."
        )
    fifths = pd.Series(values).groupby(np.ceil(5 * stats.rankdata(sample.predicted) / n))
    between = fifths.size() @ (fifths.mean() - values.mean()) ** 2
    if stats.chi2.sf(between / spread**2, fifths.ngroups - 1) < ALARM:
        faults.append("The residuals drift with the prediction. A term may be missing, or the link wrong.")
    # Written so that a residual that is NaN counts as extreme.
    if extreme := n - int((np.abs(values) <= stats.norm.isf(ALARM / 2 / n)).sum()):
        worst = np.abs(values).argmax()
        faults.append(
            f"The model all but rules out {extreme:,} of the observations. The worst is {sample.label} = "
            f"{sample.observed[worst]:.4g}, with residual {values[worst]:.1f}. Check those rows for errors."
        )

    basis = [f"These checks used {sample.note}."] if sample.note else []
    if len(faults) == 1 and p < ALARM and straightness > NEARLY_NORMAL:
        return False, "The fit is close, with a small departure in shape.", faults + basis
    if faults:
        return False, "The model misses something in the data.", faults + basis
    passed = (
        f"The quantile residuals pass as standard Normal: their SD is {spread:.2f}, they do not drift with "
        "the prediction, and none is extreme."
    )
    return True, "The checks find no lack of fit.", [passed, *basis]

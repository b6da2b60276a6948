"""A goodness-of-fit verdict in plain words, from the checks of the mean and four tests of the quantile residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from mixjax.fitting.diagnostics.finding import Finding
from mixjax.fitting.diagnostics.mean import of_mean
from mixjax.plots.observations import MAX_RESIDUALS, Observations, has_estimates, sample_of
from mixjax.results.fit import Fit
from mixjax.selection.selection import Fitted

# With four tests at this significance level, a correct model fails one of them at most 4% of the time.
ALPHA = 0.01
MIN_OBSERVATIONS = 10
DRIFT_BINS = 5
TRIED_ALL = "No candidate suits these data better, so look for a missing term, or for heaped or censored values."


class Verdict(NamedTuple):
    passed: bool
    headline: str
    reasons: list[str]


class Failure(NamedTuple):
    """A failed test: what the failure means, and the evidence with a remedy."""

    meaning: str
    evidence: str


def _as_failure(finding: Finding) -> Failure:
    return Failure("The formula misses a pattern in the data.", finding.text)


def _check_drift(sample: Observations, residuals: np.ndarray, sd: float) -> Failure | None:
    ranks = stats.rankdata(sample.predicted_on_average)
    bins = pd.Series(residuals).groupby(np.ceil(DRIFT_BINS * ranks / len(ranks)))
    between = bins.size() @ (bins.mean() - residuals.mean()) ** 2
    if not stats.chi2.sf(between / sd**2, bins.ngroups - 1) < ALPHA:
        return None
    return Failure(
        "The formula misses a pattern in the mean.",
        "The residuals drift with the prediction, so some predictions are too high and others too low. A term may be "
        "missing, or the link wrong.",
    )


def _check_variance(fit: Fitted, sd: float, df: int) -> Failure | None:
    below = stats.chi2.cdf(df * sd**2, df)
    if not min(below, 1 - below) < ALPHA / 2:
        return None
    more, intervals = ("more", "narrow") if sd > 1 else ("less", "wide")
    remedy = "Try another family or number of components." if isinstance(fit, Fit) else TRIED_ALL
    return Failure(
        f"The data vary {more} than the model allows.",
        f"The residuals' SD is {sd:.2f}, not 1, so prediction intervals are too {intervals}. {remedy}",
    )


def _check_outliers(sample: Observations, residuals: np.ndarray) -> Failure | None:
    # Written so that a residual that is NaN counts as extreme.
    n_extreme = int((~(np.abs(residuals) <= stats.norm.isf(ALPHA / 2 / len(residuals)))).sum())
    if not n_extreme:
        return None
    worst = np.abs(residuals).argmax()
    return Failure(
        f"The model all but rules out {n_extreme:,} of the observations.",
        f"The worst is {sample.label} = {sample.observed[worst]:.4g}, with residual {residuals[worst]:.1f}. Check "
        "those rows for errors.",
    )


def _check_normality(fit: Fitted, residuals: np.ndarray) -> Failure | None:
    p = stats.shapiro(residuals).pvalue
    if not p < ALPHA:
        return None
    model = fit._record.model
    is_robust = fit._record.method.is_robust or (model.is_glm and model.family.outcome.is_exponential)
    remedy = "More components may help." if model.family.max_components else "Another family may help."
    remedy = remedy if isinstance(fit, Fit) else TRIED_ALL
    harm = "The coefficients do not rest on it" if is_robust else "It can bias the coefficients too"
    return Failure(
        "The outcome's shape differs from the model's.",
        f"The residuals are not Normal (Shapiro–Wilk p = {p:.1g}), and the Q-Q plot shows where and by how much. That "
        f"affects probabilities and prediction limits. {harm}. {remedy}",
    )


def verdict_on_fit(fit: Fitted) -> Verdict:
    """Run the tests, most serious first. The first failure gives the headline."""
    if fit._record.call.plan.prior_only:
        reason = "Ask whether the predictions below cover the outcomes that are plausible, and few that are absurd."
        return Verdict(True, "There is no fit to check.", [reason])
    if fit.n_obs < MIN_OBSERVATIONS or not has_estimates(fit):
        reason = f"The checks need finite estimates and at least {MIN_OBSERVATIONS} observations."
        return Verdict(False, "The fit cannot be checked.", [reason])
    sample = sample_of(fit, MAX_RESIDUALS)
    residuals = sample.fit.residuals().to_numpy()
    df = max(len(residuals) - fit._record.layout.n_coefficients, 1)
    sd = float(np.sqrt(residuals @ residuals / df))
    checks = (
        *map(_as_failure, of_mean(fit._record)),
        _check_drift(sample, residuals, sd),
        _check_variance(fit, sd, df),
        _check_outliers(sample, residuals),
        _check_normality(fit, residuals),
    )
    failures = [failure for failure in checks if failure]
    basis = [f"These checks used {sample.note}."] if sample.note else []
    if not failures:
        passed = (
            f"The quantile residuals pass as standard Normal: their SD is {sd:.2f}, they do not drift with "
            "the prediction, and none is extreme."
        )
        return Verdict(True, "The checks find no lack of fit.", [passed, *basis])
    first, *others = failures
    return Verdict(False, first.meaning, [first.evidence, *(" ".join(failure) for failure in others), *basis])

"""Whether a model describes its data, in plain words, from four checks of the quantile residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from mixjax.plots.observations import MAX_RESIDUALS, Sample, has_estimates, sample_of
from mixjax.results.fit import Fit

# Four checks at this level raise a false alarm for at most one right model in twenty-five.
ALARM = 0.01
MIN_OBSERVATIONS = 10
DRIFT_BINS = 5


class Verdict(NamedTuple):
    passed: bool
    headline: str
    reasons: list[str]


class Fault(NamedTuple):
    """A check that failed: what that means, and the evidence with a remedy."""

    meaning: str
    evidence: str


def _drift(sample: Sample, residuals: np.ndarray, spread: float) -> Fault | None:
    ranks = stats.rankdata(sample.predicted_on_average)
    bins = pd.Series(residuals).groupby(np.ceil(DRIFT_BINS * ranks / len(ranks)))
    between = bins.size() @ (bins.mean() - residuals.mean()) ** 2
    if not stats.chi2.sf(between / spread**2, bins.ngroups - 1) < ALARM:
        return None
    return Fault(
        "The formula misses a pattern in the mean.",
        "The residuals drift with the prediction, so some predictions are too high and others too low. A term may be "
        "missing, or the link wrong.",
    )


def _spread(spread: float, freedom: int) -> Fault | None:
    below = stats.chi2.cdf(freedom * spread**2, freedom)
    if not min(below, 1 - below) < ALARM / 2:
        return None
    more, intervals = ("more", "narrow") if spread > 1 else ("less", "wide")
    return Fault(
        f"The data vary {more} than the model allows.",
        f"The residuals' SD is {spread:.2f}, not 1, so prediction intervals are too {intervals}. Try another family or "
        "number of components.",
    )


def _extremes(sample: Sample, residuals: np.ndarray) -> Fault | None:
    # Written so that a residual that is NaN counts as extreme.
    n_extreme = int((~(np.abs(residuals) <= stats.norm.isf(ALARM / 2 / len(residuals)))).sum())
    if not n_extreme:
        return None
    worst = np.abs(residuals).argmax()
    return Fault(
        f"The model all but rules out {n_extreme:,} of the observations.",
        f"The worst is {sample.label} = {sample.observed[worst]:.4g}, with residual {residuals[worst]:.1f}. Check "
        "those rows for errors.",
    )


def _shape(fit: Fit, residuals: np.ndarray) -> Fault | None:
    p = stats.shapiro(residuals).pvalue
    if not p < ALARM:
        return None
    spared = fit.method == "quasi" or fit._record.model.is_glm
    harm = "The coefficients do not rest on it" if spared else "It can bias the coefficients too"
    return Fault(
        "The outcome's shape differs from the model's.",
        f"The residuals are not Normal (Shapiro–Wilk p = {p:.1g}), and the Q-Q plot shows where and by how much. That "
        f"affects probabilities and prediction limits. {harm}. More components may help.",
    )


def verdict_on_fit(fit: Fit) -> Verdict:
    """The headline is what the most serious failed check means."""
    if fit.n_obs < MIN_OBSERVATIONS or not has_estimates(fit):
        reason = f"The checks need finite estimates and at least {MIN_OBSERVATIONS} observations."
        return Verdict(False, "The fit cannot be checked.", [reason])
    sample = sample_of(fit, MAX_RESIDUALS)
    residuals = sample.fit.residuals().to_numpy()
    freedom = max(len(residuals) - fit._record.layout.n_coefficients, 1)
    spread = float(np.sqrt(residuals @ residuals / freedom))
    checks = (
        _drift(sample, residuals, spread),
        _spread(spread, freedom),
        _extremes(sample, residuals),
        _shape(fit, residuals),
    )
    faults = [fault for fault in checks if fault]
    basis = [f"These checks used {sample.note}."] if sample.note else []
    if not faults:
        passed = (
            f"The quantile residuals pass as standard Normal: their SD is {spread:.2f}, they do not drift with "
            "the prediction, and none is extreme."
        )
        return Verdict(True, "The checks find no lack of fit.", [passed, *basis])
    first, *others = faults
    return Verdict(False, first.meaning, [first.evidence, *(" ".join(fault) for fault in others), *basis])

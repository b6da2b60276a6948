"""Alternative intervals for a point estimate: from the sandwich, the inverse Hessian, or the profile likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from warnings import warn

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtri

from mixjax.errors import ConvergenceWarning, InputError, check_level, choose
from mixjax.inference import estimators
from mixjax.inference.covariance.pipeline import describe
from mixjax.inference.estimators import check_covariance, highest_maximum, run
from mixjax.inference.objective import value_at
from mixjax.model.specification import RANGES, partial_correlations, single_names
from mixjax.results.estimation import as_estimate, prepare
from mixjax.results.record import Estimate, Record, fixed_values
from mixjax.runtime.devices import in_float64

# The search for a limit starts at this multiple of the Wald half-width, and doubles it. If the profile has not fallen
# enough after MAX_DOUBLINGS, or by MAX_DISTANCE on a log or logit scale, the limit is the end of the range.
OVERSHOOT = 1.1
MAX_DOUBLINGS = 12
MAX_DISTANCE = 20.0
# An SD of 0 has no logarithm, so its profile starts from this fraction of the unit of η.
MIN_SD = 1e-3
# A refit that gains this much log-likelihood has found a better maximum, not rounding error or a neighbouring jump.
MIN_GAIN = 0.01
MIN_GAIN_WITH_JUMPS = 0.5
MAX_DROP = 1e4


@in_float64
def with_covariance(record: Record, covariance: str) -> Record:
    """The record, with its standard errors recomputed from the named kind of covariance."""
    kind = check_covariance(covariance, record.method, bool(record.design.groupings))
    if kind == "model" or (kind == "sandwich" and record.design.cluster):
        return record
    assert isinstance(record.result, Estimate)
    prepared = prepare(record.design, record.model, fixed_values(record))
    z = prepared.problem.coordinates(record.layout.flatten(record.values))
    found = as_estimate(run(estimators.with_covariance, (kind,), prepared, z), describe(prepared.problem, "mle", kind))
    errors = np.where(np.isnan(record.result.std_errors), np.nan, found.std_errors)
    return replace(record, result=replace(found, std_errors=errors))


class _Profile:
    """The profile log-likelihood of one parameter, as a function of x, its value on the unbounded scale."""

    def __init__(self, record: Record, name: str, critical: float) -> None:
        self.record = record
        self.name = name
        self.critical = critical
        self.row = record.layout.labels.index(name)
        self.estimates = record.layout.flatten(record.values)
        self.excess = cache(self._excess)
        self.failed = False
        self.highest = record.log_likelihood
        # Recomputed, because with group effects the refits integrate more coarsely than the reported value does.
        self.at_estimate = self._log_likelihood(self.estimates[self.row], refit=False)
        self._log_likelihood(self.estimates[self.row])  # a refit here is the likeliest to find a higher maximum

    def to_value(self, x: float) -> float:
        return float(self.record.layout.bounded(np.full(len(self.estimates), x))[self.row])

    def _log_likelihood(self, value: float, refit: bool = True) -> float:
        record = self.record
        prepared = prepare(record.design, record.model, fixed_values(record) | ({self.name: value} if refit else {}))
        values = self.estimates.copy()
        values[self.row] = value
        z = np.nan_to_num(prepared.problem.coordinates(values), posinf=MAX_DISTANCE, neginf=-MAX_DISTANCE)
        if not refit or not prepared.problem.free.any():
            return float(value_at(prepared.likelihood, z))
        found = run(highest_maximum, (), prepared, z)
        near_limit = self.at_estimate - found.value < self.critical**2
        self.failed |= bool(near_limit and not found.converged)
        self.highest = max(self.highest, record.log_likelihood + found.value - self.at_estimate)
        return float(found.value)

    def _excess(self, x: float) -> float:
        """√deviance minus the critical value. It is nearly linear in x, so Brent's method needs few fits."""
        drop = np.clip(self.at_estimate - self._log_likelihood(self.to_value(x)), 0, MAX_DROP)
        return float(np.sqrt(2 * drop)) - self.critical

    def _bracket(self, error: float) -> tuple[float, float, tuple[float, float]]:
        """On the unbounded scale: the estimate, a step of about one standard error, and how far the search may go."""
        support = self.record.layout.supports[self.row]
        centre, slope = (x[self.row] for x in self.record.layout.unbounded(self.estimates))
        step = error * slope if error > 0 else 1.0
        if support == "real":
            return centre, step, (-np.inf, np.inf)
        if support == "positive":
            if centre == -np.inf:
                centre = np.log(MIN_SD * prepare(self.record.design, self.record.model, {}).eta_unit)
            return centre, min(step, 1.0), (centre - MAX_DISTANCE, centre + MAX_DISTANCE)
        # Fisher's z is half a logit.
        furthest = MAX_DISTANCE / 2 if support == "correlation" else MAX_DISTANCE
        return np.clip(centre, -furthest, furthest), min(step, 1.0), (-furthest, furthest)

    def ends(self, error: float) -> list[float]:
        centre, step, bounds = self._bracket(error)

        def excess(x: float) -> float:
            return -self.critical if x == centre else self.excess(x)

        ends = []
        for sign, limit in zip((-1, 1), RANGES[self.record.layout.supports[self.row]], strict=True):
            distances = OVERSHOOT * self.critical * step * np.r_[0, 2.0 ** np.arange(MAX_DOUBLINGS)]
            points = np.clip(centre + sign * distances, *bounds)
            beyond = next((i for i, x in enumerate(points) if excess(x) > 0), None)
            if beyond is None:
                ends.append(float(limit))
            else:
                root = scipy.optimize.brentq(excess, points[beyond - 1], points[beyond], xtol=1e-4 * step)
                ends.append(self.to_value(root))
        return ends

    def warning(self) -> str:
        gain = self.highest - self.record.log_likelihood
        if gain > (MIN_GAIN_WITH_JUMPS if self.record.model.jumps else MIN_GAIN):
            return (
                f"Profiling {self.name} found a log-likelihood higher by {gain:.2f}, so the fit is at a local maximum "
                "and this interval is too wide. Use method='nuts', or fewer components."
            )
        if self.failed:
            return (
                f"A refit near a limit of {self.name} did not converge, so its interval may be too narrow. Compare it "
                "with the summary's, or use method='nuts'."
            )
        return ""


@in_float64
def profile_intervals(record: Record, parameters: Sequence[str] | None, level: float) -> pd.DataFrame:
    """Likelihood-ratio intervals. By default they are for every free parameter but the weights."""
    layout = record.layout
    if not isinstance(record.result, Estimate):
        raise InputError(
            "Profile intervals are for method='mle'. This fit's intervals already come from its posterior."
        )
    errors = dict(zip(layout.labels, record.result.std_errors, strict=True))
    if record.method == "quasi" or record.design.cluster:
        raise InputError(
            "Profile intervals trust the likelihood, which a quasi or clustered fit does not. Use its summary, or "
            "refit with method='mle' and no `cluster`."
        )
    free = [name for name in single_names(layout) if name not in ("pi", *record.fixed, *partial_correlations(layout))]
    asked = free if parameters is None else [parameters] if isinstance(parameters, str) else parameters
    names = [choose("parameter to profile", name, free) for name in asked]
    critical = -ndtri(check_level(level))
    rows = []
    for name in names:
        profile = _Profile(record, name, critical)
        rows.append([float(profile.estimates[profile.row]), *profile.ends(errors[name])])
        if warning := profile.warning():
            warn(warning, ConvergenceWarning, stacklevel=4)
    return pd.DataFrame(rows, index=pd.Index(names, name="parameter"), columns=["estimate", "lower", "upper"])

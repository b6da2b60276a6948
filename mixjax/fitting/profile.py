"""Likelihood-ratio intervals, from the profile likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from warnings import warn

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtri

from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.record import Record
from mixjax.errors import ConvergenceWarning, InputError, check_level, choose
from mixjax.fitting.diagnostics import remedies
from mixjax.inference.execute import execute
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.objective import value_at
from mixjax.inference.optimize.refine import NARROWING, Maximum, at_estimate
from mixjax.inference.point.estimators import highest_maximum
from mixjax.inference.prepared import Prepared
from mixjax.model.specification import partial_correlations, single_names
from mixjax.numerics import linalg
from mixjax.runtime.devices import in_float64
from mixjax.runtime.progress import progress_bar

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
# A solution that has fallen by more than this many times the squared critical value is no guide to its neighbours.
MAX_USEFUL_DROP = 5.0
# With group effects: the gradient, in standard errors, at which a refit stops; the share of the rough covariance that
# lets it move where the curvature is flat; and where an SD of 0 starts, as a fraction of the unit of η.
TOLERANCE = 5e-3
ROUGH_SHARE = 0.1
START_SD = 0.05


class _Profile:
    """The profile log-likelihood of one parameter, as a function of x, its value on the unbounded scale."""

    def __init__(self, record: Record, whole: Prepared, found: Maximum, name: str, critical: float) -> None:
        self.record = record
        self.whole = whole
        self.name = name
        self.critical = critical
        self.row = record.layout.labels.index(name)
        self.estimates = record.layout.flatten(record.values)
        self.excess = cache(self._excess)
        self.failed = False
        # With group effects the refits integrate more coarsely than the reported value does, so they compare with this.
        self.at_estimate = self.highest = float(found.value)
        # How the parameters follow this one, and how they vary when it is held, by the curvature at the estimate.
        factor = whole.problem.jacobian(found.z) @ found.covariance_factor
        along = factor[self.row] / max(factor[self.row] @ factor[self.row], np.finfo(float).tiny)
        self.slopes = factor @ along
        self.held_factor = factor - np.outer(self.slopes, factor[self.row])
        self.solved = {self.estimates[self.row]: self.estimates}
        self._log_likelihood(self.estimates[self.row])  # a refit here is the likeliest to find a higher maximum

    def to_value(self, x: float) -> float:
        layout = self.record.layout
        value, least = float(layout.bounded(np.full(len(self.estimates), x))[self.row]), layout.ranges[0, self.row]
        # A correlation that all the effects share cannot go as low as Fisher's z can.
        return max(value, least * (1 - 1e-9)) if -1 < least < 0 else value

    def _start(self, value: float) -> np.ndarray:
        """The solution at the nearest value so far, with its coefficients carried on along the profile."""
        nearest, *others = sorted(self.solved, key=lambda solved: abs(solved - value))
        start = self.solved[nearest].copy()
        slopes = (start - self.solved[others[0]]) / (nearest - others[0]) if others else self.slopes
        if (is_coefficient := self.record.layout.supports == "real")[self.row]:
            start += is_coefficient * slopes * (value - nearest)
        start[self.row] = value
        return start

    def _ascend(self, prepared: Prepared, z: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """One ascent, since with group effects a whole search for each point would take minutes."""
        problem, whole = prepared.problem, self.whole.likelihood
        assert isinstance(whole, MarginalLikelihood)
        history = replace(whole.history, passes=0)
        likelihood = replace(whole, problem=problem, baseline=prepared.baseline, history=history)
        search = replace(prepared.search(), objective=likelihood)
        # An SD of 0 is a stationary point, which no ascent would leave.
        deviations = np.arange(problem.sizes.deviations) + problem.sizes.weight_coordinates + problem.sizes.scalars
        z[deviations] = np.where(z[deviations] == 0, START_SD, z[deviations])
        held = np.linalg.lstsq(problem.jacobian(z), self.held_factor)[0] * problem.free[:, None]
        root = linalg.root(linalg.square(held) + ROUGH_SHARE * linalg.square(search.rough_root))
        found = search.ascend(z, search.until(TOLERANCE), root, False, NARROWING[-1])
        value = value_at(likelihood, found.z) if problem.model.jumps else found.value
        return found.z, value, found.settled and not likelihood.is_over_budget

    def _log_likelihood(self, value: float) -> float:
        record = self.record
        prepared = record.regression(fixed={**record.call.fixed, self.name: value})._prepared()
        z = np.nan_to_num(prepared.problem.coordinates(self._start(value)), posinf=MAX_DISTANCE, neginf=-MAX_DISTANCE)
        if not prepared.problem.free.any():
            return float(value_at(prepared.likelihood, z))
        if record.design.groupings:
            z, height, converged = self._ascend(prepared, z)
        else:
            found = execute(highest_maximum, (), prepared, z)
            z, height, converged = found.z, found.value, found.converged
        if self.at_estimate - height < MAX_USEFUL_DROP * self.critical**2:
            self.solved[value] = prepared.problem.values(z)
        self.failed |= bool(self.at_estimate - height < self.critical**2 and not converged)
        self.highest = max(self.highest, height)
        return float(height)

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
                centre = np.log(MIN_SD * self.whole.eta_unit)
            return centre, min(step, 1.0), (centre - MAX_DISTANCE, centre + MAX_DISTANCE)
        # Fisher's z is half a logit.
        furthest = MAX_DISTANCE / 2 if support == "correlation" else MAX_DISTANCE
        return np.clip(centre, -furthest, furthest), min(step, 1.0), (-furthest, furthest)

    def ends(self, error: float) -> list[float]:
        centre, step, bounds = self._bracket(error)

        def excess(x: float) -> float:
            return -self.critical if x == centre else self.excess(x)

        ends = []
        for sign, limit in zip((-1, 1), self.record.layout.ranges[:, self.row], strict=True):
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
        gain = self.highest - self.at_estimate
        nuts = remedies.method(self.record, "nuts")
        if gain > (MIN_GAIN_WITH_JUMPS if self.record.model.jumps else MIN_GAIN):
            return (
                f"Profiling {self.name} found a log-likelihood higher by {gain:.2f}, so the fit is at a local maximum "
                "and this interval is too wide."
            ) + remedies.advice(nuts, remedies.fewer_components(self.record))
        if self.failed:
            return (
                f"A refit near a limit of {self.name} did not converge, so its interval may be too narrow. Compare it "
                "with the summary's."
            ) + remedies.advice(nuts, verb="Or use")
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
    if not record.method.maximizes or record.design.rows.cluster is not None:
        raise InputError(
            "Profile intervals trust the likelihood, which a quasi, clustered or survey fit does not. Use its "
            "summary, or refit with method='mle' and no `cluster`."
        )
    free = [name for name in single_names(layout) if name not in ("pi", *record.fixed, *partial_correlations(layout))]
    asked = free if parameters is None else [parameters] if isinstance(parameters, str) else parameters
    names = [choose("parameter to profile", name, free) for name in asked]
    critical = -ndtri(check_level(level))
    rows = []
    with progress_bar(len(names), "Profiling", "parameter") as bar:
        whole = record.regression()._prepared()
        found = at_estimate(whole.search(), whole.problem.coordinates(layout.flatten(record.values)))
        for name in names:
            profile = _Profile(record, whole, found, name, critical)
            rows.append([float(profile.estimates[profile.row]), *profile.ends(errors[name])])
            if warning := profile.warning():
                warn(warning, ConvergenceWarning, stacklevel=4)
            bar.update()
    return pd.DataFrame(rows, index=pd.Index(names, name="parameter"), columns=["estimate", "lower", "upper"])

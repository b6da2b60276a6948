"""Two checks that a mixture has the right shape: Hausman's test of β, and the AIC of the comparison family."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from mixjax.inference.execute import execute
from mixjax.inference.point.covariance import sandwich
from mixjax.inference.point.covariance.conservative import Reference, reference_for
from mixjax.inference.point.covariance.pipeline import CovarianceKind
from mixjax.inference.point.estimators import Estimator, PointFit, highest_maximum
from mixjax.inference.prepared import Prepared, comparison_model
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import for_loop

# The chance of a false alarm from Hausman's test, over all the coefficients, when the model is right.
HAUSMAN_LEVEL = 0.01
# The difference of two variances can be near or below 0, so it is taken to be at least this share of the larger.
MIN_VARIANCE_SHARE = 0.5
# The comparison family fits clearly better when its AIC is lower by this much.
CLEAR_AIC = 5.0
# Its log-likelihood is needed to about 0.01.
COMPARISON_TOLERANCE = 0.03


class Evidence(NamedTuple):
    """What the checks need from the data. In a study, each array has the replicates as its first axis."""

    reference: Any  # a β that is consistent whatever the shape
    hausman: Any  # for each β, its distance from that, in standard errors of the difference
    comparison_log_likelihood: Any


class ShapeChecks(NamedTuple):
    drifted: np.ndarray  # for each β, whether it is further from the reference than chance allows
    reference: np.ndarray
    aic_gain: np.ndarray  # how much lower the comparison family's AIC is than the mixture's

    @property
    def beaten(self) -> np.ndarray:
        return self.aic_gain > CLEAR_AIC


def _comparison_log_likelihood(prepared: Prepared) -> Any:
    comparison, xp = prepared.comparison, prepared.problem.xp
    if comparison is None:
        return xp.asarray(-np.inf)
    if not prepared.problem.rows.has_quasi_estimate:
        return comparison.maximum.value
    origins, search = comparison.few_starts(), comparison.search()
    lowest = xp.zeros(()) - np.inf
    return for_loop(
        len(origins),
        lambda i, top: xp.fmax(top, search.ascend(origins[i], search.until(COMPARISON_TOLERANCE)).value),
        lowest,
    )


@np.errstate(all="ignore")
def gather_evidence(prepared: Prepared, z: Any, error: Any, reference: Reference | None = None) -> Evidence:
    """For an estimate z. `error` is the model's own standard error of β, or None if β does not depend on the shape.

    If the model is right its own β is efficient, so the variance of the difference is the difference of the variances.
    """
    problem = prepared.problem
    xp, model, rows = problem.xp, problem.model, problem.layout.slices["beta"]
    beta = problem.values(z)[rows]
    # With group effects, the Normal has no comparison family to serve as a reference.
    if error is None or not model.n_weights or (problem.rows.groups and model.comparison_family is None):
        return Evidence(beta, xp.zeros(len(beta)), _comparison_log_likelihood(prepared))
    reference = reference or reference_for(prepared, z)
    basis = problem.basis_of("beta")
    consistent = problem.origin[rows] + basis @ reference.gamma
    variance = ((basis @ reference.covariance) * basis).sum(1)
    spread = xp.sqrt(xp.maximum(variance - error**2, MIN_VARIANCE_SHARE * xp.maximum(variance, error**2)))
    hausman = xp.where((basis != 0).any(1), xp.abs(beta - consistent) / spread, 0.0)
    return Evidence(consistent, hausman, _comparison_log_likelihood(prepared))


def with_evidence(method: Estimator, prepared: Prepared, fit: PointFit) -> tuple[PointFit, Evidence]:
    problem = prepared.problem
    found = fit.maximum
    own = problem.basis_of("beta") @ found.covariance_factor[problem.slices["beta"]]
    error = problem.xp.linalg.norm(own, axis=1) if method.maximizes else None
    return fit, gather_evidence(prepared, found.z, error, fit.reference)


def fit_with_evidence(method: Estimator, kind: CovarianceKind, prepared: Prepared) -> tuple[PointFit, Evidence]:
    return with_evidence(method, prepared, method.fit(kind, prepared))


@np.errstate(all="ignore")
def judge(problem: Problem, evidence: Evidence, log_likelihood: Any) -> ShapeChecks:
    """The checks, for a mixture with this log-likelihood. Unless that is its maximum, `beaten` is only a suspicion."""
    comparison = comparison_model(problem.model)
    n_shape = problem.free[: problem.sizes.weight_coordinates + problem.sizes.scalars].sum()
    extra = 0 if comparison is None else n_shape - len(comparison.scalars)
    level = HAUSMAN_LEVEL / 2 / max(evidence.hausman.shape[-1], 1)
    drifted = evidence.hausman > -stdtrit(sandwich.degrees_of_freedom(problem), level)
    gain = (evidence.comparison_log_likelihood - log_likelihood) / problem.rows.response.weighting_effect
    return ShapeChecks(drifted, evidence.reference, 2 * (gain + extra))


def check_shape(prepared: Prepared, evidence: Evidence, log_likelihood: Any, is_maximum: bool) -> ShapeChecks:
    """For one data set. The mixture's maximum is sought only if it could change the verdict."""
    checks = judge(prepared.problem, evidence, log_likelihood)
    if is_maximum or not checks.beaten:
        return checks
    return judge(prepared.problem, evidence, max(log_likelihood, execute(highest_maximum, (), prepared).value))

"""The covariance of a point estimate, as a factor F (size, k) in z such that F·Fᵀ is the covariance.

1. The base: the inverse information, or a sandwich (`sandwich.py`).
2. For a mixture's maximum, β's covariance is made conservative against a wrong shape (`conservative.py`).
3. For a mixture, the shape's covariance is raised to its lower bounds (`shape_floors.py`).

The kind "hessian" stops after the first step.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mixjax.inference.method import Method
from mixjax.inference.optimize.refine import Maximum
from mixjax.inference.optimize.search import Search
from mixjax.inference.point import quasi
from mixjax.inference.point.covariance import leverage, sandwich, shape_floors
from mixjax.inference.point.covariance.conservative import Reference, conservative_columns, reference_for
from mixjax.inference.point.covariance.leverage import Leverage
from mixjax.inference.prepared import Prepared
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put

CovarianceKind = Literal["model", "sandwich", "hessian"]
KINDS = ("model", "sandwich", "hessian")
JACKKNIFE = "the cluster jackknife (CR3)"
SANDWICH = "the sandwich"
EXPECTED = "the expected information"
OBSERVED = "the likelihood's curvature"


class Covariance(NamedTuple):
    factor: Any
    degrees_of_freedom: Any  # of the t distribution for intervals; ∞ for the Normal
    reference: Reference | None = None  # if step 2 was taken
    leverage: Leverage | None = None  # of any clusters, which gives each estimate degrees of freedom of its own


def is_conservative(problem: Problem) -> bool:
    """No shape biases the Normal's β, unless it is censored, so step 2 would only cost it precision."""
    return bool(problem.model.n_weights) and problem.model.comparison_family is not None


def _base_name(problem: Problem, kind: CovarianceKind) -> str:
    if problem.n_clusters and kind != "hessian":
        return JACKKNIFE
    if kind == "sandwich":
        return SANDWICH
    model = problem.model
    # Past a hurdle, a measurement follows its GLM.
    is_glm = model.is_glm if model.family.outcome.discrete else replace(model, zeros=None).is_glm
    is_glm &= model.family.outcome.is_exponential
    return EXPECTED if is_glm and problem.free.all() and not problem.rows.groups else OBSERVED


def residual_freedom(problem: Problem) -> Any:
    """The degrees of freedom of R's `glm`, for one component whose scale is estimated, and otherwise ∞."""
    model = problem.model
    takes_t = model.family.outcome.has_scale and not model.n_weights and problem.free.all() and not problem.rows.groups
    return problem.xp.maximum(problem.n_obs - problem.basis.shape[1], 1.0) if takes_t else np.inf


def describe(problem: Problem, method: Method, kind: CovarianceKind) -> str:
    """How the standard errors are made, as a phrase for the printed fit."""
    name = _base_name(problem, kind)
    if name == JACKKNIFE and problem.rows.response.survey is not None:
        name = "the survey's design, by a stratified jackknife"
    if not method.maximizes:
        return name if problem.n_clusters else "the small-sample sandwich"
    if kind == "hessian" or not is_conservative(problem):
        return name
    source = "the quasi estimate" if problem.rows.has_quasi_estimate else f"the {problem.model.comparison_family} fit"
    return f"{name}, guarded by {source}"


def _base(prepared: Prepared, found: Maximum, kind: CovarianceKind) -> Covariance:
    problem, baseline = prepared.problem, prepared.baseline
    name = _base_name(problem, kind)
    if name == JACKKNIFE:
        shares = leverage.of_model(problem, found.z, quasi.solve(problem, found.z)[1].information)
        factor = sandwich.likelihood_sandwich(prepared.rowwise, found, shares)
        return Covariance(factor, sandwich.degrees_of_freedom(problem), leverage=shares)
    if name == SANDWICH:
        return Covariance(sandwich.likelihood_sandwich(prepared.rowwise, found), residual_freedom(problem))
    if name == OBSERVED:
        return Covariance(found.covariance_factor, residual_freedom(problem))
    # GLM software uses the expected information, and the unbiased variance. Give the numbers that it gives.
    beta = problem.slices["beta"]
    others = linalg.root(linalg.square(put(found.covariance_factor, beta, 0.0)))
    own = put(np.zeros((problem.size, beta.stop - beta.start)), beta, baseline.glm.root * baseline.scale)
    factor = problem.xp.hstack([others, own]) if problem.model.scalars else own
    return Covariance(factor, residual_freedom(problem))


def _with_shape_floors(prepared: Prepared, search: Search, found: Maximum, z: Any, factor: Any) -> Any:
    """Step 3, with the scores taken at z. It is too costly with group effects, and with many rows needs no profile."""
    problem = prepared.problem
    shape = np.flatnonzero(problem.free[: problem.n_bounded])
    if not problem.model.n_weights or problem.rows.groups or not len(shape):
        return factor
    current = linalg.square(factor[shape])
    raised = linalg.larger(current, shape_floors.score_floor(prepared.rowwise, z)[np.ix_(shape, shape)])
    if len(problem.rows.y) <= SEARCH_ROWS:
        raised = shape_floors.with_profile_floor(search, found, raised)
    return problem.xp.hstack([factor, np.eye(problem.size)[:, shape] @ linalg.root(raised - current)])


@np.errstate(all="ignore")
def of_maximum(prepared: Prepared, found: Maximum, kind: CovarianceKind) -> Covariance:
    problem, xp = prepared.problem, prepared.problem.xp
    factor, freedom, _, shares = base = _base(prepared, found, kind)
    if kind == "hessian" or not problem.model.n_weights:
        return base
    z, reference = found.z, None
    if is_conservative(problem):
        reference = reference_for(prepared, found.z)
        factor = xp.hstack([factor, conservative_columns(problem, found, factor, reference)])
        z, freedom = put(z, problem.slices["beta"], reference.gamma), sandwich.degrees_of_freedom(problem)
    else:
        residual = xp.maximum(problem.n_obs - problem.free.sum(), 1.0)
        factor, freedom = factor * xp.sqrt(problem.n_obs / residual), xp.minimum(freedom, residual)
    return Covariance(_with_shape_floors(prepared, prepared.search(), found, z, factor), freedom, reference, shares)


@np.errstate(all="ignore")
def of_quasi(prepared: Prepared, found: Maximum, equation: quasi.Equation) -> Covariance:
    problem = prepared.problem
    shares = leverage.of_model(problem, found.z, equation.information) if problem.n_clusters else None
    factor = sandwich.stacked_sandwich(prepared.rowwise, found, equation, shares)
    factor = _with_shape_floors(prepared, prepared.search(moves_beta=False), found, found.z, factor)
    return Covariance(factor, sandwich.degrees_of_freedom(problem), leverage=shares)

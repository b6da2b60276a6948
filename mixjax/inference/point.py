"""Point estimates with their covariances: by maximum likelihood, and by quasi-likelihood."""

from typing import Literal, NamedTuple

import numpy as np

from mixjax.inference import covariance, linear, quasi, sandwich
from mixjax.inference.covariance import Reference
from mixjax.inference.optimize.maximum import FLAT, Maximum, maximise
from mixjax.inference.task import Task

Kind = Literal["model", "sandwich", "hessian"]
# A value is undetermined if a unit step along a flat direction moves it by this share of its size.
FLAT_SHARE = 0.1


class PointFit(NamedTuple):
    """Arrays have the data sets as their first axis, and then the rows of the summary."""

    maximum: Maximum
    values: np.ndarray
    factor: np.ndarray  # F·Fᵀ is the covariance of the values
    z_factor: np.ndarray  # the same for z
    flat: np.ndarray  # the data leave the value undetermined
    converged: np.ndarray
    degrees_of_freedom: float
    intervals: str
    reference: Reference | None = None  # what a mixture's maximum was checked against

    @property
    def std_errors(self) -> np.ndarray:
        return np.where(self.flat, np.nan, np.linalg.norm(self.factor, axis=2))


def _flat(task: Task, found: Maximum, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """A value is undetermined if it moves along a flat direction, or not at all, as at the end of its range."""
    problem = task.problem
    count = problem.layout.n_coefficients
    along = jacobian @ found.axes
    sizes = np.abs(values)
    sizes[:, :count] = np.linalg.norm(along[:, :count], axis=2)
    sizes[:, problem.layout.supports == "correlation"] = 1
    flat = np.linalg.norm(np.where(found.bends[:, None] > FLAT, 0.0, along), axis=2) > FLAT_SHARE * sizes
    on_boundary = (jacobian[:, count:] == 0).all(2) | (values[:, count:] == 0)
    on_boundary |= (problem.layout.supports[count:] == "correlation") & (np.abs(values[:, count:]) > 1 - FLAT)
    flat[:, count:] = (flat[:, count:] | on_boundary) & np.isnan(problem.transform.held)
    flat[:, :count] |= task.baseline.separated
    return flat


def _assemble(task: Task, found: Maximum, z_factor: np.ndarray, freedom: float, intervals: str) -> PointFit:
    problem = task.problem
    values = problem.values(found.z)
    jacobian = problem.jacobian(found.z)
    flat = _flat(task, found, values, jacobian)
    converged = found.converged & ~flat[:, problem.layout.slices["beta"]].any(1)
    return PointFit(found, values, jacobian @ z_factor, z_factor, flat, converged, freedom, intervals)


def reference_for(task: Task, z: np.ndarray) -> Reference:
    """What a mixture's β is checked against: the quasi estimate or, with group effects, the rival's maximum."""
    problem = task.problem
    if not problem.rows.groups:
        return covariance.quasi_reference(problem, quasi.solve(problem, z, np.arange(len(z))))
    assert task.rival is not None and task.rival_maximum is not None
    beta = task.rival.problem.slices["beta"]
    return Reference(task.rival_maximum.z[:, beta], linear.square(task.rival_maximum.covariance_factor[:, beta]))


@np.errstate(all="ignore")
def with_covariance(task: Task, found: Maximum, kind: Kind = "model") -> PointFit:
    """A maximum of the likelihood, with its default covariance, the sandwich, or the curvature alone."""
    problem = task.problem
    model = problem.model
    beta = problem.slices["beta"]
    clustered = problem.rows.cluster is not None and kind != "hessian"
    factor = found.covariance_factor
    freedom = sandwich.degrees_of_freedom(problem) if clustered else np.inf
    intervals = "the likelihood's curvature"
    if clustered:
        information = quasi.solve(problem, found.z, np.arange(len(found.z))).information
        factor = covariance.robust_factor(task.rowwise, found, information)
        intervals = "the cluster jackknife (CR3)"
    elif kind == "sandwich":
        factor = covariance.robust_factor(task.rowwise, found, None)
        intervals = "the sandwich"
    elif model.is_glm and not problem.rows.groups and problem.free.all() and problem.basis.any(1).all():
        # GLM software uses the expected information, and the unbiased variance. Give the numbers that it gives.
        factor = np.zeros((len(found.z), problem.size, problem.size))
        factor[:, : beta.start, : beta.start] = np.linalg.norm(found.covariance_factor[:, : beta.start], axis=2)[
            ..., None
        ]
        factor[:, beta, beta] = task.baseline.glm.root * task.baseline.scale[:, None, None]
        intervals = "the expected information"
    if kind == "hessian" or not model.n_weights:
        return _assemble(task, found, factor, freedom, intervals)
    if model.family.symmetric:
        # No shape biases β here, so a guard would only throw away the mixture's resistance to outliers.
        residual = max(problem.n_obs - problem.free.sum(), 1)
        factor = covariance.with_shape_floor(task.rowwise, found.z, factor * np.sqrt(problem.n_obs / residual))
        factor = covariance.with_profile_floor(task.search(), found, factor)
        return _assemble(task, found, factor, min(freedom, residual), intervals)

    reference = reference_for(task, found.z)
    safe = found.z.copy()
    safe[:, beta] = reference.gamma
    factor = covariance.guarded_factor(task.likelihood, found, factor, reference)
    factor = covariance.with_shape_floor(task.rowwise, safe, factor)
    source = f"the {model.family.outcome.overdispersed} fit" if problem.rows.groups else "the quasi estimate"
    fit = _assemble(task, found, factor, sandwich.degrees_of_freedom(problem), f"{intervals}, guarded by {source}")
    # The reference vouches for β, even where a kink makes the curvature read as flat.
    fit.flat[:, problem.layout.slices["beta"]] = task.baseline.separated[:, problem.layout.slices["beta"]]
    converged = found.converged & ~fit.flat[:, problem.layout.slices["beta"]].any(1)
    return fit._replace(converged=converged, reference=reference)


def fit_mle(task: Task) -> PointFit:
    return with_covariance(task, maximise(task.search(), task.starts()))


@np.errstate(all="ignore")
def with_quasi_covariance(task: Task, found: Maximum, equation: quasi.Equation) -> PointFit:
    factor = covariance.quasi_factor(task.rowwise, found, equation)
    factor = covariance.with_shape_floor(task.rowwise, found.z, factor)
    if task.problem.model.family.symmetric and task.problem.model.n_weights:
        factor = covariance.with_profile_floor(task.search(moves_beta=False), found, factor)
    intervals = (
        "the small-sample sandwich (HC3, floored)"
        if task.problem.rows.cluster is None
        else "the cluster jackknife (CR3)"
    )
    return _assemble(task, found, factor, sandwich.degrees_of_freedom(task.problem), intervals)


def fit_quasi(task: Task) -> PointFit:
    return with_quasi_covariance(task, *quasi.fit_quasi(task.search(moves_beta=False), task.starts()))


ESTIMATORS = {"mle": fit_mle, "quasi": fit_quasi}

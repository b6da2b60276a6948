"""Point estimates with their covariances: by maximum likelihood, and by quasi-likelihood."""

from typing import Literal, NamedTuple

import numpy as np

from mixjax.inference import covariance, quasi, sandwich, shape_errors
from mixjax.inference.covariance import Reference
from mixjax.inference.integrate.singular import EXTREME_CORRELATION, is_singular
from mixjax.inference.optimize.maximum import FLAT, Maximum, maximise
from mixjax.inference.task import Task
from mixjax.numerics import linalg
from mixjax.runtime.programs import padded

Kind = Literal["model", "sandwich", "hessian"]
# A value is undetermined if a unit step along a flat direction moves it by this share of its size.
FLAT_SHARE = 0.1
JACKKNIFE = "the cluster jackknife (CR3)"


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
    extreme = (problem.layout.supports[count:] == "correlation") & (np.abs(values[:, count:]) > EXTREME_CORRELATION)
    if extreme.any():
        on_boundary |= extreme & is_singular(problem.layout, problem.rows, problem.layout.unflatten(values))[:, None]
    flat[:, count:] = (flat[:, count:] | on_boundary) & np.isnan(problem.transform.held)
    flat[:, :count] |= task.baseline.separated
    return flat


def _assemble(task: Task, found: Maximum, z_factor: np.ndarray, freedom: float, intervals: str) -> PointFit:
    problem = task.problem
    values = problem.values(found.z)
    jacobian = problem.jacobian(found.z)
    flat = _flat(task, found, values, jacobian)
    converged = found.converged & ~flat[:, problem.layout.slices["beta"]].any(1)
    factor = np.concatenate([jacobian @ z_factor, shape_errors.other_maxima(problem, found)], 2)
    # The columns for other maxima move nothing in z that a prediction of group effects could follow.
    z_factor = padded(z_factor, factor.shape[2])
    return PointFit(found, values, factor, z_factor, flat, converged, freedom, intervals)


def reference_for(task: Task, z: np.ndarray) -> Reference:
    """What a mixture's β is checked against: the quasi estimate or, with group effects, the rival's maximum."""
    problem = task.problem
    if not problem.rows.groups:
        return covariance.quasi_reference(problem, quasi.solve(problem, z, np.arange(len(z))))
    assert task.rival is not None and task.rival_maximum is not None
    beta = task.rival.problem.slices["beta"]
    return Reference(task.rival_maximum.z[:, beta], linalg.square(task.rival_maximum.covariance_factor[:, beta]))


def _own_factor(task: Task, found: Maximum, kind: Kind) -> tuple[np.ndarray, float, str]:
    """The likelihood's own covariance, with its degrees of freedom and its name."""
    problem = task.problem
    if problem.rows.cluster is not None and kind != "hessian":
        information = quasi.solve(problem, found.z, np.arange(len(found.z))).information
        return (
            covariance.robust_factor(task.rowwise, found, information),
            sandwich.degrees_of_freedom(problem),
            JACKKNIFE,
        )
    if kind == "sandwich":
        return covariance.robust_factor(task.rowwise, found, None), np.inf, "the sandwich"
    holds_nothing = problem.free.all() and problem.basis.any(1).all()
    if not (problem.model.is_glm and holds_nothing) or problem.rows.groups:
        return found.covariance_factor, np.inf, "the likelihood's curvature"
    # GLM software uses the expected information, and the unbiased variance. Give the numbers that it gives.
    beta = problem.slices["beta"]
    scale = slice(beta.start)
    factor = np.zeros((len(found.z), problem.size, problem.size))
    factor[:, scale, scale] = np.linalg.norm(found.covariance_factor[:, scale], axis=2, keepdims=True)
    factor[:, beta, beta] = task.baseline.glm.root * task.baseline.scale[:, None, None]
    return factor, np.inf, "the expected information"


@np.errstate(all="ignore")
def with_covariance(task: Task, found: Maximum, kind: Kind = "model") -> PointFit:
    """A maximum of the likelihood, with its default covariance, the sandwich, or the curvature alone."""
    problem = task.problem
    model = problem.model
    factor, freedom, intervals = _own_factor(task, found, kind)
    if kind == "hessian" or not model.n_weights:
        return _assemble(task, found, factor, freedom, intervals)
    if model.family.symmetric:
        # No shape biases β here, so a guard would only throw away the mixture's resistance to outliers.
        residual = max(problem.n_obs - problem.free.sum(), 1)
        factor = shape_errors.with_shape_floor(task.rowwise, found.z, factor * np.sqrt(problem.n_obs / residual))
        factor = shape_errors.with_profile_floor(task.search(), found, factor)
        return _assemble(task, found, factor, min(freedom, residual), intervals)

    reference = reference_for(task, found.z)
    safe = found.z.copy()
    safe[:, problem.slices["beta"]] = reference.gamma
    factor = covariance.guarded_factor(problem, found, factor, reference)
    factor = shape_errors.with_shape_floor(task.rowwise, safe, factor)
    factor = shape_errors.with_profile_floor(task.search(), found, factor)
    source = f"the {model.family.outcome.overdispersed} fit" if problem.rows.groups else "the quasi estimate"
    fit = _assemble(task, found, factor, sandwich.degrees_of_freedom(problem), f"{intervals}, guarded by {source}")
    # The reference vouches for β, even where a kink makes the curvature read as flat.
    rows = problem.layout.slices["beta"]
    fit.flat[:, rows] = task.baseline.separated[:, rows]
    return fit._replace(converged=found.converged & ~fit.flat[:, rows].any(1), reference=reference)


def fit_mle(task: Task) -> PointFit:
    return with_covariance(task, maximise(task.search(), task.starts()))


@np.errstate(all="ignore")
def fit_quasi(task: Task) -> PointFit:
    found, equation = quasi.fit_quasi(task.search(moves_beta=False), task.starts())
    factor = covariance.quasi_factor(task.rowwise, found, equation)
    factor = shape_errors.with_shape_floor(task.rowwise, found.z, factor)
    factor = shape_errors.with_profile_floor(task.search(moves_beta=False), found, factor)
    intervals = "the small-sample sandwich" if task.problem.rows.cluster is None else JACKKNIFE
    return _assemble(task, found, factor, sandwich.degrees_of_freedom(task.problem), intervals)


ESTIMATORS = {"mle": fit_mle, "quasi": fit_quasi}

"""Two checks that a mixture has the right shape, on every data set at once."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mixjax.inference import sandwich
from mixjax.inference.covariance import Reference
from mixjax.inference.optimize.maximum import maximise
from mixjax.inference.point import PointFit, reference_for
from mixjax.inference.task import Task
from mixjax.model.problem import times

# The chance of a false alarm from the comparison of coefficients, over all of them, when the model is right.
DRIFT_LEVEL = 0.01
# The difference of two variances can be near or below 0, so it is taken to be at least this share of the larger.
MIN_VARIANCE_SHARE = 0.5
# The rival fits clearly better when its AIC is lower by this much.
CLEAR_AIC = 5.0
# Its log-likelihood is needed to about 0.01.
RIVAL_TOLERANCE = 0.03


class ShapeChecks(NamedTuple):
    """Every array has the data sets as its first axis."""

    drifted: np.ndarray  # for each β, whether it is further from the reference than chance allows
    reference: np.ndarray  # the reference's β
    rival_gain: np.ndarray  # how much lower the rival's AIC is than the mixture's at its maximum

    @property
    def beaten(self) -> np.ndarray:
        return self.rival_gain > CLEAR_AIC

    @property
    def wrong(self) -> np.ndarray:
        return self.beaten | self.drifted.any(1)


def _drift(task: Task, reference: Reference, beta: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hausman's test.

    The reference is consistent whatever the shape. If the model is right its own β is efficient, and the variance of
    the difference is the difference of the variances.
    """
    problem = task.problem
    rows = problem.layout.slices["beta"]
    basis = problem.basis[rows, : problem.rows.X.shape[1]]
    safe = problem.origin[rows] + times(reference.gamma, basis.T)
    variance = ((basis @ reference.covariance) * basis).sum(2)
    spread = np.sqrt(np.maximum(variance - error**2, MIN_VARIANCE_SHARE * np.maximum(variance, error**2)))
    critical = -stdtrit(sandwich.degrees_of_freedom(problem), DRIFT_LEVEL / 2 / len(basis))
    return (np.abs(beta - safe) > critical * spread) & basis.any(1), safe


def _rival_height(task: Task, rival: Task) -> np.ndarray:
    if task.problem.rows.groups and task.rival_maximum:
        return task.rival_maximum.value
    origins = rival.few_starts()
    data = np.repeat(np.arange(len(origins)), origins.shape[1])
    found = rival.search().ascend(origins.reshape(len(data), -1), data, RIVAL_TOLERANCE)
    return found.value.reshape(origins.shape[:2]).max(1)


def _rival_gain(task: Task, height: np.ndarray, is_maximum: bool) -> np.ndarray:
    """Any `height` is a lower bound on the mixture's maximum, so that is sought only if it could change the verdict."""
    if task.rival is None:
        return np.full(len(height), -np.inf)
    extra = task.problem.free.sum() - task.rival.problem.free.sum()
    rival = _rival_height(task, task.rival)
    gain = 2 * (rival - height + extra)
    if not is_maximum and (doubtful := np.flatnonzero(gain > CLEAR_AIC)).size:
        part = task.subset(doubtful)
        highest = np.maximum(maximise(part.search(), part.starts()).value, height[doubtful])
        gain[doubtful] = 2 * (rival[doubtful] - highest + extra)
    return gain


def _needs_reference(task: Task) -> bool:
    """A symmetric family's β is not biased by its shape, and with groups it has no rival to compare with."""
    model = task.problem.model
    return bool(model.n_weights) and not (model.family.symmetric and task.problem.rows.groups)


@np.errstate(all="ignore")
def check_shape(
    task: Task,
    z: np.ndarray,
    height: np.ndarray,
    error: np.ndarray | None,
    is_maximum: bool = False,
    reference: Reference | None = None,
) -> ShapeChecks:
    """For estimates z with this log-likelihood. `error` is the model's own for β, or None if β is already safe."""
    beta = task.problem.values(z)[:, task.problem.layout.slices["beta"]]
    drifted = np.zeros(beta.shape, bool)
    safe = beta
    if error is not None and _needs_reference(task):
        drifted, safe = _drift(task, reference or reference_for(task, z), beta, error)
    return ShapeChecks(drifted, safe, _rival_gain(task, height, is_maximum))


def check_point_fit(task: Task, fit: PointFit, is_maximum: bool) -> ShapeChecks:
    problem = task.problem
    found = fit.maximum
    error = None
    if is_maximum:
        own = problem.jacobian(found.z)[:, problem.layout.slices["beta"]] @ found.covariance_factor
        error = np.linalg.norm(own, axis=2)
    return check_shape(task, found.z, found.value, error, is_maximum, fit.reference)

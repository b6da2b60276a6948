"""The driver of every point estimate: maximum likelihood or quasi-likelihood, its covariance, and its status.

`point_fit` is pure. `mixjax.fit`, `Regression.maximize` and simulation studies all call it, so they share one
estimator and one rule for convergence.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from mixjax.errors import InputError, choose
from mixjax.inference import quasi
from mixjax.inference.covariance import pipeline
from mixjax.inference.covariance.conservative import Reference
from mixjax.inference.covariance.leverage import Leverage, rests_on_one_cluster
from mixjax.inference.covariance.pipeline import Covariance, Kind
from mixjax.inference.covariance.shape_floors import other_maxima
from mixjax.inference.integrate.singular import confounded, extreme_correlations, is_singular
from mixjax.inference.optimize import compiled, lbfgs
from mixjax.inference.optimize.maximum import maximise
from mixjax.inference.optimize.refine import FLAT, Maximum, at_estimate
from mixjax.inference.prepared import Prepared
from mixjax.numerics.control_flow import put
from mixjax.numerics.special import namespace
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.programs import Program
from mixjax.runtime.progress import searching

T = TypeVar("T")

ESTIMATORS = ("mle", "quasi")
# A value is undetermined if a unit step along a flat direction moves it by this share of its size.
FLAT_SHARE = 0.1


class Status(IntEnum):
    """`Regression.maximize` gives these numbers to users, so they never change."""

    CONVERGED = 0
    STILL_RISING = 1
    NOT_IDENTIFIED = 2
    SEPARATED = 3
    VANISHING_WEIGHT = 4
    INVALID_OUTCOME = 5


class PointFit(NamedTuple):
    maximum: Maximum
    values: Any  # the rows of the summary
    factor: Any  # F·Fᵀ is the covariance of the values
    z_factor: Any  # the same for z
    undetermined: Any  # for each value, whether the data leave it without a standard error
    degrees_of_freedom: Any
    status: Any
    reference: Reference | None  # what a mixture's maximum was compared with
    leverage: Leverage | None  # of any clusters, with a root for the values

    @property
    def lacks_error(self) -> Any:
        """For each value, whether it is undetermined or rests on a single cluster."""
        if self.leverage is None:
            return self.undetermined
        return self.undetermined | rests_on_one_cluster(self.leverage, self.leverage.root)

    @property
    def std_errors(self) -> Any:
        xp = namespace(self.factor)
        return xp.where(self.lacks_error, np.nan, xp.linalg.norm(self.factor, axis=1))


def check_covariance(kind: Any, method: str, has_groups: bool) -> Kind:
    """The kind of covariance, if this method has it."""
    choose("covariance", kind, pipeline.KINDS)
    if kind != "model" and method not in ESTIMATORS:
        what = "Sandwich standard errors" if kind == "sandwich" else "Standard errors from the Hessian"
        raise InputError(f"{what} are for method='mle'. This fit's intervals already come from its posterior.")
    if kind == "sandwich" and has_groups:
        raise InputError(
            "The sandwich needs independent rows, which group terms and smooths tie together. For one over the "
            "groups, drop their terms and use `cluster`."
        )
    if kind == "hessian" and method == "quasi":
        raise InputError(
            "A quasi fit is not at the likelihood's maximum, so it has no Hessian errors. Use method='mle'."
        )
    return "model" if method == "quasi" else kind


def _is_flat(prepared: Prepared, found: Maximum, values: Any, jacobian: Any) -> Any:
    """Whether each value moves along a flat direction, or cannot move at all, as at the end of its range."""
    problem = prepared.problem
    xp, layout = problem.xp, problem.layout
    is_coefficient, is_correlation = layout.supports == "real", layout.supports == "correlation"
    along = jacobian @ found.axes
    sizes = xp.where(is_coefficient, xp.linalg.norm(along, axis=1), xp.where(is_correlation, 1.0, xp.abs(values)))
    is_flat = xp.linalg.norm(xp.where(found.eigenvalues > FLAT, 0.0, along), axis=1) > FLAT_SHARE * sizes
    on_boundary = ~is_coefficient & ((jacobian == 0).all(1) | (values == 0))
    if is_correlation.any() and is_singular(layout, problem.rows, layout.unflatten(values)):
        on_boundary[is_correlation] |= extreme_correlations(layout, layout.unflatten(values))
    if problem.rows.groups and xp is np:
        is_flat |= confounded(problem, layout.unflatten(values))
    return (is_flat | on_boundary) & np.r_[np.ones(layout.n_coefficients), problem.transform.is_free].astype(bool)


@np.errstate(all="ignore")
def _assemble(method: str, kind: Kind, prepared: Prepared, found: Maximum, covariance: Covariance) -> PointFit:
    problem, xp = prepared.problem, prepared.problem.xp
    values, jacobian = problem.values(found.z), problem.jacobian(found.z)
    is_beta = np.arange(len(values)) < problem.layout.slices["beta"].stop
    separated = xp.concatenate([prepared.baseline.separated, np.zeros(len(values) - len(problem.origin), bool)])
    is_flat = _is_flat(prepared, found, values, jacobian)
    # A kink can make the curvature read as flat, but then the reference estimate still determines β.
    has_reference = method == "mle" and pipeline.is_conservative(problem)
    failures = {
        Status.SEPARATED: (separated & is_beta).any(),
        Status.NOT_IDENTIFIED: (is_flat & is_beta).any() & (not has_reference),
        Status.STILL_RISING: ~found.converged,
        Status.VANISHING_WEIGHT: found.vanishing & (method == "mle"),
    }
    otherwise = xp.where(separated.any(), int(Status.SEPARATED), int(Status.CONVERGED))
    status = xp.select(list(failures.values()), list(map(int, failures)), otherwise)
    undetermined = separated | (is_flat & ~(is_beta & (covariance.reference is not None)))
    stretches = other_maxima(problem, found if kind == "model" else found._replace(others=None))
    factor = xp.hstack([jacobian @ covariance.factor, stretches])
    z_factor = xp.hstack([covariance.factor, np.zeros((problem.size, 2))])
    freedom = xp.asarray(covariance.degrees_of_freedom, float)
    leverage = covariance.leverage and covariance.leverage._replace(root=jacobian @ covariance.leverage.root)
    return PointFit(found, values, factor, z_factor, undetermined, freedom, status, covariance.reference, leverage)


def highest_maximum(prepared: Prepared, extra_starts: Any = None) -> Maximum:
    origins = prepared.starts()
    return maximise(
        prepared.search(), origins if extra_starts is None else prepared.problem.xp.vstack([extra_starts, origins])
    )


def at_maximum(kind: Kind, prepared: Prepared, found: Maximum) -> PointFit:
    """The likelihood's maximum, with its covariance and its status."""
    problem = prepared.problem
    if problem.model.is_glm and problem.model.is_least_squares and not problem.rows.groups:
        # The GLM's solution is then exact, and an ascent's only near it.
        found = found._replace(z=put(found.z, problem.slices["beta"], prepared.baseline.gamma))
    return _assemble("mle", kind, prepared, found, pipeline.of_maximum(prepared, found, kind))


def point_fit(method: str, kind: Kind, prepared: Prepared) -> PointFit:
    if method == "quasi":
        found, equation = quasi.fit_quasi(prepared.search(moves_beta=False), prepared.starts())
        return _assemble(method, kind, prepared, found, pipeline.of_quasi(prepared, found, equation))
    return at_maximum(kind, prepared, highest_maximum(prepared))


def with_covariance(kind: Kind, prepared: Prepared, z: Any) -> PointFit:
    """A maximum that was found before, with another kind of covariance."""
    return at_maximum(kind, prepared, at_estimate(prepared.search(), z))


def run(function: Callable[..., T], static: tuple[Any, ...], prepared: Prepared, *arrays: Any) -> T:
    """`function(*static, prepared, *arrays)` for one data set, with its results in NumPy.

    An accelerator runs it as one compiled program. On a CPU, Python drives the same code around the compiled row
    kernel, which spares a small fit a long compile. A single fit with group effects is driven so on any device,
    since it refines its integral as far as it needs.
    """
    if on_accelerator() and not prepared.problem.rows.groups:
        return jax.device_get(Program(function, *static, purpose="this fit")(*jax.device_put((prepared, *arrays))))
    # Both kinds of ascent are made ready now, so that a later formula of another size compiles nothing.
    if compiled.has_program(prepared.problem):
        compiled.prepare(prepared.problem)
    lbfgs.prepare(prepared.problem.size, wait=True)
    with searching("Fitting"):
        return function(*static, prepared, *arrays)

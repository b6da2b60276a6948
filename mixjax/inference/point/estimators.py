"""The point estimates: maximum likelihood and quasi-likelihood, each with its covariance and its status.

Each is a pure function. `mixjax.fit`, `select`, `Regression.maximize` and simulation studies all call it, so they share
one estimator and one rule for convergence.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mixjax.errors import InputError, choose
from mixjax.inference.integrate.singular import confounded, extreme_correlations, is_singular
from mixjax.inference.method import Method
from mixjax.inference.optimize.maximum import maximise
from mixjax.inference.optimize.refine import FLAT, Maximum, at_estimate, refine, steered
from mixjax.inference.optimize.search import Search
from mixjax.inference.point import quasi
from mixjax.inference.point.covariance import pipeline
from mixjax.inference.point.covariance.conservative import Reference
from mixjax.inference.point.covariance.leverage import Leverage, rests_on_one_cluster
from mixjax.inference.point.covariance.pipeline import Covariance, CovarianceKind
from mixjax.inference.point.covariance.shape_floors import other_maxima
from mixjax.inference.prepared import Prepared
from mixjax.numerics.control_flow import put
from mixjax.numerics.special import namespace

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


def check_covariance(kind: Any, method: Method, has_groups: bool) -> CovarianceKind:
    """The kind of covariance, if this method has it."""
    choose("covariance", kind, pipeline.KINDS)
    if kind != "model" and method.uses_priors:
        what = "Sandwich standard errors" if kind == "sandwich" else "Standard errors from the Hessian"
        raise InputError(f"{what} are for method='mle'. This fit's intervals already come from its posterior.")
    if kind == "sandwich" and has_groups:
        raise InputError(
            "The sandwich needs independent rows, which group terms and smooths tie together. For one over the "
            "groups, drop their terms and use `cluster`."
        )
    if kind == "hessian" and not method.maximizes:
        raise InputError(
            "A quasi fit is not at the likelihood's maximum, so it has no Hessian errors. Use method='mle'."
        )
    return kind if method.maximizes else "model"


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
def _assemble(
    maximizes: bool, kind: CovarianceKind, prepared: Prepared, found: Maximum, covariance: Covariance
) -> PointFit:
    problem, xp = prepared.problem, prepared.problem.xp
    values, jacobian = problem.values(found.z), problem.jacobian(found.z)
    is_beta = np.arange(len(values)) < problem.layout.slices["beta"].stop
    separated = xp.concatenate([prepared.baseline.separated, np.zeros(len(values) - len(problem.origin), bool)])
    is_flat = _is_flat(prepared, found, values, jacobian)
    # A kink can make the curvature read as flat, but then the reference estimate still determines β.
    has_reference = maximizes and pipeline.is_conservative(problem)
    failures = {
        Status.SEPARATED: (separated & is_beta).any(),
        Status.NOT_IDENTIFIED: (is_flat & is_beta).any() & (not has_reference),
        Status.STILL_RISING: ~found.converged,
        Status.VANISHING_WEIGHT: found.vanishing & maximizes,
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


def _quick_maximum(prepared: Prepared, search: Search) -> Maximum:
    origins = search.thinned(prepared.starts() if prepared.problem.model.n_weights else prepared.few_starts())
    if len(origins) == 1:
        return refine(search, origins[0])
    schedule, _ = search.schedule_for(origins)
    return refine(search, search.best_of(search.explore(schedule, len(origins), len(origins))).z)


def highest_maximum(prepared: Prepared, extra_starts: Any = None) -> Maximum:
    if prepared.controls.quick:
        return steered(prepared.search(), lambda own: _quick_maximum(prepared, own))
    origins = prepared.starts()
    return maximise(
        prepared.search(), origins if extra_starts is None else prepared.problem.xp.vstack([extra_starts, origins])
    )


def at_maximum(kind: CovarianceKind, prepared: Prepared, found: Maximum) -> PointFit:
    """The likelihood's maximum, with its covariance and its status."""
    problem = prepared.problem
    if problem.model.is_glm and problem.model.is_least_squares and not problem.rows.groups:
        # The GLM's solution is then exact, and an ascent's only near it.
        found = found._replace(z=put(found.z, problem.slices["beta"], prepared.baseline.gamma))
    return _assemble(True, kind, prepared, found, pipeline.of_maximum(prepared, found, kind))


def _maximum_likelihood(kind: CovarianceKind, prepared: Prepared) -> PointFit:
    return at_maximum(kind, prepared, highest_maximum(prepared))


def _quasi_likelihood(kind: CovarianceKind, prepared: Prepared) -> PointFit:
    found, equation = quasi.fit_quasi(prepared.search(moves_beta=False), prepared.starts())
    return _assemble(False, kind, prepared, found, pipeline.of_quasi(prepared, found, equation))


def with_covariance(kind: CovarianceKind, prepared: Prepared, z: Any) -> PointFit:
    """A maximum that was found before, with another kind of covariance."""
    return at_maximum(kind, prepared, at_estimate(prepared.search(), z))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimator(Method):
    """A method that gives a point estimate."""

    fit: Callable[[CovarianceKind, Prepared], PointFit]


MLE = Estimator(name="mle", title="maximum likelihood", maximizes=True, fit=_maximum_likelihood)
QUASI = Estimator(
    name="quasi",
    title="quasi-likelihood for the mean, and likelihood for the rest",
    is_robust=True,
    simpler="mle",  # AIC needs a maximized likelihood
    censoring_refusal="a censored value's mean is not the model's",
    groups_refusal=(
        "has no group effects: their variance cannot be had from a row's mean and variance. Use method='mle', or drop "
        "the group terms and pass cluster={factor!r}."
    ),
    smooths_refusal=(
        "takes no smooth, whose penalty is estimated from the likelihood. Use method='mle'; or write an unpenalised "
        "spline, such as ns(x, df=4)."
    ),
    fit=_quasi_likelihood,
)

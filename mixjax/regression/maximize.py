"""A whole maximum-likelihood fit as one pure function, with its derivative in the data."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mixjax.errors import InputError
from mixjax.inference.execute import execute
from mixjax.inference.optimize.refine import SADDLE, decompose, flat_inverse_root
from mixjax.inference.point.covariance.pipeline import CovarianceKind
from mixjax.inference.point.estimators import MLE, Status
from mixjax.inference.prepared import Prepared
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.regression import outcome

# The maximum is smooth if two Newton steps from it leave a gradient of less than this many standard errors. On a kink
# or at a jump, each step crosses to the other side, and the gradient never vanishes.
SMOOTH_GRADIENT = 1e-6
NEWTON_STEPS = 2
# A step of more standard errors than this has left the maximum, and may land where all is flat.
MAX_STEP = 0.1


class MaximizeResult(NamedTuple):
    """`Regression.maximize` describes the fields."""

    params: dict[str, Array]
    log_likelihood: Array
    covariance: Array
    converged: Array
    status: Array
    evaluations: Array


class _Peak(NamedTuple):
    """What the derivative needs to know of the maximum."""

    z: Any
    axes: Any  # as in `Maximum`
    undetermined: Any
    transform: Any  # the problem's, in the units of the search


@np.errstate(all="ignore")
def _fit(kind: CovarianceKind, problem: Problem, is_valid: Any) -> tuple[MaximizeResult, _Peak]:
    xp = problem.xp
    prepared = Prepared.of(problem)
    is_valid = is_valid & ~prepared.fits_exactly
    fit = MLE.fit(kind, prepared)
    covariance = xp.where(fit.lacks_error | fit.lacks_error[:, None], np.nan, linalg.square(fit.factor))
    values, value, covariance = (xp.where(is_valid, x, np.nan) for x in (fit.values, fit.maximum.value, covariance))
    status = xp.where(is_valid, fit.status, int(Status.INVALID_OUTCOME))
    params = problem.layout.unflatten(values)
    result = MaximizeResult(params, value, covariance, status == 0, status, fit.maximum.evaluations)
    return result, _Peak(fit.maximum.z, fit.maximum.axes, fit.undetermined, prepared.problem.transform)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _maximum(kind: CovarianceKind, problem: Problem, is_valid: Any) -> Any:
    return jax.tree.map(jnp.asarray, execute(_fit, (kind,), problem, is_valid))


def maximize(kind: CovarianceKind, problem: Problem, is_valid: Any) -> MaximizeResult:
    return _maximum(kind, problem, is_valid)[0]


def _data(problem: Problem) -> dict[str, Any]:
    """The arrays in which the maximum has a derivative."""
    arrays = {"weights": problem.rows.weights, "offset": problem.rows.offset}
    return arrays if problem.model.family.outcome.discrete or problem.model.zeros else arrays | {"y": problem.rows.y}


def _log_likelihood(problem: Problem, z: Array, data: dict[str, Array]) -> Array:
    data = _data(problem) | data
    rows = problem.rows.with_offset(data["offset"])
    # The weights are applied afterwards, so that a row of weight 0 has its derivative too.
    rows = rows.with_response(y=data.get("y", rows.y), weights=jnp.ones_like(rows.y))
    params = {name: z[part] for name, part in problem.slices.items()} | problem.shape(z)
    return data["weights"] @ outcome.log_likelihood(problem.model, rows, params, ())


@jax.jit
@promoting_ranks
def _slopes(problem: Problem, peak: _Peak, data: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The derivatives (values + 1, rows) of the estimates and the log-likelihood, and whether the maximum is smooth.

    They follow from the implicit function theorem, since the score is 0 at the maximum whatever the data.
    """

    def gradients(z: Array) -> Any:
        found = jax.grad(functools.partial(_log_likelihood, problem), (0, 1))(z, data)
        return found, found

    def newton(z: Array, _: None) -> Any:
        (hessian, mixed), (score, direct) = jax.jacfwd(gradients, has_aux=True)(z)
        axes, eigenvalues = decompose(peak.axes, -(hessian + hessian.T) / 2)
        root = flat_inverse_root(axes, eigenvalues)
        is_smooth = (jnp.linalg.norm(score @ root) < SMOOTH_GRADIENT) & (eigenvalues.min(initial=0) > -SADDLE)
        to_values = problem.jacobian(z) @ linalg.square(root)
        slopes = {name: jnp.vstack([to_values @ mixed[name].T, direct[name]]) for name in data}
        return z + root @ (score @ root), (
            slopes,
            is_smooth & jnp.isfinite(hessian).all(),
            jnp.linalg.norm(score @ root),
        )

    slopes, is_smooth, steps = lax.scan(newton, peak.z, length=NEWTON_STEPS + 1)[1]
    return {name: x[-1] for name, x in slopes.items()}, is_smooth[-1] & (steps < MAX_STEP).all()


def _undefined(tangent: Array) -> Array:
    """The linear map whose coefficient is NaN, with 0·NaN = 0. So a result that is not used spoils no other."""
    return lax.custom_linear_solve(lambda x: x, tangent, lambda _, x: jnp.where(x == 0, 0.0, np.nan), symmetric=True)  # type: ignore[no-any-return]


def _derivative(kind: CovarianceKind, primals: Any, tangents: Any) -> Any:
    (problem, _), (moves, _) = primals, tangents
    moving = {name: x for name, x in _data(moves).items() if not isinstance(x, SymbolicZero)}
    is_moved = [not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0 for x in jax.tree.leaves(moves)]
    if problem.rows.groups or sum(is_moved) > len(moving):
        raise InputError(
            "maximize() has derivatives in the weights, the offset and a continuous outcome without a hurdle, for a "
            "model without group terms or smooths. For anything else, refit and take differences."
        )
    result, peak = found = _maximum(kind, *primals)
    slopes, is_smooth = _slopes(
        replace(problem, transform=peak.transform), peak, {k: _data(problem)[k] for k in moving}
    )
    is_defined = is_smooth & result.converged & jnp.append(~peak.undetermined, True)
    change = sum(jnp.where(is_defined[:, None], slopes[name], 0.0) @ x for name, x in moving.items())
    # No move of the data but 0 is at right angles to these numbers, except by a freak.
    probe = sum(np.random.default_rng(k).uniform(1, 2, len(x)) @ x for k, x in enumerate(moving.values()))
    change = change + _undefined(jnp.where(is_defined, 0.0, probe))

    def unknown(x: Array) -> Any:
        return _undefined(jnp.full(x.shape, probe)) if x.dtype == float else np.zeros(x.shape, jax.dtypes.float0)

    rest = jax.tree.map(unknown, found)
    return found, (rest[0]._replace(params=problem.layout.unflatten(change[:-1]), log_likelihood=change[-1]), *rest[1:])


_maximum.defjvp(_derivative, symbolic_zeros=True)

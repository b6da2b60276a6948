"""A whole maximum-likelihood fit as one pure function, which `vmap` maps in the way that suits the device."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.errors import InputError
from mixjax.inference.covariance.pipeline import Kind
from mixjax.inference.estimators import Status, point_fit
from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.prepared import Prepared
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import is_traced
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.regression.outcome import is_possible
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.mapping import mapped_by_device


class MaximizeResult(NamedTuple):
    """`Regression.maximize` describes the fields."""

    params: dict[str, Array]
    log_likelihood: Array
    covariance: Array
    converged: Array
    status: Array
    evaluations: Array


@np.errstate(all="ignore")
def _fit(kind: Kind, problem: Problem, y: Any, is_valid: Any) -> MaximizeResult:
    xp = problem.xp
    prepared = Prepared.of(problem.with_y(y))
    is_valid = is_valid & ~prepared.fits_exactly
    fit = point_fit("mle", kind, prepared)
    covariance = xp.where(fit.lacks_error | fit.lacks_error[:, None], np.nan, linalg.square(fit.factor))
    values, value, covariance = (xp.where(is_valid, x, np.nan) for x in (fit.values, fit.maximum.value, covariance))
    status = xp.where(is_valid, fit.status, int(Status.INVALID_OUTCOME))
    params = problem.layout.unflatten(values)
    return MaximizeResult(params, value, covariance, status == 0, status, fit.maximum.evaluations)


@functools.cache
def _traced_fit(kind: Kind) -> Callable[..., MaximizeResult]:
    return mapped_by_device(promoting_ranks(functools.partial(_fit, kind)))


def maximize(kind: Kind, problem: Problem, y: Array) -> MaximizeResult:
    """An impossible y is replaced by the observed one, so that its fit takes no longer than the others of a batch."""
    is_valid = is_possible(problem.model, y, problem.rows.trials).all()
    y = jnp.where(is_valid, y, problem.rows.y)
    if is_traced(problem, y) and not is_traceable(problem.layout):
        raise InputError(
            "Under jit or vmap, maximize() takes at most one group term with one effect, such as (1 | g). Others need "
            "sparse algebra on the host. Call it outside them, or use mixjax.simulation_study(fit)."
        )
    if is_traced(problem, y) or (on_accelerator() and is_traceable(problem.layout)):
        return _traced_fit(kind)(problem, y, is_valid)
    return jax.tree.map(jnp.asarray, _fit(kind, *jax.device_get((problem, y, is_valid))))

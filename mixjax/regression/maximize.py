"""A whole maximum-likelihood fit as one pure function, which `vmap` maps in the way that suits the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.inference.execute import execute
from mixjax.inference.point.covariance.pipeline import CovarianceKind
from mixjax.inference.point.estimators import MLE, Status
from mixjax.inference.prepared import Prepared
from mixjax.model.problem import Problem
from mixjax.numerics import linalg


class MaximizeResult(NamedTuple):
    """`Regression.maximize` describes the fields."""

    params: dict[str, Array]
    log_likelihood: Array
    covariance: Array
    converged: Array
    status: Array
    evaluations: Array


@np.errstate(all="ignore")
def _fit(kind: CovarianceKind, problem: Problem, is_valid: Any) -> MaximizeResult:
    xp = problem.xp
    prepared = Prepared.of(problem)
    is_valid = is_valid & ~prepared.fits_exactly
    fit = MLE.fit(kind, prepared)
    covariance = xp.where(fit.lacks_error | fit.lacks_error[:, None], np.nan, linalg.square(fit.factor))
    values, value, covariance = (xp.where(is_valid, x, np.nan) for x in (fit.values, fit.maximum.value, covariance))
    status = xp.where(is_valid, fit.status, int(Status.INVALID_OUTCOME))
    params = problem.layout.unflatten(values)
    return MaximizeResult(params, value, covariance, status == 0, status, fit.maximum.evaluations)


def maximize(kind: CovarianceKind, problem: Problem, is_valid: Any) -> MaximizeResult:
    return jax.tree.map(jnp.asarray, execute(_fit, (kind,), problem, is_valid))

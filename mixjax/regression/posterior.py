"""A whole posterior as one pure function: the search for its modes, the sampler, its diagnostics and its status."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.errors import InputError
from mixjax.inference.execute import traced, working_bytes
from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.method import USUAL_CHAINS, Plan
from mixjax.inference.posterior.chain import Sampler
from mixjax.inference.posterior.sample import Posed, PosteriorMethod, PosteriorStatus
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.regression.arguments import effect_name

# A posterior has converged with an ESS of this share of its draws, within these limits.
MIN_ESS_SHARE = 0.4
MIN_ESS_RANGE = (100, 400)


class PosteriorResult(NamedTuple):
    """`Regression.sample_posterior` describes the fields."""

    draws: dict[str, Array]
    converged: Array
    status: Array
    ess: Array
    log_evidence: Array
    log_evidence_error: Array


@np.errstate(all="ignore")
def _sample(
    method: PosteriorMethod, count: int, problem: Problem, priors: Priors, is_valid: Any, seed: Any
) -> PosteriorResult:
    xp, prepared = problem.xp, Prepared.of(problem)
    chains = USUAL_CHAINS if isinstance(method, Sampler) else 1
    posed = Posed.of(prepared, priors)
    found = method.draw(method, posed, Plan(chains, -(-count // chains)), seed)
    status = found.status(posed, prepared.is_separated, float(np.clip(MIN_ESS_SHARE * count, *MIN_ESS_RANGE)))
    status = xp.where(is_valid & ~prepared.fits_exactly, status, int(PosteriorStatus.INVALID_DATA))
    draws = problem.layout.unflatten(found.values)
    draws |= {effect_name(each): x for each, x in zip(problem.layout.groupings, found.effects, strict=True)}

    def if_any(x: Any) -> Any:
        return xp.where(status < PosteriorStatus.NO_MODE, x.astype(float), np.nan)

    draws = {name: if_any(x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:count]) for name, x in draws.items()}
    return PosteriorResult(draws, status == 0, status, if_any(found.least_ess(posed)), *if_any(found.log_evidence))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sample_posterior(
    method: PosteriorMethod, count: int, problem: Problem, priors: Priors, is_valid: Any, key: Array
) -> PosteriorResult:
    """It is compiled even outside `jit`, so that a key gives the same draws either way."""
    if is_traceable(problem.layout):
        return traced(_sample, (method, count), working_bytes(problem))(problem, priors, is_valid, key)
    seed = jax.random.bits(key, (2,), jnp.uint32).tolist()
    problem, priors, is_valid = jax.device_get((problem, priors, is_valid))
    return jax.tree.map(jnp.asarray, _sample(method, count, problem, priors, is_valid, seed))


@sample_posterior.defjvp
def _(*_: Any) -> Any:
    raise InputError(
        "sample_posterior() has no derivative, since its draws jump as the data change. The derivative of a posterior "
        "mean in a row's weight is its covariance, over the draws, with that row's log-likelihood."
    )

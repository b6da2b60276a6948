"""The constant that makes the priors a density in a sampler's coordinates, which a marginal likelihood needs."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from mixjax.model.problem import Problem

# The chance that a prior's weights are in ascending order is estimated from this many draws, if so many of them are.
ORDER_DRAWS = 2**20
MIN_ORDERED = 2500


def is_exchangeable(prior: Any) -> Any:
    """Whether a prior on the weights is known to treat the components alike."""
    return type(prior) is dist.Dirichlet and (prior.concentration == prior.concentration[0]).all()


def _of_order(prior: dist.Distribution) -> float:
    """A fit restricts the prior to ascending weights. The sampler's density gives those a chance of 1/J!."""
    if is_exchangeable(prior):
        return 0.0
    draws = np.asarray(prior.sample(jax.random.key(0), (ORDER_DRAWS,)))
    ordered = (np.diff(draws) >= 0).all(1).sum()
    return -math.log(math.factorial(draws.shape[1]) * ordered / ORDER_DRAWS) if ordered >= MIN_ORDERED else np.nan


def _of_fixed(prior: dist.Distribution, values: np.ndarray, is_fixed: np.ndarray) -> float:
    """A vector's density includes its fixed coefficients. Taking them out is simple only if they are independent."""
    prior = prior.base_dist if isinstance(prior, dist.Independent) else prior
    return np.nan if prior.event_shape else -float(np.asarray(prior.log_prob(values))[is_fixed].sum())


def log_prior_constant(problem: Problem, priors: Mapping[str, dist.Distribution], given: Collection[str]) -> float:
    """What `target.log_prior` leaves out, for a model without random terms. It is NaN if a prior is improper."""
    layout, is_fixed = problem.layout, problem.is_fixed
    bases = [getattr(prior, "base_dist", prior) for prior in priors.values()]
    if layout.groupings or any(
        isinstance(x, dist.ImproperUniform | dist.MaskedDistribution) for x in (*priors.values(), *bases)
    ):
        return np.nan
    total = float(np.linalg.slogdet(problem.basis[~is_fixed[: layout.n_coefficients]])[1])
    for name in (name for name in given if name != "pi" and name in priors and priors[name].shape()):
        if is_fixed[own := layout.rows_named[name]].any():
            total += _of_fixed(priors[name], problem.origin[own], is_fixed[own])
    try:
        return total + (_of_order(priors["pi"]) if "pi" in priors else 0.0)
    except NotImplementedError:  # a user's distribution may have no way to draw
        return np.nan

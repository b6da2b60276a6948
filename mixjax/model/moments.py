"""Means and variances of the outcome, in NumPy or JAX. Arrays are shaped as in `density`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families.family import Shape
from mixjax.families.links import Link
from mixjax.model import density, kernel
from mixjax.model.model import Etas, Model
from mixjax.numerics.special import namespace
from mixjax.runtime.programs import Program, padded

LINK_BLOCK = 4096


def _link_block(link: Link, eta: Array) -> tuple[Array, Array, Array]:
    mean, slope = jax.jvp(link.inverse, (eta,), (jnp.ones_like(eta),))
    return mean, link.complement(eta), slope


def link_terms(link: Link, eta: Any) -> tuple[Any, Any, Any]:
    """θ, 1 - θ and dθ/dη. A link of the user's own goes in blocks of one size, so that it compiles once."""
    if namespace(eta) is jnp:
        return _link_block(link, eta)
    if link.in_numpy is not None:
        with np.errstate(over="ignore"):
            return link.in_numpy(eta)
    program = Program(_link_block, link, purpose="your link")
    blocks = padded(np.ravel(eta).astype(float), LINK_BLOCK * (1 + eta.size // LINK_BLOCK)).reshape(-1, LINK_BLOCK)
    mean, complement, slope = np.hstack([np.array(program(block)) for block in blocks])[:, : eta.size].reshape(
        3, *eta.shape
    )
    return mean, complement, slope


def family_mean(model: Model, etas: Etas) -> np.ndarray:
    """θ: the mean for each trial, before any treatment of zeros."""
    return link_terms(model.link, model.count_eta(etas, namespace(etas["beta"])))[0]


def _factor(model: Model, trials: Any, etas: Etas, shape: Shape) -> Any:
    """What the treatment of zeros multiplies the family's moments by."""
    if model.zeros is None:
        return 1.0
    xp = namespace(etas["beta"])
    if not model.truncates:
        return xp.exp(-xp.logaddexp(0.0, etas["zero"]))
    return xp.exp(density.zero_terms(model, xp.maximum(trials, 1), etas, shape).log_factor)


def mean(model: Model, trials: Any, etas: Etas, shape: Shape) -> np.ndarray:
    """E[Y] for each trial. Only truncation and hurdles make it depend on the trials and the shape."""
    return family_mean(model, etas) * _factor(model, trials, etas, shape)


def family_variance(model: Model, theta: Any, trials: Any, etas: Etas, shape: Shape) -> Any:
    """Var Y before any treatment of zeros."""
    if namespace(theta) is np:
        return model.family.variance(theta, trials, density.by_row(model, shape, etas))

    def of_block(columns: Array) -> Array:
        theta, trials, *own = columns
        row_shape = density.by_row(model, shape, dict(zip(etas, own, strict=True)))
        return model.family.distribution(theta, trials, row_shape).variance

    return kernel.in_blocks(model, of_block, jnp.stack([theta, trials, *etas.values()]))


def variance(model: Model, trials: Any, etas: Etas, shape: Shape) -> np.ndarray:
    """Var Y."""
    theta = family_mean(model, etas)
    own = family_variance(model, theta, trials, etas, shape)
    if model.zeros is None:
        return own
    factor = _factor(model, trials, etas, shape)
    return factor * (own + (1 - factor) * (trials * theta) ** 2)

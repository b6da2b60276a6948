"""Tail probabilities from the family's compiled JAX code, for continuous outcomes and sums that are too long."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families.family import Family, Shape
from mixjax.model import density, moments
from mixjax.model.model import Etas, Model
from mixjax.runtime.programs import Program

# Every call is padded to this size, so one compiled program serves any rows. Only the Normal's tails are cheap.
SMALL_BLOCK = 256
LARGE_BLOCK = 8192


def _log_tails(family: Family, y: Array, trials: Array, mean: Array, shape: Shape) -> Array:
    return jnp.stack(family.distribution(mean, trials, shape).log_tails(y))


def log_tails(model: Model, y: np.ndarray, trials: np.ndarray, etas: Etas, shape: Shape) -> np.ndarray:
    """log P(Y ≤ y) and log P(Y > y) as (2, sets, rows), before any treatment of zeros."""
    mean = moments.family_mean(model, etas)
    columns = [np.broadcast_to(x, mean.shape).astype(float).ravel() for x in (y, trials, mean)]
    scalars = {
        name: np.broadcast_to(x, mean.shape).ravel()
        for name, x in density.by_row(model, shape, etas).items()
        if name != "pi"
    }
    program = Program(_log_tails, model.family, purpose=f"the tails of the {model.family.name} distribution")
    size = LARGE_BLOCK if model.family.closed_form else SMALL_BLOCK
    tails = []
    for start in range(0, mean.size, size):
        chosen = np.minimum(np.arange(start, start + size), mean.size - 1)
        own = {name: x[chosen] for name, x in scalars.items()}
        if model.n_weights:
            own["pi"] = shape["pi"][chosen // mean.shape[1]]
        tails.append(program(*(column[chosen] for column in columns), own))
    return np.hstack(tails)[:, : mean.size].reshape(2, *mean.shape)

"""The lognormal comparison family. Its mean is θ, so log y has the mean log θ - σ²/2 and the constant SD σ."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import log_ndtr, ndtri
from jax.typing import ArrayLike

from mixjax.families.base import Tailed, numpy_arguments
from mixjax.families.family import Family, Parameter, Shape
from mixjax.families.outcomes import POSITIVE
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.tails import Tails


class LogNormal(Tailed):
    """A lognormal, by its mean and the SD of its log."""

    pytree_data_fields = ("theta", "sigma")
    support = dist.constraints.positive

    def __init__(self, mean: Array, sigma: Array) -> None:
        self.theta, self.sigma = jnp.broadcast_arrays(mean, sigma)
        super().__init__(self.theta.shape, validate_args=False)

    def _score(self, value: ArrayLike) -> tuple[Array, Array]:
        """log y and its Normal score. Outside the support they are those of θ, which is harmless."""
        log_y = jnp.log(jnp.where(jnp.asarray(value) <= 0, self.theta, value))
        return log_y, (log_y - jnp.log(self.theta)) / self.sigma + self.sigma / 2

    @promoting_ranks
    def log_prob(self, value: ArrayLike) -> Array:
        log_y, z = self._score(value)
        return jnp.where(
            jnp.asarray(value) <= 0, -jnp.inf, -(z**2 + np.log(2 * np.pi)) / 2 - jnp.log(self.sigma) - log_y
        )

    @promoting_ranks
    def log_tails(self, value: ArrayLike) -> Tails:
        z, is_below = self._score(value)[1], jnp.asarray(value) <= 0
        return Tails(jnp.where(is_below, -jnp.inf, log_ndtr(z)), jnp.where(is_below, 0.0, log_ndtr(-z)))

    def _at(self, z: Array) -> Array:
        return self.theta * jnp.exp(self.sigma * (z - self.sigma / 2))

    @promoting_ranks
    def icdf(self, q: ArrayLike) -> Array:
        return self._at(ndtri(q))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        y = self._at(jax.random.normal(key, sample_shape + self.batch_shape, self.theta.dtype))
        return jnp.maximum(y, jnp.finfo(y.dtype).tiny)

    @property
    def mean(self) -> Array:
        return self.theta

    @property
    def variance(self) -> Array:
        return self.theta**2 * jnp.expm1(self.sigma**2)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, sigma = numpy_arguments(mean, trials, shape, "sigma")
    with np.errstate(over="ignore"):
        return mean**2 * np.expm1(sigma**2)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, sigma = numpy_arguments(mean, trials, shape, "sigma")
    return np.maximum(mean * np.exp(sigma * (rng.standard_normal(mean.shape) - sigma / 2)), np.finfo(float).tiny)


LOG_SCALE = Parameter(
    "sigma",
    lambda _: dist.HalfNormal(2.5),
    starts=(0.7, 0.2, 1.5),
    search=(1e-8, 25.0),
    at_ends=("the values hardly vary about their means", "the values span too many orders of size to have a mean"),
    scale_power=0,
)

LOGNORMAL = Family(
    name="lognormal",
    outcome=POSITIVE,
    parameters=lambda _: (LOG_SCALE,),
    distribution=lambda mean, _, shape: LogNormal(mean, shape["sigma"]),
    log_kernel=lambda at, shape, _: LogNormal(at.mean, shape["sigma"]).log_prob(at.y),
    variance=_variance,
    draw=_draw,
)

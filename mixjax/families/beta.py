"""The Beta, for proportions without trials (Ferrari and Cribari-Neto, 2004), with variance θ(1 - θ)/(1 + φ)."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from mixjax.families.base import Tailed, numpy_arguments
from mixjax.families.family import Family, Parameter, Shape
from mixjax.families.outcomes import PROPORTION
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.special import log_beta
from mixjax.numerics.tails import Tails, beta_tails

# At a whole shape the tails' continued fraction ends before its derivative has settled, so that shape is moved by this.
NUDGE = 1e-9
# A quantile is found by bisection on the logit scale.
MAX_LOGIT = 700.0
HALVINGS = 60


def _log_density(y: Array, a: Array, b: Array) -> Array:
    return (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y) - log_beta(a, b)


class Beta(Tailed):
    """A Beta, by its mean and its precision φ, the sum of its two shapes."""

    pytree_data_fields = ("theta", "phi")
    support = dist.constraints.open_interval(0.0, 1.0)

    def __init__(self, mean: Array, phi: Array) -> None:
        self.theta, self.phi = jnp.broadcast_arrays(mean, phi)
        super().__init__(self.theta.shape, validate_args=False)

    @property
    def _shapes(self) -> tuple[Array, Array]:
        return self.theta * self.phi, (1 - self.theta) * self.phi

    @promoting_ranks
    def log_prob(self, value: ArrayLike) -> Array:
        is_outside = (jnp.asarray(value) <= 0) | (jnp.asarray(value) >= 1)
        return jnp.where(is_outside, -jnp.inf, _log_density(jnp.where(is_outside, 0.5, value), *self._shapes))

    @promoting_ranks
    def log_tails(self, value: ArrayLike) -> Tails:
        is_below, is_above = jnp.asarray(value) <= 0, jnp.asarray(value) >= 1
        y = jnp.where(is_below | is_above, 0.5, value)
        a, b = (x + 2 * NUDGE * (jnp.abs(x - jnp.round(x)) < NUDGE) for x in self._shapes)
        lower, upper = beta_tails(a, b, y, 1 - y)
        ends = [is_below, is_above]
        return Tails(jnp.select(ends, [-jnp.inf, 0.0], lower), jnp.select(ends, [0.0, -jnp.inf], upper))

    @promoting_ranks
    def icdf(self, q: ArrayLike) -> Array:
        def halve(number: Array, logit: Array) -> Array:
            is_high = self.cdf(jax.nn.sigmoid(logit)) > q
            return logit + jnp.where(is_high, -MAX_LOGIT, MAX_LOGIT) * 0.5 ** (number + 1.0)

        return jax.nn.sigmoid(jax.lax.fori_loop(0, HALVINGS, halve, jnp.zeros_like(self.theta + q)))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        y = jax.random.beta(key, *self._shapes, sample_shape + self.batch_shape, self.theta.dtype)
        return jnp.clip(y, jnp.finfo(y.dtype).tiny, 1 - jnp.finfo(y.dtype).eps)

    @property
    def mean(self) -> Array:
        return self.theta

    @property
    def variance(self) -> Array:
        return self.theta * (1 - self.theta) / (1 + self.phi)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, phi = numpy_arguments(mean, trials, shape, "phi")
    return mean * (1 - mean) / (1 + phi)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    """A draw can round to an end of the range, which is not in the support."""
    _, mean, _, phi = numpy_arguments(mean, trials, shape, "phi")
    tiny = np.finfo(float).tiny
    y = rng.beta(np.maximum(mean * phi, tiny), np.maximum((1 - mean) * phi, tiny))
    return np.clip(y, tiny, 1 - np.finfo(float).eps)


# φ is measured relative to the reciprocal of the GLM's Pearson dispersion, which is 1 + φ if the model is right.
PRECISION = Parameter(
    "phi",
    lambda unit: dist.LogNormal(np.log(unit), 2.0),
    starts=(0.8, 0.2, 3.0),
    search=(1e-8, 1e8),
    at_ends=("every value is nearly 0 or nearly 1", "the values hardly vary about their means"),
    scale_power=-2,
)

BETA = Family(
    name="beta",
    outcome=PROPORTION,
    parameters=lambda _: (PRECISION,),
    distribution=lambda mean, _, shape: Beta(mean, shape["phi"]),
    log_kernel=lambda at, shape, _: _log_density(at.y, at.mean * shape["phi"], at.complement * shape["phi"]),
    variance=_variance,
    draw=_draw,
)

"""The random-clumped Binomial comparison family: θ·Bin(m, (1 - ρ)·θ + ρ) + (1 - θ)·Bin(m, (1 - ρ)·θ)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families import draws
from mixjax.families.base import mix_tails, numpy_arguments
from mixjax.families.beta_binomial import CorrelatedTrials, correlated_variance
from mixjax.families.binomial import binomial_log_kernel, draw_binomial
from mixjax.families.family import CORRELATION, Family, Point, Shape
from mixjax.families.outcomes import SUCCESSES
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.special import log_mixture
from mixjax.numerics.tails import Tails, binomial_tails


def _components(y: Array, mean: Array, complement: Array, rho: Array) -> tuple[Array, Array, Array]:
    """The weights, and each component's chances of success and of failure: all (2, *y.shape)."""
    _, mean, complement = jnp.broadcast_arrays(y, mean, complement)
    p, q = (1 - rho) * mean, (1 - rho) * complement
    return jnp.stack([mean, complement]), jnp.stack([p + rho, p]), jnp.stack([q, q + rho])


@promoting_ranks
def _log_kernel(at: Point, rho: Array) -> Array:
    weights, p, q = _components(at.y, at.mean, at.complement, rho)
    return log_mixture(weights, binomial_log_kernel(at.y, at.trials, p, q))


class ClumpedBinomial(CorrelatedTrials):
    """Each trial copies one shared outcome with probability ρ, and is otherwise independent."""

    _kernel = staticmethod(_log_kernel)

    def _tails(self, y: Array, most: Array) -> Tails:
        weights, p, q = _components(y, self._interior(), 1 - self._interior(), self.rho)
        return self._with_certain_ends(mix_tails(weights, binomial_tails(y, most, p, q)))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shared_key, count_key = jax.random.split(key)
        shared = jax.random.bernoulli(shared_key, self.probs, sample_shape + self.batch_shape)
        return draw_binomial(count_key, self.total_count, (1 - self.rho) * self.probs + self.rho * shared)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, trials, rho = numpy_arguments(mean, trials, shape, "rho")
    shared = rng.random(mean.shape) < mean
    return draws.binomial(rng, trials, mean + rho * (shared - mean))


CLUMPED_BINOMIAL = Family(
    name="clumped-binomial",
    outcome=SUCCESSES,
    parameters=lambda _: (CORRELATION,),
    distribution=lambda mean, trials, shape: ClumpedBinomial(trials, mean, shape["rho"]),
    log_kernel=lambda at, shape, _: _log_kernel(at, shape["rho"]),
    variance=correlated_variance,
    draw=_draw,
)

"""The Beta-Binomial comparison family, with shapes θ·(1 - ρ²)/ρ² and (1 - θ)·(1 - ρ²)/ρ²."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families import draws
from mixjax.families.base import at_rank, numpy_arguments
from mixjax.families.binomial import RARE, Successes, binomial_log_kernel, draw_binomial, log_choose, successes_variance
from mixjax.families.family import CORRELATION, Family, Point, Shape
from mixjax.families.outcomes import SUCCESSES
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.matching import Latent, cap_concentration
from mixjax.numerics.special import log_rising
from mixjax.numerics.tails import Tails, mixed_binomial_tails


def _log_kernel(at: Point, rho: Array) -> Array:
    """The Binomial's log kernel, plus terms that vanish as ρ → 0."""
    total = 1 / rho**2 - 1
    a, b = (jnp.where(p > 0, p, 1.0) * total for p in (at.mean, at.complement))
    rising = log_rising(a, at.y) + log_rising(b, at.trials - at.y) - log_rising(total, at.trials)
    # For a rare outcome the last two terms of log P(Y = 0) cancel, so their difference is taken from the derivative.
    midpoint = total - a / 2
    difference = jax.jvp(lambda x: log_rising(x, at.trials), (midpoint,), (-a,))[1]
    rising = jnp.where((at.y == 0) & (at.mean < RARE), difference, rising)
    return binomial_log_kernel(*at) + jnp.where((at.mean > 0) & (at.complement > 0), rising, 0.0)


def _beta_shapes(mean: Any, rho: Any) -> tuple[Any, Any]:
    total = cap_concentration(1 / rho**2 - 1)
    return mean * total, (1 - mean) * total


class CorrelatedTrials(Successes):
    """Successes in trials of which any two have correlation ρ²."""

    pytree_data_fields = ("total_count", "probs", "rho")
    _kernel: Callable[[Point, Array], Array]

    def __init__(self, total_count: Array, probs: Array, rho: Array) -> None:
        batch_shape = jnp.broadcast_shapes(*map(jnp.shape, (total_count, probs, rho)))
        rank = len(batch_shape)
        self.total_count, self.probs, self.rho = (at_rank(jnp.asarray(x), rank) for x in (total_count, probs, rho))
        super().__init__(batch_shape, validate_args=False)

    def _log_mass(self, y: Array) -> Array:
        at = Point(y, self.total_count, self.probs, 1 - self.probs)
        return self._kernel(at, self.rho) + log_choose(y, self.total_count)

    @property
    def variance(self) -> Array:
        return self._variance(self.rho**2 * self.probs * (1 - self.probs))


class BetaBinomial(CorrelatedTrials):
    """A Binomial whose probability is Beta distributed."""

    _kernel = staticmethod(_log_kernel)

    def _shapes(self) -> tuple[Array, Array]:
        return _beta_shapes(self._interior(), self.rho)

    def _tails(self, y: Array, most: Array) -> Tails:
        latent = Latent(jnp.zeros_like(y), jnp.ones_like(y), *self._shapes())
        return self._with_certain_ends(mixed_binomial_tails(y, most, latent))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        beta_key, count_key = jax.random.split(key)
        p = jax.random.beta(beta_key, *self._shapes(), sample_shape + self.batch_shape)
        return draw_binomial(count_key, self.total_count, jnp.where(self.probs == self._interior(), p, self.probs))


def correlated_variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    """The variance of `CorrelatedTrials`, in NumPy."""
    _, mean, trials, rho = numpy_arguments(mean, trials, shape, "rho")
    return successes_variance(mean, trials, rho**2 * mean * (1 - mean))


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, trials, rho = numpy_arguments(mean, trials, shape, "rho")
    with np.errstate(divide="ignore"):
        shapes = _beta_shapes(mean, rho)
    p = rng.beta(*np.maximum(shapes, np.finfo(float).tiny))
    return draws.binomial(rng, trials, np.where((mean > 0) & (mean < 1), p, mean))


BETA_BINOMIAL = Family(
    name="beta-binomial",
    outcome=SUCCESSES,
    values_per_row=64,
    parameters=lambda _: (CORRELATION,),
    distribution=lambda mean, trials, shape: BetaBinomial(trials, mean, shape["rho"]),
    log_kernel=lambda at, shape, _: _log_kernel(at, shape["rho"]),
    variance=correlated_variance,
    draw=_draw,
)

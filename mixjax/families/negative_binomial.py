"""The negative Binomial comparison family, with variance θ + κ·θ²."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from mixjax.families import draws
from mixjax.families.base import at_rank, numpy_arguments
from mixjax.families.family import CONCENTRATION, Family, Shape
from mixjax.families.outcomes import COUNT
from mixjax.families.poisson import Counts, draw_poisson
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.special import log_rising, xlog
from mixjax.numerics.tails import Tails, beta_tails


def _log_kernel(y: Array, rate: Array, kappa: Array) -> Array:
    """log p(y) + log y!, in a form that tends to the Poisson's without cancellation as κ → 0."""
    return xlog(y, rate) + log_rising(1 / kappa, y) - (y + 1 / kappa) * jnp.log1p(kappa * rate)


class NegativeBinomial(Counts):
    """A Poisson whose rate is Gamma distributed."""

    pytree_data_fields = ("rate", "kappa")

    def __init__(self, rate: Array, kappa: Array) -> None:
        batch_shape = jnp.broadcast_shapes(jnp.shape(rate), jnp.shape(kappa))
        self.rate = at_rank(jnp.asarray(rate), len(batch_shape))
        self.kappa = at_rank(jnp.asarray(kappa), len(batch_shape))
        super().__init__(batch_shape, validate_args=False)

    def _log_mass(self, y: Array) -> Array:
        return _log_kernel(y, self.rate, self.kappa) - gammaln(y + 1)

    def _tails(self, y: Array, most: Array) -> Tails:
        odds = self.kappa * self._interior()
        return self._with_certain_zero(beta_tails(1 / self.kappa, y + 1, 1 / (1 + odds), odds / (1 + odds)))

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        gamma_key, count_key = jax.random.split(key)
        factor = self.kappa * jax.random.gamma(gamma_key, 1 / self.kappa, sample_shape + self.batch_shape)
        return draw_poisson(count_key, factor * self.rate)

    @property
    def variance(self) -> Array:
        return self.mean + self.kappa * self.mean**2


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return mean + kappa * mean**2


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return draws.poisson(rng, mean * rng.gamma(1 / kappa, kappa))


DISPERSION = replace(
    CONCENTRATION,
    starts=(0.3, 0.01, 2.0),
    search=(1e-11, 1e5),
    at_ends=("the data show no overdispersion", "nearly every count is zero"),
)
NEGATIVE_BINOMIAL = Family(
    name="negative-binomial",
    outcome=COUNT,
    parameters=lambda _: (DISPERSION,),
    distribution=lambda mean, _, shape: NegativeBinomial(mean, shape["kappa"]),
    log_kernel=lambda at, shape, _: _log_kernel(at.y, at.mean, shape["kappa"]),
    variance=_variance,
    draw=_draw,
)

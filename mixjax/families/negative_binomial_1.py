"""The negative Binomial comparison family whose variance is linear in the mean: θ·(1 + κ)."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from mixjax.families.base import numpy_arguments
from mixjax.families.family import Family, Shape
from mixjax.families.negative_binomial import DISPERSION, NEGATIVE_BINOMIAL, NegativeBinomial
from mixjax.families.outcomes import COUNT
from mixjax.numerics.series_sum import summed_tails
from mixjax.numerics.special import by_precision, log_rising, namespace, xlog
from mixjax.numerics.tails import Tails


def _size(mean: Any, kappa: Any) -> Any:
    """The Gamma's shape θ/κ. Where θ is 0, or so small that derivatives would overflow, a small θ stands in."""
    return namespace(mean, kappa).maximum(mean, by_precision(mean * 1.0, 1e-100, 1e-15)) / kappa


def _log_kernel(y: Array, mean: Array, kappa: Array) -> Array:
    """log p(y) + log y!, in a form that tends to the Poisson's without cancellation as κ → 0."""
    return xlog(y, mean) + log_rising(_size(mean, kappa), y) - (y + mean / kappa) * jnp.log1p(kappa)


class LinearNegativeBinomial(NegativeBinomial):
    """A negative Binomial with variance θ·(1 + `excess`)."""

    def __init__(self, rate: Array, excess: Array) -> None:
        super().__init__(rate, 1 / _size(rate, excess))

    def _tails(self, y: Array, most: Array) -> Tails:
        # The incomplete Beta function would lose digits at the tiny shapes that small means give.
        variance = self._interior() * (1 + self.kappa * self._interior())
        return self._with_certain_zero(summed_tails(self._log_mass, y, self._interior(), variance))


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return mean * (1 + kappa)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    _, mean, trials, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return NEGATIVE_BINOMIAL.draw(rng, mean, trials, {"kappa": 1 / _size(mean, kappa)})


# κ grows with the size of the counts, so its prior is wide on the log scale.
EXCESS_VARIANCE = replace(
    DISPERSION, prior=lambda _: dist.LogNormal(0.0, 2.5), starts=(2.0, 0.1, 50.0), search=(1e-8, 1e10)
)
NEGATIVE_BINOMIAL_1 = Family(
    name="negative-binomial-1",
    outcome=COUNT,
    parameters=lambda _: (EXCESS_VARIANCE,),
    distribution=lambda mean, _, shape: LinearNegativeBinomial(mean, shape["kappa"]),
    log_kernel=lambda at, shape, _: _log_kernel(at.y, at.mean, shape["kappa"]),
    variance=_variance,
    draw=_draw,
)

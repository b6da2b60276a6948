"""The Mixture Link Poisson distribution (paper, section 4)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from mixjax import limits
from mixjax.families import draws
from mixjax.families.base import Counting, at_rank, mix_tails, mixture_batch_shape, numpy_arguments, pick_component
from mixjax.families.family import CONCENTRATION, Augmentation, Family, Point, Shape, weights_of
from mixjax.families.outcomes import COUNT
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.matching import Latent, positive_latent, positive_shapes, positive_variation
from mixjax.numerics.poisson_integral import log_poisson_mean
from mixjax.numerics.polytope import Weights, components_first
from mixjax.numerics.special import by_precision, log_mixture, namespace, nearly_certain_zero, xlog
from mixjax.numerics.tails import Tails, binomial_tails, mixed_binomial_tails, poisson_trials


def _present(pi: Array) -> Array:
    """Weights with those too small to count set to 0, since θ/π would overflow."""
    return jnp.where(pi < by_precision(pi, 1e-100, 1e-15), 0.0, pi)


def _poisson_log_kernel(y: Array, rate: Array) -> Array:
    return xlog(y, rate) - rate


def _log_kernel(y: Array, rate: Array, pi: Array, kappa: Array) -> Array:
    if len(pi) == 1:
        return _poisson_log_kernel(y, rate)
    pi = _present(pi)
    certain = nearly_certain_zero(y, rate)
    _, upper, a, _ = positive_latent(jnp.where((rate > 0) & ~certain, rate, 1.0), pi, kappa)
    value = log_mixture(pi, log_poisson_mean(a, upper, y))
    return jnp.where(certain, -rate, jnp.where(rate > 0, value, jnp.where(rate == 0, -jnp.inf, jnp.nan)))


def _mixture_variance(rate: Any, pi: Any, kappa: Any) -> Any:
    """Var Y for `pi` (..., J) (paper, section 4). In JAX or NumPy."""
    return rate + rate**2 * namespace(rate).where(rate > 0, positive_variation(pi, kappa), 0.0)


def draw_poisson(key: Array, rate: Array) -> Array:
    """Poisson draws, as integers.

    `jax.random.poisson` works in float32, which distorts large rates. Past 1e4 a Cornish–Fisher expansion,
    whose error in probability is of order 1/rate, is the more accurate.
    """
    exact_key, normal_key = jax.random.split(key)
    large = rate > 1e4
    z = jax.random.normal(normal_key, rate.shape, rate.dtype)
    expansion = jnp.round(rate + jnp.sqrt(rate) * z + (z * z - 1) / 6).astype(int)
    return jnp.where(large, expansion, jax.random.poisson(exact_key, jnp.where(large, 0.0, rate)))


class Counts(Counting):
    """A distribution of unbounded counts with mean `rate`."""

    rate: Array
    support = constraints.nonnegative_integer

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.rate * 1.0, self.batch_shape)

    def _interior(self) -> Array:
        """`rate`, with 0 replaced so that gradients stay finite there."""
        return jnp.where(self.rate == 0, 1.0, self.rate)

    def _with_certain_zero(self, tails: Tails) -> Tails:
        return Tails(jnp.where(self.rate == 0, 0.0, tails.lower), jnp.where(self.rate == 0, -jnp.inf, tails.upper))


class MixLinkPoisson(Counts):
    """A mixture of J Poissons whose rates are random, with overall mean `rate`.

    The arguments broadcast together, apart from the last axis of `pi`.

    Args:
        rate: The overall mean θ.
        pi: The mixing weights (..., J).
        kappa: The concentration κ. A smaller one spreads the rates further.
        validate_args: Whether NumPyro checks the arguments.

    Returns:
        A NumPyro distribution on 0, 1, 2, ...

    Example:
        >>> round(float(MixLinkPoisson(4.0, [0.5, 0.5], 1.0).variance), 3)
        9.333
    """

    arg_constraints = {
        "rate": constraints.nonnegative,
        "pi": constraints.simplex,
        "kappa": constraints.positive,
    }

    def __init__(self, rate: ArrayLike, pi: Weights, kappa: ArrayLike, *, validate_args: bool | None = None) -> None:
        rate, pi, kappa = map(jnp.asarray, (rate, pi, kappa))
        batch_shape = mixture_batch_shape(pi, rate, kappa)
        self.rate = at_rank(rate, len(batch_shape))
        self.pi = at_rank(pi, len(batch_shape) + 1)
        self.kappa = at_rank(kappa, len(batch_shape))
        super().__init__(batch_shape, validate_args=validate_args)

    def _log_mass(self, y: Array) -> Array:
        pi, y, rate, kappa = components_first(self.pi, y, self.rate, self.kappa)
        return _log_kernel(y, rate, pi, kappa) - gammaln(y + 1)

    def _tails(self, y: Array, most: Array) -> Tails:
        pi, y, rate, kappa = components_first(self.pi, y, self._interior(), self.kappa)
        trials = jnp.asarray(poisson_trials(y), y.dtype)
        p = rate / trials
        if len(pi) == 1:
            return self._with_certain_zero(binomial_tails(y, trials, p, 1 - p))
        latent = positive_latent(p, pi, kappa)
        latent = latent._replace(upper=jnp.minimum(latent.upper, 1))
        return self._with_certain_zero(mix_tails(pi, mixed_binomial_tails(y, trials, latent)))

    @partial(jax.jit, static_argnames="sample_shape")
    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        label_key, beta_key, count_key = jax.random.split(key, 3)
        pi, rate, kappa, _ = components_first(self.pi, self.rate, self.kappa, jnp.zeros(shape, int))
        _, upper, a, b = positive_latent(rate, pi, kappa)
        share = 1.0 if len(pi) == 1 else jax.random.beta(beta_key, a, b, shape, a.dtype)
        return draw_poisson(count_key, share * pick_component(label_key, pi, shape, upper)[0])

    @property
    def variance(self) -> Array:
        return _mixture_variance(self.mean, self.pi, self.kappa)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    with np.errstate(divide="ignore", over="ignore"):
        return _mixture_variance(mean, pi, kappa)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, mean, _, kappa = numpy_arguments(mean, trials, shape, "kappa")
    if pi.shape[-1] == 1:
        return draws.poisson(rng, mean)
    weight = draws.of_component(pi, draws.component(rng, pi, mean.shape))
    return draws.poisson(rng, mean * rng.beta(*positive_shapes(kappa, pi.shape[-1])) / weight)


@promoting_ranks
def _family_log_kernel(at: Point, shape: Shape, bandwidth: Array | None) -> Array:
    pi, y, rate, kappa = components_first(weights_of(shape), at.y, at.mean, shape.get("kappa", 1.0))
    return _log_kernel(y, rate, pi, kappa)


def _augmented_log_kernel(y: Array, trials: Array, latent: Latent, w: Array, v: Array) -> Array:
    return _poisson_log_kernel(y, latent.upper * w)


POISSON = Family(
    name="poisson",
    outcome=COUNT,
    parameters=lambda components: (CONCENTRATION,) if components > 1 else (),
    distribution=lambda mean, _, shape: MixLinkPoisson(
        mean, weights_of(shape), shape.get("kappa", 1.0), validate_args=False
    ),
    log_kernel=_family_log_kernel,
    variance=_variance,
    draw=_draw,
    max_components=limits.COMPONENTS,
    loses_mean=True,
    is_tabulated=True,
    augmentation=Augmentation(
        lambda at, shape: (at.y, positive_latent(at.mean, shape["pi"][:, None], shape["kappa"])),
        _augmented_log_kernel,
    ),
)

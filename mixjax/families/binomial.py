"""The Mixture Link Binomial distribution (paper, section 3)."""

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
from mixjax.families.outcomes import SUCCESSES
from mixjax.numerics import matching_numpy
from mixjax.numerics.binomial_integral import log_binomial_mean
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.matching import Latent, unit_latent
from mixjax.numerics.polytope import Weights, check_components, components_first
from mixjax.numerics.special import log_mixture, nearly_certain_zero, xlog
from mixjax.numerics.tails import Tails, binomial_tails, mixed_binomial_tails

# Below this chance of success, log P(Y = 0) is taken from its series, which is then good to 12 digits.
RARE = 1e-6


def _fold(mean: Array, complement: Array) -> tuple[Array, Array, Array]:
    """Count failures where θ > ½, since the model is symmetric and floats near 0 are more accurate than near 1.

    Returns the mask θ > ½, the folded mean min(θ, 1 - θ), and that mean with 0 and invalid values replaced by ¼.
    """
    flipped = mean > 0.5
    folded = jnp.where(flipped, complement, mean)
    return flipped, folded, jnp.where(folded > 0, folded, 0.25)


def _latent(mean: Array, safe: Array, pi: Array, kappa: Array, bandwidth: Array | None = None) -> Latent:
    if len(pi) == 1:
        return Latent(safe[None], safe[None], kappa, kappa)
    return unit_latent(safe, pi, kappa, jnp.maximum(mean, safe), bandwidth)


def binomial_log_kernel(y: Array, trials: Array, p: Array, q: Array) -> Array:
    """log p^y·q^(trials - y). Truncation divides by 1 - q^trials, so log q keeps its digits where q rounds to 1."""
    return xlog(y, p) + jnp.where(p < RARE, (y - trials) * p * (1 + p / 2), xlog(trials - y, q))


def log_choose(y: Array, trials: Array) -> Array:
    """The log of the binomial coefficient."""
    return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)


def _log_kernel(at: Point, pi: Array, kappa: Array, bandwidth: Array | None = None) -> Array:
    if len(pi) == 1:
        return binomial_log_kernel(*at)
    flipped, folded, safe = _fold(at.mean, at.complement)
    y = jnp.where(flipped, at.trials - at.y, at.y)
    n = at.trials - y
    certain = nearly_certain_zero(y, folded)
    safe = jnp.where(certain, 0.25, safe)
    lower, upper, a, b = _latent(at.mean, safe, pi, kappa, bandwidth)
    rough = jnp.asarray(bandwidth is not None and bandwidth > 0, y.dtype)
    value = log_mixture(pi, log_binomial_mean(a, b, lower, upper, y, n, rough))
    return jnp.where(certain, -n * folded, jnp.where(folded > 0, value, jnp.where(folded == 0, -jnp.inf, jnp.nan)))


def draw_binomial(key: Array, trials: ArrayLike, p: Array) -> Array:
    """Binomial draws, as integers."""
    return jax.random.binomial(key, jnp.asarray(trials, p.dtype), p, dtype=p.dtype).astype(int)


def successes_variance(mean: Any, trials: Any, of_probability: Any) -> Any:
    """Var Y, given the variance of the probability that a row's trials share. In JAX or NumPy."""
    return trials * (mean * (1 - mean) + (trials - 1) * of_probability)


def _mixture_variance(pi: Any, latent: Latent) -> Any:
    """The variance of a latent mean whose component is drawn with the weights `pi` (J, ...). In JAX or NumPy."""
    means, variances = latent.moments()
    return (pi * (variances + (means - (pi * means).sum(0)) ** 2)).sum(0)


class Successes(Counting):
    """A distribution of successes in `total_count` trials, with mean `total_count * probs`."""

    total_count: Array
    probs: Array
    has_enumerate_support = True

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> Any:
        return constraints.integer_interval(0, self.total_count)

    def enumerate_support(self, expand: bool = True) -> Array:
        """0, 1, ..., `total_count` along a new first axis. The trials must be known, and equal throughout the batch."""
        trials = np.unique(self.total_count)
        if len(trials) != 1:
            raise NotImplementedError("enumerate_support needs the same total_count throughout the batch.")
        values = jnp.arange(int(trials[0]) + 1).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values

    @property
    def _most(self) -> Array:
        return self.total_count

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.total_count * self.probs, self.batch_shape)

    def _variance(self, of_probability: Array) -> Array:
        """Var Y, given the variance of the probability that a row's trials share."""
        return jnp.broadcast_to(successes_variance(self.probs, self.total_count, of_probability), self.batch_shape)

    def _interior(self) -> Array:
        """`probs`, with 0 and 1 replaced so that gradients stay finite there."""
        return jnp.where((self.probs == 0) | (self.probs == 1), 0.5, self.probs)

    def _with_certain_ends(self, tails: Tails) -> Tails:
        never, always = self.probs == 0, self.probs == 1
        return Tails(
            jnp.where(never, 0.0, jnp.where(always, -jnp.inf, tails.lower)),
            jnp.where(never, -jnp.inf, jnp.where(always, 0.0, tails.upper)),
        )


class MixLinkBinomial(Successes):
    """A mixture of J Binomials whose probabilities are random, with overall mean `total_count * probs`.

    The arguments broadcast together, apart from the last axis of `pi`.

    Args:
        total_count: The number of trials.
        probs: The overall probability θ of a success.
        pi: The mixing weights (..., J), for J up to 10.
        kappa: The concentration κ. A smaller one spreads the probabilities further.
        validate_args: Whether NumPyro checks the arguments.

    Returns:
        A NumPyro distribution on 0, 1, ..., `total_count`.

    Example:
        >>> round(float(MixLinkBinomial(10, 0.2, [0.2, 0.3, 0.5], 1.0).cdf(0)), 4)
        0.285
    """

    arg_constraints = {
        "total_count": constraints.nonnegative_integer,
        "probs": constraints.unit_interval,
        "pi": constraints.simplex,
        "kappa": constraints.positive,
    }

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike,
        pi: Weights,
        kappa: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        probs, pi, kappa = map(jnp.asarray, (probs, pi, kappa))
        # Known trials stay known under `jit`, as `enumerate_support` needs.
        with jax.ensure_compile_time_eval():
            total_count = jnp.asarray(total_count)
            batch_shape = mixture_batch_shape(pi, total_count, probs, kappa)
            self.total_count = at_rank(total_count, len(batch_shape))
        check_components(pi.shape[-1])
        self.probs = at_rank(probs, len(batch_shape))
        self.pi = at_rank(pi, len(batch_shape) + 1)
        self.kappa = at_rank(kappa, len(batch_shape))
        super().__init__(batch_shape, validate_args=validate_args)

    def _log_mass(self, y: Array) -> Array:
        pi, y, trials, mean, kappa = components_first(self.pi, y, self.total_count, self.probs, self.kappa)
        return _log_kernel(Point(y, trials, mean, 1 - mean), pi, kappa) + log_choose(y, trials)

    def _components(self, shape: tuple[int, ...]) -> tuple[Array, Array, Latent]:
        """The weights, the mask θ > ½, and the folded latent means, at the rank of `shape`."""
        pi, mean, kappa, _ = components_first(self.pi, self.probs, self.kappa, jnp.zeros(shape, int))
        mean = at_rank(mean, len(shape))
        flipped, folded, safe = _fold(mean, 1 - mean)
        return pi, flipped, _latent(mean, jnp.where(folded >= 0, safe, jnp.nan), pi, kappa)

    def _tails(self, y: Array, most: Array) -> Tails:
        if self.pi.shape[-1] == 1:
            p = self._interior().astype(y.dtype)
            return self._with_certain_ends(binomial_tails(y, most, p, 1 - p))
        pi, flipped, latent = self._components(y.shape)
        latent = Latent(*(field.astype(y.dtype) for field in latent))
        low, high = mix_tails(pi, mixed_binomial_tails(jnp.where(flipped, most - 1 - y, y), most, latent))
        return self._with_certain_ends(Tails(jnp.where(flipped, high, low), jnp.where(flipped, low, high)))

    @partial(jax.jit, static_argnames="sample_shape")
    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        label_key, beta_key, count_key = jax.random.split(key, 3)
        pi, flipped, latent = self._components(shape)
        lower, upper, a, b = pick_component(label_key, pi, shape, *latent)
        p = lower if len(pi) == 1 else lower + (upper - lower) * jax.random.beta(beta_key, a, b, dtype=a.dtype)
        count = draw_binomial(count_key, self.total_count, jnp.where(self.probs == self._interior(), p, 0.0))
        return jnp.where(flipped, self.total_count.astype(int) - count, count)

    @property
    @promoting_ranks
    def variance(self) -> Array:
        pi, _, latent = self._components(self.batch_shape)
        between = _mixture_variance(pi, latent)
        return self._variance(jnp.where(self.probs == self._interior(), between, 0.0))


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    def of_probability(pi: np.ndarray, mean: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        random = (mean > 0) & (mean < 1)
        latent = matching_numpy.unit_latent(
            np.where(random, mean, 0.25), pi, kappa, np.arange(pi.shape[1])[:, None, None]
        )
        return np.where(random, _mixture_variance(pi.T[:, :, None], latent), 0.0)

    pi, mean, trials, kappa = numpy_arguments(mean, trials, shape, "kappa")
    between = 0.0 if pi.shape[-1] == 1 else matching_numpy.in_blocks(of_probability, pi, mean, kappa)
    return successes_variance(mean, trials, between)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    def probability(pi: np.ndarray, mean: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        random = (mean > 0) & (mean < 1)
        component = draws.component(rng, pi[:, None], mean.shape)
        lower, upper, a, b = matching_numpy.unit_latent(np.where(random, mean, 0.25), pi, kappa, component)
        folded = np.clip(lower + (upper - lower) * rng.beta(a, b), 0, 1)
        return np.where(random, np.where(mean > 0.5, 1 - folded, folded), mean)

    pi, mean, trials, kappa = numpy_arguments(mean, trials, shape, "kappa")
    return draws.binomial(
        rng, trials, mean if pi.shape[-1] == 1 else matching_numpy.in_blocks(probability, pi, mean, kappa)
    )


@promoting_ranks
def _family_log_kernel(at: Point, shape: Shape, bandwidth: Array | None) -> Array:
    pi, kappa, *rows = components_first(weights_of(shape), shape.get("kappa", 1.0), *at)
    return _log_kernel(Point(*rows), pi, kappa, bandwidth)


@promoting_ranks
def _augmented_latent(at: Point, shape: Shape) -> tuple[Array, Latent]:
    flipped, folded, safe = _fold(at.mean, at.complement)
    lower, upper, a, b = _latent(at.mean, jnp.where(folded > 0, safe, jnp.nan), shape["pi"][:, None], shape["kappa"])
    # Swapping the ends as well keeps each ψ's meaning when a row's mean moves across ½.
    ends = jnp.where(flipped, upper, lower), jnp.where(flipped, lower, upper)
    return jnp.where(flipped, at.trials - at.y, at.y), Latent(*ends, jnp.where(flipped, b, a), jnp.where(flipped, a, b))


@promoting_ranks
def _augmented_log_kernel(y: Array, trials: Array, latent: Latent, w: Array, v: Array) -> Array:
    p = latent.lower * v + latent.upper * w
    q = (1 - latent.lower) * v + (1 - latent.upper) * w
    return binomial_log_kernel(y, trials, p, q)


BINOMIAL = Family(
    name="binomial",
    outcome=SUCCESSES,
    parameters=lambda components: (CONCENTRATION,) if components > 1 else (),
    distribution=lambda mean, trials, shape: MixLinkBinomial(
        trials, mean, weights_of(shape), shape.get("kappa", 1.0), validate_args=False
    ),
    log_kernel=_family_log_kernel,
    variance=_variance,
    draw=_draw,
    max_components=limits.BINOMIAL_COMPONENTS,
    jumps_from=3,
    kinks_from=2,
    augmentation=Augmentation(_augmented_latent, _augmented_log_kernel),
)

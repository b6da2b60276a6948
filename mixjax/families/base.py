"""What the distributions share: tails, quantiles and the edges of the support."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from mixjax.errors import InputError
from mixjax.numerics.control_flow import is_traced
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.special import log_mixture
from mixjax.numerics.tails import Tails

# In float32, a mass's gradient keeps three digits up to this count.
FLOAT32_COUNT = 1000


def floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of the one floating dtype that they promote to."""
    arrays = [jnp.asarray(value) for value in values]
    return [array.astype(jnp.result_type(float, *arrays)) for array in arrays]


def mixture_batch_shape(pi: Array, *others: ArrayLike) -> tuple[int, ...]:
    """The batch shape of a distribution with weights `pi` (..., J) and these other parameters."""
    if pi.ndim == 0 or pi.shape[-1] == 0:
        raise InputError("pi needs a last axis with one weight for each component, such as [0.3, 0.7].")
    return jnp.broadcast_shapes(pi.shape[:-1], *map(jnp.shape, others))


def at_rank(x: Array, rank: int) -> Array:
    """`x` with leading axes of length 1, up to this rank.

    NumPyro's `scan` stacks each parameter along a new first axis, so those axes align only if the ranks are equal.
    """
    return x.reshape((1,) * (rank - x.ndim) + x.shape)


def numpy_arguments(mean: Any, trials: Any, shape: dict[str, Any], *names: str) -> list[np.ndarray]:
    """The weights (..., J), then the mean, trials and named scalars, broadcast together. An absent scalar is 1."""
    pi = np.asarray(shape.get("pi", [1.0]), float)
    arrays = [np.asarray(x, float) for x in (mean, trials, *(shape.get(name, 1.0) for name in names))]
    return [pi, *np.broadcast_arrays(*arrays, pi[..., 0])[:-1]]


def mix_tails(pi: Array, tails: Tails) -> Tails:
    """The tails of a mixture, from those (J, ...) of its components."""
    return Tails(*(jnp.minimum(log_mixture(pi, tail), 0.0) for tail in tails))


def pick_component(key: Array, pi: Array, shape: tuple[int, ...], *fields: Array) -> list[Array]:
    """Draw a component for each element of `shape`, and take its value from each (J, ...) field."""
    cumulative = jnp.cumsum(pi, 0)
    label = (jax.random.uniform(key, shape, pi.dtype) * cumulative[-1] >= cumulative[:-1]).sum(0)
    return [jnp.take_along_axis(jnp.broadcast_to(f, (len(pi), *shape)), label[None], 0)[0] for f in fields]


def warn_in_float32(distribution: Distribution, result: Array, sizes: Any, noun: str, limit: int) -> None:
    """Warn if `result` is not in float64, and some size is past the limit. A traced size cannot be seen."""
    if result.dtype != np.float64 and not is_traced(sizes) and np.any(np.asarray(sizes) > limit):
        warnings.warn(
            f"In float32, the gradient of {type(distribution).__name__} has under three good digits at {noun} above "
            f"{limit:,}, and none near 100,000. Turn on float64 with jax.config.update('jax_enable_x64', True), and "
            "pass float64 parameters.",
            stacklevel=3,
        )


class Tailed(Distribution):
    """A distribution that gives both of its tails on the log scale."""

    def __init_subclass__(cls, **options: Any) -> None:
        """Copy these docstrings to the overrides, because `help` finds no inherited one behind `jax.jit`."""
        super().__init_subclass__(**options)
        for name in ("log_prob", "sample", "log_tails", "icdf"):
            if name in vars(cls):
                vars(cls)[name].__doc__ = vars(Tailed)[name].__doc__

    def log_prob(self, value: ArrayLike) -> Array:
        """The log of the probability of a count, or of the density of a measurement.

        Args:
            value: Outcomes, which broadcast with the batch shape.

        Returns:
            An array of the broadcast shape, with -∞ outside the support.

        Example:
            >>> from mixjax import MixLinkPoisson
            >>> round(float(MixLinkPoisson(2.0, [1.0], 1.0).log_prob(0)), 3)
            -2.0
        """
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw outcomes.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the independent draws.

        Returns:
            An array of shape (*sample_shape, *batch_shape). Counts are integers.

        Example:
            >>> import jax, mixjax
            >>> mixjax.MixLinkNormal(0.0, 1.0, [0.3, 0.7], 2.0).sample(jax.random.key(0), (5,)).shape
            (5,)
        """
        raise NotImplementedError

    def log_tails(self, value: ArrayLike) -> Tails:
        """Both tails on the log scale, each accurate however small it is.

        Args:
            value: Outcomes, which broadcast with the batch shape.

        Returns:
            A pair: `lower` is log P(Y ≤ value), and `upper` is log P(Y > value).

        Example:
            >>> from mixjax import MixLinkPoisson
            >>> round(float(MixLinkPoisson(2.0, [1.0], 1.0).log_tails(0).lower), 3)
            -2.0
        """
        raise NotImplementedError

    def cdf(self, value: ArrayLike) -> Array:
        """The distribution function.

        Args:
            value: Outcomes, which broadcast with the batch shape.

        Returns:
            P(Y ≤ value).

        Example:
            >>> from mixjax import MixLinkPoisson
            >>> round(float(MixLinkPoisson(2.0, [1.0], 1.0).cdf(0)), 3)
            0.135
        """
        return jnp.exp(self.log_tails(value).lower)

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function.

        Args:
            q: Probabilities, which broadcast with the batch shape.

        Returns:
            The least y with cdf(y) ≥ q, as a float.

        Example:
            >>> from mixjax import MixLinkNormal
            >>> round(float(MixLinkNormal(0.0, 1.0, [1.0], 0.0).icdf(0.975)), 2)
            1.96
        """
        raise NotImplementedError


class Counting(Tailed):
    """A distribution on 0, 1, ..., `_most`, its largest value. Subclasses give the mass and tails in that range."""

    @property
    def _most(self) -> ArrayLike:
        return jnp.inf

    def _log_mass(self, y: Array) -> Array:
        """log P(Y = y) for whole y in the support."""
        raise NotImplementedError

    def _tails(self, y: Array, most: Array) -> Tails:
        """The tails for whole 0 ≤ y < most."""
        raise NotImplementedError

    def _broadcast(self, value: ArrayLike) -> list[Array]:
        """`value` and the upper end of the support, in the parameters' dtype and the result's shape."""
        y, most, *_ = floats(value, self._most, *jax.tree.leaves(self))
        shape = jnp.broadcast_shapes(y.shape, self.batch_shape)
        return [jnp.broadcast_to(lax.stop_gradient(x), shape) for x in (y, most)]

    def log_prob(self, value: ArrayLike) -> Array:
        result = self._log_prob(value)
        warn_in_float32(self, result, value, "counts", FLOAT32_COUNT)
        return result

    @jax.jit
    @promoting_ranks
    def _log_prob(self, value: ArrayLike) -> Array:
        y, most = self._broadcast(value)
        inside = (y >= 0) & (y <= most) & (y == jnp.floor(y)) & jnp.isfinite(y)
        outside = jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf)
        return jnp.where(inside, self._log_mass(jnp.where(inside, y, 0.0)), outside)

    @jax.jit
    @promoting_ranks
    def log_tails(self, value: ArrayLike) -> Tails:
        y, most = self._broadcast(value)
        inside = (y >= 0) & (y < most)
        tails = self._tails(jnp.where(inside, jnp.floor(y), 0.0), jnp.maximum(most, 1))
        edges = jnp.where(y < 0, -jnp.inf, 0.0), jnp.where(y < 0, 0.0, -jnp.inf)
        return Tails(*(jnp.where(inside, t, jnp.where(jnp.isnan(y), y, e)) for t, e in zip(tails, edges, strict=True)))

    @jax.jit
    @promoting_ranks
    def icdf(self, q: ArrayLike) -> Array:
        # Bracket the quantile by doubling, and then bisect.
        fixed = lax.stop_gradient(self)
        level, most = fixed._broadcast(q)
        # Allow for rounding, so that icdf(cdf(y)) is y.
        epsilon = jnp.finfo(level.dtype).eps
        target = level * (1 - 4 * epsilon) - 1000 * epsilon * jnp.minimum(level, 1 - level)

        def probe(low: Array, high: Array) -> Array:
            return jnp.floor(jnp.where(jnp.isinf(high), jnp.maximum(2 * low + 2, fixed.mean), (low + high) / 2))

        def is_searching(state: tuple[Array, Array]) -> Any:
            y = probe(*state)
            return (y > state[0]) & (y < state[1]) & (level > 0) & (level < 1)

        def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            y, active = probe(*state), is_searching(state)
            too_low = fixed.cdf(y) < target
            return jnp.where(active & too_low, y, state[0]), jnp.where(active & ~too_low, y, state[1])

        _, high = lax.while_loop(lambda state: is_searching(state).any(), narrow, (-jnp.ones_like(level), most))
        return jnp.where((level >= 0) & (level <= 1), jnp.where(level == 0, 0.0, high), jnp.nan)

"""The Mixture Link Gamma distribution: the paper's construction for a positive mean, with Gamma components."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from mixjax import limits
from mixjax.families import draws
from mixjax.families.base import (
    Tailed,
    at_rank,
    floats,
    mix_tails,
    mixture_batch_shape,
    numpy_arguments,
    pick_component,
    warn_in_float32,
)
from mixjax.families.family import CONCENTRATION, Family, Parameter, Shape, weights_of
from mixjax.families.outcomes import POSITIVE
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.gamma_integral import log_gamma_density, log_mixed_gamma_density
from mixjax.numerics.gamma_tails import gamma_tails, mixed_gamma_tails
from mixjax.numerics.matching import positive_shapes, positive_variation
from mixjax.numerics.polytope import Weights, components_first
from mixjax.numerics.special import log, log_mixture
from mixjax.numerics.tails import Tails

# A quantile is bisected this many times in asinh(log(y/θ)), between the values at which a float64 ends.
HALVINGS = 36
MAX_ASINH = 7.25
# In float32, the density's gradient keeps three digits up to this shape.
FLOAT32_SHAPE = 10_000


def _mixture_variance(mean: Any, pi: Any, kappa: Any, shape: Any) -> Any:
    """Var Y = θ²·((1 + c)(1 + 1/ν) - 1) for `pi` (..., J), where c·θ² is the variance of a row's random mean."""
    c = positive_variation(pi, kappa)
    return mean**2 * (c + (1 + c) / shape)


class MixLinkGamma(Tailed):
    """A mixture of J Gammas that share one shape and whose means are random, with overall mean `mean`.

    Component j has the mean θ/π_j times a Beta(κ, (J - 1)·κ) variable. The arguments broadcast together, apart from the
    last axis of `pi`. NumPyro has its own uses for the names `mean` and `shape`, so they are kept as `theta` and `nu`.

    Args:
        mean: The overall mean θ.
        pi: The mixing weights (..., J).
        kappa: The concentration κ. A smaller one spreads the means further.
        shape: The shape ν. About its own mean, a component has the coefficient of variation 1/√ν.
        validate_args: Whether NumPyro checks the arguments.

    Returns:
        A NumPyro distribution on the positive numbers.

    Example:
        >>> round(float(MixLinkGamma(3.0, [0.5, 0.5], 1.0, 2.0).variance), 3)
        9.0
    """

    arg_constraints = {
        "theta": constraints.positive,
        "pi": constraints.simplex,
        "kappa": constraints.positive,
        "nu": constraints.positive,
    }
    support = constraints.positive

    def __init__(
        self, mean: ArrayLike, pi: Weights, kappa: ArrayLike, shape: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        mean, pi, kappa, shape = map(jnp.asarray, (mean, pi, kappa, shape))
        batch_shape = mixture_batch_shape(pi, mean, kappa, shape)
        self.theta = at_rank(mean, len(batch_shape))
        self.pi = at_rank(pi, len(batch_shape) + 1)
        self.kappa = at_rank(kappa, len(batch_shape))
        self.nu = at_rank(shape, len(batch_shape))
        super().__init__(batch_shape, validate_args=validate_args)

    def _inside(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """`value` as floats, whether it is in the support, and its log. Elsewhere that is log θ, which is harmless."""
        y, theta, *_ = floats(value, self.theta, self.pi, self.kappa, self.nu)
        inside = (y > 0) & (y < jnp.inf)
        return y, inside, log(jnp.where(inside, y, theta))

    def _components(self, log_ratio: Array) -> tuple[Array, tuple[Array, ...]]:
        """From log(y/θ): the weights, and the integrals' arguments, which end with log(y·π_j/θ) (J, ...)."""
        pi, log_ratio, kappa, nu = components_first(self.pi, log_ratio, self.kappa, self.nu)
        if len(pi) == 1:
            return pi, (nu, log_ratio + 0 * kappa + log(pi))
        return pi, (*positive_shapes(kappa, len(pi)), nu, log_ratio + log(jnp.where(pi > 0, pi, 1.0)))

    def _tails(self, log_ratio: Array) -> Tails:
        pi, arguments = self._components(log_ratio)
        if len(pi) == 1:
            return Tails(*(tail[0] for tail in gamma_tails(*arguments)))
        return mix_tails(pi, mixed_gamma_tails(*arguments))

    def log_prob(self, value: ArrayLike) -> Array:
        result = self._log_prob(value)
        warn_in_float32(self, result, self.nu, "shapes", FLOAT32_SHAPE)
        return result

    @jax.jit
    @promoting_ranks
    def _log_prob(self, value: ArrayLike) -> Array:
        y, inside, log_y = self._inside(value)
        pi, arguments = self._components(log_y - log(self.theta * jnp.ones((), y.dtype)))
        of_log = (
            log_gamma_density(*arguments)[0] if len(pi) == 1 else log_mixture(pi, log_mixed_gamma_density(*arguments))
        )
        return jnp.where(inside, of_log - log_y, jnp.where(jnp.isnan(y + of_log), jnp.nan, -jnp.inf))

    @jax.jit
    @promoting_ranks
    def log_tails(self, value: ArrayLike) -> Tails:
        y, inside, log_y = self._inside(value)
        tails = self._tails(log_y - log(self.theta * jnp.ones((), y.dtype)))
        edges = jnp.where(y > 0, 0.0, -jnp.inf), jnp.where(y > 0, -jnp.inf, 0.0)
        return Tails(*(jnp.where(inside, t, jnp.where(jnp.isnan(y), y, e)) for t, e in zip(tails, edges, strict=True)))

    @jax.jit
    @promoting_ranks
    def icdf(self, q: ArrayLike) -> Array:
        q = self._inside(q)[0]
        q = jnp.broadcast_to(q, jnp.broadcast_shapes(q.shape, self.batch_shape))
        inside = (q > 0) & (q < 1)
        target = jnp.log(jnp.where(inside, jnp.minimum(q, 1 - q), 0.25))

        def excess(own: MixLinkGamma, log_ratio: Array) -> Array:
            """By how much the smaller tail shows y to be too high."""
            tails = own._tails(log_ratio)
            return jnp.where(q > 0.5, target - tails.upper, tails.lower - target)

        def halve(number: Array, point: Array) -> Array:
            error = lax.stop_gradient(excess(lax.stop_gradient(self), jnp.sinh(point)))
            return point - jnp.sign(error) * MAX_ASINH * 0.5 ** (number + 1.0).astype(q.dtype)

        log_ratio = lax.stop_gradient(jnp.sinh(lax.fori_loop(0, HALVINGS, halve, jnp.zeros_like(q))))
        # One Newton step finishes the value, and gives it its derivatives.
        error, slope = jax.jvp(partial(excess, self), (log_ratio,), (jnp.ones_like(q),))
        y = self.theta * jnp.exp(log_ratio - error / lax.stop_gradient(slope))
        return jnp.where(inside, y, jnp.where(q == 0, 0.0, jnp.where(q == 1, jnp.inf, jnp.nan)))

    @partial(jax.jit, static_argnames="sample_shape")
    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        size = sample_shape + self.batch_shape
        label_key, gamma_key = jax.random.split(key)
        pi, theta, kappa, nu, _ = components_first(self.pi, self.theta, self.kappa, self.nu, jnp.zeros(size, int))
        shapes = [nu] if len(pi) == 1 else [nu, *positive_shapes(kappa, len(pi))]
        # The Beta is a ratio of two more Gammas. On the log scale none of the three underflows.
        logs = jax.random.loggamma(gamma_key, jnp.stack([jnp.broadcast_to(x, size) for x in shapes]), dtype=nu.dtype)
        log_share = jax.nn.log_sigmoid(logs[1] - logs[2]) if len(pi) > 1 else 0.0
        y = jnp.exp(logs[0] + log_share + jnp.log(theta / nu / pick_component(label_key, pi, size, pi)[0]))
        return jnp.maximum(y, jnp.finfo(y.dtype).tiny)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.theta * 1.0, self.batch_shape)

    @property
    def variance(self) -> Array:
        return _mixture_variance(self.mean, self.pi, self.kappa, self.nu)


def _distribution(mean: Array, trials: Array, shape: Shape) -> MixLinkGamma:
    return MixLinkGamma(mean, weights_of(shape), shape.get("kappa", 1.0), shape["shape"], validate_args=False)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, mean, _, kappa, nu = numpy_arguments(mean, trials, shape, "kappa", "shape")
    with np.errstate(divide="ignore", over="ignore"):
        return _mixture_variance(mean, pi, kappa, nu)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, mean, _, kappa, nu = numpy_arguments(mean, trials, shape, "kappa", "shape")
    if pi.shape[-1] > 1:
        weight = draws.of_component(pi, draws.component(rng, pi, mean.shape))
        mean = mean * rng.beta(*positive_shapes(kappa, pi.shape[-1])) / weight
    # With a tiny shape a draw can underflow to 0, which is not in the support.
    return np.maximum(mean * rng.standard_gamma(nu) / nu, np.finfo(float).tiny)


SPREAD = replace(
    CONCENTRATION,
    scale_power=0,
    at_ends=(
        "each row's mean is either near 0 or at the top of its component's range",
        "the components' means need no spread beyond what the weights give",
    ),
)
# ν is measured relative to the reciprocal of the GLM's Pearson dispersion, which it equals if the GLM is right.
SHAPE = Parameter(
    "shape",
    lambda unit: dist.LogNormal(np.log(unit), 2.0),
    starts=(2.0, 6.0, 1.2),
    search=(1e-8, 1e8),
    at_ends=("a few values are vanishingly small beside the others", "the values hardly vary about their means"),
    scale_power=-2,
)
# A mixture's likelihood has spikes at which ν is infinite and a few rows sit on a component's edge.
MIXTURE_SHAPE = replace(
    SHAPE,
    search=(1e-4, 1e4),
    at_ends=(SHAPE.at_ends[0], "the spread of the components' means accounts for all the variation"),
)
GAMMA = Family(
    name="gamma",
    outcome=POSITIVE,
    parameters=lambda components: (SPREAD, MIXTURE_SHAPE) if components > 1 else (SHAPE,),
    distribution=_distribution,
    log_kernel=lambda at, shape, _: _distribution(at.mean, at.trials, shape).log_prob(at.y),
    variance=_variance,
    draw=_draw,
    max_components=limits.COMPONENTS,
    loses_mean=True,
    is_tabulated=True,
)

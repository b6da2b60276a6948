"""The Mixture Link Normal distribution (paper, section 5)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtri
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from mixjax import limits
from mixjax.errors import InputError
from mixjax.families import draws
from mixjax.families.base import Tailed, at_rank, mix_tails, mixture_batch_shape, numpy_arguments, pick_component
from mixjax.families.family import Family, Parameter, Shape, weights_of
from mixjax.families.outcomes import REAL
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.polytope import Weights, components_first
from mixjax.numerics.special import HALF_LOG_TWO_PI, by_precision, log, log_mixture, namespace
from mixjax.numerics.tails import Tails


def _variances(scales: Any, pi: Any, kappa: Any) -> Any:
    """σ_j² + κ²·a_j (..., J), where a is the diagonal of V·Vᵀ: 1, except Σ_{j<J} π_j²/π_J² for the last."""
    xp = namespace(scales, pi, kappa)
    last = pi[..., -1:]
    ratios = pi[..., :-1] / xp.where(last > by_precision(last, 1e-70, 1e-9), last, 1.0)
    a = xp.concatenate([xp.ones_like(ratios), (ratios**2).sum(-1, keepdims=True)], -1)
    return scales**2 + kappa[..., None] ** 2 * a


class MixLinkNormal(Tailed):
    """A mixture of J Normals whose means are random, with overall mean `loc`.

    The arguments broadcast together, apart from the last axis of `pi` and of `component_scales`.

    Args:
        loc: The overall mean θ.
        scale: The standard deviation σ about each component's mean.
        pi: The mixing weights (..., J). The last is special, so their order matters.
        kappa: The spread κ. Here a larger one spreads the means further.
        component_scales: A σ for each component (..., J), in place of `scale`.
        validate_args: Whether NumPyro checks the arguments.

    Returns:
        A NumPyro distribution on the real line.

    Example:
        >>> float(MixLinkNormal(0.0, 1.0, [0.5, 0.5], 2.0).variance)
        5.0
    """

    arg_constraints = {
        "loc": constraints.real,
        "component_scales": constraints.independent(constraints.positive, 1),
        "pi": constraints.simplex,
        "kappa": constraints.nonnegative,
    }
    support = constraints.real

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike | None = None,
        pi: Weights | None = None,
        kappa: ArrayLike | None = None,
        *,
        component_scales: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if pi is None or kappa is None or (scale is None) == (component_scales is None):
            raise InputError("MixLinkNormal needs pi, kappa, and exactly one of scale and component_scales.")
        loc, pi, kappa = map(jnp.asarray, (loc, pi, kappa))
        scales = jnp.atleast_1d(jnp.asarray(component_scales)) if scale is None else jnp.asarray(scale)[..., None]
        batch_shape = mixture_batch_shape(pi, loc, kappa, scales[..., 0])
        if scales.shape[-1] not in (1, pi.shape[-1]):
            raise InputError(f"component_scales needs one scale for each of the {pi.shape[-1]} weights.")
        self.loc = at_rank(loc, len(batch_shape))
        self.component_scales = at_rank(scales, len(batch_shape) + 1)
        self.pi = at_rank(pi, len(batch_shape) + 1)
        self.kappa = at_rank(kappa, len(batch_shape))
        super().__init__(batch_shape, validate_args=validate_args)

    def _components(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """The weights and standard deviations (J, ...), and `value` less the mean."""
        residual = jnp.asarray(value) - self.mean
        pi, residual = components_first(self.pi, residual)
        variances, _ = components_first(_variances(self.component_scales, self.pi * 1.0, self.kappa), residual)
        return pi, jnp.sqrt(variances), residual

    @jax.jit
    @promoting_ranks
    def log_prob(self, value: ArrayLike) -> Array:
        pi, sd, residual = self._components(value)
        return log_mixture(pi, -0.5 * (residual / sd) ** 2 - log(sd)) - HALF_LOG_TWO_PI

    @jax.jit
    @promoting_ranks
    def log_tails(self, value: ArrayLike) -> Tails:
        pi, sd, residual = self._components(value)
        return mix_tails(pi, Tails(log_ndtr(residual / sd), log_ndtr(-residual / sd)))

    @jax.jit
    @promoting_ranks
    def icdf(self, q: ArrayLike) -> Array:
        # By symmetry the quantile is found in the lower tail, between the components' own quantiles.
        pi, sd, _ = self._components(q)
        q = jnp.asarray(q, sd.dtype)
        inside = (q > 0) & (q < 1)
        tail = jnp.where(inside, jnp.where(q > 0.5, 1 - q, q), 0.25)
        z = ndtri(tail)

        def log_cdf_error(x: Array) -> Array:
            return log_mixture(pi, log_ndtr(x / sd)) - jnp.log(tail)

        def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.sqrt(ends[0] * ends[1])
            too_wide = log_cdf_error(middle * z) < 0
            return lax.stop_gradient((jnp.where(too_wide, ends[0], middle), jnp.where(too_wide, middle, ends[1])))

        shape = jnp.broadcast_shapes(q.shape, self.batch_shape)
        ends = jnp.broadcast_to(sd.min(0), shape), jnp.broadcast_to(sd.max(0), shape)
        x = lax.stop_gradient(z * lax.fori_loop(0, 40, bisect, lax.stop_gradient(ends))[0])
        # Two Newton steps finish the value, and give it exact first and second derivatives.
        for _ in range(2):
            value, slope = jax.jvp(log_cdf_error, (x,), (jnp.ones_like(x),))
            x = x - value / slope
        return jnp.where(inside, self.loc + jnp.where(q > 0.5, -x, x), ndtri(jnp.where(inside, 0.5, q)))

    @partial(jax.jit, static_argnames="sample_shape")
    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        label_key, normal_key = jax.random.split(key)
        pi, sd, _ = self._components(jnp.zeros(shape, int))
        return self.loc + pick_component(label_key, pi, shape, sd)[0] * jax.random.normal(normal_key, shape, sd.dtype)

    @property
    def mean(self) -> Array:
        return jnp.broadcast_to(self.loc * 1.0, self.batch_shape)

    @property
    def variance(self) -> Array:
        variances = _variances(self.component_scales, self.pi * 1.0, self.kappa)
        return jnp.broadcast_to((self.pi * variances).sum(-1), self.batch_shape)


def _distribution(mean: Array, trials: Array, shape: Shape) -> MixLinkNormal:
    return MixLinkNormal(mean, shape["sigma"], weights_of(shape), shape.get("kappa", 0.0), validate_args=False)


def component_variances(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The weights and each component's variance, both (..., J), in NumPy."""
    pi, _, _, sigma, kappa = numpy_arguments(0, 0, shape, "sigma", "kappa")
    return pi, _variances(sigma[..., None], pi, kappa)


def _variance(mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, variances = component_variances(shape)
    return (pi * variances).sum(-1) + np.zeros(np.broadcast(mean, trials).shape)


def _draw(rng: np.random.Generator, mean: np.ndarray, trials: np.ndarray, shape: Shape) -> np.ndarray:
    pi, variances = component_variances(shape)
    size = np.broadcast(mean, trials, variances[..., 0]).shape
    return rng.normal(mean, draws.of_component(np.sqrt(variances), draws.component(rng, pi, size)), size)


def _relabel(shape: Shape) -> Shape:
    """Sort two weights. Swapping them and scaling κ by π₁/π₂ keeps the distribution, which is not so for J > 2."""
    if "kappa" not in shape or np.shape(shape["pi"])[-1] != 2:
        return shape
    pi = np.asarray(shape["pi"])
    return {**shape, "pi": np.sort(pi), "kappa": shape["kappa"] * np.maximum(pi[..., 0] / pi[..., 1], 1)}


SPREAD = Parameter(
    "kappa",
    lambda unit: dist.Gamma(1.0, 0.5 / unit),
    starts=(1.5, 3.0, 0.7),
    search=(1e-5, 1e4),
    at_ends=("one Normal distribution describes the errors", "a few errors dwarf all the others"),
)
SCALE = Parameter(
    "sigma",
    lambda unit: dist.HalfNormal(2.5 * unit),
    starts=(0.7, 0.3, 0.7),
    search=(1e-8, 1e3),
    at_ends=("the two variances are as far apart as these weights allow", "the mean explains nothing"),
)
NORMAL = Family(
    name="normal",
    outcome=REAL,
    parameters=lambda components: (SPREAD, SCALE) if components > 1 else (SCALE,),
    distribution=_distribution,
    log_kernel=lambda at, shape, _: _distribution(at.mean, at.trials, shape).log_prob(at.y),
    variance=_variance,
    draw=_draw,
    max_components=limits.COMPONENTS,
    identified_to=2,
    closed_form=True,
    relabel=_relabel,
)

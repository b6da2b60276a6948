"""The tails of a Gamma, and of a Gamma times a Beta, on the log scale and with derivatives in every argument.

G is Gamma with shape ν and mean 1. Its tail beyond r is the density of log G at log r, times Mills's ratio

    R = ∫ exp(ν·t - z·(e^t - 1)) dt,    z = ν·r,

over t > 0 for the upper tail and t < 0 for the lower. A fixed rule gives R, so the cost does not grow with ν.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics import centred
from mixjax.numerics.derivatives import Partials, elementwise, promoting_ranks, with_partials
from mixjax.numerics.gamma_integral import bounded_rate, in_tiles, log_gamma_density, mode_and_curvature
from mixjax.numerics.special import by_precision, in_one_pass, log, log_beta, log_positive, sum_together
from mixjax.numerics.tails import Tails, from_one_tail

# Up to this z, the lower tail's R is a power series with this many terms.
MAX_SERIES = 2.0
TERMS = 18
# Otherwise a Gauss–Legendre rule spans the t at which the exponent is above -DROP.
NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
DROP = 26.0
# The centred rule's step. Where the integrand has a plateau, the nodes at its far end are at most SPACING apart.
STEP = 0.1
SPACING = 0.4
# The integrals that share a loop, which runs until the hardest is done.
TILE = 16


def _series(shape: Array, z: Array) -> tuple[Array, Array]:
    """The lower tail's R = Σ z^n/(ν·(ν + 1)···(ν + n)), and ν times the derivative of log R in ν at a fixed r."""
    total, slope = jnp.ones_like(z), jnp.zeros_like(z)
    for n in range(TERMS, 0, -1):
        inverse = 1 / (shape + n)
        total, slope = 1 + z * inverse * total, z * inverse * (slope + n * inverse * total)
    return total / shape, slope / total - 1


def _quadrature(shape: Array, z: Array) -> tuple[Array, Array]:
    """The same, for the tail that lies beyond z from the mean."""
    side = jnp.where(z > shape, 1.0, -1.0)
    ratio = DROP / z
    bound = ratio + jnp.sqrt(2 * ratio)
    end = side * jnp.minimum(jnp.where(z > shape, log_positive(1 + bound), bound), DROP / jnp.abs(z - shape))

    def exponent(t: Array) -> Array:
        excess = jnp.where(jnp.abs(t) < 1e-3, t * t * (1 / 2 + t * (1 / 6 + t / 24)), jnp.exp(t) - 1 - t)
        return (shape - z) * t - z * excess

    # One step of Newton's method tightens that bound. The rule's span has no effect on the value.
    end = lax.stop_gradient(end - (exponent(end) + DROP) / (shape - z * jnp.exp(end)))
    (end,) = in_one_pass(end)
    nodes, weights = (x.astype(z.dtype).reshape(-1, *[1] * z.ndim) for x in ((NODES + 1) / 2, WEIGHTS / 2))
    exponents = exponent(end * nodes)
    terms = weights * jnp.exp(exponents)
    total, weighted = sum_together([terms, terms * exponents], 0)
    return total * jnp.abs(end), weighted / total


def _rate(shape: Array, log_ratio: Array) -> Array:
    return shape * jnp.exp(jnp.minimum(log_ratio, by_precision(shape, 300.0, 40.0)))


def _is_upper(shape: Array, z: Array) -> Array:
    """Which tail is computed. The other is then never so small that it would lose digits as a complement."""
    return z > jnp.maximum(shape, MAX_SERIES)


def _one_tail(shape: Array, log_ratio: Array) -> Partials:
    """The log of that tail, and its partials in ν and log r."""
    z = _rate(shape, log_ratio)
    both = _series(shape, jnp.minimum(z, MAX_SERIES)), _quadrature(shape, jnp.maximum(z, MAX_SERIES))
    mills, slope = (jnp.where(z <= MAX_SERIES, *pair) for pair in zip(*both, strict=True))
    density, d_density = jax.jvp(lambda x: log_gamma_density(x, log_ratio), (shape,), (jnp.ones_like(shape),))
    return density + log_positive(mills), (d_density + slope / shape, jnp.where(_is_upper(shape, z), -1, 1) / mills)


def gamma_tails(shape: Array, log_ratio: Array) -> Tails:
    """The tails at r of a Gamma with mean 1."""
    shape, log_ratio = jnp.broadcast_arrays(shape, log_ratio)
    return from_one_tail(with_partials(_one_tail)(shape, log_ratio), _is_upper(shape, _rate(shape, log_ratio)))


def _is_above_mean(a: Array, b: Array, log_ratio: Array) -> Array:
    return log_ratio > log(a / (a + b))


def _mixed_integral(a: Array, b: Array, shape: Array, log_ratio: Array) -> Partials:
    """log ∫ ψ^(a-1)·(1 - ψ)^(b-1)·(G's tail at r/ψ) dψ for the tail away from the mean, and its four partials."""
    is_upper = _is_above_mean(a, b, log_ratio)

    def integrand(at: centred.Node) -> tuple[Array, tuple[Array, ...]]:
        (own,) = in_one_pass(jnp.minimum(log_ratio - at.log_w, jnp.maximum(log_ratio, 0) + 30))
        tail, (d_shape, d_ratio) = _one_tail(shape, own)
        tail, *partials = in_one_pass(tail, d_shape, d_ratio)
        is_wanted = _is_upper(shape, _rate(shape, own)) == is_upper
        other = jnp.maximum(1 - jnp.exp(tail), jnp.finfo(tail.dtype).eps)
        factor = jnp.where(is_wanted, 1.0, -jnp.exp(tail) / other)
        log_f = a * at.log_w + b * at.log_v + jnp.where(is_wanted, tail, log_positive(other))
        return log_f, (at.log_w, at.log_v, *(factor * each for each in partials))

    # G's tail is a step in ψ. The mode of the density's integrand lies at the sharper of that step and the Beta.
    z = jnp.exp(bounded_rate(log_ratio + log(shape)))
    s, curvature = mode_and_curvature(b + 1, shape - a - b - 1, z)
    centre = centred.Centre(-log(s), lax.rsqrt(curvature + 1))
    plateau = jnp.minimum(log(1 + (1 + shape) / z), 10 / jnp.abs(a - shape))
    step = lax.stop_gradient(jnp.fmin(STEP, SPACING / plateau).min(initial=STEP))
    return centred.walk(integrand, centre, 0.1 * centred.tolerance_for(a, b), step)


@jax.jit
@promoting_ranks
def _in_tiles(*arguments: Array) -> Partials:
    return in_tiles(_mixed_integral, TILE, *arguments)


def mixed_gamma_tails(a: Array, b: Array, shape: Array, log_ratio: Array) -> Tails:
    """The tails at r of G·ψ, for a Gamma G with mean 1 and ψ ~ Beta(a, b)."""
    integral = with_partials(elementwise(_in_tiles))(*jnp.broadcast_arrays(a, b, shape, log_ratio))
    return from_one_tail(integral - log_beta(a, b), _is_above_mean(a, b, log_ratio))

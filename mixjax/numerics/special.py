"""Special functions, written so that XLA vectorizes them and JAX differentiates them in every argument."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.runtime import controls

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
STIRLING_SLOPE = tuple(-(2 * i + 1) * c for i, c in enumerate(STIRLING))
# On fewer elements than this, the C library's logarithm costs little, and compiles faster.
MIN_VECTORIZED = 64
# The coefficients of a polynomial for 2^x on [-½, ½].
POWER_OF_TWO = np.polynomial.Chebyshev.interpolate(np.exp2, 8, [-0.5, 0.5]).convert(kind=np.polynomial.Polynomial).coef


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(x, Array) for x in arrays) else np


def log_sum_exp(x: Any, axis: int = -1) -> Any:
    """In NumPy or JAX. It is -∞ if every term is."""
    xp = namespace(x)
    top = xp.nan_to_num(x.max(axis, keepdims=True))
    return xp.log(xp.exp(x - top).sum(axis)) + top.squeeze(axis)


def softmax(x: Any, axis: int = -1) -> Any:
    """In NumPy or JAX."""
    terms = namespace(x).exp(x - x.max(axis, keepdims=True))
    return terms / terms.sum(axis, keepdims=True)


def by_precision(x: Any, double: float, single: float) -> float:
    """`double` if `x` is float64, and otherwise `single`."""
    return double if namespace(x).result_type(x) == np.float64 else single


def by_platform(on_cpu: Callable[..., Any], on_accelerator: Callable[..., Any], *arguments: Array) -> Any:
    """Call the form of a function that suits the device, which is known only when the program is lowered."""
    if controls.current().as_accelerator:
        return on_accelerator(*arguments)
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=on_accelerator)


def _twice_artanh(s: Array) -> Array:
    """log((1 + s)/(1 - s)) for |s| ≤ 0.172, where that ratio is within √2 of 1."""
    return s * horner([2 / k for k in range(1, 20, 2)], s * s)


def _vectorized_log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Adding the bits of 1 less those of 1/√2 centres the fraction f on 1.
    biased = lax.shift_right_logical(bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD), jnp.int64(52))
    fraction = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), jnp.float64)
    # AVX2 cannot convert 64-bit integers, so read the exponent as the low bits of 2^52.
    exponent = lax.bitcast_convert_type(biased | 0x4330000000000000, jnp.float64) - (2.0**52 + 1023)
    return exponent * math.log(2) + _twice_artanh((fraction - 1) / (fraction + 1))


@jax.custom_jvp
@jax.jit
def log_positive(x: Array) -> Array:
    """`jnp.log`, to 2 ulps, for x known to be positive and finite.

    On a CPU, XLA calls the C library once for each float64 logarithm, which also stops it vectorizing the
    loop around the call. Splitting off the exponent and summing 2·artanh((f - 1)/(f + 1)) is six times faster.
    """
    if jnp.result_type(x) != jnp.float64 or jnp.size(x) < MIN_VECTORIZED:
        return jnp.log(x)
    return by_platform(_vectorized_log, jnp.log, x)


log_positive.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Array) -> Array:
    """`log_positive` for any x."""
    return jnp.where(
        (x > 0) & (x < jnp.inf), log_positive(x), jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    )


def quick_exp2(x: Array) -> Array:
    """2^x to 1e-12, for x < 1023 and a CPU, where it takes a third of the time of `jnp.exp`. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.exp(x * math.log(2))
    x = jnp.where(x < -1023, -1023.0, x)
    whole = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Shifting the low bits of 2^52 + 1023 + whole into the exponent gives 2^whole, or 0 where whole = -1023.
    scale = lax.bitcast_convert_type(lax.bitcast_convert_type(whole + (2.0**52 + 1023), jnp.int64) << 52, jnp.float64)
    return horner(POWER_OF_TWO, x - whole) * scale


def horner(coefficients: Any, x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def add_up(x: Array) -> Array:
    """The sum over a short first axis. XLA vectorizes this across the other axes, as it does not a reduction."""
    return functools.reduce(jnp.add, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def sum_together(arrays: Sequence[Array], axis: int) -> tuple[Array, ...]:
    """The sums over `axis` of arrays of one shape. XLA takes them in one loop, and stores none of the terms."""
    zeros = tuple(np.zeros((), x.dtype) for x in arrays)
    return lax.reduce(tuple(arrays), zeros, lambda a, b: tuple(map(lax.add, a, b)), (axis % arrays[0].ndim,))


sum_together.defjvp(lambda axis, x, tangents: (sum_together(x[0], axis), tuple(t.sum(axis) for t in tangents[0])))


@jax.custom_jvp
def in_one_pass(*arrays: Array) -> tuple[Array, ...]:
    """The same arrays, which share a shape, computed by one vectorized loop into new memory.

    On a CPU, XLA gives each array its own loop, which repeats the arithmetic that they share, and does not vectorize a
    loop that overwrites its input. A reduction has neither fault, so this adds two halves of each array.
    """
    return sum_together([jnp.broadcast_to(0.5 * x, (2, *x.shape)) for x in arrays], 0)


in_one_pass.defjvp(lambda arrays, tangents: (in_one_pass(*arrays), tangents))


def count_true(*masks: Array) -> tuple[Array, ...]:
    """How many elements of each mask are true. The masks share a shape."""
    return sum_together([mask.ravel().astype(jnp.int32) for mask in masks], 0)


def xlog(k: Array, x: Array) -> Array:
    """k·log x, which is 0, with finite derivatives, where k = 0. Gives NaN where x < 0."""
    return k * log(jnp.where((k == 0) & (x >= 0), 1.0, x))


def nearly_certain_zero(y: Array, mean: Array) -> Array:
    """Where log P(Y = 0) is -E[Y] to rounding error, and the general formula's derivatives would overflow."""
    return (y == 0) & (mean >= 0) & (mean < by_precision(mean, 1e-100, 1e-15))


def log_mixture(weights: Array, log_terms: Array) -> Array:
    """log Σ_j weights_j·exp(log_terms_j) over the first axis. A zero weight drops its term."""
    terms, weights = in_one_pass(*jnp.broadcast_arrays(jnp.where(weights > 0, log_terms, -jnp.inf), weights))
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    return peak + log(add_up(weights * jnp.exp(terms - peak)))


def _shifted_up(x: Array) -> tuple[Array, Array, Array]:
    """Stirling's series needs x ≥ 8. Returns x < 8; x there and 1 elsewhere; and 1/(x + 8) there and 1/x elsewhere."""
    small = x < 8
    return small, jnp.where(small, x, 1.0), 1 / jnp.where(small, x + 8, x)


@jax.custom_jvp
@jax.jit
def stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's (x - ½)·log x - x + ½·log 2π, for x > 0."""
    small, low, inverse = _shifted_up(x)
    # Γ(x + 8) = Γ(x)·x·(x + 1)···(x + 7), with the factors paired about the middle.
    pair = low * (low + 7)
    rising = (low + 7) * (pair + 6) * (pair + 10) * (pair + 12)
    shift = (low + 0.5) * log_positive(1 + 8 / low) + log_positive((low + 8) ** 7 / rising) - 8
    return inverse * horner(STIRLING, inverse * inverse) + jnp.where(small, shift, 0.0)


@jax.jit
def _stirling_slope(x: Array) -> Array:
    """The derivative of `stirling_error`. It is written out so that it needs only one logarithm."""
    small, low, inverse = _shifted_up(x)
    pair = low * (low + 7)
    harmonic = (2 * low + 7) * sum(1 / (pair + k) for k in (0, 6, 10, 12))
    shift = log_positive(1 + 8 / low) + 4 / (low * (low + 8)) - harmonic
    series = horner(STIRLING_SLOPE, inverse * inverse)
    return inverse * inverse * series + jnp.where(small, shift, 0.0)


stirling_error.defjvps(lambda tangent, _, x: tangent * _stirling_slope(x))


def log_beta_peak(a: Array, b: Array) -> Array:
    """log of w^a·(1 - w)^b / B(a, b) at its mode w = a/(a + b). No large terms cancel."""
    errors = stirling_error(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return 0.5 * log(a * (b / (a + b))) - HALF_LOG_TWO_PI + errors[2] - errors[0] - errors[1]


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b)."""
    return a * log(a / (a + b)) + b * log(b / (a + b)) - log_beta_peak(a, b)


def log_rising(x: Array, k: Array) -> Array:
    """log Γ(x + k) - log Γ(x) - k·log x, which tends to 0 without cancellation as x grows."""
    x = jnp.where(k == 0, 1.0, x)
    return (x + k - 0.5) * jnp.log1p(k / x) - k + stirling_error(x + k) - stirling_error(x)


def _log1p(x: Array) -> Array:
    """log(1 + x) for finite x ≥ 0, in operations that XLA vectorizes."""
    return jnp.where(x < math.sqrt(2) - 1, _twice_artanh(x / (2 + x)), log_positive(1 + x))


def log_rising_and_slope(x: Array, k: Array) -> tuple[Array, Array]:
    """log Γ(x + k) - log Γ(x), and its derivative in x, with the value NaN where (x + k)^8 overflows."""

    def shift_and_series(x: Array) -> tuple[Array, ...]:
        """x·(x + 1)···(x + 7), Stirling's series at x + 8, and the derivative of that series less the product's log."""
        pair = x * (x + 7)
        outer = pair * (pair + 12)
        inner = (pair + 6) * (pair + 10)
        harmonic = (2 * x + 7) * ((2 * pair + 12) * inner + (2 * pair + 16) * outer) / (outer * inner)
        inverse = 1 / (x + 8)
        square = inverse * inverse
        slope = square * horner(STIRLING_SLOPE, square) - inverse / 2 - harmonic
        return outer * inner, inverse * horner(STIRLING, square), slope

    low_product, low_series, low_slope = shift_and_series(x)
    high_product, high_series, high_slope = shift_and_series(x + k)
    growth = _log1p(k / (x + 8))
    value = (x + 7.5) * growth + k * (log_positive(x + k + 8) - 1) + log_positive(low_product / high_product)
    value = jnp.where(high_product < jnp.inf, value + (high_series - low_series), jnp.nan)
    return value, growth + jnp.where(k > 0, high_slope - low_slope, 0.0)

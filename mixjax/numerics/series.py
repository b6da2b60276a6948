"""Binomial integrals as a sum of at most m + 1 positive terms, where a component's lower bound is 0.

With v = 1 - ψ and h = 1 - gap, the integrand ψ^y·(v + h·ψ)^n expands into Beta moments whose ratios are rational, so
Horner's scheme sums them with no logarithm or exponential.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.derivatives import Partials
from mixjax.numerics.special import log_positive, log_rising_and_slope, out_of_place

# Terms in one turn of the loop. They are unrolled, so that XLA keeps them in registers.
STRIDE = 10
# Past this many trials the centred rule is about as fast.
MAX_TRIALS = 400


def _relative_sum(a: Array, b: Array, h: Array, n: Array) -> tuple[Array, ...]:
    """E[(v + h·ψ)^n]/E[v^n] for ψ ~ Beta(a, b), then its derivatives in a, b and log h."""
    turns = jnp.ceil(n.max() / STRIDE).astype(int)

    def turn(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, by_a, by_b, by_log_h = out_of_place(state)
        k = ((turns - number) * STRIDE - 1).astype(a.dtype) - np.arange(STRIDE, dtype=a.dtype)[:, None, None]
        a_factor = a + k
        b_factor = jnp.where(k < n, b + (n - k - 1), 1.0)
        # Term k + 1 over term k.
        ratios = jnp.where(k < n, h * (n - k) * a_factor, 0.0) / ((k + 1) * b_factor)
        for ratio, a_slope, b_slope in zip(ratios, 1 / a_factor, 1 / b_factor, strict=True):
            by_a = ratio * (by_a + a_slope * total)
            by_b = ratio * (by_b - b_slope * total)
            by_log_h = ratio * (by_log_h + total)
            total = ratio * total + 1
        return out_of_place((total, by_a, by_b, by_log_h))

    zero = jnp.zeros_like(a)
    return out_of_place(lax.fori_loop(0, turns, turn, (zero + 1, zero, zero, zero)))


def from_zero(a: Array, b: Array, gap: Array, y: Array, n: Array) -> tuple[Array, Partials]:
    """Where the series serves, and log E[ψ^y·(1 - gap·ψ)^n] with its partials in a, b, floor and gap: all (J, rows)."""
    short = y + n <= MAX_TRIALS
    h = 1 - gap
    total, by_a, by_b, by_log_h = _relative_sum(a + y, b, h, jnp.where(short, n, 0.0))
    # Where h = 0 only the second term has a slope in it.
    by_h = jnp.where(h > 0, by_log_h / (h * total), n * (a + y) / (b + jnp.maximum(n - 1, 0)))

    # The first term, E[ψ^y·v^n], is a ratio of three rising factorials.
    pairs = jnp.stack([a, b, a + b]), jnp.stack([y, n, y + n])
    rising, slopes = lax.map(lambda pair: log_rising_and_slope(*pair), pairs)
    value = log_positive(total) + rising[0] + rising[1] - rising[2]
    partials = (by_a / total + slopes[0] - slopes[2], by_b / total + slopes[1] - slopes[2], jnp.zeros_like(a), -by_h)
    in_range = jnp.isfinite(total + by_a - by_b + by_log_h + slopes.sum(0) + rising.sum(0))
    return short & in_range, (value, partials)

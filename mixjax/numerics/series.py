"""The Binomial's integral as a sum of at most m + 1 positive terms, for a component whose lower bound is 0.

With h = 1 - gap, and (x)_k the rising factorial, expanding (1 - ψ + h·ψ)^n into Beta moments gives

    E[ψ^y·(1 - gap·ψ)^n] = (a)_y/(a + b)_(y+n) · Σ_k C(n, k)·h^k·(a + y)_k·(b)_(n-k).

Horner's scheme takes the sum with no division, logarithm or exponential.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.derivatives import Partials
from mixjax.numerics.special import in_one_pass, log_positive, log_rising_and_slope

# Terms in one iteration of the loop. They are unrolled, so that XLA keeps them in registers.
STRIDE = 20
# With more trials than this, the centred rule is about as fast.
MAX_TRIALS = 400

# The sum and its derivatives in a, b and log h; then (b)_(n-k) and its derivative in b.
State = tuple[Array, ...]


@jax.jit
def _horner_step(
    state: State, k: Array, reciprocal: Array, a: Array, b: Array, h: Array, n: Array, scale: Array
) -> State:
    """Add term k to the sum of the later ones. `reciprocal` is 1/(k + 1), and `scale` multiplies every factor."""
    total, d_a, d_b, d_log_h, rising, d_rising = state
    b_factor = jnp.where(k < n, (b + (n - (k + 1))) * scale, 1.0)
    rising, d_rising = rising * b_factor, d_rising * b_factor + rising
    d_ratio = jnp.where(k < n, (n - k) * reciprocal * (h * scale), 0.0)
    ratio = d_ratio * (a + k)
    d_a = ratio * d_a + d_ratio * total
    return ratio * total + rising, d_a, ratio * d_b + d_rising, ratio * (d_log_h + total), rising, d_rising


def _log_sum(a: Array, b: Array, h: Array, n: Array) -> tuple[Array, ...]:
    """log Σ_k C(n, k)·h^k·(a)_k·(b)_(n-k), and its derivatives in a, b and h."""
    # Every factor is divided by about the geometric mean of those in (b)_n, so that the sum stays in range.
    unit = b + n * (1 / math.e)
    scale = 1 / unit
    length = STRIDE * jnp.ceil(n.max() / STRIDE).astype(int)
    reciprocals = 1 / np.arange(1, MAX_TRIALS + STRIDE, dtype=a.dtype)

    def add_terms(iteration: Array, state: State) -> State:
        first = length - STRIDE * (iteration + 1)
        divisors = lax.dynamic_slice_in_dim(reciprocals, first, STRIDE, allow_negative_indices=False)
        k = (first + STRIDE).astype(a.dtype)
        for i, reciprocal in enumerate(jnp.unstack(divisors)[::-1], 1):
            state = _horner_step(state, k - i, reciprocal, a, b, h, n, scale)
        return in_one_pass(*state)

    zero = jnp.zeros_like(a)
    # The steps with k ≥ n only add 1 each to `d_rising`, which therefore starts below 0.
    start = zero + 1, zero, zero, zero, zero + 1, n - length
    total, d_a, d_b, d_log_h, rising, _ = lax.fori_loop(0, length // STRIDE, add_terms, start)
    # Where h = 0, only the term k = 1 has a derivative in h.
    d_h = jnp.where(h > 0, d_log_h, n * a) / jnp.where(h > 0, h * total, b + jnp.maximum(n - 1, 0))
    inverse = 1 / total
    value = jnp.where((rising > 0) & (total < jnp.inf), log_positive(total), jnp.nan) + n * log_positive(unit)
    return value, d_a * inverse, d_b * inverse * scale, d_h


def from_zero(a: Array, b: Array, gap: Array, y: Array, n: Array) -> tuple[Array, Partials]:
    """Where the series is usable, and log E[ψ^y·(1 - gap·ψ)^n] with its partials in a, b, floor and gap: (J, rows)."""
    short = y + n <= MAX_TRIALS
    value, d_a, d_b, d_h = _log_sum(*in_one_pass(a + y, b, 1 - gap, jnp.where(short, n, 0.0)))
    second = np.array([False, True])[:, None, None]
    pairs = in_one_pass(jnp.where(second, a + b, a), jnp.where(second, y + n, y))
    rising, slopes = in_one_pass(*log_rising_and_slope(*pairs))
    value, d_a, d_b, d_gap = in_one_pass(
        value + rising[0] - rising[1], d_a + slopes[0] - slopes[1], d_b - slopes[1], -d_h
    )
    return short & jnp.isfinite(value + d_a + d_b + d_gap), (value, (d_a, d_b, jnp.zeros_like(a), d_gap))

"""Binomial integrals over any Beta(a, b) as exact sums of positive terms, for few trials.

With three or more components each row has its own (a, b), so no Gauss–Jacobi rule is shared. The integrand is
a polynomial, Σ c_k·ψ^k·(1 - ψ)^(m - k) with c_k ≥ 0, and a Beta's moments of that form have simple ratios.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import comb

from mixjax.numerics.special import log, log_positive, with_partials

# The work grows as the square of the trials. Past this many, the centred rule is faster.
MOST_TRIALS = 40


def _times(coefficients: Array, at_zero: Array, at_one: Array) -> Array:
    """Multiply by at_zero·(1 - ψ) + at_one·ψ. The last coefficient must be 0."""
    return at_zero * coefficients + at_one * jnp.concatenate([0 * coefficients[:1], coefficients[:-1]])


@partial(jax.jit, static_argnums=0)
def _coefficients(degree: int, floor: Array, gap: Array, y: Array, n: Array) -> tuple[Array, tuple[Array, ...]]:
    """c (degree + 2, ...) and its partials. Factors of 1 = (1 - ψ) + ψ bring every row to the same degree."""
    zero, one = jnp.zeros_like(floor), jnp.ones_like(floor)
    y_core, n_core = jnp.maximum(y - 1, 0), jnp.maximum(n - 1, 0)

    def factor(i: Array, core: Array) -> Array:
        return _times(core, jnp.where(i < y_core, floor, 1.0), jnp.where(i >= degree - 1 - n_core, 1 - gap, 1.0))

    # One factor of each kind is set aside, so that the partials come from the same product.
    unit = jnp.zeros((degree + 2, *floor.shape), floor.dtype).at[0].set(1)
    core = lax.fori_loop(0, degree - 1, factor, unit, unroll=2)
    p0, q1 = jnp.where(y > 0, floor, 1.0), jnp.where(n > 0, 1 - gap, 1.0)
    with_p, with_q = _times(core, p0, one), _times(core, one, q1)
    return _times(with_p, one, q1), (_times(with_q, y, zero), _times(with_p, zero, -n))


def log_binomial_mean(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, bound: int) -> Array:
    """log E[(floor + (1 - floor)·ψ)^y·(1 - gap·ψ)^n] for ψ ~ Beta(a, b) and y + n ≤ `bound`."""
    a, b, *rest = jnp.broadcast_arrays(a, b, floor, gap, y, n)
    coefficients = with_partials(partial(_coefficients, bound))(*rest)
    degree = bound + 1
    k = np.arange(degree, dtype=a.dtype).reshape(-1, *[1] * a.ndim)
    # Running sums by a matrix product. Its rows are measured from the middle moment, to stay in range.
    running = np.tri(degree + 1, degree, -1, dtype=a.dtype)
    log_ratios = log_positive((a + k) / (b + (degree - 1 - k)))
    moments = jnp.exp(jnp.tensordot(running - running[degree // 2], log_ratios, 1, precision="highest"))
    # The binomial coefficients expand the polynomial 1, whose mean fixes the moments' scale.
    total, scale = (
        jnp.tensordot(weights.astype(a.dtype), terms, 1, precision="highest")
        for weights, terms in (
            (np.ones(degree + 1), coefficients * moments),
            (comb(degree, range(degree + 1)), moments),
        )
    )
    return log(total / scale)

"""Tail probabilities on the log scale. The smaller tail is computed, and the other is its complement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import centred
from mixjax.numerics.derivatives import elementwise
from mixjax.numerics.matching import Latent
from mixjax.numerics.special import by_precision, log, log_beta, log_beta_peak

MAX_TERMS = 20_000


class Tails(NamedTuple):
    """log P(Y ≤ y) and log P(Y > y)."""

    lower: Array
    upper: Array


def from_one_tail(log_tail: Array, is_upper: Array) -> Tails:
    """Both tails, from the one that was computed."""
    log_tail = jnp.minimum(log_tail, -jnp.finfo(log_tail.dtype).tiny)
    other = jax.nn.log1mexp(-log_tail)
    return Tails(jnp.where(is_upper, other, log_tail), jnp.where(is_upper, log_tail, other))


def _log_power_term(a: Array, b: Array, x: Array, v: Array) -> Array:
    """log of x^a·v^b / B(a, b) for v = 1 - x, relative to its mode so that huge shapes lose no accuracy."""
    excess = b * x - a * v

    def part(shape: Array, point: Array, shift: Array) -> Array:
        near = jnp.abs(shift) < 0.5
        return shape * jnp.where(near, jnp.log1p(jnp.where(near, shift, 0.0)), log(point * ((a + b) / shape)))

    return log_beta_peak(a, b) + part(a, x, excess / a) + part(b, v, -excess / b)


def _beta_tails(a: Array, b: Array, x: Array, v: Array) -> Tails:
    """The tails of Beta(a, b) at x = 1 - v, by the continued fraction of DiDonato and Morris (1992)."""
    # The fraction converges below the mean. The ½ keeps a tiny shape on its fast side, and `distance` from 0.
    swap = b * x - a * v > 0.5
    a, b, x, v = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, v, x), jnp.where(swap, x, v)
    distance = a * v - b * x + 1
    epsilon = 4 * jnp.finfo(x.dtype).eps

    def lentz(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, value, c, d, settled = state
        rise = k * (b - k) * x / (a + 2 * k - 1)
        numerator = rise * ((a + k - 1) * ((a + b + k - 1) * x / (a + 2 * k - 1)))
        denominator = k + rise + (a + k) / (a + 2 * k + 1) * (distance + k * (1 + v))
        d, c = 1 / (denominator + numerator * d), denominator + numerator / c
        # For a whole b the fraction terminates. Its derivative in b would need more terms, but no caller takes it.
        return (
            k + 1,
            jnp.where(settled, value, value * c * d),
            c,
            d,
            settled | ~(jnp.abs(c * d - 1) > epsilon),
        )

    first = a / (a + 1) * distance
    start = (jnp.ones((), x.dtype), first, first, jnp.zeros_like(first), jnp.zeros(first.shape, bool))
    fraction = lax.while_loop(lambda state: ~state[4].all() & (state[0] < MAX_TERMS), lentz, start)[1]
    return from_one_tail(_log_power_term(a, b, x, v) - log(fraction), swap)


def beta_tails(a: Array, b: Array, x: Array, v: Array) -> Tails:
    """The tails of Beta(a, b) at 0 < x = 1 - v < 1."""
    return elementwise(_beta_tails)(*jnp.broadcast_arrays(a, b, x, v))


def binomial_tails(y: Array, trials: Array, p: Array, q: Array) -> Tails:
    """The tails of Binomial(trials, p) at 0 ≤ y < trials, for 0 < p = 1 - q < 1."""
    return Tails(*reversed(beta_tails(y + 1, trials - y, p, q)))


def poisson_trials(x: Array) -> float:
    """A number of trials so large that a Binomial equals a Poisson to rounding error."""
    return by_precision(x, 1e40, 1e18)


def _mixed_tails(y: Array, trials: Array, lower: Array, upper: Array, a: Array, b: Array) -> Tails:
    width = upper - lower
    is_upper = y + 0.5 > trials * (lower + width * a / (a + b))
    tiny = by_precision(a, 1e-290, 1e-36)

    def integrand(at: centred.Node) -> tuple[Array, tuple[Array, ...]]:
        p, q = jnp.maximum(lower + width * at.w, tiny), jnp.maximum(1 - upper + width * at.v, tiny)
        above, below = _beta_tails(y + 1, trials - y, p, q)
        return a * at.log_w + b * at.log_v + jnp.where(is_upper, above, below), ()

    # The Binomial tail is a step in w. It falls at the mode of the density's integrand, and the sinh spacing
    # follows the Beta from there. The step and the Beta can differ in width, hence the finer spacing.
    centre = centred.binomial_centre(a, b, lower / upper, width / (1 - lower), y + 0.5, trials - y - 0.5)
    value, _ = centred.walk(integrand, centre, 1e-3 * centred.tolerance_for(a, b), centred.STEP / 2)
    return from_one_tail(value - log_beta(a, b), is_upper)


def mixed_binomial_tails(y: Array, trials: Array, latent: Latent) -> Tails:
    """The tails at 0 ≤ y < trials of a Binomial whose probability is each shifted, scaled Beta: (J, ...)."""
    return elementwise(_mixed_tails)(*jnp.broadcast_arrays(y, trials, *latent))

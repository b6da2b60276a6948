"""The centred rule: Beta integrals of any size by the trapezoid rule in t = logit w.

Nodes start at the integrand's mode and spread out as sinh. The rule walks each way until the terms stop
counting, so an easy integrand takes few nodes, and no array has an axis for them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics.special import (
    add_up,
    by_precision,
    elementwise,
    log,
    log_beta,
    log_positive,
    with_partials,
)

# t = centre + width·sinh(k·STEP). These constants are measured against exact values (docs/numerics.md).
WIDTH = 1.0
STRETCHES = (2.5, 5.0)
STEP = 0.14
TOLERANCE = 1e-9
# Enough to reach |t| = 1e14, which the tail of a Beta with a shape of 1e-12 needs.
MOST_STEPS = 250
# Nodes taken in one turn of the loop. One at a time, the loop's own overhead is most of the cost.
STRIDE = 4


class Node(NamedTuple):
    """A point of (0, 1), in forms that stay accurate near both ends."""

    w: Array
    v: Array  # 1 - w
    log_w: Array
    log_v: Array


class Centre(NamedTuple):
    """The mode of an integrand in t, and its width there."""

    t: Array
    scale: Array


def node_at(t: Array) -> Node:
    """The point whose logit is t."""
    small = jnp.exp(-jnp.abs(t))
    large = 1 / (1 + small)
    log_large = log_positive(large)
    return Node(
        jnp.where(t > 0, large, small * large),
        jnp.where(t > 0, small * large, large),
        log_large + jnp.minimum(t, 0),
        log_large - jnp.maximum(t, 0),
    )


def _width(scale: Array) -> Array:
    """The narrower an integrand is in t, the nearer it is to Gaussian, and the fewer nodes it needs across it."""
    return jnp.clip(WIDTH, STRETCHES[0] * scale, STRETCHES[1] * scale)


def integrate(
    integrand: Callable[[Node], tuple[Array, tuple[Array, ...]]],
    centre: Centre,
    tolerance: Array,
    step: Array | float,
) -> tuple[Array, tuple[Array, ...]]:
    """log ∫ f dt, and the means under f of some statistics, for `integrand(node) = (log f, statistics)`."""
    origin, width = lax.stop_gradient((centre.t, _width(centre.scale)))
    peak, statistics = integrand(node_at(origin))
    peak = lax.stop_gradient(peak)

    offsets = jnp.arange(STRIDE, dtype=peak.dtype).reshape(-1, *[1] * peak.ndim)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, _, total, sums = state
        grow = jnp.exp(jnp.where(k < 0, k - offsets, k + offsets) * step)
        log_f, statistics = integrand(node_at(origin + width * ((grow - 1 / grow) / 2)))
        terms = jnp.exp(log_f - peak) * ((grow + 1 / grow) / 2)
        total += add_up(terms)
        onward = jnp.any(terms[-1] > tolerance * total) & (jnp.abs(k) < MOST_STEPS * STEP / step)
        following = jnp.where(onward, jnp.where(k < 0, k - STRIDE, k + STRIDE), -1)
        sums = tuple(s + add_up(terms * x) for s, x in zip(sums, statistics, strict=True))
        return following, onward | (k >= 0), total, sums

    zero = jnp.zeros_like(peak)
    start = (jnp.zeros((), peak.dtype), jnp.array(True), zero, (zero,) * len(statistics))
    _, _, total, sums = lax.while_loop(lambda state: state[1], add, start)
    return peak + log(total * width * step), tuple(s / total for s in sums)


def tolerance_for(a: Array, b: Array) -> Array:
    """When a term stops counting. A small shape has a long flat tail, in which small terms add up."""
    return by_precision(a, TOLERANCE, 1e-7) * jnp.minimum(jnp.minimum(a, b), 1)


def binomial_centre(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array) -> Centre:
    """The mode of w^(a+1)·v^(b+1)·p^y·q^n, by bisection in t. The extra 1s keep it off the flat tails."""
    a, b, floor, gap, y, n = lax.stop_gradient((a + 1, b + 1, floor, gap, y, n))

    def slope_and_curvature(odds: Array) -> tuple[Array, Array]:
        v = 1 / (1 + odds)
        w = odds * v
        up, down = w * (1 - floor) / (floor + odds), w * gap / (1 + (1 - gap) * odds)
        return a * v - b * w + y * up - n * down, a * v * v + b * w * w + y * up * up + n * down * down

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        odds, factor = state
        return odds * jnp.where(slope_and_curvature(odds)[0] > 0, factor, 1 / factor), jnp.sqrt(factor)

    odds, _ = lax.fori_loop(0, 22, halve, (jnp.ones_like(a), jnp.exp(jnp.array(24, a.dtype))))
    return Centre(log(odds), lax.rsqrt(slope_and_curvature(odds)[1]))


@jax.jit
def _binomial(
    a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, rough: Array
) -> tuple[Array, tuple[Array, ...]]:
    # Where w underflows the term is negligible, but 1/p must stay finite to be multiplied by it.
    tiny = by_precision(a, 1e-60, 1e-14)

    def integrand(at: Node) -> tuple[Array, tuple[Array, ...]]:
        w, v = jnp.maximum(at.w, tiny), jnp.maximum(at.v, tiny)
        p, q = floor * v + w, v + (1 - gap) * w
        return a * at.log_w + b * at.log_v + y * log_positive(p) + n * log_positive(q), (
            at.log_w,
            at.log_v,
            v / p,
            w / q,
        )

    tolerance, step = tolerance_for(a, b) * (1 + 1e4 * rough), STEP * (1 + rough.max(initial=0))
    value, means = integrate(integrand, binomial_centre(a, b, floor, gap, y, n), *lax.stop_gradient((tolerance, step)))
    return value, (means[0], means[1], y * means[2], -n * means[3])


def log_binomial_mean(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, rough: Array | bool) -> Array:
    """log E[(floor + (1 - floor)·ψ)^y·(1 - gap·ψ)^n] for ψ ~ Beta(a, b).

    `rough` takes half the nodes for about half the digits, which is enough for the smoothed surrogate.
    """
    arguments = jnp.broadcast_arrays(a, b, floor, gap, y, n, jnp.asarray(rough, floor.dtype))
    return with_partials(elementwise(_binomial))(*arguments) - log_beta(a, b)


def _poisson_centre(a: Array, b: Array, rate: Array) -> Centre:
    """The mode of w^(a+1)·v^(b+1)·exp(-rate·w), whose odds solve a quadratic."""
    a, b, rate = lax.stop_gradient((a + 1, b + 1, rate))
    linear = rate + b - a
    root = jnp.abs(linear) + jnp.hypot(linear, 2 * jnp.sqrt(a * b))
    odds = jnp.where(linear > 0, 2 * a / root, root / (2 * b))
    return Centre(log(odds), (1 + odds) * lax.rsqrt(a + b * odds * odds))


@jax.jit
def _poisson(a: Array, b: Array, rate: Array) -> tuple[Array, tuple[Array, ...]]:
    def integrand(at: Node) -> tuple[Array, tuple[Array, ...]]:
        return a * at.log_w + b * at.log_v - rate * at.w, (at.log_w, at.log_v, at.w)

    value, means = integrate(integrand, _poisson_centre(a, b, rate), tolerance_for(a, b), STEP)
    return value, (means[0], means[1], -means[2])


def log_poisson_mean(a: Array, b: Array, rate: Array, y: Array) -> Array:
    """log E[ψ^y·exp(-rate·ψ)] for ψ ~ Beta(a, b)."""
    return with_partials(elementwise(_poisson))(*jnp.broadcast_arrays(a + y, b, rate)) - log_beta(a, b)

"""The centred rule: Beta integrals of any size by the trapezoid rule in t = logit w.

Nodes start at the integrand's mode and spread out as sinh. On a CPU the rule adds nodes on each side until the terms
are negligible, so an easy integrand takes few. On an accelerator it spreads a fixed number between those two ends.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.derivatives import Partials
from mixjax.numerics.special import by_precision, in_one_pass, log, log_beta, log_positive, sum_together

# t = centre + width·sinh(k·STEP). These constants were tuned against exact values (docs/developing/kernels.md).
WIDTH = 1.0
STRETCHES = (2.5, 5.0)
STEP = 0.14
TOLERANCE = 1e-9
# Enough to reach |t| = 1e14, which the tail of a Beta with a shape of 1e-12 needs.
MAX_STEPS = 250
# Nodes in one iteration of the loop. With fewer, the loop's own overhead is most of the cost.
STRIDE = 16
# The number of nodes on an accelerator, and the values of k·STEP that are tried as the ends of their range.
FIXED_NODES = 128
REACHES = np.geomspace(1.5, MAX_STEPS * STEP, 24)
# Bisection finds a mode within this |t|, to about 1e-5: the width of an integrand with 1e10 trials.
MAX_MODE = 48
HALVINGS = 22
# A rough integral takes twice the step, and a tolerance this many times as large.
ROUGH_TOLERANCE = 1e4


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


# Gives log f at a node, and the statistics whose means under f are wanted.
Integrand = Callable[[Node], tuple[Array, tuple[Array, ...]]]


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
    """The width of the sinh spacing. A narrow integrand is nearly Gaussian, so its nodes can be more scales apart."""
    return jnp.clip(WIDTH, STRETCHES[0] * scale, STRETCHES[1] * scale)


def walk(integrand: Integrand, centre: Centre, tolerance: Array, step: Array | float) -> Partials:
    """log ∫ f dt, and the means of the statistics, adding nodes until a term is below `tolerance` of the sum."""
    origin, width = lax.stop_gradient((centre.t, _width(centre.scale)))
    peak, statistics = integrand(node_at(origin))
    peak = lax.stop_gradient(peak)

    offsets = jnp.arange(STRIDE, dtype=peak.dtype).reshape(-1, *[1] * peak.ndim)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        k, _, sums = state
        grow = jnp.exp(jnp.where(k < 0, k - offsets, k + offsets) * step)
        log_f, statistics = integrand(node_at(origin + width * ((grow - 1 / grow) / 2)))
        log_f, *others = in_one_pass(log_f - peak, *statistics)
        terms = jnp.exp(log_f) * ((grow + 1 / grow) / 2)
        outermost = jnp.where(offsets == STRIDE - 1, terms, 0.0)
        outermost, *new = sum_together([outermost, terms, *(terms * x for x in others)], 0)
        sums += jnp.stack(new)
        onward = jnp.any(outermost > tolerance * sums[0]) & (jnp.abs(k) < MAX_STEPS * STEP / step)
        following = jnp.where(onward, jnp.where(k < 0, k - STRIDE, k + STRIDE), -1)
        return following, onward | (k >= 0), sums

    start = (jnp.zeros((), peak.dtype), jnp.array(True), jnp.zeros((1 + len(statistics), *peak.shape), peak.dtype))
    sums = lax.while_loop(lambda state: state[1], add, start)[2]
    return peak + log(sums[0] * width * step), tuple(sums[1:] / sums[0])


def spread(integrand: Integrand, centre: Centre, tolerance: Array) -> Partials:
    """`walk` with no loop: FIXED_NODES nodes, between the points on each side where the terms become negligible."""
    origin, width = lax.stop_gradient((centre.t, _width(centre.scale)))

    def column(values: np.ndarray) -> np.ndarray:
        return values.astype(origin.dtype).reshape(-1, *[1] * origin.ndim)

    probes = column(np.r_[0, -REACHES[:-1], REACHES[:-1]])
    heights = lax.stop_gradient(integrand(node_at(origin + width * np.sinh(probes)))[0])
    peak = heights[0]
    matters = heights + np.abs(probes) > peak + jnp.log(tolerance)
    following = column(np.r_[REACHES[0], REACHES[1:], REACHES[1:]])
    left, right = (jnp.where(matters & (side * probes >= 0), following, 0.0).max(0) for side in (-1, 1))

    step = (left + right) / (FIXED_NODES - 1)
    u = step * column(np.arange(FIXED_NODES)) - left
    log_f, statistics = integrand(node_at(origin + width * jnp.sinh(u)))
    terms = jnp.exp(log_f - peak) * jnp.cosh(u)
    total = terms.sum(0)
    return peak + log(total * width * step), tuple((terms * x).sum(0) / total for x in statistics)


def _under_beta(a: Array, b: Array, integral: Partials) -> Partials:
    """Divide by B(a, b) an integral whose first two partials are those in a and b."""
    value, (d_a, d_b, *others) = integral
    constant, pull_back = jax.vjp(log_beta, a, b)
    slopes = pull_back(jnp.ones_like(constant))
    return value - constant, (d_a - slopes[0], d_b - slopes[1], *others)


def tolerance_for(a: Array, b: Array) -> Array:
    """The share of the sum below which a term is negligible. It is less for a small shape, whose tail is long."""
    return lax.stop_gradient(by_precision(a, TOLERANCE, 1e-7) * jnp.minimum(jnp.minimum(a, b), 1))


def binomial_centre(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, unroll: bool = False) -> Centre:
    """The mode of w^(a+1)·v^(b+1)·p^y·q^n, by bisection in t. Adding 1 keeps it out of a flat tail."""
    a, b, floor, gap, y, n = lax.stop_gradient((a + 1, b + 1, floor, gap, y, n))

    def slope_and_curvature(odds: Array) -> tuple[Array, Array]:
        v = 1 / (1 + odds)
        w = odds * v
        up, down = w * (1 - floor) / (floor + odds), w * gap / (1 + (1 - gap) * odds)
        return a * v - b * w + y * up - n * down, a * v * v + b * w * w + y * up * up + n * down * down

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        odds, factor = state
        return odds * jnp.where(slope_and_curvature(odds)[0] > 0, factor, 1 / factor), jnp.sqrt(factor)

    start = (jnp.ones_like(a), jnp.exp(jnp.array(MAX_MODE / 2, a.dtype)))
    odds, _ = lax.fori_loop(0, HALVINGS, halve, start, unroll=unroll)
    return Centre(log(odds), lax.rsqrt(slope_and_curvature(odds)[1]))


def binomial(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, rough: Array, fixed: bool) -> Partials:
    """log E[(floor + (1 - floor)·ψ)^y·(1 - gap·ψ)^n] for ψ ~ Beta(a, b), and its partials in a, b, floor and gap."""
    # Where w underflows the term is negligible, but 1/p must stay finite to be multiplied by it.
    tiny = by_precision(a, 1e-60, 1e-14)

    def integrand(at: Node) -> tuple[Array, tuple[Array, ...]]:
        w, v = jnp.maximum(at.w, tiny), jnp.maximum(at.v, tiny)
        p, q = floor * v + w, v + (1 - gap) * w
        log_f = a * at.log_w + b * at.log_v + y * log_positive(p) + n * log_positive(q)
        return log_f, (at.log_w, at.log_v, v / p, w / q)

    centre = binomial_centre(a, b, floor, gap, y, n, unroll=fixed)
    if fixed:
        value, means = spread(integrand, centre, tolerance_for(a, b))
    else:
        rough = lax.stop_gradient(rough)
        tolerance = tolerance_for(a, b) * (1 + ROUGH_TOLERANCE * rough)
        value, means = walk(integrand, centre, tolerance, STEP * (1 + rough.max(initial=0)))
    return _under_beta(a, b, (value, (means[0], means[1], y * means[2], -n * means[3])))


def _poisson_centre(a: Array, b: Array, rate: Array) -> Centre:
    """The mode of w^(a+1)·v^(b+1)·exp(-rate·w), whose odds solve a quadratic."""
    a, b, rate = lax.stop_gradient((a + 1, b + 1, rate))
    linear = rate + b - a
    root = jnp.abs(linear) + jnp.hypot(linear, 2 * jnp.sqrt(a * b))
    odds = jnp.where(linear > 0, 2 * a / root, root / (2 * b))
    return Centre(log(odds), (1 + odds) * lax.rsqrt(a + b * odds * odds))


def poisson(a: Array, b: Array, rate: Array, y: Array, fixed: bool) -> Partials:
    """log E[ψ^y·exp(-rate·ψ)] for ψ ~ Beta(a, b), and its partials in a, b and the rate."""

    def integrand(at: Node) -> tuple[Array, tuple[Array, ...]]:
        return (a + y) * at.log_w + b * at.log_v - rate * at.w, (at.log_w, at.log_v, -at.w)

    centre = _poisson_centre(a + y, b, rate)
    tolerance = tolerance_for(a + y, b)
    return _under_beta(
        a, b, spread(integrand, centre, tolerance) if fixed else walk(integrand, centre, tolerance, STEP)
    )

"""The Gamma's density, and its integral over a component's Beta.

Let G be Gamma with shape ν and mean 1, and ψ ~ Beta(a, b). With z = ν·r and s = (1 - ψ)/ψ, the density of log(G·ψ)
at log r is that of log G, times

    ∫ exp(g(x)) dx / B(a, b),    g(x) = b·x + c·log(1 + s) - z·s,    x = log s,    c = ν - a - b.

g has one mode. On its right it falls double-exponentially, from a point that moves with z. On its left it ends as the
line b·x, which is long when b is small, and between them there may be a plateau. So the trapezoid rule starts at the
right end, takes even steps while g bends, and lengthens them geometrically along the line.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.derivatives import Partials, elementwise, promoting_ranks, with_partials
from mixjax.numerics.special import (
    HALF_LOG_TWO_PI,
    by_platform,
    by_precision,
    in_one_pass,
    log,
    log_beta,
    log_positive,
    quick_exp2,
    stirling_error,
    sum_together,
)

# These constants were tuned against exact values. The rule spans the x at which g is within DROP
# of its peak. Its step is STEP/√(curvature at the mode + EDGE·steepness²), with the right end's steepness 1 for e^x.
DROP = 24.0
STEP = 0.9
EDGE = 4.5
# Steps lengthen by a factor e^GROWTH for each node, from where the part of g that bends has fallen to KNEE.
GROWTH = 0.35
KNEE = 0.1
TOLERANCE = 1e-10
# Nodes in one iteration of the loop. The most that are taken can cross the widest plateau that a float allows.
STRIDE = 8
MAX_NODES = 2560
# The integrals that share a loop, which runs until the hardest is done.
TILE = 128
# An accelerator takes this many nodes, with no loop, and keeps the last of them for the line.
FIXED_NODES = 128
NODES_ON_LINE = 32


def log_gamma_density(shape: Array, log_ratio: Array) -> Array:
    """The log density of log G at `log_ratio`, for a Gamma G with mean 1. No large terms cancel as the shape grows."""
    peak = 0.5 * log(shape) - HALF_LOG_TWO_PI - stirling_error(shape)
    return peak + shape * (log_ratio + 1 - jnp.exp(log_ratio))


def mode_and_curvature(b: Array, c: Array, z: Array) -> tuple[Array, Array]:
    """The s at which g peaks, which solves a quadratic, and -g'' there."""
    linear = b + c - z
    discriminant = jnp.sqrt(linear * linear + 4 * z * b)
    s = jnp.where(linear > 0, (discriminant + linear) / (2 * z), 2 * b / (discriminant - jnp.minimum(linear, 0)))
    return s, discriminant * (s / (1 + s))


def bounded_rate(log_z: Array) -> Array:
    """log z, within the range in which no node overflows."""
    return jnp.clip(log_z, by_precision(log_z, -650.0, -65.0), by_precision(log_z, 230.0, 35.0))


class _Lattice(NamedTuple):
    """Node k is at x = end - step·(k + e^(GROWTH·(k - knee))/GROWTH)."""

    end: Array
    step: Array
    knee: Array
    peak: Array  # g at its mode


def _grid(b: Array, c: Array, z: Array, fixed: bool) -> _Lattice:
    def height_and_slope(x: Array) -> tuple[Array, Array]:
        s = jnp.exp(x)
        return b * x + c * log_positive(1 + s) - z * s, b + c * (s / (1 + s)) - z * s

    def reach(curvature: Array) -> Array:
        """Just above the d at which curvature·(e^d - 1 - d) is DROP."""
        ratio = DROP / curvature
        return log_positive(1 + ratio + jnp.sqrt(2 * ratio))

    s, curvature = mode_and_curvature(b, c, z)
    s, curvature = in_one_pass(s, curvature)
    mode = log_positive(s)
    peak = b * mode + c * log_positive(1 + s) - z * s
    furthest = jnp.where(c < 0, reach(z * s), jnp.inf)
    mode, peak, furthest, distance = in_one_pass(mode, peak, furthest, reach(curvature))
    # Newton's method for the right end: on the log of the drop, and then on the drop itself, which can only overshoot.
    for on_log_scale in (True, True, False):
        height, slope = height_and_slope(mode + distance)
        drop = peak - height
        steepness = -slope / drop
        error = log_positive(drop / DROP) if on_log_scale else 1 - DROP / drop
        distance, steepness = in_one_pass(jnp.clip(distance - error / steepness, distance / 4, furthest), steepness)
    end = mode + distance
    step = STEP * lax.rsqrt(curvature + EDGE * jnp.maximum(steepness, 1) ** 2)
    bend = end + log_positive((jnp.abs(c - z) + jnp.sqrt(jnp.abs(c)) + 1) / KNEE)
    if fixed:
        even = FIXED_NODES - NODES_ON_LINE
        is_short = height_and_slope(end - even * step)[0] > peak - DROP
        step = jnp.where(is_short, jnp.maximum(step, bend / even), step)
    return _Lattice(*in_one_pass(end, step, bend / step, peak))


def _integral(b: Array, c: Array, z: Array, fixed: bool = False) -> Partials:
    """log ∫ exp(g) dx, and its partials in b, c and z, for arrays of one shape."""
    grid = _grid(*lax.stop_gradient((b, c, z)), fixed)
    count = FIXED_NODES if fixed else STRIDE
    offsets = np.arange(count, dtype=b.dtype).reshape(-1, *[1] * b.ndim)
    # The steps stop growing where even a Beta with a shape of 1e-12 has no mass left.
    longest = by_precision(b, 40.0, 30.0)

    def sums_from(first: Any) -> tuple[Array, ...]:
        """The last term, then the sums of the terms times 1, x, log(1 + s) and s."""
        (stretch,) = in_one_pass(jnp.exp(jnp.minimum(GROWTH * (first - grid.knee), longest)))
        stretch = stretch * np.exp(GROWTH * offsets).astype(b.dtype)
        x = grid.end - grid.step * (first + offsets + stretch * (1 / GROWTH))
        s = jnp.exp(x)
        softplus = log_positive(1 + s)
        log_f = b * x + c * softplus - z * s - grid.peak
        terms = (jnp.exp(log_f) if fixed else quick_exp2(log_f * math.log2(math.e))) * (1 + stretch)
        return sum_together([terms * (offsets == count - 1), terms, terms * x, terms * softplus, terms * s], 0)

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        first, _, sums = state
        last, *new = sums_from(first)
        sums = tuple(map(jnp.add, sums, new))
        goes_on = jnp.any(last >= by_precision(b, TOLERANCE, 1e-7) * jnp.minimum(b, 1) * sums[0])
        return first + count, goes_on & (first < MAX_NODES), sums

    if fixed:
        total, *others = sums_from(0.0)[1:]
    else:
        start = (jnp.zeros((), b.dtype), jnp.array(True), (jnp.zeros_like(b),) * 4)
        total, *others = lax.while_loop(lambda state: state[1], add, start)[2]
    return grid.peak + log(total * grid.step), (others[0] / total, others[1] / total, -others[2] / total)


def in_tiles(function: Callable[..., Partials], size: int, *arrays: Array) -> Partials:
    """An elementwise function of arrays (J, ...), on at most `size` elements at a time. A row's stay together."""
    shape, count = arrays[0].shape, arrays[0].size
    if count <= size:
        return function(*arrays)
    tiles = -(-count // size)
    stacked = [jnp.pad(x.T.ravel(), (0, -count % tiles), "edge").reshape(tiles, -1) for x in arrays]
    results = lax.map(lambda tile: function(*tile), stacked)
    return jax.tree.map(lambda x: x.ravel()[:count].reshape(shape[::-1]).T, results)


@jax.jit
@promoting_ranks
def _on_any_device(b: Array, c: Array, z: Array) -> Partials:
    return by_platform(partial(in_tiles, _integral, TILE), partial(_integral, fixed=True), b, c, z)


_log_integral = with_partials(elementwise(_on_any_device))


def log_mixed_gamma_density(a: Array, b: Array, shape: Array, log_ratio: Array) -> Array:
    """The log density of log(G·ψ) at `log_ratio`, for a Gamma G with mean 1 and ψ ~ Beta(a, b)."""
    log_z = log_ratio + log(shape)
    bounded = bounded_rate(log_z)
    integral = _log_integral(*jnp.broadcast_arrays(b, shape - a - b, jnp.exp(bounded)))
    # Below the range of z, the density is a power of z: that of G, or that of ψ if it is the smaller.
    beyond = jnp.maximum(shape - a, 0) * jnp.where(log_z < bounded, bounded - log_z, 0.0)
    return log_gamma_density(shape, log_ratio) + integral + beyond - log_beta(a, b)

"""The Binomial's integral over a component's Beta, by the fastest rule that is accurate for it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import centred, jacobi, series
from mixjax.numerics.derivatives import Partials, with_partials
from mixjax.numerics.fallback import with_fallback
from mixjax.numerics.special import add_up, by_precision, in_one_pass, log_positive, quick_exp2

# The greatest number of trials m → nodes. K nodes are exact for m < 2K; that 32 suffice up to 120 is measured.
NODES = {20: 12, 120: 32}
MAX_TRIALS = max(NODES)


def _powers(p: Array, y: Array, q: Array, n: Array, bits: int) -> Array:
    """p^y·q^n for whole y, n < 2^bits, by one shared run of squarings in place of two logs and an exp."""
    value = jnp.ones_like(p)
    # Adding 2^52 moves a whole number into the low bits of a float64. AVX2 has no conversion to 64-bit integers.
    info = jnp.finfo(p.dtype)
    y, n = (lax.bitcast_convert_type(x + 2.0**info.nmant, f"int{info.bits}") for x in (y, n))
    for bit in reversed(range(bits)):
        shift = info.bits - 1 - bit
        value = value * value * (jnp.where(y << shift < 0, p, 1.0) * jnp.where(n << shift < 0, q, 1.0))
    return value


def _moments(rule: jacobi.Rule, floor: Array, gap: Array, y: Array, n: Array) -> jacobi.Sums:
    """Eight means under Beta(κ, κ) of (√2·p)^y·(√2·q)^n times polynomials in w and v, or their derivatives in κ."""
    max_trials = next(trials for trials, size in NODES.items() if size == len(rule.w))
    # The factor √2 keeps 120 powers inside float32's range.
    w, v = math.sqrt(2) * rule.w, math.sqrt(2) * rule.v
    terms = _powers(floor * v + w, y, v + (1 - gap) * w, n, max_trials.bit_length())
    weight = quick_exp2(rule.log2_weight)
    vv, vw, ww = weight * rule.v * rule.v, weight * rule.v * rule.w, weight * rule.w * rule.w
    d_weights = [x * rule.d_log_weight for x in (vv, vw, ww)]
    return jacobi.node_sums(terms, [vv, vw, ww, *d_weights, vw * rule.d_log_w, ww * rule.d_log_w])


def _symmetric_rule(
    moments_of: Callable[..., Any], floor: Array, gap: Array, y: Array, n: Array
) -> tuple[Array, Partials]:
    """Where the rule for Beta(κ, κ) is accurate, and log E[p^y·q^n] with its partials in a, b, floor and gap.

    p = floor + (1 - floor)·ψ and q = 1 - gap·ψ. `moments_of(floor, gap, y, n)` applies `_moments` with a suitable rule.
    """
    # With one factor of p and one of q set aside, the integral and its derivatives are all quadratic moments of the
    # same terms, and so one matrix product.
    y_core = jnp.maximum(y - 1, 0)
    n_core = jnp.maximum(n - 1, 0)
    moments = moments_of(floor, gap, y_core, n_core)

    # The factors set aside are p = p0·v + w and q = v + q1·w.
    p0 = jnp.where(y > 0, floor, 1.0)
    q1 = jnp.where(n > 0, 1 - gap, 1.0)
    total, d_weights = (p0 * m[0] + (1 + p0 * q1) * m[1] + q1 * m[2] for m in (moments[:3], moments[3:6]))
    d_nodes = y * (1 - floor) * (moments[6] + q1 * moments[7]) - n * gap * (p0 * moments[6] + moments[7])
    d_floor = y * (moments[0] + q1 * moments[1])
    d_gap = -n * (p0 * moments[1] + moments[2])
    # The shapes move together, so each is given half of the derivative in κ.
    inverse = 1 / total
    d_shape = (d_weights + d_nodes) * inverse / 2
    value = log_positive(total) - (y_core + n_core) * (math.log(2) / 2)
    value, d_shape, d_floor, d_gap = in_one_pass(value, d_shape, d_floor * inverse, d_gap * inverse)
    return (y + n <= MAX_TRIALS) & (total > 0), (value, (d_shape, d_shape, d_floor, d_gap))


def _two_components(
    shared: bool, a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, _: Array
) -> tuple[Array, Partials]:
    """The fast rule for J = 2, where both components have Beta(κ, κ). `shared` promises one κ for all rows."""

    def moments_of(*rows: Array) -> jacobi.Sums:
        return jacobi.apply_smallest(lambda rule: _moments(rule, *rows), 2, NODES, y + n, a, shared)

    return _symmetric_rule(moments_of, floor, gap, y, n)


def _more_components(
    a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, _: Array
) -> tuple[Array, Partials]:
    """The fast rule for J ≥ 3: the series where a component's lower bound is 0, and otherwise Gauss–Jacobi.

    Once the mean is folded to θ ≤ ½, only a weight above ½ can lift that bound off 0. The vertices then form a whole
    cube in the other components, so the lifted component's Beta is symmetric. A row has at most one such component.
    """
    lifted = floor > 0

    def with_lifted(served: Array, results: Partials) -> tuple[Array, Partials]:
        kappa, its_floor, its_gap = (add_up(jnp.where(lifted, x, 0.0))[None] for x in (a, floor, gap))
        rule = jacobi.rules(kappa[0], 2)(NODES[MAX_TRIALS])
        in_range, found = _symmetric_rule(partial(_moments, rule), its_floor, its_gap, y[:1], n[:1])
        symmetric = lifted & (jnp.abs(a - b) < by_precision(a, 1e-13, 1e-5) * a) & (lifted.sum(0) == 1) & in_range
        return served | symmetric, jax.tree.map(partial(jnp.where, lifted), found, results)

    served, results = series.from_zero(a, b, gap, y, n)
    return lax.cond(lifted.any(), with_lifted, lambda *unchanged: unchanged, served & ~lifted, results)


_TWO = {shared: with_fallback(partial(_two_components, shared), centred.binomial) for shared in (False, True)}
_MORE = with_fallback(_more_components, centred.binomial)


@with_partials
def log_binomial_mean(a: Array, b: Array, lower: Array, upper: Array, y: Array, n: Array, rough: Array) -> Partials:
    """log E[μ^y·(1 - μ)^n] for each component's μ = lower + (upper - lower)·Beta(a, b), with bounds (J, ...).

    `rough` is 1 to allow about half the digits, which is enough for the smoothed likelihood, and otherwise 0.
    """
    # Dividing μ by its largest value, and 1 - μ by its, leaves an integrand that cannot underflow.
    floor = lower / upper
    gap = (upper - lower) / (1 - lower)
    integral = _TWO[a.size == 1] if len(lower) == 2 else _MORE
    value, (d_a, d_b, d_floor, d_gap) = integral(a, b, floor, gap, y, n, rough)
    over_p, over_q = 1 / upper, 1 / (1 - lower)
    value, d_lower, d_upper = in_one_pass(
        value + y * log_positive(upper) + n * log_positive(1 - lower),
        d_floor * over_p - (n + d_gap * (1 - gap)) * over_q,
        (y - d_floor * floor) * over_p + d_gap * over_q,
    )
    return value, (d_a, d_b, d_lower, d_upper)

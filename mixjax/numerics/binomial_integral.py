"""The Binomial's integral over a component's Beta, by the fastest rule that serves it."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import centred, jacobi, series
from mixjax.numerics.derivatives import Partials
from mixjax.numerics.fallback import first_where, with_fallback
from mixjax.numerics.special import add_up, by_precision, log_positive

# Largest number of trials → nodes. K nodes are exact for m < 2K; past that the sizes are measured.
NODES = {20: 12, 120: 32}
MAX_TRIALS = max(NODES)


def _powers(p: Array, y: Array, q: Array, n: Array, bits: int) -> Array:
    """p^y·q^n for whole y, n < 2^bits, by one shared run of squarings in place of two logs and an exp."""
    value = jnp.ones_like(p)
    y = y.astype(jnp.int32)
    n = n.astype(jnp.int32)
    for bit in reversed(range(bits)):
        value = value * value * (jnp.where(y & 2**bit, p, 1.0) * jnp.where(n & 2**bit, q, 1.0))
    return value


def _moments(max_trials: int, kappa: Array, floor: Array, gap: Array, y: Array, n: Array) -> Array:
    """Eight sums (8, ...) over the nodes for Beta(κ, κ), of (√2·p)^y·(√2·q)^n times polynomials in w and v."""
    (w, v, weight), slopes = jacobi.rule_and_slopes(kappa, 2, NODES[max_trials])
    # The factor √2 keeps 120 powers inside float32's range.
    at_w, at_v = (math.sqrt(2) * x.reshape(-1, *[1] * y.ndim) for x in (w, v))
    terms = _powers(floor * at_v + at_w, y, at_v + (1 - gap) * at_w, n, max_trials.bit_length())
    basis = jnp.stack([v * v, v * w, w * w])
    table = jnp.concatenate([weight * basis, slopes.weight * basis, weight * slopes.w * jnp.stack([v, w])])
    return jnp.tensordot(table, terms, 1, precision="highest")


def _symmetric_rule(sizes: list[int], kappa: Array, floor: Array, gap: Array, y: Array, n: Array) -> Partials:
    """The integral for Beta(κ, κ) with a scalar κ, by the least of the rules for these numbers of trials."""
    # With one factor of p and of q set aside, the integral and its derivatives are all quadratic moments of
    # the same array, and so one matrix product.
    y_core = jnp.maximum(y - 1, 0)
    n_core = jnp.maximum(n - 1, 0)
    trials = jnp.where(y + n <= MAX_TRIALS, y + n, 0).max()
    choice = sum(trials > size for size in sizes[:-1])
    moments = lax.switch(choice, [partial(_moments, size) for size in sizes], kappa, floor, gap, y_core, n_core)

    # The factors set aside are p = p0·v + w and q = v + q1·w.
    p0 = jnp.where(y > 0, floor, 1.0)
    q1 = jnp.where(n > 0, 1 - gap, 1.0)
    total, reweighted = (p0 * m[0] + (1 + p0 * q1) * m[1] + q1 * m[2] for m in (moments[:3], moments[3:6]))
    moved = y * (1 - floor) * (moments[6] + q1 * moments[7]) - n * gap * (p0 * moments[6] + moments[7])
    by_floor = y * (moments[0] + q1 * moments[1])
    by_gap = -n * (p0 * moments[1] + moments[2])
    # The shapes move together, so each is given half of the derivative in κ.
    by_shape = (reweighted + moved) / (2 * total)
    value = jnp.where(total > 0, log_positive(total), jnp.nan) - (y_core + n_core) * (math.log(2) / 2)
    return value, (by_shape, by_shape, by_floor / total, by_gap / total)


def _two_components(
    a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, _: Array
) -> tuple[Array, Partials]:
    """Both components have Beta(κ, κ), so one rule serves every row with the first row's κ."""
    results = _symmetric_rule(list(NODES), a[0, 0], floor, gap, y, n)
    return (a == a[0, 0]) & (y + n <= MAX_TRIALS) & ~jnp.isnan(results[0]), results


def _more_components(
    a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, _: Array
) -> tuple[Array, Partials]:
    """The series serves a component whose lower bound is 0.

    Once the mean is folded to θ ≤ ½, only a weight above ½ can lift that bound. The vertices then form a whole cube in
    the other components, so this one's Beta is symmetric and does not depend on θ: one rule serves all such rows.
    """
    lifted = floor > 0

    def with_lifted(served: Array, results: Partials) -> tuple[Array, Partials]:
        rounding = by_precision(a, 1e-13, 1e-5)
        symmetric = lifted & (jnp.abs(a - b) < rounding * a) & (y + n <= MAX_TRIALS)
        kappa = first_where(symmetric, a)
        lifted_gap = add_up(jnp.where(lifted, gap, 0.0))
        found = _symmetric_rule([MAX_TRIALS], kappa, add_up(floor), lifted_gap, y[0], n[0])
        shares_rule = symmetric & (jnp.abs(a - kappa) < rounding * a) & (lifted.sum(0) == 1) & ~jnp.isnan(found[0])
        return served | shares_rule, jax.tree.map(partial(jnp.where, lifted), found, results)

    served, results = series.from_zero(a, b, gap, y, n)
    return lax.cond(lifted.any(), with_lifted, lambda *unchanged: unchanged, served & ~lifted, results)


_TWO = with_fallback(_two_components, centred.binomial)
_MORE = with_fallback(_more_components, centred.binomial)


def log_binomial_mean(a: Array, b: Array, floor: Array, gap: Array, y: Array, n: Array, rough: Array | bool) -> Array:
    """log E[(floor + (1 - floor)·ψ)^y·(1 - gap·ψ)^n] for each component's ψ ~ Beta(a, b), with `floor` (J, ...).

    `rough` allows about half the digits, which is enough for the smoothed surrogate.
    """
    integral = _TWO if len(floor) == 2 else _MORE
    return integral(a, b, floor, gap, y, n, jnp.asarray(rough, floor.dtype))

"""The Poisson's integral over a component's Beta, by a Gauss–Jacobi rule wherever that is accurate."""

import math
from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
from jax import Array

from mixjax.numerics import centred, jacobi
from mixjax.numerics.derivatives import Partials, with_partials
from mixjax.numerics.fallback import with_fallback
from mixjax.numerics.special import by_precision, log, log_positive, quick_exp2

# The greatest max(θ/π_j, y) for which a rule is tried → its nodes. With 28, 40 and 48 nodes, nearly every integral
# passes the check up to 58, 120 and 175, and many do beyond.
NODES_FOR_TWO = {58: 28, 600: 48}
NODES = {58: 28, 600: 40}
# The tolerance of that check. The error in the log integral is usually near the mismatch, and under 100 times it.
MISMATCH = 2e-10
MISMATCH_IN_FLOAT32 = 2e-5


def _moments(rate_in_bits: Array, y: Array, rule: jacobi.Rule) -> jacobi.Sums:
    """Seven means of w^y·2^(-rate_in_bits·w): times the four cubics in w and v, and times three derivatives in κ."""
    w, v = rule.w, rule.v
    terms = quick_exp2(rule.log2_weight + y * rule.log2_w - rate_in_bits * w)
    cubics = [w * w * w, w * w * v, v * v * w, v * v * v]
    return jacobi.node_sums(terms, [*cubics, rule.d_log_weight, rule.d_log_w, w * rule.d_log_w])


def _jacobi_rule(components: int, shared: bool, kappa: Array, rate: Array, y: Array) -> tuple[Array, Partials]:
    """Where the Gauss–Jacobi rule is accurate, and log E[ψ^y·exp(-rate·ψ)] with its partials in κ and the rate."""
    sizes = NODES_FOR_TWO if components == 2 else NODES
    sums = partial(_moments, rate * math.log2(math.e), y)
    moments = jacobi.apply_smallest(sums, components, sizes, jnp.maximum(rate, y), kappa, shared)
    www, wwv, wvv, vvv, d_log_weight, d_log_w, d_w = moments
    ww = www + wwv
    wv = wwv + wvv
    vv = wvv + vvv
    total = ww + 2 * wv + vv

    # The rule checks itself. Integrating by parts gives two identities among these moments, one for each end of the
    # range, and nodes that do not resolve the integrand break them.
    a = kappa + y
    b = (components - 1) * kappa
    mismatch = jnp.abs((b * ww + rate * wwv) / ((a + 1) * wv) - 1) + jnp.abs(((b + 1) * wv + rate * wvv) / (a * vv) - 1)
    in_range = total > by_precision(total, 1e-250, 1e-25)
    served = in_range & (mismatch < by_precision(total, MISMATCH, MISMATCH_IN_FLOAT32))
    d_kappa = (d_log_weight + y * d_log_w - rate * d_w) / total
    return served, (log_positive(total), (d_kappa, -(ww + wv) / total))


def _centred_rule(components: int, kappa: Array, rate: Array, y: Array, fixed: bool) -> Partials:
    value, (d_a, d_b, d_rate) = centred.poisson(kappa, (components - 1) * kappa, rate, y, fixed)
    return value, (d_a + (components - 1) * d_b, d_rate)


@cache
def _integral(components: int, shared: bool) -> Callable[..., Partials]:
    return with_fallback(partial(_jacobi_rule, components, shared), partial(_centred_rule, components))


@with_partials
def log_poisson_mean(kappa: Array, rate: Array, y: Array) -> Partials:
    """log E[μ^y·exp(-μ)] for each component's μ = rate·Beta(κ, (J - 1)·κ), with `rate` (J, ...)."""
    value, (d_kappa, d_rate) = _integral(len(rate), kappa.size == 1)(kappa, rate, y)
    return value + y * log(rate), (d_kappa, d_rate + y / rate)

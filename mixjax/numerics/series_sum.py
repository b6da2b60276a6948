"""The sum of a smooth series of any length at a fixed cost, for tails that have no closed form."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.tails import Tails, from_one_tail

# This many terms are added one by one at each end of the series. Any between them are integrated.
END_TERMS = 128
# The integral takes the tanh-sinh rule with this many nodes, over [-NODE_RANGE, NODE_RANGE].
NODES = 256
NODE_RANGE = 3.0
# Terms are evaluated this many at a time, which bounds the memory.
CHUNK = 16


def _log_add(terms: Array) -> Array:
    """log Σ exp(terms) over the first axis, with finite derivatives even where every term is -∞."""
    peak = lax.stop_gradient(terms.max(0))
    is_empty = peak == -jnp.inf
    return peak + jnp.log(jnp.where(is_empty, 1.0, jnp.exp(terms - jnp.where(is_empty, 0.0, peak)).sum(0)))


def _log_total(log_term: Callable[[Array], Array], nodes: np.ndarray, like: Array) -> Array:
    """log Σ exp(log_term(node)), for a function that broadcasts nodes (CHUNK, 1, ...) against `like`."""

    def add(total: Array, chunk: Array) -> tuple[Array, None]:
        return _log_add(jnp.concatenate([total[None], log_term(chunk)])), None

    chunks = jnp.asarray(nodes.reshape(-1, CHUNK, *[1] * like.ndim), like.dtype)
    return lax.scan(add, jnp.full_like(like, -jnp.inf), chunks)[0]


def log_series_sum(log_term: Callable[[Array], Array], first: Array, last: Array) -> Array:
    """log Σ f(k) over the whole numbers 0 ≤ first ≤ k ≤ last, where `log_term` gives log f at any real k ≥ 0.

    The middle of a long series follows the Euler-Maclaurin formula, Σ f(k) = ∫ f - [f']/24, with the integral taken
    over log k. The terms must be largest near an end, or else vary slowly in log k. The relative error is about 1e-10.
    """
    has_middle = last - first >= 2 * END_TERMS
    low = first + END_TERMS - 0.5
    high = jnp.where(has_middle, last - END_TERMS + 0.5, low + 1)
    span = jnp.log1p((high - low) / low)
    nodes, step = np.linspace(-NODE_RANGE, NODE_RANGE, NODES, retstep=True)

    def at_ends(number: Array) -> Array:
        k = jnp.where(has_middle & (number >= END_TERMS), last - (number - END_TERMS), first + number)
        # The derivative at each end of the middle is the difference of the two terms beside it.
        slope = jnp.where(has_middle & (number % END_TERMS == END_TERMS - 1), math.log(23 / 24), 0.0)
        return jnp.where(k <= last, log_term(k) + slope, -jnp.inf)

    def in_middle(node: Array) -> Array:
        stretched = np.pi / 2 * jnp.sinh(node)
        k = low * jnp.exp(span / (1 + jnp.exp(-2 * stretched)))
        weight = float(step) * np.pi / 4 * jnp.cosh(node) / jnp.cosh(stretched) ** 2 * span * k
        return log_term(k) + jnp.log(weight)

    beside = log_term(jnp.stack([low + 0.5, high - 0.5])) - math.log(24)
    middle = jnp.concatenate([beside, _log_total(in_middle, nodes, first)[None]])
    ends = _log_total(at_ends, np.arange(2 * END_TERMS), first)
    return _log_add(jnp.concatenate([ends[None], jnp.where(has_middle, middle, -jnp.inf)]))


def summed_tails(log_mass: Callable[[Array], Array], y: Array, mean: Array, variance: Array) -> Tails:
    """The tails at y of a unimodal count, whose far masses fall by a factor of e every 2·variance/mean or sooner."""
    is_upper = y + 1 >= mean
    # The masses fall by a factor of e^40 or more within this distance.
    reach = jnp.ceil(lax.stop_gradient(20 * jnp.sqrt(variance) + 200 * variance / mean)) + 2 * CHUNK
    first, last = jnp.where(is_upper, y + 1, 0.0), jnp.where(is_upper, y + reach, y)
    return from_one_tail(log_series_sum(log_mass, first, last), is_upper)

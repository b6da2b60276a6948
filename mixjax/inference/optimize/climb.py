"""One ascent by Optax's L-BFGS.

The line search is a weak Wolfe bracket, which gets past the kinks of the Binomial likelihood where a strong
Wolfe search stalls. It shares one flat loop with the ascent, so the objective is compiled once and vmapped
fits do not wait for each other's line searches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

MEMORY = 12
MOST_TRIES = 14
STALLS = 3


class Summit(NamedTuple):
    z: Array
    value: Array
    gradient: Array
    settled: Array  # it stopped because it could rise no further, not because it ran out of steps


class _Bracket(NamedTuple):
    direction: Array
    length: Array
    low: Array
    high: Array
    tries: Array


class _State(NamedTuple):
    u: Array  # z = start + root·u
    value: Array
    gradient: Array  # in z
    memory: Any
    bracket: _Bracket
    stalls: Array


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def climb(
    objective: Callable[[Array], tuple[Array, Array]],
    start: Array,
    root: Array,
    reach: Array,
    steps: Array,
    tolerance: Array,
) -> Summit:
    """Maximise `objective(z) = (value, gradient)` in at most `steps` evaluations.

    `root`·`root`ᵀ guesses the inverse curvature. No step moves a coordinate further than its `reach`, which
    keeps the search off plateaus. It stops when the gradient, in units of `root`, is below `tolerance`.
    """
    lbfgs = optax.scale_by_lbfgs(MEMORY)
    zero, origin = jnp.zeros(()), jnp.zeros_like(start)

    def longest(direction: Array) -> Array:
        return 1 / jnp.max(jnp.abs(root @ direction) / reach)

    def step(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        direction, length, low, high, tries = state.bracket
        u = state.u + length * direction
        value, gradient = objective(start + root @ u)
        uphill, slope = root.T @ gradient, state.gradient @ root @ direction
        gain, noise = value - state.value, 1e-14 * jnp.abs(value)
        rises = jnp.isfinite(value) & (gain >= 1e-4 * length * slope - noise)
        flattens = uphill @ direction <= 0.9 * slope
        exhausted = (length >= longest(direction)) | (tries >= MOST_TRIES - 4)

        proposal, memory = lbfgs.update(-uphill, state.memory, u)
        heading, memory = select(proposal @ uphill < 0, (-proposal, memory), (uphill, lbfgs.init(origin)))
        stalls = jnp.where(gain < 10 * tolerance**2 + noise, state.stalls + 1, 0)
        stalls = jnp.where(jnp.abs(uphill).max() < tolerance, STALLS, stalls)
        fresh = _Bracket(heading, jnp.minimum(1, longest(heading)), zero, zero + jnp.inf, 0 * tries)
        moved = _State(u, value, gradient, memory, fresh, stalls)

        low, high = jnp.where(rises, length, low), jnp.where(rises, high, length)
        parabola = jnp.clip(jnp.nan_to_num(0.5 * length * slope / (length * slope - gain)), 0.1, 0.5)
        inside = jnp.where(low > 0, (low + high) / 2, parabola * length)
        length = jnp.where(jnp.isinf(high), jnp.minimum(4 * length, longest(direction)), inside)
        stayed = state._replace(
            bracket=_Bracket(direction, length, low, high, tries + 1),
            stalls=jnp.where(tries >= MOST_TRIES, STALLS, state.stalls),
        )
        return count + 1, select((count == 0) | (rises & (flattens | exhausted)), moved, stayed)

    none = jnp.zeros((), int)
    first = _State(origin, zero - jnp.inf, origin, lbfgs.init(origin), _Bracket(origin, zero, zero, zero, none), none)
    _, last = lax.while_loop(lambda c: (c[0] < steps) & (c[1].stalls < STALLS), step, (none, first))
    return Summit(start + root @ last.u, last.value, last.gradient, last.stalls >= STALLS)

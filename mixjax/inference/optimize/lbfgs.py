"""The one optimizer: Optax's L-BFGS with a weak Wolfe line search, as a pure `init` and `step`.

A weak Wolfe search gets past the kinks of the Binomial likelihood, where Optax's strong Wolfe search stalls. An ascent
moves along the columns of a `root` (size, k), such that root·rootᵀ approximates the inverse curvature.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mixjax.inference.objective import Evaluator
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import cond, while_loop
from mixjax.numerics.special import namespace
from mixjax.runtime.programs import Program, padded, padded_size

MEMORY = 12
# From NumPy, Optax's update is a small compiled program, whose coordinates are padded to 64, 512, ...
MIN_SIZE = 64
GROWTH = 8
# The Wolfe conditions, with the usual constants for a quasi-Newton method (Nocedal and Wright, 2006, section 3.1).
SUFFICIENT_RISE = 1e-4
SUFFICIENT_FLATTENING = 0.9
# A line search accepts any rise after PATIENT_TRIES, and gives up after MAX_TRIES.
PATIENT_TRIES = 10
MAX_TRIES = 14
EXPANSION = 4.0
BACKTRACKING = (0.1, 0.5)
# An ascent has settled after this many steps in a row that gain almost nothing.
STALLS = 3
ROUNDING = 1e-14
# Far from a maximum, the outer product of the scores can be nearly singular or huge. Its eigenvalues, in the units of
# the first root, are therefore kept in this range.
INFORMATION_RANGE = (0.03, 30.0)
# An ascent is bound for a known mode if it lies within this depth of it, and a quadratic explains that depth to within
# this share.
MERGING_DEPTH = 1.0
MERGING_MISFIT = 0.25


class LineSearch(NamedTuple):
    slope: Any  # along the direction, at the line's start
    length: Any  # the next to try
    longest: Any
    low: Any = 0.0  # the bracket
    high: Any = np.inf
    tries: Any = 0


class State(NamedTuple):
    z: Any  # the best point so far
    value: Any
    gradient: Any
    root: Any
    position: Any  # z less the start, and the direction of the line search, both in the columns of `root`
    direction: Any
    line: LineSearch
    memory: Any  # Optax's state
    stalls: Any = 0
    evaluations: Any = 0

    @property
    def trial(self) -> Any:
        """The point to evaluate next."""
        return self.z + self.line.length * (self.root @ self.direction)


class Stopping(NamedTuple):
    tolerance: Any  # of the gradient, in the units of the root
    max_evaluations: Any
    known_z: Any = 0.0  # a mode that is already known. An ascent that is bound for it stops.
    known_value: Any = -np.inf


class Ascent(NamedTuple):
    z: Any
    gradient: Any
    value: Any
    settled: Any  # it could rise no further
    merged: Any  # it was bound for the known mode
    evaluations: Any


def _optax_lbfgs() -> Any:
    import optax  # a fit whose programs are all cached never needs it

    return optax.scale_by_lbfgs(MEMORY)


def _update(memory: Any, position: Array, uphill: Array) -> tuple[Any, Array]:
    """The new memory and direction. A memory that no longer points uphill is reset."""
    lbfgs = _optax_lbfgs()
    downhill, updated = lbfgs.update(-uphill, memory, position)
    return cond(downhill @ uphill < 0, lambda: (updated, -downhill), lambda: (lbfgs.init(position), uphill))


def _flat_update(memory: Array, point: Array) -> tuple[Array, Array]:
    """`_update` on one flat array, which is quicker to pass. All zeros is the empty memory."""
    empty, unravel = ravel_pytree(_optax_lbfgs().init(point[0]))
    updated, direction = _update(unravel(memory[: len(empty)]), *point)
    return memory.at[: len(empty)].set(ravel_pytree(updated)[0]), direction


FLAT_UPDATE = Program(_flat_update, purpose="the optimizer")


def _flat_arguments(size: int) -> tuple[np.ndarray, np.ndarray]:
    size = padded_size(size, MIN_SIZE, GROWTH)
    return np.zeros((2 * MEMORY + 3) * size), np.zeros((2, size))


def prepare(size: int, wait: bool = False) -> None:
    FLAT_UPDATE.prepare(*_flat_arguments(size), wait=wait)


def _direction(memory: Any, position: Any, uphill: Any) -> tuple[Any, Any]:
    if namespace(uphill) is jnp:
        return _update(memory, position, uphill)
    point = padded(np.array([position, uphill]), padded_size(len(uphill), MIN_SIZE, GROWTH))
    memory, direction = FLAT_UPDATE(memory, point)
    return memory, np.asarray(direction)[: len(uphill)]


def init(z: Any, root: Any) -> State:
    """The state before any evaluation, whose `trial` is z."""
    xp = namespace(z, root)
    origin = xp.zeros(root.shape[1])
    memory = _optax_lbfgs().init(origin) if xp is jnp else _flat_arguments(len(origin))[0]
    return State(z, -np.inf, xp.zeros(len(z)), root, origin, origin, LineSearch(0.0, 0.0, 0.0), memory)


def step(state: State, value: Any, gradient: Any, tolerance: Any, reach: Any, is_newton: Any) -> State:
    """The next state, given the objective's value and gradient at `state.trial`.

    The ascent settles when its gradient, in the units of `root`, is below `tolerance`. No step moves a coordinate
    further than its `reach`, which keeps the search off plateaus. If the root `is_newton`, the first step is whole.
    """
    xp = namespace(gradient)
    line = state.line
    is_first = state.evaluations == 0
    gain = value - state.value
    noise = ROUNDING * xp.abs(value)
    uphill = gradient @ state.root
    rises = xp.isfinite(value) & (gain >= SUFFICIENT_RISE * line.length * line.slope - noise)
    flattens = uphill @ state.direction <= SUFFICIENT_FLATTENING * line.slope
    accepted = is_first | (rises & (flattens | (line.length >= line.longest) | (line.tries >= PATIENT_TRIES)))

    def move() -> State:
        """Move to the trial point, and begin a line search from there."""
        position = state.position + line.length * state.direction
        memory, direction = _direction(state.memory, position, uphill)
        direction = xp.where(is_first & is_newton, uphill, direction)
        longest = 1 / (xp.abs(state.root @ direction) / reach).max(initial=0)
        stalls = xp.where(gain < 10 * tolerance**2 + noise, state.stalls + 1, 0)
        stalls = xp.where(xp.abs(uphill).max(initial=0) < tolerance, STALLS, stalls)
        following = LineSearch(direction @ uphill, xp.minimum(1.0, longest), longest)
        return State(state.trial, value, gradient, state.root, position, direction, following, memory, stalls)

    def narrow() -> State:
        """Choose the next length to try: further, the middle of the bracket, or the top of a parabola."""
        low, high = xp.where(rises, line.length, line.low), xp.where(rises, line.high, line.length)
        expected = line.length * line.slope
        parabola = line.length * xp.clip(xp.nan_to_num(0.5 * expected / (expected - gain)), *BACKTRACKING)
        inside = xp.where(low > 0, (low + high) / 2, parabola)
        length = xp.where(xp.isinf(high), xp.minimum(EXPANSION * line.length, line.longest), inside)
        following = LineSearch(line.slope, length, line.longest, low, high, line.tries + 1)
        return state._replace(line=following, stalls=xp.where(line.tries >= MAX_TRIES, STALLS, state.stalls))

    return cond(accepted, move, narrow)._replace(evaluations=state.evaluations + 1)


def _preconditioned(root: Any, information: Any) -> Any:
    xp = namespace(root)
    values, vectors = linalg.eigen(root.T @ information @ root)
    return root @ (vectors / xp.sqrt(xp.clip(values, *INFORMATION_RANGE)) @ vectors.T)


def _is_bound_for_known(state: State, stopping: Stopping) -> Any:
    """On a quadratic, the depth below the mode is half the gradient times the distance, and L-BFGS expects no more."""
    depth = stopping.known_value - state.value
    misfit = abs(state.gradient @ (stopping.known_z - state.z) / 2 - depth)
    expects_no_more = state.line.slope / 2 < (1 + 2 * MERGING_MISFIT) * depth
    return (depth < MERGING_DEPTH) & (misfit < MERGING_MISFIT * depth) & expects_no_more


@np.errstate(all="ignore")
def ascend(evaluate: Evaluator, z: Any, root: Any, rescales: Any, reach: Any, stopping: Stopping) -> Ascent:
    """Maximise from z. If it `rescales`, the root is first improved by the outer product of the scores there."""

    def iterate(state: State) -> State:
        wanted = rescales & (state.evaluations == 0)
        value, gradient, information = evaluate(state.trial, wanted)
        if information is not None:
            state = state._replace(root=cond(wanted, lambda: _preconditioned(root, information), lambda: state.root))
        return step(state, value, gradient, stopping.tolerance, reach, information is not None and rescales)

    def goes_on(state: State) -> Any:
        unfinished = (state.stalls < STALLS) & (state.evaluations < stopping.max_evaluations)
        return unfinished & ~_is_bound_for_known(state, stopping)

    last = while_loop(goes_on, iterate, init(z, root))
    merged = _is_bound_for_known(last, stopping)
    return Ascent(last.z, last.gradient, last.value, last.stalls >= STALLS, merged, last.evaluations)

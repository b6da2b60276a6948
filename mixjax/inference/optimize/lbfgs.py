"""Many ascents at once by Optax's L-BFGS, in step, so that each call of the objective serves them all.

Optax's part is one small program that knows nothing of the model. The line search is a weak Wolfe bracket, which
gets past the kinks of the Binomial likelihood where a strong Wolfe search stalls.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from mixjax.inference.objective import Evaluator
from mixjax.model.problem import times
from mixjax.numerics import linalg
from mixjax.runtime.devices import in_float64
from mixjax.runtime.programs import Program, padded_size

MEMORY = 12
# Ascents in one call of the program, and the sizes to which their coordinates are padded: 64, 512, ...
WIDTH = 16
MIN_SIZE = 64
GROWTH = 8
# The Wolfe conditions, with the usual constants for a quasi-Newton method (Nocedal and Wright, 2006, section 3.1).
SUFFICIENT_RISE = 1e-4
SUFFICIENT_FLATTENING = 0.9
# A line search takes any rise after PATIENT_TRIES, and gives up after MAX_TRIES.
PATIENT_TRIES = 10
MAX_TRIES = 14
EXPANSION = 4.0
BACKTRACKING = (0.1, 0.5)
# An ascent has settled after this many steps in a row that gain next to nothing.
STALLS = 3
ROUNDING = 1e-14


class OptimizerResult(NamedTuple):
    """Every array has the ascents as its first axis."""

    z: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    settled: np.ndarray  # it stopped because it could rise no further, not because it ran out of steps

    def take(self, chosen: np.ndarray) -> "OptimizerResult":
        return OptimizerResult(*(field[chosen] for field in self))

    def put(self, chosen: np.ndarray, other: "OptimizerResult") -> None:
        for field, new in zip(self, other, strict=True):
            field[chosen] = new


def _directions(memory: Any, points: Array, moved: Array) -> tuple[Any, Array]:
    """For each ascent that has moved, its new memory and direction, from its position and gradient (2, size)."""
    lbfgs = optax.scale_by_lbfgs(MEMORY)

    def one(memory: Any, point: Array, moved: Array) -> tuple[Any, Array]:
        position, uphill = point
        downhill, updated = lbfgs.update(-uphill, memory, position)
        # A memory that no longer points uphill is forgotten.
        usable = downhill @ uphill < 0
        updated = optax.tree.where(usable, updated, lbfgs.init(position))
        return optax.tree.where(moved, updated, memory), jax.numpy.where(usable, -downhill, uphill)

    return jax.vmap(one)(memory, points, moved)


DIRECTIONS = Program(_directions, purpose="the optimizer")


@functools.cache
@in_float64
def _empty_memory(size: int) -> Any:
    shapes = jax.eval_shape(jax.vmap(optax.scale_by_lbfgs(MEMORY).init), np.zeros((WIDTH, size)))
    return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)


def prepare(size: int) -> None:
    """Begin to load or compile the program on a spare core."""
    size = padded_size(size, MIN_SIZE, GROWTH)
    DIRECTIONS.prepare(_empty_memory(size), np.empty((WIDTH, 2, size)), np.empty(WIDTH, bool))


class _Memory:
    """The L-BFGS memories of any number of ascents."""

    def __init__(self, count: int, size: int) -> None:
        calls = -(-count // WIDTH)
        padded = padded_size(size, MIN_SIZE, GROWTH)
        self.states = [_empty_memory(padded)] * calls
        self.points = np.zeros((calls * WIDTH, 2, padded))

    def directions(self, moved: np.ndarray, position: np.ndarray, uphill: np.ndarray) -> np.ndarray:
        """For the ascents numbered in `moved`."""
        size = position.shape[1]
        self.points[moved, 0, :size] = position
        self.points[moved, 1, :size] = uphill
        flags = np.zeros(len(self.points), bool)
        flags[moved] = True
        directions = np.empty((len(self.points), size))
        for call in set((moved // WIDTH).tolist()):
            part = slice(call * WIDTH, (call + 1) * WIDTH)
            self.states[call], found = DIRECTIONS(self.states[call], self.points[part].copy(), flags[part])
            directions[part] = np.asarray(found)[:, :size]
        return directions[moved]


@np.errstate(all="ignore")
def ascend(
    evaluate: Evaluator, start: np.ndarray, root: np.ndarray, reach: np.ndarray, steps: int, tolerance: float
) -> OptimizerResult:
    """Maximise from each start (ascents, size), in at most `steps` evaluations.

    An ascent moves along the columns of its `root` (ascents, size, k), where root·rootᵀ guesses the inverse curvature.
    No step moves a coordinate further than its `reach`, which keeps the search off plateaus. An ascent stops when its
    gradient, in units of `root`, is below `tolerance`.
    """
    count = len(start)
    across = np.ascontiguousarray(linalg.transposed(root))
    value, gradient = evaluate(start, np.arange(count))
    best = OptimizerResult(start.copy(), value, gradient, np.zeros(count, bool))
    memory = _Memory(count, root.shape[2])
    position = np.zeros((count, root.shape[2]))  # z = start + root·position
    direction = np.zeros(position.shape)
    # The line search: the slope at its start, the length to try, the longest allowed, and the bracket.
    slope, length, longest, low, high = np.zeros((5, count))
    tries, stalls = np.zeros((2, count), int)

    def turn(moved: np.ndarray) -> None:
        """Begin a line search from where these ascents now are, unless they have arrived."""
        uphill = times(best.gradient[moved], root[moved])
        stalls[moved[np.abs(uphill).max(1, initial=0) < tolerance]] = STALLS
        going = stalls[moved] < STALLS
        moved = moved[going]
        if len(moved):
            direction[moved] = memory.directions(moved, position[moved], uphill[going])
            slope[moved] = (direction[moved] * uphill[going]).sum(1)
            longest[moved] = 1 / (np.abs(times(direction[moved], across[moved])) / reach).max(1)
            length[moved] = np.minimum(1, longest[moved])
            low[moved] = 0
            high[moved] = np.inf
            tries[moved] = 0

    def narrow(stayed: np.ndarray, rises: np.ndarray, gain: np.ndarray) -> None:
        """Choose the next length to try: further, the middle of the bracket, or the top of a parabola."""
        tried = length[stayed]
        low[stayed] = np.where(rises, tried, low[stayed])
        high[stayed] = np.where(rises, high[stayed], tried)
        expected = tried * slope[stayed]
        parabola = tried * np.clip(np.nan_to_num(0.5 * expected / (expected - gain)), *BACKTRACKING)
        inside = np.where(low[stayed] > 0, (low[stayed] + high[stayed]) / 2, parabola)
        length[stayed] = np.where(np.isinf(high[stayed]), np.minimum(EXPANSION * tried, longest[stayed]), inside)
        tries[stayed] += 1
        stalls[stayed[tries[stayed] > MAX_TRIES]] = STALLS

    turn(np.arange(count))
    for _ in range(steps - 1):
        active = np.flatnonzero(stalls < STALLS)
        if not len(active):
            break
        trial = position[active] + length[active, None] * direction[active]
        z = start[active] + times(trial, across[active])
        value, gradient = evaluate(z, active)
        gain = value - best.value[active]
        noise = ROUNDING * np.abs(value)
        rises = np.isfinite(value) & (gain >= SUFFICIENT_RISE * length[active] * slope[active] - noise)
        flattens = (times(gradient, root[active]) * direction[active]).sum(1) <= SUFFICIENT_FLATTENING * slope[active]
        accepted = rises & (flattens | (length[active] >= longest[active]) | (tries[active] >= PATIENT_TRIES))
        if not accepted.all():
            narrow(active[~accepted], rises[~accepted], gain[~accepted])
        if accepted.any():
            moved = active[accepted]
            position[moved] = trial[accepted]
            best.z[moved] = z[accepted]
            best.value[moved] = value[accepted]
            best.gradient[moved] = gradient[accepted]
            stalls[moved] = np.where((gain < 10 * tolerance**2 + noise)[accepted], stalls[moved] + 1, 0)
            turn(moved)
    return best._replace(settled=stalls >= STALLS)

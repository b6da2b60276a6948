"""Ascents of an objective from several starts, to find its highest mode."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.objective import SEARCH_BANDWIDTH, Objective
from mixjax.inference.optimize import lbfgs, starts
from mixjax.inference.optimize.lbfgs import Ascent, Stopping
from mixjax.model.moments import family_mean
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import cond, for_loop, put, select
from mixjax.numerics.special import namespace
from mixjax.runtime.controls import Controls

# The gradient, in standard errors, at which an ascent is near enough to its mode to be compared with others.
EXPLORING_TOLERANCE = 2e-2
# No step moves a coordinate other than β's further than this, on its log or logit scale.
REACH = 2.0
# Before any curvature is known, a coordinate other than β's is taken to have this SD, over √n.
GUESSED_ROW_SD = 3.0
# The same for a group effect's SD or correlation, over the root of the number of effects that it describes.
GUESSED_LEVEL_SD = 0.5
# A weight has vanished if no count reaches this share of the mean that its component would have.
UNSEEN = 0.1
# With fewer rows than this, a mixture's likelihood often has several maxima, and is far from quadratic at each.
FEW_ROWS_PER_PARAMETER = 12
QUICK_STARTS = 3


class Ends(NamedTuple):
    """Where ascents ended. With several, each array has them as its first axis."""

    z: Any
    value: Any
    vanishing: Any
    evaluations: Any

    def take(self, index: Any) -> "Ends":
        return Ends(*(field[index] for field in self))


class Start(NamedTuple):
    z: Any
    max_evaluations: Any
    # Whether the likelihood is near enough to a quadratic that the scores can scale the ascent, and can show it to be
    # bound for the best mode so far.
    is_regular: Any


# From the number of an ascent, and the ends of those before it.
Schedule = Callable[[Any, Ends], Start]


def has_vanishing_weight(problem: Problem, z: Any) -> Any:
    """Whether a component with almost no weight holds a share of the mean, at a level beyond every observation."""
    if not (problem.model.family.loses_mean and problem.has_free_weights):
        return np.False_
    smallest = problem.bounded(z)[0]
    scaled = problem.rows.y * problem.model.components * smallest
    is_below = scaled <= UNSEEN * family_mean(problem.model, problem.etas(z))
    return (smallest * problem.n_obs < 1) & (is_below | (problem.rows.weights == 0)).all()


@dataclass(frozen=True)
class Search:
    """Ascents of one objective, which move only the coordinates that are `moving`."""

    objective: Objective
    baseline: Baseline
    moving: np.ndarray
    controls: Controls
    # As a weight vanishes the fit leaves the model: θ is no longer the mean of what can be observed. A maximum
    # without one is therefore preferred, even if it is lower. A posterior's modes must all be visited.
    avoids_vanishing: bool = True

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @property
    def has_few_rows(self) -> Any:
        return self.problem.n_obs < FEW_ROWS_PER_PARAMETER * self.problem.free.sum()

    @property
    def units(self) -> Any:
        """(size, moving)."""
        return self.baseline.units(self.problem)[:, self.moving]

    @property
    def rough_root(self) -> Any:
        """A guess (size, moving) at the square root of z's covariance."""
        problem = self.problem
        guesses = problem.xp.where(problem.is_beta, 1.0, GUESSED_ROW_SD / problem.n_obs**0.5)
        sizes = problem.group_sizes
        guesses = problem.xp.where(sizes > 0, GUESSED_LEVEL_SD / np.maximum(sizes, 1) ** 0.5, guesses)
        return self.units * guesses[self.moving]

    def ascend(
        self,
        z: Any,
        stopping: Stopping,
        root: Any = None,
        rescales: Any = True,
        bandwidth: Any = SEARCH_BANDWIDTH,
        exploring: bool = False,
    ) -> Ascent:
        reach = np.where(self.problem.is_beta, np.inf, REACH)
        if self.baseline.slope_unit is not None:
            # The slope, which comes last, has its own unit, and other coordinates move with it.
            reach = reach * self.problem.xp.maximum(abs(self.units[:, -1]), np.arange(len(z)) < len(z) - 1)
        arguments = (z, self.rough_root if root is None else root, rescales, reach)
        # A compiled ascent repays its compiling only over many starts.
        if not self.controls.quick and isinstance(self.objective, Likelihood) and self.objective.compiled_ascent:
            return self.objective.compiled_ascent(bandwidth, *arguments, stopping)
        return lbfgs.ascend(self.objective.evaluator(bandwidth, exploring), *arguments, stopping)

    @property
    def steered(self) -> "Search":
        """The same search on the objective's table, if it has one."""
        return self if self.objective.steering is None else replace(self, objective=self.objective.steering)

    def until(self, tolerance: Any) -> Stopping:
        return Stopping(tolerance, self.controls.max_evaluations)

    def best_of(self, ends: Ends) -> Ends:
        xp = namespace(ends.value)
        avoided = ends.vanishing & self.avoids_vanishing & (~ends.vanishing & xp.isfinite(ends.value)).any()
        return ends.take(xp.where(avoided, -np.inf, ends.value).argmax())

    @np.errstate(all="ignore")
    def explore(self, schedule: Schedule, count: Any, capacity: int) -> Ends:
        """`count` rough ascents in turn. The other places, up to `capacity`, have a value of -∞."""
        root = self.rough_root

        def one(number: Any, ends: Ends) -> Ends:
            start, best = schedule(number, ends), self.best_of(ends)

            known = select(start.is_regular, best.value, -np.inf)
            stopping = Stopping(EXPLORING_TOLERANCE, start.max_evaluations, best.z, known)
            found = self.steered.ascend(start.z, stopping, root, start.is_regular, exploring=True)
            own = (found.z, found.value, has_vanishing_weight(self.problem, found.z))
            end = select(found.merged, (best.z, best.value, best.vanishing), own)
            return Ends(*(put(field, number, x) for field, x in zip(ends, (*end, found.evaluations), strict=True)))

        return for_loop(count, one, self.no_ends(capacity))

    def no_ends(self, capacity: int) -> Ends:
        xp = self.problem.xp
        z = xp.zeros((capacity, self.problem.size))
        return Ends(z, xp.zeros(capacity) - np.inf, xp.zeros(capacity, bool), xp.zeros(capacity, int))

    def schedule_for(self, origins: Any) -> tuple[Schedule, int]:
        """Start from each origin and then, with four or more components, from splits of the best end's weights."""
        problem, count = self.problem, len(origins)
        has_splits = problem.has_free_weights and problem.sizes.weights > 3 and not problem.rows.groups
        # A measurement's κ and its own spread lie on a long, curved ridge, however many rows there are.
        is_regular = ~self.has_few_rows & problem.model.family.outcome.discrete

        def schedule(number: Any, ends: Ends) -> Start:
            z = cond(
                number >= count if has_splits else False,
                lambda: starts.splits(problem, self.best_of(ends.take(slice(count))).z)[number - count],
                lambda: origins[number],
            )
            return Start(z, self.controls.exploring_evaluations, is_regular)

        return schedule, count + has_splits * starts.N_SPLITS

    def thinned(self, origins: Any) -> Any:
        """A quick search takes only a few of the usual starts."""
        spaced = np.unique(np.linspace(0, len(origins) - 1, QUICK_STARTS).astype(int))
        return origins[spaced] if self.controls.quick else origins

    def from_starts(self, origins: Any) -> Ends:
        schedule, count = self.schedule_for(origins)
        return self.explore(schedule, count, count)

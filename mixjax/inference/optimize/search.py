"""Ascents of an objective from several starts, to find its highest mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.controls import Controls
from mixjax.inference.objective import SEARCH_BANDWIDTH, Objective
from mixjax.inference.optimize import lbfgs, starts
from mixjax.model.moments import family_mean
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import cond, for_loop, put, select
from mixjax.numerics.special import namespace

# The gradient, in standard errors, at which an ascent is near enough to its mode to be compared with others.
EXPLORING_TOLERANCE = 2e-2
# No step moves a coordinate other than β's further than this, on its log or logit scale.
REACH = 2.0
# Before any curvature is known, a coordinate other than β's is taken to have this SD, over √n.
GUESSED_ROW_SD = 3.0
# The same for a group effect's SD or correlation, over √levels.
GUESSED_LEVEL_SD = 0.5
# A weight has vanished if no count reaches this share of the mean that its component would have.
UNSEEN = 0.1
# An ascent is bound for a known mode if it lies within this depth of it, and a quadratic explains that depth to within
# this share.
MERGING_DEPTH = 1.0
MERGING_MISFIT = 0.25


class Ends(NamedTuple):
    """Where ascents ended. With several, each array has them as its first axis."""

    z: Any
    value: Any
    vanishing: Any
    evaluations: Any

    def __getitem__(self, index: Any) -> "Ends":  # type: ignore[override]
        return Ends(*(field[index] for field in self))


class Start(NamedTuple):
    z: Any
    max_evaluations: Any
    merges: Any  # whether the ascent stops once it is bound for the best mode so far


# From the number of an ascent, and the ends of those before it.
Plan = Callable[[Any, Ends], Start]


def has_vanishing_weight(problem: Problem, z: Any) -> Any:
    """Whether a component with almost no weight holds a share of the mean, at a level beyond every observation."""
    if not (problem.model.family.loses_mean and problem.has_free_weights):
        return np.False_
    smallest = problem.bounded(z)[0]
    scaled = problem.rows.y * problem.model.components * smallest
    return (smallest * problem.n_obs < 1) & (scaled <= UNSEEN * family_mean(problem.model, problem.etas(z))).all()


def _is_bound_for(mode: Ends, state: lbfgs.State) -> Any:
    """On a quadratic, the depth below the mode is half the gradient times the distance, and L-BFGS expects no more."""
    depth = mode.value - state.value
    misfit = abs(state.gradient @ (mode.z - state.z) / 2 - depth)
    expects_no_more = state.line.slope / 2 < (1 + 2 * MERGING_MISFIT) * depth
    return (depth < MERGING_DEPTH) & (misfit < MERGING_MISFIT * depth) & expects_no_more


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
    def units(self) -> Any:
        """(size, moving)."""
        return self.baseline.units(self.problem)[:, self.moving]

    @property
    def rough_root(self) -> Any:
        """A guess (size, moving) at the square root of z's covariance."""
        problem = self.problem
        guesses = problem.xp.where(problem.is_beta, 1.0, GUESSED_ROW_SD / problem.n_obs**0.5)
        if problem.rows.groups:
            levels = min(len(grouping.levels) for grouping in problem.layout.groupings)
            first = problem.sizes.weight_coordinates + problem.sizes.scalars
            guesses[first : problem.n_bounded] = GUESSED_LEVEL_SD / np.sqrt(levels)
        return self.units * guesses[self.moving]

    @property
    def reach(self) -> np.ndarray:
        return np.where(self.problem.is_beta, np.inf, REACH)

    def ascend(
        self,
        z: Any,
        tolerance: Any,
        root: Any = None,
        rescales: Any = True,
        bandwidth: Any = SEARCH_BANDWIDTH,
        max_evaluations: Any = None,
    ) -> lbfgs.State:
        """One ascent on all the rows."""
        root = self.rough_root if root is None else root
        limit = self.controls.max_evaluations if max_evaluations is None else max_evaluations
        evaluate = self.objective.evaluator(bandwidth)
        return lbfgs.ascend(evaluate, z, root, rescales, tolerance, self.reach, lambda s: s.evaluations < limit)

    def best_of(self, ends: Ends) -> Ends:
        xp = namespace(ends.value)
        avoided = ends.vanishing & self.avoids_vanishing & (~ends.vanishing & xp.isfinite(ends.value)).any()
        return ends[xp.where(avoided, -np.inf, ends.value).argmax()]

    @np.errstate(all="ignore")
    def explore(self, plan: Plan, count: Any, capacity: int) -> Ends:
        """`count` rough ascents in turn. The other places, up to `capacity`, have a value of -∞."""
        root = self.rough_root

        def one(number: Any, ends: Ends) -> Ends:
            start, best = plan(number, ends), self.best_of(ends)

            def goes_on(state: lbfgs.State) -> Any:
                return (state.evaluations < start.max_evaluations) & ~(start.merges & _is_bound_for(best, state))

            evaluate = self.objective.evaluator(SEARCH_BANDWIDTH, exploring=True)
            found = lbfgs.ascend(evaluate, start.z, root, True, EXPLORING_TOLERANCE, self.reach, goes_on)
            own = (found.z, found.value, has_vanishing_weight(self.problem, found.z))
            end = select(start.merges & _is_bound_for(best, found), (best.z, best.value, best.vanishing), own)
            return Ends(*(put(field, number, x) for field, x in zip(ends, (*end, found.evaluations), strict=True)))

        return for_loop(count, one, self.no_ends(capacity))

    def no_ends(self, capacity: int) -> Ends:
        xp = self.problem.xp
        z = xp.zeros((capacity, self.problem.size))
        return Ends(z, xp.zeros(capacity) - np.inf, xp.zeros(capacity, bool), xp.zeros(capacity, int))

    def plan_for(self, origins: Any) -> tuple[Plan, int]:
        """Start from each origin and then, with four or more components, from splits of the best end's weights."""
        problem, count = self.problem, len(origins)
        has_splits = problem.has_free_weights and problem.sizes.weights > 3 and not problem.rows.groups

        def plan(number: Any, ends: Ends) -> Start:
            z = cond(
                number >= count if has_splits else False,
                lambda: starts.splits(problem, self.best_of(ends[:count]).z)[number - count],
                lambda: origins[number],
            )
            return Start(z, self.controls.exploring_evaluations, True)

        return plan, count + has_splits * starts.N_SPLITS

    def from_starts(self, origins: Any) -> Ends:
        plan, count = self.plan_for(origins)
        return self.explore(plan, count, count)

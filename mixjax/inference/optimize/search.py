"""The search for the highest mode of an objective, on every data set at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.objective import SEARCH_BANDWIDTH, Objective
from mixjax.inference.optimize import starts
from mixjax.inference.optimize.lbfgs import OptimizerResult, ascend
from mixjax.model.moments import family_mean
from mixjax.model.problem import Problem, times
from mixjax.numerics import linalg

# The evaluations and the tolerance for telling the modes apart.
EXPLORING_STEPS = 150
EXPLORING_TOLERANCE = 2e-2
MAX_STEPS = 1000
# No step moves a coordinate other than β's further than this, on its log or logit scale.
REACH = 2.0
# Before any curvature is known, a coordinate other than β's is taken to have this SD, over √n.
GUESSED_ROW_SD = 3.0
# The same for a group effect's SD or correlation, over √levels.
GUESSED_LEVEL_SD = 0.5
# A weight has vanished if no count reaches this share of the mean that its component would have.
UNSEEN = 0.1
# A rugged likelihood is searched from this many random starts in each round, until PATIENCE rounds gain nothing.
HOPS = 16
MAX_HOP_ROUNDS = 6
HOP_PATIENCE = 2
HOP_GAIN = 0.01
# One round is enough if it finds no other maximum between these depths below the best.
RIVAL_DEPTHS = (0.05, 3.0)
# Each start gets the first number of evaluations, and the best few then get the second.
HOP_STEPS = (6, 40)
HOPS_FOLLOWED = 4
# They lie about the best maximum so far, at these multiples of the GLM's standard errors.
HOP_DISTANCES = (0.4, 0.8, 1.2, 1.8)


def has_vanishing_weight(problem: Problem, z: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Whether a component holds a share of the mean, at a level beyond every observation and with no weight."""
    vanishing = np.zeros(len(z), bool)
    if problem.model.family.loses_mean and problem.has_free_weights:
        smallest = problem.bounded(z)[:, 0]
        for i in np.flatnonzero(smallest * problem.n_obs < 1):
            mean = family_mean(problem.model, problem.etas(z[i, None]))[0]
            vanishing[i] = (problem.y[data[i]] * problem.model.components * smallest[i] <= UNSEEN * mean).all()
    return vanishing


@dataclass(frozen=True)
class Search:
    """Ascents of one objective, which move only the coordinates that are `moving`."""

    objective: Objective
    baseline: Baseline
    moving: np.ndarray
    # As a weight vanishes the fit leaves the model: θ is no longer the mean of what can be observed. A maximum
    # without one is therefore preferred, even if it is lower. A posterior's modes must all be visited.
    avoids_vanishing: bool = True

    @property
    def problem(self) -> Problem:
        return self.objective.problem

    @cached_property
    def units(self) -> np.ndarray:
        """(data sets, size, moving)."""
        return np.ascontiguousarray(self.baseline.units(self.problem)[:, :, self.moving])

    @cached_property
    def is_beta(self) -> np.ndarray:
        mask = np.zeros(self.problem.size, bool)
        mask[self.problem.slices["beta"]] = True
        return mask

    @cached_property
    def first_root(self) -> np.ndarray:
        """A guess at the square root of z's covariance."""
        problem = self.problem
        guesses = np.where(self.is_beta, 1.0, GUESSED_ROW_SD / np.sqrt(problem.n_obs))
        if problem.rows.groups:
            levels = min(len(grouping.levels) for grouping in problem.layout.groupings)
            first = problem.sizes.weight_coordinates + problem.sizes.scalars
            guesses[first : problem.n_bounded] = GUESSED_LEVEL_SD / np.sqrt(levels)
        return self.units * guesses[self.moving]

    def ascend(
        self,
        z: np.ndarray,
        data: np.ndarray,
        tolerance: float,
        root: np.ndarray | None = None,
        bandwidth: float = SEARCH_BANDWIDTH,
        steps: int | None = None,
    ) -> OptimizerResult:
        """An ascent with a number of `steps` is only exploring, and may be given a cheaper objective."""
        return ascend(
            self.objective.evaluator(data, bandwidth, exploring=steps is not None),
            z,
            self.first_root[data] if root is None else root,
            np.where(self.is_beta, np.inf, REACH),
            steps or MAX_STEPS,
            tolerance,
        )

    def explore(self, origins: np.ndarray, data: np.ndarray, steps: int | None = None) -> OptimizerResult:
        """Rough ascents from (data sets, starts, size). The results have those two axes."""
        each = np.repeat(data, origins.shape[1])
        z = origins.reshape(len(each), -1)
        found = self.ascend(z, each, EXPLORING_TOLERANCE, steps=steps or EXPLORING_STEPS)
        return OptimizerResult(*(field.reshape(*origins.shape[:2], *field.shape[1:]) for field in found))

    def best_of(self, found: OptimizerResult, data: np.ndarray) -> OptimizerResult:
        """For each data set, the best of its ascents."""
        heights = found.value
        if self.avoids_vanishing:
            each = np.repeat(data, heights.shape[1])
            vanishing = has_vanishing_weight(self.problem, found.z.reshape(len(each), -1), each).reshape(heights.shape)
            has_other = (~vanishing & np.isfinite(heights)).any(1, keepdims=True)
            heights = np.where(vanishing & has_other, -np.inf, heights)
        return OptimizerResult(*(field[np.arange(len(data)), heights.argmax(1)] for field in found))

    def from_starts(self, origins: np.ndarray, data: np.ndarray) -> OptimizerResult:
        """Explore from these starts and then, with four or more components, from splits of the best's weights."""
        found = self.explore(origins, data)
        if self.problem.has_free_weights and self.problem.sizes.weights > 3 and not self.problem.rows.groups:
            found = _joined(found, self.explore(starts.splits(self.problem, self.best_of(found, data).z), data))
        return found

    def hop(self, best: OptimizerResult, data: np.ndarray) -> OptimizerResult:
        """Restart from random coefficients, since sharp edges give a likelihood many local maxima in β."""
        best = best.take(np.arange(len(data)))
        generator = np.random.default_rng(0)
        distances = np.resize(HOP_DISTANCES, HOPS)[:, None]
        failures = np.zeros(len(data), int)
        for _ in range(MAX_HOP_ROUNDS):
            noise = distances * generator.standard_normal((HOPS, self.first_root.shape[2]))
            active = np.flatnonzero(failures < HOP_PATIENCE)
            if not len(active):
                break
            origins = best.z[active, None] + times(noise, linalg.transposed(self.first_root[data[active], None]))
            held = OptimizerResult(*(field[active, None] for field in best))
            tried = self.explore(origins, data[active], HOP_STEPS[0])
            promising = np.argsort(-tried.value, 1)[:, :HOPS_FOLLOWED, None]
            hops = self.explore(np.take_along_axis(tried.z, promising, 1), data[active], HOP_STEPS[1])
            found = self.best_of(_joined(held, hops), data[active])
            depths = found.value[:, None] - hops.value
            has_rivals = ((depths > RIVAL_DEPTHS[0]) & (depths < RIVAL_DEPTHS[1])).any(1)
            gained = found.value > best.value[active] + HOP_GAIN
            failures[active] = np.where(gained, 0, np.where(has_rivals, failures[active] + 1, HOP_PATIENCE))
            best.put(active, found)
        return best


def _joined(first: OptimizerResult, second: OptimizerResult) -> OptimizerResult:
    return OptimizerResult(*(np.concatenate(pair, 1) for pair in zip(first, second, strict=True)))

"""The log-likelihood of independent rows, with its gradient, its curvature and each row's score."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.objective import CURVATURE_BANDWIDTH, Evaluator, defined
from mixjax.model import density
from mixjax.model.model import Etas
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem, times
from mixjax.model.transforms import with_jacobian
from mixjax.numerics import linalg

# Rows are taken this many at a time, which bounds the memory.
BLOCK_ROWS = 65_536
# The curvature comes from central differences of exact gradients. The step is this share of the distance over which
# a row's log-likelihood bends, but no more than this many of the GLM's errors for a row, which is how sharp an edge
# of the likelihood can be.
STEP = 1e-3
STEP_IN_ERRORS = 0.05
MIN_STEP = 1e-6
# Much of a kinked likelihood's curvature lies on its kinks, and only a wide step sees that part.
STEP_ACROSS_KINKS = 0.05


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    baseline: Baseline
    resolution: float = 1e-4
    tolerance: float = 1e-6

    def _blocks(self, most: int | None = None) -> Iterator[slice]:
        total = len(self.problem.rows.y) if most is None else min(most, len(self.problem.rows.y))
        return (slice(start, min(start + BLOCK_ROWS, total)) for start in range(0, total, BLOCK_ROWS))

    def _rows(
        self, etas: Etas, z: np.ndarray, data: np.ndarray, part: slice, bandwidth: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each row's value, and its derivatives in the predictors and in the shape; and the shape's Jacobian in z."""
        problem = self.problem
        bounded, jacobian = with_jacobian(problem.transform.constrain, z[:, : problem.n_bounded])
        y = problem.y[data, part]
        value, derivatives = density.scores(
            problem.model, y, problem.rows.trials[part], etas, problem.shape_from(bounded), bandwidth
        )
        return value, derivatives[: len(etas)], derivatives[len(etas) :], jacobian

    def evaluator(self, data: np.ndarray, bandwidth: float, exploring: bool = False) -> Evaluator:
        problem = self.problem

        @np.errstate(all="ignore")
        def evaluate(z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            total = problem.constants[data[active]]
            gradient = np.zeros(z.shape)
            for part in self._blocks(SEARCH_ROWS if exploring else None):
                weights = problem.rows.weights[part]
                value, by_etas, by_shape, jacobian = self._rows(problem.etas(z, part), z, data[active], part, bandwidth)
                total = total + (value * weights).sum(1)
                gradient[:, : problem.n_bounded] += (jacobian * (by_shape * weights).sum(2).T[:, None, :]).sum(2)
                for by_eta, (name, predictor) in zip(by_etas, problem.rows.predictors.items(), strict=True):
                    gradient[:, problem.slices[name]] += times(by_eta * weights, predictor.X[part])
            return defined(total, gradient)

        return evaluate

    def _local_scores(self, etas: Etas, z: np.ndarray, data: np.ndarray, part: slice, bandwidth: float) -> np.ndarray:
        """Each row's derivatives (sets, bounded + predictors, rows) in the bounded coordinates and its own etas."""
        _, by_etas, by_shape, jacobian = self._rows(etas, z, data, part, bandwidth)
        by_bounded = np.ascontiguousarray(jacobian) @ np.ascontiguousarray(by_shape.swapaxes(0, 1))
        return np.concatenate([by_bounded, by_etas.swapaxes(0, 1)], 1)

    def in_z(self, local: np.ndarray, part: slice = slice(None)) -> np.ndarray:
        """Derivatives (sets, bounded + predictors, rows) in each row's own etas, carried to z: (sets, rows, size)."""
        first = self.problem.n_bounded
        predictors = enumerate(self.problem.rows.predictors.values(), first)
        by_gamma = [local[:, i, :, None] * predictor.X[part] for i, predictor in predictors]
        return np.concatenate([local[:, :first].swapaxes(1, 2), *by_gamma], 2)

    @np.errstate(all="ignore")
    def scores(self, z: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The score (sets, rows, size) of one observation of each row, with any jumps smoothed."""
        parts = [
            self.in_z(self._local_scores(self.problem.etas(z, part), z, data, part, CURVATURE_BANDWIDTH), part)
            for part in self._blocks()
        ]
        return np.concatenate(parts, 1)

    def _steps(self, data: np.ndarray) -> np.ndarray:
        """For the bounded coordinates and each predictor: (sets, bounded + predictors)."""
        model = self.problem.model
        error = self.baseline.row_error[data]
        spread = self.baseline.row_spread[data]
        if model.kinks:
            steps = np.full((len(data), 1), STEP_ACROSS_KINKS)
        else:
            steps = np.clip(STEP_IN_ERRORS * error / spread, MIN_STEP, STEP)[:, None]
        steps = np.repeat(steps, self.problem.n_bounded + len(model.predictors), 1)
        # A rare outcome fixes its η loosely, yet its log-likelihood still bends over a distance of about 1.
        bends_within_one = model.family.outcome.discrete and model.link.name != "identity"
        steps[:, self.problem.n_bounded] *= np.minimum(spread, 1) if bends_within_one else spread
        return steps

    @np.errstate(all="ignore")
    def curvature(self, z: np.ndarray, data: np.ndarray) -> np.ndarray:
        """A row depends on γ only through its own etas, so the cost does not grow with the coefficients.

        Where the likelihood jumps, the smoothed Hessian is mostly noise from the rows next to a jump. The outer
        product of the smoothed scores estimates the same curvature, steadily.
        """
        problem = self.problem
        if problem.model.jumps:
            return linalg.gram(self.scores(z, data), problem.rows.weights[None])
        steps = self._steps(data)
        first = problem.n_bounded
        total = np.zeros((len(z), problem.size, problem.size))
        for part in self._blocks():
            etas = problem.etas(z, part)
            calls = min(steps.shape[1], -(-2 * steps.size * (part.stop - part.start) // BLOCK_ROWS))
            for indices in np.array_split(np.arange(steps.shape[1]), calls):
                for index, bends in zip(indices, self._differences(etas, z, data, part, steps, indices), strict=True):
                    bends = self.in_z(bends * problem.rows.weights[part], part)
                    if index < first:
                        total[:, index] += bends.sum(1)
                    else:
                        name = problem.model.predictors[index - first]
                        total[:, problem.slices[name]] += problem.rows.predictors[name].X[part].T @ bends
        return (total + linalg.transposed(total)) / 2

    def _differences(
        self, etas: Etas, z: np.ndarray, data: np.ndarray, part: slice, steps: np.ndarray, indices: np.ndarray
    ) -> np.ndarray:
        """Minus the derivative of `_local_scores` along each of these of its arguments, from one call of the kernel."""
        first = self.problem.n_bounded
        moves = np.eye(steps.shape[1])[indices, None, :] * steps
        moves = np.stack([-moves, moves]).reshape(-1, steps.shape[1])
        sets = np.tile(np.arange(len(z)), 2 * len(indices))
        moved = {name: eta[sets] + moves[:, i, None] for i, (name, eta) in enumerate(etas.items(), first)}
        scores = self._local_scores(moved, z[sets, :first] + moves[:, :first], data[sets], part, 0.0)
        below, above = scores.reshape(2, len(indices), len(z), *scores.shape[1:])
        # A step can take a row out of range under a link such as the identity.
        return np.nan_to_num((below - above) / (2 * steps.T[indices, :, None, None]), posinf=0, neginf=0)

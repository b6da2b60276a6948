"""The log-likelihood of independent rows as a function of z, with its gradient, its curvature and each row's score.

A row depends on γ only through its own linear predictors. Its "local" derivatives are therefore in the bounded
coordinates and those predictors, and the design carries them to z.
"""

import functools
import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.objective import CURVATURE_BANDWIDTH, Evaluation, Evaluator
from mixjax.inference.optimize import compiled
from mixjax.inference.optimize.compiled import CompiledAscent
from mixjax.model import density, steering
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import cond, for_loop, put
from mixjax.numerics.derivatives import with_jacobian

# NumPy takes the rows this many at a time, which bounds the memory.
BLOCK_ROWS = 65_536
# The curvature comes from central differences of exact gradients. The step is STEP times the distance over which a
# row's log-likelihood bends. With large counts a mixture's likelihood has edges as sharp as the GLM's standard error
# for one row, so the step is also at most STEP_IN_ERRORS of those.
STEP = 1e-3
STEP_IN_ERRORS = 0.05
MIN_STEP = 1e-6
# Much of a kinked likelihood's curvature lies on its kinks. Only a wide step sees that part, and the Hessian does not.
STEP_ACROSS_KINKS = 0.05
# With more rows than ONE_SIDED_ROWS, a smooth mixture takes one-sided differences, which cost half, over this share
# of the step.
ONE_SIDED_ROWS = 50_000
ONE_SIDED_SHARE = 0.02
STEERING_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Likelihood:
    problem: Problem
    baseline: Baseline
    resolution: float = 1e-4
    tolerance: float = 1e-6
    is_tabulated: bool = False

    @functools.cached_property
    def steering(self) -> "Likelihood | None":
        y = self.problem.rows.y
        serves = not self.is_tabulated and steering.serves(self.problem.model, y, len(y))
        return replace(self, is_tabulated=True, tolerance=max(self.tolerance, STEERING_TOLERANCE)) if serves else None

    @functools.cached_property
    def compiled_ascent(self) -> CompiledAscent | None:
        serves = compiled.has_program(self.problem) and compiled.is_small(self.problem) and not self.is_tabulated
        return CompiledAscent(self.problem, self.baseline.log_constant) if serves else None

    def _blocks(self, exploring: bool = False) -> list[Rows]:
        rows = self.problem.rows
        count = min(len(rows.y), SEARCH_ROWS) if exploring else len(rows.y)
        size = min(count, BLOCK_ROWS) if self.problem.xp is np else count
        return [rows] if size == len(rows.y) else [rows.take(slice(i, i + size)) for i in range(0, count, size)]

    def _local(self, rows: Rows, z: Any, bandwidth: Any, shift: Any = None) -> density.Scores:
        """Each row's value and local derivatives (bounded + predictors, rows). `shift` moves those same arguments."""
        problem = self.problem
        coordinates, etas = z[: problem.n_bounded], problem.etas(z, rows)
        if shift is not None:
            coordinates = coordinates + shift[: problem.n_bounded]
            etas = {name: eta + shift[i] for i, (name, eta) in enumerate(etas.items(), problem.n_bounded)}
        bounded, jacobian = with_jacobian(problem.transform.constrain, coordinates)
        shape = problem.model.shape_from(bounded)
        value, derivatives = (steering if self.is_tabulated else density).scores(
            problem.model, rows.y, rows.trials, etas, shape, bandwidth, rows.response.censoring
        )
        d_etas, d_shape = derivatives[: len(etas)], derivatives[len(etas) :]
        return density.Scores(value, problem.xp.concatenate([jacobian @ d_shape, d_etas]))

    def in_z(self, rows: Rows, local: Any) -> Any:
        """Each row's derivatives (rows, size) in z, from its local ones."""
        first = self.problem.n_bounded
        d_gamma = [local[i, :, None] * predictor.X for i, predictor in enumerate(rows.predictors.values(), first)]
        return self.problem.xp.concatenate([local[:first].T, *d_gamma], 1)

    def evaluator(self, bandwidth: Any, exploring: bool = False) -> Evaluator:
        problem, xp = self.problem, self.problem.xp
        blocks = self._blocks(exploring)
        # The information only scales the first steps, so the rows that are explored stand for the rest.
        share = sum(rows.weights.sum() for rows in blocks) / problem.n_obs

        def of_block(rows: Rows, z: Any, wants_information: Any) -> tuple[Any, ...]:
            value, local = self._local(rows, z, bandwidth)
            weighted = local * rows.weights
            d_gamma = [weighted[i] @ each.X for i, each in enumerate(rows.predictors.values(), problem.n_bounded)]
            information = cond(
                wants_information,
                lambda: linalg.gram(self.in_z(rows, local), rows.weights / share),
                lambda: xp.zeros((problem.size, problem.size)),
            )
            return value @ rows.weights, xp.concatenate([weighted[: problem.n_bounded].sum(1), *d_gamma]), information

        def evaluate(z: Any, wants_information: Any) -> Evaluation:
            with np.errstate(all="ignore"):
                parts = zip(*(of_block(rows, z, wants_information) for rows in blocks), strict=True)
                value, gradient, information = (functools.reduce(operator.add, part) for part in parts)
                return Evaluation(value + self.baseline.log_constant, gradient, information).defined()

        return evaluate

    @np.errstate(all="ignore")
    def scores(self, z: Any) -> Any:
        """The score (rows, size) of one observation of each row, with any jumps smoothed. It is 0 where undefined."""
        parts = [self.in_z(rows, self._local(rows, z, CURVATURE_BANDWIDTH).derivatives) for rows in self._blocks()]
        return self.problem.xp.nan_to_num(self.problem.xp.concatenate(parts))

    def _steps(self, z: Any) -> Any:
        """The step of the differences in each local argument."""
        model, xp = self.problem.model, self.problem.xp
        error, spread = self.baseline.row_error, self.baseline.row_spread
        step = STEP_ACROSS_KINKS if model.kinks else xp.clip(STEP_IN_ERRORS * error / spread, MIN_STEP, STEP)
        # A rare outcome fixes its η loosely, yet its log-likelihood still bends over a distance of about 1.
        bends_within_one = model.family.outcome.discrete and model.link.name != "identity"
        is_mean = np.arange(self.problem.n_bounded + len(model.eta_names)) == self.problem.n_bounded
        steps = step * xp.where(is_mean, xp.minimum(spread, 1) if bends_within_one else spread, 1.0)
        # The last argument then multiplies η.
        return put(steps, -1, step / abs(self.problem.etas(z)["beta"]).max()) if model.dispersion_slope else steps

    @np.errstate(all="ignore")
    def curvature(self, z: Any) -> Any:
        """The observed information. Its number of evaluations does not grow with the coefficients.

        Where the likelihood jumps, the smoothed Hessian is mostly noise from the rows next to a jump. The outer
        product of the smoothed scores estimates the same curvature, steadily.
        """
        if self.problem.model.jumps:
            return self.evaluator(CURVATURE_BANDWIDTH)(z, True).information
        total: Any = sum(self._block_curvature(rows, z) for rows in self._blocks())
        return (total + total.T) / 2

    def _block_curvature(self, rows: Rows, z: Any) -> Any:
        xp, first = self.problem.xp, self.problem.n_bounded
        steps = self._steps(z)
        model = self.problem.model
        if is_one_sided := len(self.problem.rows.y) > ONE_SIDED_ROWS and model.n_weights and not model.kinks:
            steps = ONE_SIDED_SHARE * steps
        shifts = xp.concatenate([0 * steps[None] if is_one_sided else -xp.diag(steps), xp.diag(steps)])
        found = for_loop(
            len(shifts),
            lambda i, found: put(found, i, self._local(rows, z, 0.0, shifts[i]).derivatives),
            xp.zeros((len(shifts), len(steps), len(rows.y))),
        )
        slopes = (found[: -len(steps)] - found[-len(steps) :]) / ((1 if is_one_sided else 2) * steps[:, None, None])
        # A step can take a row out of range under a link such as the identity.
        local = xp.nan_to_num(slopes, posinf=0, neginf=0) * rows.weights
        predictors = list(enumerate(rows.predictors.values(), first))
        bounded = xp.concatenate([local[:first, :first].sum(2), *(local[:first, i] @ p.X for i, p in predictors)], 1)
        return xp.concatenate([bounded, *(p.X.T @ self.in_z(rows, local[i]) for i, p in predictors)])

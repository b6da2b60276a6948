"""The likelihood with group effects integrated out, and a check on that integral."""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.controls import Controls
from mixjax.inference.integrate import quadrature
from mixjax.inference.integrate.integral import Effects, Inputs, Integral
from mixjax.inference.integrate.propagation import ROUGH_TOLERANCE, TOLERANCE, Propagation
from mixjax.inference.integrate.quadrature import Quadrature
from mixjax.inference.objective import CURVATURE_BANDWIDTH, Evaluation, Evaluator
from mixjax.model.layout import Layout, Values
from mixjax.model.model import Model
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.transforms import with_jacobian
from mixjax.numerics import linalg

# The Hessian comes from central differences of the gradient, with a step of this fraction of a rough standard error.
STEP = 0.02
STEP_ACROSS_KINKS = 0.5
# Except for β, that rough error is 1/√(levels + EXTRA_LEVELS), which keeps the steps short when levels are few.
EXTRA_LEVELS = 25
# Quadrature is refined until the log-likelihood changes by less than ACCURACY, or rows × nodes would pass the limit.
ACCURACY = 2e-3
MAX_EVALUATIONS = 2**24
MAX_HALVINGS = 8
IMPORTANCE_DRAWS = (200, 4000)


class Checked(NamedTuple):
    """The most accurate value of a marginal log-likelihood, with an estimate of its error."""

    value: float
    error: float
    method: str
    converged: bool


@dataclass(frozen=True)
class MarginalLikelihood:
    problem: Problem
    baseline: Baseline
    controls: Controls
    resolution: float = 2e-3
    tolerance: float = 2e-4
    # The most recent integrator, if there is one. The next starts from its nodes or sites.
    _latest: list[Quadrature | Propagation] = field(default_factory=list)

    def _integrator(self, exploring: bool = False) -> Quadrature | Propagation:
        model, rows = self.problem.model, self.problem.rows
        if not self._latest:
            if len(rows.groups) == 1 and rows.groups[0].Z.shape[1] <= quadrature.MAX_COLUMNS:
                self._latest.append(Quadrature(model, rows))
            else:
                self._latest.append(Propagation(model, rows, self.controls.max_sweeps))
        integrator = self._latest[0] = copy.copy(self._latest[0])
        if isinstance(integrator, Quadrature):
            integrator.restart(halvings=0)
        else:
            integrator.tolerance = ROUGH_TOLERANCE if exploring else TOLERANCE
        return integrator

    def _shape_and_factors(self, z: np.ndarray) -> np.ndarray:
        """The shape parameters followed by the entries of each Cholesky factor L, from the bounded coordinates of z."""
        bounded = self.problem.transform.constrain(z)
        factors = [factor.reshape(*z.shape[:-1], -1) for factor in self.problem.sizes.group_factors(bounded)]
        return np.concatenate([bounded[..., : self.problem.sizes.shape], *factors], -1)

    def inputs(self, z: np.ndarray, bandwidth: float = 0.0) -> Inputs:
        problem = self.problem
        return Inputs(problem.etas(z), problem.shape(z), problem.sizes.group_factors(problem.bounded(z)), bandwidth)

    def _gradient(self, z: np.ndarray, integral: Integral) -> np.ndarray:
        jacobian = with_jacobian(self._shape_and_factors, z[: self.problem.n_bounded])[1]
        d_parts = np.concatenate([integral.d_shape, *(d_factor.ravel() for d_factor in integral.d_factors)])
        predictors = zip(integral.d_etas, self.problem.rows.predictors.values(), strict=True)
        return np.concatenate([jacobian @ d_parts, *(d_eta @ predictor.X for d_eta, predictor in predictors)])

    def evaluator(self, bandwidth: float, exploring: bool = False) -> Evaluator:
        integrator = self._integrator(exploring)

        @np.errstate(all="ignore")
        def evaluate(z: np.ndarray, _: bool) -> Evaluation:
            inputs = self.inputs(z, bandwidth)
            if not all(np.isfinite(factor).all() for factor in inputs.factors):
                return Evaluation(np.float64(-np.inf), np.zeros(len(z)))
            integral = integrator(inputs)
            return Evaluation(integral.value + self.baseline.log_constant, self._gradient(z, integral)).defined()

        return evaluate

    @np.errstate(all="ignore")
    def curvature(self, z: np.ndarray) -> np.ndarray:
        problem = self.problem
        levels = min(len(grouping.levels) for grouping in problem.layout.groupings)
        rough_errors = self.baseline.units(problem) / np.where(problem.is_beta, 1, np.sqrt(levels + EXTRA_LEVELS))
        steps = (STEP_ACROSS_KINKS if problem.model.kinks else STEP) * rough_errors[:, problem.free]
        evaluate = self.evaluator(CURVATURE_BANDWIDTH)
        below, above = (np.array([evaluate(z + sign * step, False).gradient for step in steps.T]) for sign in (-1, 1))
        curvature = np.linalg.pinv(steps).T @ (below - above) / 2 * problem.free
        return (curvature + curvature.T) / 2

    @np.errstate(all="ignore")
    def effects(self, z: np.ndarray) -> list[Effects]:
        """The moments of each grouping's effects b = L·u, given the data and z."""
        inputs = self.inputs(z)
        return [
            Effects(u.mean @ factor.T, factor @ u.covariance @ factor.T, factor @ u.conditional @ factor.T)
            for u, factor in zip(self._integrator()(inputs).effects, inputs.factors, strict=True)
        ]

    @np.errstate(all="ignore")
    def checked(self, z: np.ndarray) -> Checked:
        """The value and its error, from finer quadrature or, for expectation propagation, from importance sampling."""
        inputs = self.inputs(z)
        integrator = self._integrator()
        integral = integrator(inputs)
        constant = self.baseline.log_constant
        if isinstance(integrator, Quadrature):
            value, error = _refined(integrator, inputs, integral.value)
            nodes = quadrature.count_nodes(integrator.centres.shape[1], integrator.halvings)
            return Checked(value + constant, error, f"adaptive quadrature with {nodes:,} nodes", integral.converged)
        draws = int(np.clip(MAX_EVALUATIONS // 16 // len(self.problem.rows.y), *IMPORTANCE_DRAWS))
        error = abs(integrator.correction(inputs, draws))
        return Checked(integral.value + constant, error, "expectation propagation", integral.converged)


def _refined(integrator: Quadrature, inputs: Inputs, value: float) -> tuple[float, float]:
    """Halve the spacing until the value converges, twice running if there are jumps. Also returns the last change."""
    changes = [np.inf] if integrator.model.jumps else []
    for halvings in range(integrator.halvings + 1, MAX_HALVINGS + 1):
        integrator.restart(halvings)
        finer = integrator(inputs).value
        changes.append(abs(finer - value))
        value = finer
        error = max(changes[-2:]) if integrator.model.jumps else changes[-1]
        next_cost = len(integrator.rows.y) * quadrature.count_nodes(integrator.centres.shape[1], halvings + 1)
        if error < ACCURACY or next_cost > MAX_EVALUATIONS:
            break
    return value, changes[-1]


@np.errstate(all="ignore")
def group_log_likelihoods(model: Model, layout: Layout, rows: Rows, values: Values) -> np.ndarray:
    """Each level's log-likelihood (sets, levels) with its effects integrated out, for one grouping of a few columns."""
    rows = rows.take(rows.informative)
    integrator = Quadrature(model, rows, halvings=int(model.kinks))
    factors = linalg.root(layout.group_covariances(values)[0])
    constants = np.bincount(rows.groups[0].codes, rows.weights * model.family.outcome.log_constant(rows.y, rows.trials))
    found = []
    for i, factor in enumerate(factors):
        one = {name: x[i] for name, x in values.items()}
        # A triangular factor changes little from one draw to the next, so the nodes need not move far.
        integrator(Inputs(rows.etas(one), one, [linalg.triangular(factor)], 0.0))
        found.append(integrator.log_integrals + constants)
    return np.array(found)

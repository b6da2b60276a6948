"""The likelihood with group effects integrated out, and a check on that integral."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mixjax.errors import InputError
from mixjax.inference.baseline import Baseline
from mixjax.inference.integrate import quadrature
from mixjax.inference.integrate.integral import Effects, Inputs, Integral
from mixjax.inference.integrate.propagation import ROUGH_TOLERANCE, TOLERANCE, Propagation, is_exact
from mixjax.inference.integrate.quadrature import Quadrature
from mixjax.inference.objective import CURVATURE_BANDWIDTH, Evaluation, Evaluator
from mixjax.model import steering
from mixjax.model.layout import Layout, Values
from mixjax.model.model import Model
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.numerics import linalg
from mixjax.numerics.derivatives import with_jacobian
from mixjax.runtime.controls import Controls, current

# The Hessian comes from central differences of the gradient, with a step of this fraction of a rough standard error.
STEP = 0.02
STEP_ACROSS_KINKS = 0.5
# Except for β, that rough error is 1/√(effects + EXTRA_EFFECTS), which keeps the steps short when they are few.
EXTRA_EFFECTS = 25
# With this many effects the likelihood is so near a quadratic over a step that one-sided differences are as good.
ONE_SIDED_EFFECTS = 500
# Quadrature is refined until the log-likelihood changes by less than ACCURACY, or rows × nodes would pass the limit.
ACCURACY = 2e-3
MAX_EVALUATIONS = 2**24
# The search takes a finer rule if that would move the maximum by more than this many standard errors, or change the
# log-likelihood by more than MAX_GAP a level. On kinks, any change of rule moves the maximum a little.
MAX_SHIFT = 0.02
MAX_SHIFT_ON_KINKS = 0.1
MAX_GAP = 0.01
# While an ascent's steps are long, the sites need converge only to this share of the last step, in standard errors.
STEP_TOLERANCE = 1e-3
# Importance sampling takes the first number of draws. If its correction passes CLEAR_ERROR, it takes up to the second.
IMPORTANCE_DRAWS = (200, 4000)
CLEAR_ERROR = 0.5
# Above this many effects, an error that matters grows as the root of their number, as the log-likelihood's noise does.
MANY_EFFECTS = 25
USUAL_NODES = 15
TABLE_SHARE = 0.25
# A quick fit is stopped if, after so many passes, its log-likelihood is this far short of its goal.
PASSES_TO_CATCH_UP = 50
FAR_SHORT = 20.0
PASSES_PER_PARAMETER = 20
# One component's passes are quicker, so it has this many times the budget.
SINGLE_BUDGET = 3


class StoppedError(InputError):
    """A quick fit was given up, to save time."""


class Checked(NamedTuple):
    """The most accurate value of a marginal log-likelihood, with an estimate of its error and how that was made."""

    value: float
    error: float
    method: str
    check: str
    converged: bool
    shift: float  # as in `History`
    effects: list[Effects]


@dataclass
class History:
    """What the integrals so far leave for the next."""

    latest: Quadrature | Propagation | None = None  # the next starts from its nodes or sites
    halvings: int = 0
    passes: float = 0
    has_finished: bool = False  # the search has, so what remains is not to be stopped
    best: float = -np.inf  # the highest value so far
    # How far a finer rule, which would cost too much, would still move the maximum, in standard errors.
    shift: float = 0.0
    # The β at which the curvature was last taken, and there the derivatives (levels, q, size) of each grouping's means.
    slopes: tuple[bytes, list[np.ndarray]] = (b"", [])


@dataclass(frozen=True)
class MarginalLikelihood:
    problem: Problem
    baseline: Baseline
    controls: Controls
    resolution: float = 2e-3
    tolerance: float = 2e-4
    history: History = field(default_factory=History)
    is_tabulated: bool = False

    @cached_property
    def steering(self) -> "MarginalLikelihood | None":
        y = self.problem.rows.y
        serves = not self.is_tabulated and steering.serves(self.problem.model, y, USUAL_NODES * len(y))
        return replace(self, is_tabulated=True) if serves else None

    def _check_worth(self, value: float) -> None:
        """Stop a quick fit that has spent its budget, or that is still far short of its goal."""
        history, controls = self.history, self.controls
        history.best = max(history.best, value)
        if history.passes > PASSES_TO_CATCH_UP and history.best < controls.goal - FAR_SHORT:
            raise StoppedError("After a first search it was too far behind the best candidate to earn any weight.")
        budget = controls.quick_passes + PASSES_PER_PARAMETER * self.problem.size
        if history.passes > budget * (1 if self.problem.model.n_weights else SINGLE_BUDGET):
            raise StoppedError(f"It spent its budget of {history.passes:,.0f} passes over the rows.")

    @property
    def is_over_budget(self) -> bool:
        return self.history.passes > self.controls.max_passes

    def _integrator(self, exploring: bool = False) -> Quadrature | Propagation:
        model, rows, history = self.problem.model, self.problem.rows, self.history
        if history.latest is None:
            if quadrature.serves(rows) and not is_exact(model, rows):
                history.latest = Quadrature(model, rows)
            else:
                eta_unit = 1.0 if model.has_scale_free_eta else float(self.baseline.row_spread)
                history.latest = Propagation(model, rows, eta_unit, self.controls.max_sweeps)
        integrator = history.latest = copy.copy(history.latest)
        integrator.restart(history.halvings)
        if isinstance(integrator, Propagation):
            integrator.tolerance = ROUGH_TOLERANCE if exploring else TOLERANCE
        return integrator

    def _shape_and_factors(self, z: np.ndarray) -> np.ndarray:
        """The shape parameters followed by the entries of each factor L, from the bounded coordinates of z."""
        bounded = self.problem.transform.constrain(z)
        factors = [factor.reshape(*z.shape[:-1], -1) for factor in self.problem.sizes.group_factors(bounded)]
        return np.concatenate([bounded[..., : self.problem.sizes.shape], *factors], -1)

    def inputs(self, z: np.ndarray, bandwidth: float = 0.0) -> Inputs:
        problem = self.problem
        factors = problem.sizes.group_factors(problem.bounded(z))
        return Inputs(problem.etas(z), problem.shape(z), factors, bandwidth, self.is_tabulated)

    def _gradient(self, z: np.ndarray, integral: Integral) -> np.ndarray:
        jacobian = with_jacobian(self._shape_and_factors, z[: self.problem.n_bounded])[1]
        d_parts = np.concatenate([integral.d_shape, *(d_factor.ravel() for d_factor in integral.d_factors)])
        predictors = zip(integral.d_etas, self.problem.rows.predictors.values(), strict=True)
        return np.concatenate([jacobian @ d_parts, *(d_eta @ predictor.X for d_eta, predictor in predictors)])

    @np.errstate(all="ignore")
    def _integrate(
        self, integrator: Quadrature | Propagation, z: np.ndarray, bandwidth: float
    ) -> tuple[Evaluation, Integral | None]:
        inputs = self.inputs(z, bandwidth)
        if not all(np.isfinite(factor).all() for factor in inputs.factors):
            return Evaluation(np.float64(-np.inf), np.zeros(len(z))), None
        integral = integrator(inputs)
        # A pass over a table costs far less.
        self.history.passes += integral.passes * (TABLE_SHARE if self.is_tabulated else 1)
        if self.controls.quick and not self.history.has_finished:
            self._check_worth(np.nan_to_num(integral.value, nan=-np.inf) + self.baseline.log_constant)
        return Evaluation(integral.value + self.baseline.log_constant, self._gradient(z, integral)).defined(), integral

    def _evaluate(self, integrator: Quadrature | Propagation, z: np.ndarray, bandwidth: float) -> Evaluation:
        return self._integrate(integrator, z, bandwidth)[0]

    def evaluator(self, bandwidth: float, exploring: bool = False) -> Evaluator:
        """Once the budget is spent, only an ascent's start has a value, so it goes nowhere."""
        integrator, values = self._integrator(exploring), list[float]()

        def evaluate(z: np.ndarray, _: bool) -> Evaluation:
            if values and self.is_over_budget:
                return Evaluation(np.float64(-np.inf), np.zeros(len(z)))
            if isinstance(integrator, Propagation) and values and not exploring:
                step = abs(values[-1] - max(values[:-1], default=-np.inf)) ** 0.5
                integrator.tolerance = np.fmin(max(STEP_TOLERANCE * step, TOLERANCE), ROUGH_TOLERANCE)
            evaluation = self._evaluate(integrator, z, bandwidth)
            values.append(evaluation.value)
            return evaluation

        return evaluate

    def sharpen(self, z: np.ndarray, root: np.ndarray, bandwidth: float) -> bool:
        """Whether a finer rule would move the maximum z, whose covariance is root·rootᵀ. If so, it is used from now on.

        A coarse rule is enough to steer most searches. It fails where effects are so large that a level's
        likelihood is a step, as when all its outcomes are 0.
        """
        history, integrator = self.history, self._integrator()
        coarse = self._evaluate(integrator, z, bandwidth)
        integrator = copy.copy(integrator)
        integrator.restart(history.halvings + 1)
        fine = self._evaluate(integrator, z, bandwidth)
        # A rule that is far too coarse can give no curvature to measure the move by.
        with np.errstate(invalid="ignore"):
            gap = np.nan_to_num(abs(fine.value - coarse.value), posinf=0) / self.problem.group_sizes.max()
        history.shift = float(np.linalg.norm((fine.gradient - coarse.gradient) @ root))
        moves = history.shift > (MAX_SHIFT_ON_KINKS if self.problem.model.kinks else MAX_SHIFT) or gap > MAX_GAP
        sharpens = moves and _is_affordable(integrator, history.halvings + 1)
        history.halvings += sharpens
        return sharpens

    @np.errstate(all="ignore")
    def curvature(self, z: np.ndarray) -> np.ndarray:
        problem = self.problem
        steps = curvature_steps(problem, self.baseline)
        integrator = self._integrator()
        counts = [len(grouping.levels) * len(grouping.columns) for grouping in problem.layout.groupings]

        def gradient_and_means(z: np.ndarray) -> np.ndarray:
            evaluation, integral = self._integrate(integrator, z, CURVATURE_BANDWIDTH)
            means = [np.full(sum(counts), np.nan)] if integral is None else [own.mean for own in integral.effects()]
            return np.concatenate([evaluation.gradient, *(mean.ravel() for mean in means)])

        is_quadratic = problem.group_sizes[problem.group_sizes > 0].min() >= ONE_SIDED_EFFECTS
        if (is_quadratic or self.controls.quick) and not problem.model.kinks:
            below = gradient_and_means(z)
            changes = np.array([gradient_and_means(z + step) for step in steps.T]) - below
        else:
            below, above = (np.array([gradient_and_means(z + sign * step) for step in steps.T]) for sign in (-1, 1))
            changes = (above - below) / 2
        slopes, *of_means = np.split(np.linalg.pinv(steps).T @ changes, len(z) + np.cumsum([0, *counts[:-1]]), 1)
        pairs = zip(of_means, problem.layout.groupings, strict=True)
        self.history.slopes = z[problem.is_beta].tobytes(), [x.T.reshape(len(g.levels), -1, len(z)) for x, g in pairs]
        curvature = -slopes * problem.free
        return (curvature + curvature.T) / 2

    def effect_slopes(self, z: np.ndarray) -> list[np.ndarray]:
        """The derivatives (levels, q, size) in z of each grouping's means. The curvature's differences give them."""
        if self.history.slopes[0] != z[self.problem.is_beta].tobytes() or not self.problem.is_beta.any():
            self.curvature(z)
        return self.history.slopes[1]

    @np.errstate(all="ignore")
    def effects(self, z: np.ndarray) -> list[Effects]:
        """The moments of each grouping's effects, given the data and z."""
        return self._integrator()(self.inputs(z)).effects()

    @np.errstate(all="ignore")
    def sites(self, z: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each level of `codes`, the precision and the slope that its rows give the mean's η at their effects."""
        integrator, inputs = self._integrator(), self.inputs(z)
        assert isinstance(integrator, Propagation)
        slopes = integrator(inputs).d_etas[0]
        return np.maximum(np.bincount(codes, integrator.sites[:, 0, 0]), 0), np.bincount(codes, slopes)

    @np.errstate(all="ignore")
    def checked(self, z: np.ndarray) -> Checked:
        """The value and its error, from finer quadrature or, for expectation propagation, from importance sampling."""
        inputs = self.inputs(z)
        integrator = self._integrator()
        integral = integrator(inputs)
        constant, verdicts = self.baseline.log_constant, (integral.converged, self.history.shift, integral.effects())
        if isinstance(integrator, Quadrature):
            value, error = _refined(integrator, inputs, integral.value)
            method = f"adaptive quadrature with {integrator.count_nodes(integrator.halvings):,} nodes"
            return Checked(value + constant, error, method, "a rule half as fine", *verdicts)
        if integrator.is_exact:
            return Checked(integral.value + constant, 0.0, "a closed form", "", *verdicts)
        draws = int(np.clip(MAX_EVALUATIONS // 16 // len(self.problem.rows.y), *IMPORTANCE_DRAWS))
        correction, at_once = integrator.correction(inputs, IMPORTANCE_DRAWS[0])
        if not abs(correction) < CLEAR_ERROR * max(self.problem.group_sizes.max() / MANY_EFFECTS, 1) ** 0.5:
            correction, at_once = integrator.correction(inputs, draws)
        check = "importance sampling" + ("" if at_once else " of each level by itself")
        return Checked(integral.value + constant, abs(correction), "expectation propagation", check, *verdicts)


def curvature_steps(problem: Problem, baseline: Baseline) -> Any:
    """The steps (size, free) of the differences that give the curvature."""
    sizes = np.where(problem.group_sizes > 0, problem.group_sizes, problem.group_sizes[problem.n_bounded - 1])
    rough_errors = baseline.units(problem) / np.where(problem.is_beta, 1, np.sqrt(sizes + EXTRA_EFFECTS))
    return (STEP_ACROSS_KINKS if problem.model.kinks else STEP) * rough_errors[:, problem.free]


def _is_affordable(integrator: Quadrature | Propagation, halvings: int) -> bool:
    return (
        halvings <= current().max_halvings
        and len(integrator.rows.y) * integrator.count_nodes(halvings) <= MAX_EVALUATIONS
    )


def _refined(integrator: Quadrature, inputs: Inputs, value: float, accuracy: float = ACCURACY) -> tuple[float, float]:
    """Halve the spacing until the value converges, twice running if there are jumps. Returns it, and its error."""
    changes = [np.inf]
    while True:
        integrator.restart(integrator.halvings + 1)
        finer = integrator(inputs).value
        changes.append(abs(finer - value))
        value = finer
        recent = changes[-2:] if integrator.model.jumps else changes[-1:]
        if not max(recent) >= accuracy or not _is_affordable(integrator, integrator.halvings + 1):
            return value, max((change for change in recent if change < np.inf), default=np.nan)


@np.errstate(all="ignore")
def group_log_likelihoods(model: Model, layout: Layout, rows: Rows, values: Values) -> np.ndarray:
    """Each level's log-likelihood (sets, levels) with its effects integrated out, for one factor of a few columns."""
    rows = rows.take(rows.informative)
    integrator = Quadrature(model, rows, halvings=int(model.kinks))
    roots = [linalg.root(covariance) for covariance in layout.group_covariances(values)]
    constants = np.bincount(rows.groups[0].codes, rows.weights * model.family.outcome.log_constant(rows.y, rows.trials))
    found: list[np.ndarray] = []
    for i, factors in enumerate(zip(*roots, strict=True)):
        one = {name: x[i] for name, x in values.items()}
        # A triangular factor changes little from one draw to the next, so the nodes need not move far.
        inputs = Inputs(rows.etas(one), one, list(map(linalg.triangular, factors)), 0.0)
        value = integrator(inputs).value
        if not found and not model.kinks:
            # The first set shows how fine a rule these effects need.
            _refined(integrator, inputs, value, ACCURACY * len(constants) ** 0.5)
            integrator.restart(integrator.halvings - 1)
        found.append(integrator.log_integrals + constants)
    return np.array(found)

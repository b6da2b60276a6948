"""What ordinary GLMs say about a problem: where to start, the scale of each coordinate, and any separation."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixjax.families.links import LINKS
from mixjax.families.outcomes import SUCCESSES
from mixjax.inference.glm import Glm, Penalty, Regression
from mixjax.model.model import Model
from mixjax.model.packing import search_transform
from mixjax.model.problem import Problem
from mixjax.numerics import linalg

# Under these links a change of 1 in η is large, whatever the data.
SCALE_FREE_LINKS = ("logit", "probit", "cloglog", "log")
# The share of the variance that a grouping is guessed to hold, relative to the rows' own, before it is fitted.
GUESSED_VARIANCE_RATIO = 0.5
# Keeps the start of the zero part finite under separation: a prior SD of 10 on each orthonormal coefficient.
ZERO_START_PRECISION = 0.01


@dataclass(frozen=True)
class Baseline:
    """Every array has the data sets as its first axis."""

    glm: Glm
    log_likelihood: np.ndarray  # the GLM's
    scale: np.ndarray  # the GLM's residual SD where the outcome has units, and otherwise 1
    start: np.ndarray  # z, with 0 for the bounded parameters
    beta_root: np.ndarray  # a guess at the square root of the covariance of the mean's γ
    row_error: np.ndarray  # the SD with which the GLM's variance lets one typical observation fix its η
    separated: np.ndarray  # for each coefficient, whether its estimate is infinite

    @property
    def inflation(self) -> np.ndarray:
        """What the GLM's errors at a scale of 1 are multiplied by: its scale, or the root of any overdispersion."""
        return np.fmax(self.scale, np.sqrt(self.glm.dispersion))

    @property
    def row_spread(self) -> np.ndarray:
        """`row_error`, with any overdispersion."""
        return self.row_error * self.inflation / self.scale

    def subset(self, data: np.ndarray) -> "Baseline":
        arrays = {name: x[data] for name, x in vars(self).items() if name != "glm"}
        return Baseline(Glm(*(x[data] for x in self.glm)), **arrays)

    def units(self, problem: Problem) -> np.ndarray:
        """Columns (data sets, size, size) that each move z by a natural amount: a standard error for β, else 1."""
        units = np.tile(np.diag(problem.free * 1.0), (len(self.start), 1, 1))
        units[:, problem.slices["beta"], problem.slices["beta"]] = self.beta_root
        return units


def mean_regression(problem: Problem, weights: np.ndarray | None = None, data: Any = slice(None)) -> Regression:
    """The GLM of these data sets, with these weights in place of the rows' own."""
    model = problem.model
    rows = problem.rows
    weights = rows.weights if weights is None else weights
    return Regression(model.family.outcome, model.link, rows.X, rows.offset, problem.y[data], rows.trials, weights)


def _count_regression(problem: Problem) -> Regression:
    """The GLM whose coefficients are nearest the model's. Without zeros, the least outcome is 1."""
    regression = mean_regression(problem)
    modifier = problem.model.zeros
    if modifier is None or modifier.marginal:
        return regression
    return replace(regression, weights=regression.weights * (problem.y > 0))


def _beta_separated(problem: Problem, regression: Regression, glm: Glm) -> np.ndarray:
    basis = problem.basis[problem.layout.slices["beta"], : problem.rows.X.shape[1]]
    modifier = problem.model.zeros
    if modifier and modifier.truncates:
        trials = regression.trials - (regression.outcome.kind == "successes")
        regression = replace(regression, y=np.maximum(regression.y - 1, 0), trials=trials)
        glm = regression.fit()
    elif modifier and not modifier.marginal:
        regression = mean_regression(problem)
        glm = regression.fit()
    return regression.separated(glm, basis)


def _zero_part(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The logistic regression of being 0: its γ, and which of its coefficients are separated."""
    predictor = problem.rows.predictors["zero"]
    size = predictor.X.shape[1]
    is_zero = 1.0 * (problem.y == 0)
    ones = np.ones(len(predictor.X))
    regression = Regression(
        SUCCESSES, LINKS["logit"], predictor.X, predictor.offset, is_zero, ones, problem.rows.weights
    )
    start = regression.fit(np.zeros((len(is_zero), size)), Penalty(ZERO_START_PRECISION * np.eye(size), np.zeros(size)))
    columns = slice(problem.slices["zero"].start - problem.n_bounded, problem.slices["zero"].stop - problem.n_bounded)
    basis = problem.basis[problem.layout.slices["zero"], columns]
    return start.gamma, regression.separated(regression.fit(start.gamma), basis)


def _between_groups(problem: Problem) -> np.ndarray:
    """The mean's design, less the part of each group's average that a group effect would absorb."""
    X = problem.rows.X
    weights = problem.rows.weights
    for group in problem.rows.groups:
        counts = np.bincount(group.codes, weights)
        totals = np.zeros((len(counts), X.shape[1]))
        np.add.at(totals, group.codes, weights[:, None] * X)
        absorbed = 1 - (1 + GUESSED_VARIANCE_RATIO * counts) ** -0.5
        X = X - (totals * (absorbed / np.maximum(counts, 1))[:, None])[group.codes]
    return X


def fit_baseline(problem: Problem, penalty: Penalty | None = None) -> Baseline:
    """A `penalty` on the mean's γ stands for its prior."""
    regression = _count_regression(problem)
    glm = regression.fit(penalty=penalty)
    has_units = regression.outcome.has_units
    scale = np.sqrt(glm.dispersion) if has_units else np.ones(len(problem.y))
    information = regression.counted * glm.information
    root = glm.root
    if problem.rows.groups:
        precision = 0.0 if penalty is None else penalty.precision
        root = linalg.inverse_root(linalg.gram(_between_groups(problem), information) + precision)

    start = np.zeros((len(problem.y), problem.size))
    start[:, problem.slices["beta"]] = glm.gamma
    separated = np.zeros((len(problem.y), problem.layout.n_coefficients), bool)
    separated[:, problem.layout.slices["beta"]] = _beta_separated(problem, regression, glm)
    if "zero" in problem.slices:
        start[:, problem.slices["zero"]], separated[:, problem.layout.slices["zero"]] = _zero_part(problem)
    with np.errstate(all="ignore"):
        row_error = scale * np.sqrt(regression.counted.sum(1) / information.sum(1))
    widened = root * np.fmax(scale, np.sqrt(glm.dispersion))[:, None, None]
    log_likelihood = regression.log_likelihood(glm)
    return Baseline(
        glm, log_likelihood, scale, start, widened, np.nan_to_num(row_error, nan=1.0, posinf=1.0), separated
    )


def has_scale_free_eta(model: Model) -> bool:
    return model.family.outcome.discrete and model.link.name in SCALE_FREE_LINKS


def eta_scale(problem: Problem, baseline: Baseline) -> float:
    """The size of a large change in the mean's predictor."""
    return 1.0 if has_scale_free_eta(problem.model) else float(baseline.row_spread[0])


def in_units(problem: Problem, scale: float, eta_unit: float) -> Problem:
    """The problem with its scalars and SDs measured in these units."""
    transform = search_transform(problem.model, problem.layout, problem.rows, problem.transform.held, scale, eta_unit)
    return replace(problem, transform=transform)

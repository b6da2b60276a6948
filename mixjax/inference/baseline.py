"""What ordinary GLMs say about a problem: where to start, the scale of each coordinate, and any separation."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixjax.families.links import LINKS
from mixjax.families.outcomes import SUCCESSES
from mixjax.inference.glm import Glm, GlmFit, Penalty
from mixjax.model.predictor import SLOPE
from mixjax.model.problem import Problem
from mixjax.model.response import LEFT, RIGHT, Response
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put, segment_sum
from mixjax.numerics.special import namespace

# The share of the variance that a grouping is guessed to hold, relative to the rows' own, before it is fitted.
GUESSED_VARIANCE_RATIO = 0.5
# The same for a curve, which must vary far more over the whole range if it is to bend within a part of it.
GUESSED_CURVE_RATIO = 1000.0
# Keeps the start of the zero part finite under separation: a prior SD of 10 on each orthonormal coefficient.
ZERO_START_PRECISION = 0.01


class Baseline(NamedTuple):
    glm: GlmFit
    log_constant: Any  # the part of any model's log-likelihood that no parameter changes
    log_likelihood: Any  # the GLM's
    scale: Any  # the GLM's scale, as a residual SD or a coefficient of variation; 1 if it has none
    gamma: Any  # starting values for every predictor
    beta_root: Any  # a guess at the square root of the covariance of the mean's γ
    row_error: Any  # the standard error of η from one typical observation, under the GLM's variance
    separated: Any  # for each coefficient, whether its estimate is infinite
    # If the slope of linear_predictor() is free: a natural move in the log scalars, the dispersion's γ and that slope.
    slope_unit: Any = None

    @property
    def inflation(self) -> Any:
        """What the GLM's errors at a scale of 1 are multiplied by: its scale, or the root of any overdispersion."""
        return namespace(self.gamma).fmax(self.scale, self.glm.dispersion**0.5)

    @property
    def row_spread(self) -> Any:
        """`row_error`, with any overdispersion."""
        return self.row_error * self.inflation / self.scale

    def units(self, problem: Problem) -> Any:
        """Columns (size, size) that each move z by a natural amount: a standard error for β, and otherwise 1."""
        units = put(np.diag(problem.free * 1.0), (problem.slices["beta"],) * 2, self.beta_root)
        if self.slope_unit is None:
            return units
        scalars = problem.sizes.weight_coordinates + np.arange(problem.sizes.scalars)
        units = put(units, (scalars, -1), self.slope_unit[0] * problem.free[scalars])
        return put(units, np.s_[problem.slices["dispersion"].start :, -1], self.slope_unit[1:])


def mean_glm(problem: Problem, **response: Any) -> Glm:
    """The GLM for the mean. Keywords replace arrays of the response."""
    model, rows = problem.model, problem.rows
    return Glm(model.family.outcome, model.link, rows.predictors["beta"], rows.response._replace(**response))


def _censored_separated(problem: Problem) -> Any:
    """A coefficient is infinite if every row that it moves gains, as a right-censored row does from a rise.

    The same coefficients are separated in a logistic regression of two trials, both successes for such a row, both
    failures for a row that gains from a fall, and one of each for any other.
    """
    xp, model, rows = problem.xp, problem.model, problem.rows
    y, trials, weights, censoring, _ = rows.response
    low, high = model.family.outcome.bounds
    least = low + model.truncates
    reaches_top, reaches_bottom = (censoring == RIGHT) | (y >= trials * high), (censoring == LEFT) | (y <= least)
    says_something = ~(reaches_top & reaches_bottom) & (y >= least) & ((y > low) | model.family.outcome.discrete)
    successes = Response(1.0 + reaches_top - reaches_bottom, xp.full_like(y, 2.0), weights * says_something)
    glm = Glm(SUCCESSES, LINKS["logit"], replace(rows.predictors["beta"], offset=xp.zeros_like(y)), successes)
    return glm.separated(glm.fit(), problem.basis_of("beta"))


def _beta_separated(problem: Problem, glm: Glm, fit: GlmFit) -> Any:
    """Without zeros the least outcome is 1, so a level whose outcomes are all 1 is separated too."""
    if problem.model.censoring:
        return _censored_separated(problem)
    y, trials, weights, *_ = glm.response
    if problem.model.has_count_part and glm.outcome.discrete:
        if problem.model.truncates:
            shifted = Response(problem.xp.maximum(y - 1, 0), trials - glm.outcome.has_trials, weights)
            glm = replace(glm, response=shifted)
        else:
            glm = mean_glm(problem)
        fit = glm.fit()
    return glm.separated(fit, problem.basis_of("beta"))


def _zero_part(problem: Problem) -> tuple[Any, Any]:
    """The logistic regression of being 0: its γ, and which of its coefficients are separated."""
    xp, rows = problem.xp, problem.rows
    size = rows.predictors["zero"].X.shape[1]
    is_zero = Response(xp.where(rows.y == 0, 1.0, 0.0), xp.ones_like(rows.y), rows.weights)
    if problem.model.censoring:
        is_zero = is_zero._replace(y=xp.where(rows.response.may_be_zero, 0.5, is_zero.y))
    glm = Glm(SUCCESSES, LINKS["logit"], rows.predictors["zero"], is_zero)
    start = glm.fit(xp.zeros(size), Penalty(ZERO_START_PRECISION * np.eye(size), np.zeros(size))).gamma
    return start, glm.separated(glm.fit(start), problem.basis_of("zero"))


def _within_groups(problem: Problem) -> np.ndarray:
    """The mean's design, less the part that a group effect, or the curve of some of the rows, would absorb."""
    X, weights = problem.rows.X, problem.rows.weights
    for grouping, term in zip(problem.layout.groupings, problem.rows.groups, strict=True):
        if grouping.predictor == "beta" and not grouping.is_smooth:
            sums = segment_sum(weights[:, None] * problem.xp.c_[np.ones(len(X)), X], term.codes, len(grouping.levels))
            absorbed = 1 - (1 + GUESSED_VARIANCE_RATIO * sums[:, :1]) ** -0.5
            X = X - (sums[:, 1:] * absorbed / problem.xp.maximum(sums[:, :1], 1))[term.codes]
        elif grouping.predictor == "beta" and not (own := term.Z.any(1)).all():
            # Over a part of its variable's range, a curve can pass for a straight line.
            directions, sizes, _ = np.linalg.svd(term.Z * weights[:, None] ** 0.5, full_matrices=False)
            ratios = GUESSED_CURVE_RATIO * weights[own].sum() * sizes**2 / max(sizes @ sizes, np.finfo(float).tiny)
            parts = (1 - (1 + ratios) ** -0.5)[:, None] * (directions.T @ (X * weights[:, None] ** 0.5))
            X = X - directions @ parts / np.where(weights > 0, weights, 1)[:, None] ** 0.5
    return X


def _dispersion_slope(problem: Problem, gamma: Any, row_error: Any) -> tuple[Any, Any]:
    """The start of the dispersion's γ and slope, and `Baseline.slope_unit`, given the GLM's γ for the mean.

    η is neither centred nor scaled. The move changes the dispersion by one SD of the part of η that its other terms
    cannot imitate, and moves those terms to cancel the rest. A fixed slope is cancelled likewise at the start.
    """
    xp, rows = problem.xp, problem.rows
    shares = rows.weights / problem.n_obs
    X, slope = rows.predictors["dispersion"].X, rows.predictors[SLOPE]
    eta = rows.predictors["beta"].eta(gamma)
    if not slope.X.size:
        return -(shares * slope.offset * eta) @ X, None
    # The Normal's scalars serve as the intercept.
    level = shares @ eta * problem.model.family.outcome.has_scale
    imitated = shares * (eta - level) @ X
    # η is known only to its standard error, and group effects add to its spread.
    doubt = row_error**2 * (GUESSED_VARIANCE_RATIO if rows.groups else 1 / problem.n_obs)
    spread = xp.sqrt(shares @ (eta - level - X @ imitated) ** 2 + doubt)
    return np.zeros(X.shape[1] + 1), xp.hstack([-level, -imitated, 1.0]) / spread


@np.errstate(all="ignore")
def fit_baseline(problem: Problem, penalty: Penalty | None = None) -> Baseline:
    """A `penalty` on the mean's γ stands for its prior. A count part starts from the positive outcomes alone."""
    xp, rows = problem.xp, problem.rows
    glm = mean_glm(problem, weights=rows.weights * (rows.y > 0) if problem.model.has_count_part else rows.weights)
    fit = glm.fit(penalty=penalty)
    scale = xp.sqrt(fit.dispersion) if glm.outcome.has_scale else xp.ones(())
    information = glm.counted * fit.information
    root = fit.root
    if rows.groups:
        precision = 0.0 if penalty is None else penalty.precision
        root = linalg.inverse_root(linalg.gram(_within_groups(problem), information) + precision)

    parts = [(fit.gamma, _beta_separated(problem, glm, fit))]
    if "zero" in rows.predictors:
        parts.append(_zero_part(problem))
    row_error = xp.nan_to_num(scale * xp.sqrt(glm.counted.sum() / information.sum()), nan=1.0, posinf=1.0)
    slope_unit = None
    if "dispersion" in rows.predictors:
        count, size = problem.basis_of("dispersion").shape
        start = np.zeros(size)
        if problem.model.dispersion_slope:
            start, slope_unit = _dispersion_slope(problem, fit.gamma, row_error)
        parts.append((start, np.zeros(count, bool)))
    gamma, separated = (xp.concatenate(arrays) for arrays in zip(*parts, strict=True))
    constant = problem.log_constant()
    return Baseline(
        glm=fit,
        log_constant=constant,
        log_likelihood=glm.log_kernel(fit) + constant,
        scale=scale,
        gamma=gamma,
        beta_root=root * xp.fmax(scale, xp.sqrt(fit.dispersion)),
        row_error=row_error,
        separated=separated,
        slope_unit=slope_unit,
    )

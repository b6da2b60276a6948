"""The ordinary GLM by iteratively reweighted least squares: the start of every fit, and the core of a quasi fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixjax.families.links import Link
from mixjax.families.outcomes import Outcome
from mixjax.model.moments import link_terms
from mixjax.model.predictor import Predictor
from mixjax.model.response import Response
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import select, when, while_loop
from mixjax.numerics.special import namespace

MAX_STEPS = 100
# Iteration stops when Newton's method expects to gain less log-likelihood than about this.
DECREMENT = 1e-12
# A row this close to an end of its range is predicted perfectly.
PERFECT = 1e-5
# Under the log link, each step takes only 1 off an η that is far too high. So an offset with a wider range than this
# needs a start that allows for it.
HUGE_OFFSET = 10.0
# The link is known only by its inverse, so a constant mean's η is looked up on this grid.
ETA_GRID = np.sinh(np.linspace(-40, 40, 1601))


class Penalty(NamedTuple):
    """½·(γ - centre)ᵀ·precision·(γ - centre)."""

    precision: np.ndarray
    centre: np.ndarray


class GlmFit(NamedTuple):
    """All but the dispersion are for a scale of 1."""

    gamma: Any
    score: Any  # (rows,): of one observation of each row, in its η
    information: Any  # (rows,): the same for the expected information
    root: Any  # the square root of γ's covariance
    dispersion: Any  # Pearson's
    objective: Any  # the penalised log kernel


@dataclass(frozen=True)
class Glm:
    """A GLM with its data, in NumPy or JAX."""

    outcome: Outcome
    link: Link
    predictor: Predictor
    response: Response

    @property
    def counted(self) -> Any:
        """The weights, with 0 for a row that has no trials."""
        return self.response.weights * (self.response.trials > 0)

    def _total(self, each: Any) -> Any:
        counted = self.counted
        return counted @ namespace(each, counted).where(counted > 0, each, 0.0)

    def at(self, gamma: Any, penalty: Penalty) -> GlmFit:
        xp = namespace(gamma)
        y, trials, *_ = self.response
        mean, complement, slope = link_terms(self.link, self.predictor.eta(gamma))
        variance = self.outcome.variance(mean, complement)
        precision = 1 / xp.where(variance > 0, variance, np.inf)
        residual = y - trials * mean
        kernel = xp.where(variance >= 0, self.outcome.glm_log_kernel(y, trials, mean, complement, 1.0), np.nan)
        away = gamma - penalty.centre
        information = trials * slope**2 * precision
        root = linalg.inverse_root(linalg.gram(self.predictor.X, self.counted * information) + penalty.precision)
        pearson = self._total(residual**2 * precision / xp.maximum(trials, 1))
        dispersion = pearson / xp.maximum(self.counted.sum() - len(gamma), 1)
        objective = self._total(kernel) - away @ penalty.precision @ away / 2
        return GlmFit(gamma, residual * slope * precision, information, root, dispersion, objective)

    def _level(self, offset: Any) -> Any:
        """The constant that, added to `offset`, gives the outcome's total. By bisection on the grid."""
        xp = namespace(offset)
        y, trials, *_ = self.response
        grid = xp.asarray(ETA_GRID)
        rising = xp.nan_to_num(link_terms(self.link, xp.ones(1))[2][0]) >= 0

        def halve(ends: Any) -> Any:
            middle = ends.sum() // 2
            is_short = self._total(trials * link_terms(self.link, grid[middle] + offset)[0]) < self._total(y)
            return xp.where(is_short == rising, xp.stack([middle, ends[1]]), xp.stack([ends[0], middle]))

        return grid[while_loop(lambda ends: ends[1] - ends[0] > 1, halve, xp.arange(2) * (len(grid) - 1))[1]]

    def _start(self) -> Any:
        """The γ that comes nearest to a constant mean, which is the observed one."""
        xp = namespace(self.response.y)
        X, offset = self.predictor.X, self.predictor.offset
        inverse = linalg.inverse(linalg.gram(X, self.counted))
        overall = self._total(self.response.y) / self._total(self.response.trials)
        miss = xp.abs(link_terms(self.link, xp.asarray(ETA_GRID))[0] - overall)
        constant = xp.asarray(ETA_GRID)[xp.argmin(xp.where(xp.isnan(miss), np.inf, miss))]
        uncancelled = offset - X @ (self.counted * offset @ X @ inverse)
        constant = when(xp.ptp(uncancelled) >= HUGE_OFFSET, lambda _: self._level(uncancelled), constant)
        return self.counted * (constant - offset) @ X @ inverse

    @np.errstate(all="ignore")
    def fit(self, start: Any = None, penalty: Penalty | None = None) -> GlmFit:
        """Fisher scoring, with each step halved until it gains."""
        xp = namespace(self.response.y)
        count, size = self.predictor.X.shape
        penalty = penalty or Penalty(np.zeros((size, size)), np.zeros(size))

        def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
            number, _, best, step, length = state
            trial = self.at(best.gamma + length * step, penalty)
            floor = xp.nan_to_num(best.objective, nan=-np.inf) - 1e-12 * xp.abs(trial.objective)
            gains = (number == 0) | (xp.isfinite(trial.objective) & (trial.objective >= floor))
            best, length = select(gains, (trial, 1.0), (best, length / 2))
            gradient = self.counted * best.score @ self.predictor.X - (best.gamma - penalty.centre) @ penalty.precision
            whitened = gradient @ best.root
            goes_on = length * whitened @ whitened > DECREMENT * (best.dispersion if self.outcome.has_scale else 1.0)
            return number + 1, goes_on & (number < MAX_STEPS), best, best.root @ whitened, length

        start = self._start() if start is None else start
        blank = GlmFit(start, xp.zeros(count), xp.zeros(count), xp.zeros((size, size)), 0.0, 0.0)
        return while_loop(lambda state: state[1], iterate, (0, True, blank, xp.zeros(size), 1.0))[2]

    @np.errstate(all="ignore")
    def log_kernel(self, fit: GlmFit) -> Any:
        """The log-likelihood less the outcome's constant, at the most likely scale where there is one."""
        mean, complement, _ = link_terms(self.link, self.predictor.eta(fit.gamma))
        scale = self.outcome.likeliest_scale(self.response.y, mean, lambda each: self._total(each) / self.counted.sum())
        return self._total(self.outcome.glm_log_kernel(self.response.y, self.response.trials, mean, complement, scale))

    @np.errstate(all="ignore")
    def separated(self, fit: GlmFit, basis: Any) -> Any:
        """Which coefficients, basis·γ, only the perfectly predicted rows determine. Their estimates are infinite."""
        xp = namespace(fit.gamma)
        if not self.outcome.discrete:
            return xp.zeros(len(basis), bool)
        y, trials, *_ = self.response
        mean = link_terms(self.link, self.predictor.eta(fit.gamma))[0]
        perfect = ((y == 0) | (y == trials * self.outcome.bounds[1])) & (xp.abs(y - trials * mean) < PERFECT)
        shares = xp.where(perfect, 0.0, self.counted / xp.maximum(self.counted.sum(), 1))
        values, vectors = linalg.eigen(linalg.gram(self.predictor.X, shares))
        return xp.linalg.norm(basis @ (vectors * (values < 1e-12)), axis=1) > 1e-5 * xp.linalg.norm(basis, axis=1)

"""The ordinary GLM by iteratively reweighted least squares: the start of every fit, and the core of a quasi fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixjax.families.links import Link
from mixjax.families.outcomes import Outcome
from mixjax.model.moments import link_terms
from mixjax.model.problem import times
from mixjax.numerics import linalg

MAX_STEPS = 100
# Iteration stops when Newton's method expects to gain less log-likelihood than about this.
DECREMENT = 1e-12
# A row this close to an end of its range is predicted perfectly.
PERFECT = 1e-5
# Under the log link, each step takes only 1 off an η that is far too high.
HUGE_OFFSET = 10.0
# The link is known only by its inverse, so a constant mean's η is looked up on this grid.
ETA_GRID = np.sinh(np.linspace(-40, 40, 1601))


class Penalty(NamedTuple):
    """½·(γ - centre)ᵀ·precision·(γ - centre)."""

    precision: np.ndarray
    centre: np.ndarray


class Glm(NamedTuple):
    """A fit to each data set. Every array has those as its first axis."""

    gamma: np.ndarray
    score: np.ndarray  # of one observation of each row, in its η, for a scale of 1
    information: np.ndarray  # the same for the expected curvature
    root: np.ndarray  # root·rootᵀ is the covariance of γ, for a scale of 1
    dispersion: np.ndarray  # Pearson's
    objective: np.ndarray  # the penalised log kernel, for a scale of 1


def _where(chosen: np.ndarray, first: Glm, second: Glm) -> Glm:
    pairs = zip(first, second, strict=True)
    return Glm(*(np.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


@dataclass(frozen=True)
class Regression:
    """A GLM's data. `y` is (data sets, rows), and `trials` and `weights` broadcast to it."""

    outcome: Outcome
    link: Link
    X: np.ndarray
    offset: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray

    @property
    def counted(self) -> np.ndarray:
        """The weights (data sets, rows), with 0 for a row that has no trials."""
        return np.broadcast_to(self.weights * (self.trials > 0), self.y.shape)

    def _terms(self, gamma: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return link_terms(self.link, times(gamma, self.X.T) + self.offset)

    def _total(self, each: np.ndarray) -> np.ndarray:
        return np.where(self.counted > 0, self.counted * each, 0.0).sum(1)

    def at(self, gamma: np.ndarray, penalty: Penalty) -> Glm:
        mean, complement, slope = self._terms(gamma)
        variance = self.outcome.variance(mean, complement)
        precision = 1 / np.where(variance > 0, variance, np.inf)
        residual = self.y - self.trials * mean
        away = gamma - penalty.centre
        kernel = self.outcome.glm_log_kernel(self.y, self.trials, mean, complement, 1.0)
        objective = (
            self._total(np.where(variance >= 0, kernel, np.nan)) - (times(away, penalty.precision) * away).sum(1) / 2
        )
        information = self.trials * slope**2 * precision
        root = linalg.inverse_root(linalg.gram(self.X, self.counted * information) + penalty.precision)
        pearson = self._total(residual**2 * precision / np.maximum(self.trials, 1))
        dispersion = pearson / np.maximum(self.counted.sum(1) - gamma.shape[1], 1)
        return Glm(gamma, residual * slope * precision, information, root, dispersion, objective)

    def _nearest(self, eta: np.ndarray) -> np.ndarray:
        """The γ that comes nearest to this X·γ."""
        inverse = linalg.square(linalg.inverse_root(linalg.gram(self.X, self.counted)))
        return times(times(self.counted * eta, self.X), inverse)

    def _level(self, offset: np.ndarray) -> np.ndarray:
        """The constant (data sets, 1) that, added to `offset`, gives the outcome's total. By bisection on the grid."""
        low = np.zeros(len(self.y), int)
        high = low + len(ETA_GRID) - 1
        rising = np.nan_to_num(link_terms(self.link, np.ones(1))[2]) >= 0
        total = self._total(self.y)
        while (high - low > 1).any():
            middle = (low + high) // 2
            expected = self._total(self.trials * link_terms(self.link, ETA_GRID[middle, None] + offset)[0])
            is_short = (expected < total) == rising
            low = np.where(is_short, middle, low)
            high = np.where(is_short, high, middle)
        return ETA_GRID[high, None]

    def _start(self, penalty: Penalty) -> Glm:
        """From a constant mean or, where the design cannot cancel a huge offset, from one that follows the offset."""
        overall = self._total(self.y) / self._total(self.trials)
        miss = np.abs(link_terms(self.link, ETA_GRID)[0] - overall[:, None])
        constant = ETA_GRID[np.argmin(np.where(np.isnan(miss), np.inf, miss), 1), None]
        start = self.at(self._nearest(constant - self.offset), penalty)
        if np.ptp(self.offset) < HUGE_OFFSET:
            return start
        other = self.at(self._nearest(self._level(self.offset)), penalty)
        return _where(other.objective > np.nan_to_num(start.objective, nan=-np.inf), other, start)

    @np.errstate(all="ignore")
    def fit(self, start: np.ndarray | None = None, penalty: Penalty | None = None) -> Glm:
        """Fisher scoring, with a step halved until it gains."""
        size = self.X.shape[1]
        penalty = penalty or Penalty(np.zeros((size, size)), np.zeros(size))
        best = self._start(penalty) if start is None else self.at(start, penalty)
        length = np.ones(len(self.y))
        for _ in range(MAX_STEPS):
            gradient = times(self.counted * best.score, self.X) - times(best.gamma - penalty.centre, penalty.precision)
            whitened = times(gradient, best.root)
            scale = best.dispersion if self.outcome.has_units else 1.0
            active = length * (whitened**2).sum(1) > DECREMENT * scale
            if not active.any():
                break
            trial = self.at(best.gamma + length[:, None] * times(whitened, linalg.transposed(best.root)), penalty)
            gains = active & (
                trial.objective >= np.nan_to_num(best.objective, nan=-np.inf) - 1e-12 * np.abs(trial.objective)
            )
            gains &= np.isfinite(trial.objective)
            best = _where(gains, trial, best)
            length = np.where(gains, 1.0, length / 2)
        return best

    @np.errstate(all="ignore")
    def log_likelihood(self, glm: Glm) -> np.ndarray:
        """With its constants, and at the most likely scale where there is one."""
        mean, complement, _ = self._terms(glm.gamma)
        scale = np.sqrt(glm.dispersion * (1 - self.X.shape[1] / self.counted.sum(1)))[:, None]
        kernel = self.outcome.glm_log_kernel(self.y, self.trials, mean, complement, scale)
        return self._total(kernel + self.outcome.log_constant(self.y, self.trials))

    def separated(self, glm: Glm, basis: np.ndarray) -> np.ndarray:
        """Which coefficients, basis·γ, only the perfectly predicted rows determine. Those run off to infinity."""
        if not self.outcome.discrete:
            return np.zeros((len(self.y), len(basis)), bool)
        with np.errstate(invalid="ignore"):
            at_an_end = (self.y == 0) | (self.y == self.trials * self.outcome.bounds[1])
            perfect = at_an_end & (np.abs(self.y - self.trials * self._terms(glm.gamma)[0]) < PERFECT)
        shares = np.where(perfect, 0.0, self.counted / np.maximum(self.counted.sum(1, keepdims=True), 1))
        values, vectors = linalg.eigen(linalg.gram(self.X, shares))
        undetermined = np.linalg.norm(basis @ (vectors * (values < 1e-12)[:, None, :]), axis=2)
        return undetermined > 1e-5 * np.linalg.norm(basis, axis=1)

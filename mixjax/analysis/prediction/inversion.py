"""Draw counts by inverting the CDF, so that prediction limits change smoothly with a row's mean.

NumPy draws counts by rejection sampling, so two rows that start from the same state soon use different numbers.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

# From this mean up, the Cornish-Fisher CDF is off by about 1e-3 at most, far below a limit's Monte Carlo error.
MIN_EXPANDED_MEAN = 10.0
# Below that mean, a larger count has a probability under 1e-17.
MAX_SEARCHED = 50


def _cornish_fisher(level: np.ndarray, mean: np.ndarray, p: Any) -> np.ndarray:
    """The quantile by the Cornish-Fisher expansion, corrected for continuity. The Poisson is the case p = 0."""
    z = ndtri(level)
    product = p * (1 - p)
    sd = np.sqrt(mean * (1 - p))
    skew = (2 + 2 * p + (1 - 2 * p) * z * z) / 6
    kurtosis = z * (14 * product - 2 - (1 + 2 * product) * z * z) / (72 * sd)
    return np.maximum(np.floor(mean + sd * z + skew + kurtosis), 0)


def _search(level: np.ndarray, mass: np.ndarray, rate: np.ndarray, odds: Any) -> np.ndarray:
    """The quantile, by summing from `mass` = P(Y = 0), with P(k + 1) = P(k)·(rate - k·odds) / (k + 1)."""
    count = np.zeros(len(level))
    remaining = level - mass
    for k in range(MAX_SEARCHED):
        beyond = remaining > 0
        if not beyond.any():
            break
        count += beyond
        mass = mass * (rate - k * odds) / (k + 1)
        remaining -= mass
    return count


def poisson_quantile(level: np.ndarray, rate: np.ndarray) -> np.ndarray:
    small = rate < MIN_EXPANDED_MEAN
    count = np.empty(rate.shape)
    count[small] = _search(level[small], np.exp(-rate[small]), rate[small], 0.0)
    count[~small] = _cornish_fisher(level[~small], rate[~small], 0.0)
    return count


def binomial_quantile(level: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """The Binomial quantile. Where failures are rarer than successes it counts those, and subtracts from `trials`."""
    flipped = probability > 0.5
    p = np.where(flipped, 1 - probability, probability)
    level = np.where(flipped, 1 - level, level)
    small = trials * p < MIN_EXPANDED_MEAN
    odds = p[small] / (1 - p[small])
    count = np.empty(p.shape)
    count[small] = _search(level[small], np.exp(trials[small] * np.log1p(-p[small])), trials[small] * odds, odds)
    count[~small] = _cornish_fisher(level[~small], (trials * p)[~small], p[~small])
    count = np.minimum(count, trials)
    return np.where(flipped, trials - count, count)


class InvertingGenerator(np.random.Generator):
    """A generator that takes exactly one uniform number for each count, and gives counts as floats."""

    def _uniforms(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.uniform(np.finfo(float).eps, 1, shape)

    def poisson(self, rate: Any) -> np.ndarray:  # type: ignore[override]
        return poisson_quantile(self._uniforms(np.shape(rate)), np.asarray(rate))

    def binomial(self, trials: Any, probability: Any) -> np.ndarray:  # type: ignore[override]
        trials, probability = np.broadcast_arrays(trials, probability)
        return binomial_quantile(self._uniforms(trials.shape), trials, probability)

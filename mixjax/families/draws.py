"""NumPy samplers that the families share. Counts are returned as floats, with NaN for an invalid parameter."""

import numpy as np

# NumPy's Poisson sampler loses digits as the rate grows, and refuses 1e19. From this rate on, the skewness is below
# 1e-5, so a Normal is drawn instead.
NORMAL_RATE = 1e10


def binomial(rng: np.random.Generator, trials: np.ndarray, p: np.ndarray) -> np.ndarray:
    valid = (p >= 0) & (p <= 1)
    return np.where(valid, rng.binomial(np.asarray(trials).astype(np.int64), np.where(valid, p, 0.0)), np.nan)


def poisson(rng: np.random.Generator, rate: np.ndarray) -> np.ndarray:
    """Poisson draws, for a rate of any size."""
    rate = np.asarray(rate, float)
    usual = (rate >= 0) & (rate < NORMAL_RATE)
    counts = np.where(usual, rng.poisson(np.where(usual, rate, 0.0)), np.nan)
    large = rate >= NORMAL_RATE
    counts[large] = np.round(rate[large] * (1 + rng.standard_normal(large.sum()) / np.sqrt(rate[large])))
    return counts


def component(rng: np.random.Generator, pi: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    """Indices of shape `size`, drawn with the weights `pi` (..., J)."""
    *bounds, total = np.moveaxis(np.cumsum(pi, -1), -1, 0)
    level = rng.random(size) * total
    index = np.zeros(size, np.intp)
    for bound in bounds:
        index += level >= bound
    return index


def of_component(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """For each element, the entry of `values` (..., J) that belongs to its component `index`."""
    return np.take_along_axis(np.broadcast_to(values, (*index.shape, values.shape[-1])), index[..., None], -1)[..., 0]

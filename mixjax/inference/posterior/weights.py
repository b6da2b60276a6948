"""Importance weights: what they are worth, how heavy their tail is, and resampling by them. NumPy or JAX."""

from typing import Any

import numpy as np

from mixjax.numerics.special import namespace, softmax


def effective_size(log_weights: Any) -> Any:
    """Kish's, along the last axis. It is 0 if every weight is."""
    return namespace(log_weights).nan_to_num(1 / (softmax(log_weights) ** 2).sum(-1))


def resample(weights: Any, uniform: Any, count: int) -> Any:
    """The positions of a systematic sample, in order, from weights that sum to 1."""
    xp = namespace(weights)
    totals = xp.cumsum(weights)
    return xp.minimum(xp.searchsorted(totals, (np.arange(count) + uniform) / count * totals[-1]), len(weights) - 1)


def flattened(log_weights: Any, least: float) -> Any:
    """The log weights times the largest of 1, 0.7, 0.7², ... that leaves an effective size of `least`."""
    xp = namespace(log_weights)
    tempered = 0.7 ** np.arange(10)[:, None] * log_weights
    return tempered[xp.minimum((effective_size(tempered) < least).sum(), len(tempered) - 1)]


def pareto_k(log_weights: Any, tail: int) -> Any:
    """The shape of a generalized Pareto fitted to the largest weights (Zhang and Stephens, 2009)."""
    xp = namespace(log_weights)
    largest = xp.sort(log_weights)[-tail - 1 :]
    excess = xp.exp(largest[1:] - largest[-1]) - xp.exp(largest[0] - largest[-1])
    points = 30 + int(tail**0.5)
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * excess[int(tail / 4 + 0.5) - 1])
    shapes = xp.log1p(-rates[:, None] * excess).mean(1)
    rate = softmax(tail * (xp.log(-rates / shapes) - shapes - 1)) @ rates
    # A weak prior at ½, worth 10 draws, steadies the estimate.
    return (xp.log1p(-rate * excess).sum() + 5) / (tail + 10)

"""What a fitter is given to maximise."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mixjax.model.problem import Problem

# From z (active, size) and the positions of those ascents among all: each one's value and gradient.
# Where either is undefined they are -∞ and 0.
Evaluator = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# Half-widths in logit θ over which a likelihood's jumps are smoothed: to search, and for a steady curvature.
SEARCH_BANDWIDTH = 0.15
CURVATURE_BANDWIDTH = 0.4


class Objective(Protocol):
    """A likelihood, a marginal likelihood or a posterior. `data` gives the data set of each z."""

    @property
    def problem(self) -> Problem: ...

    @property
    def resolution(self) -> float:
        """The least gain in it that means anything."""

    @property
    def tolerance(self) -> float:
        """The least gradient that does, in standard errors."""

    def evaluator(self, data: np.ndarray, bandwidth: float, exploring: bool = False) -> Evaluator:
        """For one ascent on each of these data sets. While `exploring`, a cheaper approximation will do."""

    def curvature(self, z: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The negative Hessian (sets, size, size), or a steadier estimate of it."""


def defined(value: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(value + gradient.sum(1))
    return np.where(finite, value, -np.inf), np.where(finite[:, None], gradient, 0.0)


def value_at(objective: Objective, z: np.ndarray, data: np.ndarray, bandwidth: float = 0.0) -> np.ndarray:
    return objective.evaluator(data, bandwidth)(z, np.arange(len(z)))[0]

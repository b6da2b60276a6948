"""What the optimizer is given to maximise."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from mixjax.model.problem import Problem
from mixjax.numerics.special import namespace

# Half-widths in logit θ over which a likelihood's jumps are smoothed: to search, and for a steady curvature.
SEARCH_BANDWIDTH = 0.15
CURVATURE_BANDWIDTH = 0.4


class Evaluation(NamedTuple):
    value: Any
    gradient: Any
    # The outer product of the rows' scores, or zeros if it was not asked for. None if the rows are not independent.
    information: Any = None

    def defined(self) -> "Evaluation":
        """With -∞ and a gradient of 0 wherever either is not finite."""
        xp = namespace(self.gradient)
        finite = xp.isfinite(self.value + self.gradient.sum())
        return Evaluation(xp.where(finite, self.value, -np.inf), xp.where(finite, self.gradient, 0.0), self.information)


# From z, and whether the information is wanted.
Evaluator = Callable[[Any, Any], Evaluation]


class Objective(Protocol):
    """A log-likelihood, a log marginal likelihood or a log posterior."""

    @property
    def problem(self) -> Problem: ...

    @property
    def resolution(self) -> float:
        """A gain smaller than this counts as none."""

    @property
    def tolerance(self) -> float:
        """A gradient smaller than this, in standard errors, counts as 0."""

    @property
    def steering(self) -> "Objective | None":
        """The same from a table, if that is much quicker. It may bring a search near the maximum, and no more."""

    def evaluator(self, bandwidth: Any, exploring: bool = False) -> Evaluator:
        """The function for one ascent. While `exploring`, it may be a cheaper approximation."""

    def curvature(self, z: Any) -> Any:
        """The negative Hessian (size, size), or a steadier estimate of it."""


def value_at(objective: Objective, z: Any, bandwidth: float = 0.0) -> Any:
    return objective.evaluator(bandwidth)(z, False).value

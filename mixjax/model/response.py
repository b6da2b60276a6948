"""What was observed in each row, and how the row came to be observed."""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np

# The codes of censoring: the outcome is at most y, or at least y. An outcome that is known exactly has 0.
LEFT = -1.0
RIGHT = 1.0


class TailRule(Enum):
    """What a compiled likelihood needs for its censored rows."""

    SUMS = "sums of masses alone"
    TAILS = "the family's tails too"


class Survey(NamedTuple):
    """Each row's place in a sample survey, as integers (rows,). A survey's rows always have clusters."""

    stratum: Any  # codes from 0
    stratum_size: Any  # how many clusters were sampled in the row's stratum, counting any that have no row to fit


class Response(NamedTuple):
    """Float64 arrays (rows,), in NumPy or JAX."""

    y: Any
    trials: Any  # 1 for an outcome that is not a number of successes
    weights: Any  # frequencies or, in a survey, sampling weights scaled so that the informative rows' mean is 1
    censoring: Any = None  # LEFT, RIGHT or 0; None if no row is censored
    survey: Survey | None = None

    @property
    def informative(self) -> Any:
        """Which rows add anything to the likelihood."""
        return (self.weights > 0) & (self.trials > 0)

    @property
    def frequencies(self) -> Any:
        """How many observations each row adds. A survey's row is one, whatever its weight."""
        return self.informative * (self.weights if self.survey is None else 1.0)

    @property
    def n_strata(self) -> int:
        return 1 if self.survey is None else len(np.unique(self.survey.stratum[self.informative]))

    @property
    def weighting_effect(self) -> float:
        """Kish's factor by which unequal sampling weights multiply a variance, and so a gain in log-likelihood."""
        return 1.0 if self.survey is None else float(np.mean(self.weights[self.informative] ** 2))

    @property
    def may_be_zero(self) -> Any:
        """Which rows are censored in a way that hides whether the outcome is 0."""
        if self.censoring is None:
            return np.zeros(len(self.y), bool)
        return (self.censoring == LEFT) & (self.y > 0) | (self.censoring == RIGHT) & (self.y == 0)

    def observed(self) -> list[Any]:
        """The arrays that say what is known of the outcome."""
        return [self.y] if self.censoring is None else [self.y, self.censoring]

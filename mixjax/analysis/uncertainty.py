"""What the result of any method says about its own uncertainty, so that no analysis need ask which kind it has.

`point/estimate.py` answers from a covariance matrix, and `posterior.py` from draws.
"""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mixjax.analysis.parameters import ParameterSets, Predictors
from mixjax.analysis.record import Record
from mixjax.families.links import Link
from mixjax.inference.point.covariance.leverage import Leverage
from mixjax.model.layout import Values
from mixjax.model.rows import Rows


class Spread(Protocol):
    """Carries the parameters' uncertainty to any quantities, which are computed as `results` (sets, n) under `sets`."""

    @property
    def sets(self) -> ParameterSets: ...

    def by_median(self, chosen: Any) -> "Spread":
        """The same, for results of which the `chosen` ones (n,) may have no posterior mean."""

    def statistics(self, results: np.ndarray) -> np.ndarray:
        """How many standard errors (n,) each lies from 0, or would if it were Normal and as sure of its sign."""

    def directions(self, results: np.ndarray) -> dict[str, np.ndarray]:
        """Columns (n,) with the probability of each sign, if there is a posterior."""

    def freedom(self, results: np.ndarray) -> np.ndarray:
        """The degrees of freedom (n,) of the t distribution for their intervals."""

    def columns(self, results: np.ndarray, level: float, link: Link | None = None) -> np.ndarray:
        """The estimates, errors and limits (4, n). With a link, the results are on its scale and these are not."""

    def within(self, results: np.ndarray, critical: Any) -> np.ndarray:
        """The same, with limits that a Normal distribution would put `critical` standard errors away."""


class Uncertainty(ABC):
    """What a method found beyond the parameters' values. "Rows" are those of the summary."""

    draws: Values  # (chain, draw, ...), or empty
    effects: tuple[np.ndarray, ...]  # each grouping's draws, or empty
    degrees_of_freedom: float  # of the t distribution for intervals and tests; ∞ for the Normal
    leverage: Leverage | None  # of any clusters, which gives each estimate degrees of freedom of its own
    mean_log_likelihood: float  # over the draws, or NaN
    log_evidence: float  # the log marginal likelihood, or NaN
    log_evidence_error: float

    @property
    @abstractmethod
    def undetermined(self) -> np.ndarray:
        """Which rows the data leave without a standard error, other than by resting on a single cluster."""

    @abstractmethod
    def facts(self, record: Record) -> dict[str, str]:
        """The printed fit's lines on the method and its intervals."""

    @abstractmethod
    def summary(self, record: Record, level: float) -> pd.DataFrame:
        """Each row's estimate, standard error and interval."""

    def test_columns(self, record: Record, summary: pd.DataFrame) -> dict[str, Any]:
        """The columns that the printed summary adds, to test each coefficient against 0."""
        return {}

    @abstractmethod
    def root(self, record: Record, unbounded: bool = False) -> np.ndarray:
        """F (rows, k) such that F·Fᵀ is the covariance. Draws are first made `unbounded`, if that is asked."""

    def covariance(self, record: Record) -> np.ndarray:
        root = self.root(record)
        return root @ root.T

    def test_statistic(self, scores: np.ndarray) -> float:
        """The χ² statistic of a hypothesis whose estimate is this combination (k,) of the columns of `root`."""
        return float(scores @ scores)

    def joint_freedom(self, both: np.ndarray, others: np.ndarray) -> float:
        """The denominator's degrees of freedom for a test of the contrasts that `both` adds to `others`."""
        return self.degrees_of_freedom

    @abstractmethod
    def spread(self, record: Record, max_draws: int) -> Spread:
        """The means of finding a derived quantity's interval."""

    @abstractmethod
    def averaged(self, record: Record, max_draws: int) -> ParameterSets:
        """The sets over which a probability is averaged: evenly spaced draws, or the estimate alone."""

    @abstractmethod
    def sample(self, record: Record, count: int, generator: np.random.Generator) -> ParameterSets:
        """`count` draws of the parameters."""

    def sampled_predictors(self, sets: ParameterSets, rows: Rows) -> Predictors:
        """The rows' predictors under sets from `sample`."""
        return sets.at(rows)

    @abstractmethod
    def effects_at(self, sets: ParameterSets, grouping: int, levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """One grouping's effects (sets, n, k) at levels (n, 1) and columns (n, k)."""

    def remaining(self, grouping: int) -> Any:
        """The `GroupEstimates` that say how the effects vary about `effects_at`, or None if each set fixes them."""
        return None

    @abstractmethod
    def effect_columns(self, grouping: int, level: float) -> np.ndarray:
        """The estimates, errors and limits (4, levels, q) of one grouping's effects."""

    @abstractmethod
    def sample_effects(self, generator: np.random.Generator, count: int, evenly: bool = False) -> list[np.ndarray]:
        """Draws (count, levels, q) of each grouping's effects given the data: at random, or spread `evenly`."""

    @abstractmethod
    def curve_root(self, record: Record, grouping: int) -> np.ndarray:
        """The rows (q, k) that a smooth's penalised coefficients add to `root`."""

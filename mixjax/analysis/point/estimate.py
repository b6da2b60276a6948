"""`Uncertainty` after maximum likelihood or quasi-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixjax.analysis.intervals import as_table, critical_value, p_value, symmetric_columns, wald_columns
from mixjax.analysis.parameters import ParameterSets, Predictors, at_estimate
from mixjax.analysis.point.approximation import approximate_draws, capped_predictors
from mixjax.analysis.point.delta import DeltaMethod, delta_steps
from mixjax.analysis.record import Record
from mixjax.analysis.uncertainty import Uncertainty
from mixjax.inference.point.covariance import leverage
from mixjax.inference.point.covariance.leverage import Leverage
from mixjax.model.rows import Rows
from mixjax.model.series import MARGIN
from mixjax.numerics import chains, linalg
from mixjax.runtime.progress import tick

# Degrees of freedom are computed for as many contrasts at once as need about this many numbers.
BLOCK = 2**22


class GroupEstimates(NamedTuple):
    """One grouping's effects given the data, after maximum likelihood."""

    mean: np.ndarray  # (levels, q)
    covariance: np.ndarray  # (levels, q, q), if the parameters were known
    # (levels, q, k): how the mean moves with the parameters. Its last axis is that of `Estimate.covariance_factor`.
    # With smooths, that has further axes along which they alone move, by their covariance given the parameters.
    sensitivity: np.ndarray
    following: np.ndarray | None = None  # (levels,), for a series: the covariance of each level with the next

    def deviations(self, generator: np.random.Generator, count: int, levels: np.ndarray) -> np.ndarray:
        """Draws (count, n, q) of these levels' effects about their means."""
        if self.following is None:
            normals = generator.standard_normal((len(levels), count, self.mean.shape[1]))
            return (normals @ linalg.root(self.covariance[levels]).mT).swapaxes(0, 1)
        run = np.arange(levels.min(), levels.max() + 1)
        sd = np.sqrt(np.maximum(self.covariance[run, 0, 0], np.finfo(float).tiny ** 0.5))
        links = np.append(np.clip(self.following[run[:-1]] / sd[:-1] / sd[1:], MARGIN - 1, 1 - MARGIN), 0)
        return (sd * chains.draw_standard(links, generator.standard_normal((count, len(run)))))[
            :, levels - run[0], None
        ]


@dataclass(frozen=True, eq=False)
class Estimate(Uncertainty):
    """A point estimate's covariance. Its rows are those of the summary."""

    std_errors: np.ndarray  # (rows,): 0 for a fixed value, and NaN for one that the data leave undetermined
    covariance_factor: np.ndarray  # (rows, k): F, such that F·Fᵀ is the covariance
    degrees_of_freedom: float  # of the t distribution for intervals and tests; ∞ for the Normal
    intervals: str  # how the standard errors were made, as a phrase for the printed fit
    groups: tuple[GroupEstimates, ...] = ()
    # With clusters, each estimate has degrees of freedom of its own, and `degrees_of_freedom` is the most they can be.
    leverage: Leverage | None = None

    draws = MappingProxyType[str, np.ndarray]({})
    effects = ()
    mean_log_likelihood = log_evidence = log_evidence_error = np.nan

    @property
    def leverage_root(self) -> np.ndarray:
        """(rows, k). A derived quantity's gradient times this is what `freedom_of` needs. Without clusters k is 0."""
        return np.empty((len(self.std_errors), 0)) if self.leverage is None else self.leverage.root

    @property
    def undetermined(self) -> np.ndarray:
        is_lone = False if self.leverage is None else leverage.rests_on_one_cluster(self.leverage, self.leverage.root)
        return np.isnan(self.std_errors) & np.logical_not(is_lone)

    def freedom_of(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each of n contrasts (n, k), or of each of n joint tests (n, q, k).

        They are NaN where too few clusters inform it for any interval or test.
        """
        if self.leverage is None or not len(contrasts):
            return np.full(len(contrasts), self.degrees_of_freedom)
        sets = np.nan_to_num(contrasts[:, None] if contrasts.ndim == 2 else contrasts)
        count = int(self.leverage.cluster.max()) + 1
        step = max(BLOCK // (sets.shape[1] * (len(self.leverage.values) + count * sets.shape[2])), 1)
        found = []
        for block in np.split(sets, range(step, len(sets), step)):
            tick()
            found.append(leverage.degrees_of_freedom(self.leverage, block, count, self.degrees_of_freedom))
        return np.concatenate(found)

    @cached_property
    def row_freedom(self) -> np.ndarray:
        """The degrees of freedom of each row of the summary."""
        return self.freedom_of(self.leverage_root)

    def joint_freedom(self, both: np.ndarray, others: np.ndarray) -> float:
        if self.leverage is None:
            return self.degrees_of_freedom
        if len(both) == len(others):
            return np.nan
        spans = [np.linalg.qr((L @ np.nan_to_num(self.leverage_root)).T)[0].T for L in (both, others)]
        added = np.linalg.svd(spans[0] - spans[0] @ spans[1].T @ spans[1], full_matrices=False)[2]
        return float(self.freedom_of(added[None, : len(both) - len(others)])[0])

    def facts(self, record: Record) -> dict[str, str]:
        df = self.degrees_of_freedom
        t_note = "" if np.isinf(df) else f"; t with {df:,.1f}".removesuffix(".0") + " degrees of freedom"
        if self.leverage is not None:
            t_note = "; t with Bell and McCaffrey's degrees of freedom"
        return {"Method": record.method.title, "Intervals": self.intervals + t_note}

    def summary(self, record: Record, level: float) -> pd.DataFrame:
        layout = record.layout
        columns = wald_columns(layout, layout.flatten(record.values), self.std_errors, level, self.row_freedom)
        return as_table(columns, layout.labels, "parameter")

    def test_columns(self, record: Record, summary: pd.DataFrame) -> dict[str, Any]:
        df = self.row_freedom
        ratio = summary.estimate / summary.std_error.where(summary.std_error > 0)
        ratio = ratio.where(record.layout.supports == "real")
        own = {} if self.leverage is None else {"df": np.where(summary.std_error > 0, df, np.nan)}
        return {"z" if np.isinf(df).all() else "t": ratio, **own, "p": p_value(ratio, df)}

    def root(self, record: Record, unbounded: bool = False) -> np.ndarray:
        """The row of a parameter with no standard error is NaN."""
        return np.where(np.isnan(self.std_errors)[:, None], np.nan, self.covariance_factor)

    def covariance(self, record: Record) -> np.ndarray:
        matrix = super().covariance(record)
        # Files of format 1 have the shape parameters' standard errors, but not their rows of the factor.
        np.fill_diagonal(matrix, self.std_errors**2)
        return matrix

    def spread(self, record: Record, max_draws: int) -> DeltaMethod:
        steps = delta_steps(record, self.covariance_factor, self.std_errors, self.leverage_root)
        return DeltaMethod(*steps, self.leverage, self.freedom_of)

    def averaged(self, record: Record, max_draws: int) -> ParameterSets:
        return at_estimate(record)

    def sample(self, record: Record, count: int, generator: np.random.Generator) -> ParameterSets:
        return approximate_draws(record, self.covariance_factor, self.std_errors, count, generator)

    def sampled_predictors(self, sets: ParameterSets, rows: Rows) -> Predictors:
        return capped_predictors(sets, self.covariance_factor, rows)

    def effects_at(self, sets: ParameterSets, grouping: int, levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
        own = self.groups[grouping]
        effects = np.repeat(own.mean[None, levels, columns], len(sets), 0)
        if sets.scores is None:
            return effects
        return effects + np.tensordot(sets.scores, np.nan_to_num(own.sensitivity[levels, columns]), (1, 2))

    def remaining(self, grouping: int) -> GroupEstimates:
        return self.groups[grouping]

    def effect_columns(self, grouping: int, level: float) -> np.ndarray:
        own = self.groups[grouping]
        variance = np.diagonal(own.covariance, axis1=1, axis2=2) + (own.sensitivity**2).sum(-1)
        return symmetric_columns(own.mean, np.sqrt(variance), critical_value(level, self.degrees_of_freedom))

    def sample_effects(self, generator: np.random.Generator, count: int, evenly: bool = False) -> list[np.ndarray]:
        draws = []
        for own in self.groups:
            if own.following is not None:
                draws.append(own.mean + own.deviations(generator, count, np.arange(len(own.mean))))
                continue
            normals = generator.standard_normal((count, *own.mean.shape))
            draws.append(own.mean + np.einsum("gij,sgj->sgi", linalg.root(own.covariance), normals))
        return draws

    def curve_root(self, record: Record, grouping: int) -> np.ndarray:
        return self.groups[grouping].sensitivity[0]

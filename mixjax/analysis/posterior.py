"""`Uncertainty` after sampling a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mixjax.analysis.intervals import as_table, posterior_columns
from mixjax.analysis.parameters import MAX_LOG_MEAN, ParameterSets, blocks
from mixjax.analysis.record import Record
from mixjax.analysis.uncertainty import Uncertainty
from mixjax.families.links import Link
from mixjax.model.layout import Values
from mixjax.model.moments import link_terms
from mixjax.runtime.arviz_adapter import DIAGNOSTICS


def pooled(draws: np.ndarray) -> np.ndarray:
    """Pool the chains: (chain, draw, ...) becomes (draws, ...)."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])


def _root_of(draws: np.ndarray) -> np.ndarray:
    """F (n, draws) such that F·Fᵀ is the covariance of draws (draws, n). A constant's row is exactly 0."""
    deviations = draws - draws[0]
    return (deviations - deviations.mean(0)).T / np.sqrt(len(draws) - 1)


@np.errstate(divide="ignore", invalid="ignore")
def _normal_equivalent(draws: np.ndarray) -> float:
    """The z at which a Normal has the draws' share on each side of 0. If none crosses 0, it is at least mean / SD."""
    ratio, half = draws.mean() / draws.std(ddof=1), 0.5 / len(draws)
    if not np.isfinite(ratio):
        return float(ratio)
    below = np.interp(0.0, np.sort(draws), np.linspace(0, 1, len(draws)))
    z = -ndtri(np.clip(below, half, 1 - half))
    return float(z if 0 < below < 1 else max(z, ratio, key=abs))


def _directions(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The probability of each sign, from draws (draws, n)."""
    return {"p_positive": (draws > 0).mean(0), "p_negative": (draws < 0).mean(0)}


class OverDraws(NamedTuple):
    """The `Spread` of a posterior: a quantity is summarised by its values under the draws."""

    sets: ParameterSets
    medians: Any = False  # which results take their median, and the scaled median absolute deviation

    def by_median(self, chosen: Any) -> "OverDraws":
        return self._replace(medians=chosen | self.medians)

    def statistics(self, results: np.ndarray) -> np.ndarray:
        return np.array([_normal_equivalent(draws) for draws in results.T])

    def directions(self, results: np.ndarray) -> dict[str, np.ndarray]:
        return _directions(results)

    def freedom(self, results: np.ndarray) -> np.ndarray:
        return np.full(results.shape[1], np.inf)

    def within(self, results: np.ndarray, critical: Any) -> np.ndarray:
        return self.columns(results, 1 - 2 * ndtr(-critical))

    def columns(self, results: np.ndarray, level: float, link: Link | None = None) -> np.ndarray:
        if link is not None:
            results = np.minimum(link_terms(link, results)[0], np.exp(MAX_LOG_MEAN))
        columns = posterior_columns(results, level)
        if np.any(self.medians):
            median = np.median(results, 0)
            deviation = np.median(np.abs(results - median), 0) / ndtri(0.75)
            columns[:2] = np.where(self.medians, [median, deviation], columns[:2])
        # A summary of this size rests on a draw that overflowed.
        return np.where(np.abs(columns) > np.exp(MAX_LOG_MEAN - 30), np.copysign(np.inf, columns), columns)


@dataclass(frozen=True, eq=False)
class Posterior(Uncertainty):
    """Equally weighted draws from a posterior."""

    draws: Values  # (chain, draw, ...)
    log_likelihood: np.ndarray  # (chain, draw); given the group effects, if there are any
    diverging: np.ndarray  # (chain, draw)
    diagnostics: np.ndarray  # (rows of the summary, 3); NaN for a fixed value
    effects: tuple[np.ndarray, ...] = ()  # for each grouping, float32 (chain, draw, levels, q)
    # (chain, draw): the log prior and the sampler's own statistics, under ArviZ's names. Older files have none.
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)
    log_evidence: float = np.nan
    log_evidence_error: float = np.nan

    degrees_of_freedom = np.inf
    leverage = None

    @property
    def undetermined(self) -> np.ndarray:
        return np.zeros(len(self.diagnostics), bool)

    @property
    def mean_log_likelihood(self) -> float:  # type: ignore[override]
        return float(self.log_likelihood.mean())

    def facts(self, record: Record) -> dict[str, str]:
        chains, draws = self.diverging.shape
        sizes = {"chains": chains, "draws": draws, "total": chains * draws, "divergences": self.diverging.sum()}
        method = record.method.title.format(seed=record.call.plan.seed, **sizes)
        if record.call.plan.prior_only:
            method = (
                f"{chains * draws:,} draws from the priors alone, seed {record.call.plan.seed}; the outcome is not used"
            )
        elif record.call.plan.target_accept:
            method += f", target_accept {record.call.plan.target_accept:g}"
        subject = "priors" if record.call.plan.prior_only else "posterior"
        lines = {"Method": method, "Intervals": f"quantiles of the {subject}"}
        if np.isfinite(self.log_evidence):
            value = f"{self.log_evidence:.2f} ± {self.log_evidence_error:.2f}"
            lines["Evidence"] = f"log marginal likelihood {value}, which depends on the priors"
        return lines

    def summary(self, record: Record, level: float) -> pd.DataFrame:
        draws = pooled(record.layout.flatten(self.draws))
        table = as_table(posterior_columns(draws, level), record.layout.labels, "parameter")
        table[list(DIAGNOSTICS)] = self.diagnostics
        has_sign = np.isin(record.layout.supports, ("real", "correlation")) & ~record.is_fixed
        return table.assign(**{name: np.where(has_sign, x, np.nan) for name, x in _directions(draws).items()})

    def root(self, record: Record, unbounded: bool = False) -> np.ndarray:
        draws = pooled(record.layout.flatten(self.draws))
        with np.errstate(invalid="ignore"):
            return _root_of(record.layout.unbounded(draws)[0] if unbounded else draws)

    def test_statistic(self, scores: np.ndarray) -> float:
        """From the draws of the contrast that lies furthest from 0. For a Normal posterior it is Wald's."""
        wald = super().test_statistic(scores)
        return _normal_equivalent(wald + np.sqrt(len(scores) - 1) * scores) ** 2 if wald > 0 else wald

    def at(self, record: Record, positions: np.ndarray) -> ParameterSets:
        """The draws at these positions in the pooled chains."""
        return ParameterSets(record, {name: pooled(x)[positions] for name, x in self.draws.items()}, positions)

    def _evenly(self, limit: int) -> np.ndarray:
        return np.linspace(0, self.diverging.size, min(limit, self.diverging.size), endpoint=False).astype(int)

    def spread(self, record: Record, max_draws: int) -> OverDraws:
        # Under a wide prior, the mean of a prediction can be far outside its interval.
        return OverDraws(self.averaged(record, max_draws), record.call.plan.prior_only)

    def averaged(self, record: Record, max_draws: int) -> ParameterSets:
        return self.at(record, self._evenly(max_draws))

    def sample(self, record: Record, count: int, generator: np.random.Generator) -> ParameterSets:
        """Evenly spaced draws, recycled if there are too few."""
        return self.at(record, np.resize(self._evenly(count), count))

    def effects_at(self, sets: ParameterSets, grouping: int, levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
        draws = pooled(self.effects[grouping])
        if sets.draws is None:
            return np.repeat(draws.mean(0, dtype=float)[None, levels, columns], len(sets), 0)
        return draws[sets.draws[:, None, None], levels, columns].astype(float)

    def effect_columns(self, grouping: int, level: float) -> np.ndarray:
        draws = pooled(self.effects[grouping])
        parts = blocks(draws.shape[1], len(draws))
        return np.concatenate([posterior_columns(draws[:, part].astype(float), level) for part in parts], 1)

    def sample_effects(self, generator: np.random.Generator, count: int, evenly: bool = False) -> list[np.ndarray]:
        total = self.diverging.size
        chosen = np.linspace(0, total - 1, count).astype(int) if evenly else generator.integers(total, size=count)
        return [pooled(draws)[chosen].astype(float) for draws in self.effects]

    def curve_root(self, record: Record, grouping: int) -> np.ndarray:
        return _root_of(pooled(self.effects[grouping])[:, 0].astype(float))

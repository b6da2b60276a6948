"""Estimated marginal means of a factor's levels, and their pairwise contrasts with Tukey's adjustment."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixjax.analysis.effects.reference_grid import ReferenceGrid
from mixjax.analysis.intervals import COLUMNS, critical_value, p_value
from mixjax.analysis.prediction import means
from mixjax.analysis.record import Record
from mixjax.analysis.uncertainty import Spread
from mixjax.errors import InputError, check_level, choose

RATIO_NAMES = {"log": "ratio", "logit": "odds ratio"}
# Below this, the studentized range's p-value is smaller than the error of its numerical integration.
MIN_RANGE_P = 1e-9


def _formulas_of_the_mean(record: Record) -> list[str]:
    """The formulas that E[Y] depends on. Dispersion matters only through the chance of a zero that is truncated."""
    zeros = record.model.zeros
    if zeros is None or zeros.marginal:
        return ["beta"]
    return [name for name in record.model.predictors if name != "dispersion" or zeros.truncates]


def _estimable_means(record: Record, grid: ReferenceGrid) -> np.ndarray:
    aliases = record.design.recipe.aliases
    faults = [
        aliases[name].unestimable(grid.matrices[name]) for name in _formulas_of_the_mean(record) if name in aliases
    ]
    return grid.defined & ~np.any(faults, 0)


def _estimable_pairs(
    record: Record, grid: ReferenceGrid, first: np.ndarray, second: np.ndarray, as_ratio: bool
) -> np.ndarray:
    """A pair is estimable if both of its means are, or if the part that is not estimable cancels in the contrast."""
    model = record.model
    log_ratio = as_ratio and model.link.name == "log" and not record.design.kind.has_trials
    # Whether adding a constant to the mean's predictor leaves the contrast unchanged.
    if model.zeros and not model.zeros.marginal:
        additive = log_ratio and not model.zeros.truncates
    else:
        additive = log_ratio or model.link.name == "identity" or (as_ratio and not record.design.grouping_factors)
    estimable = grid.defined[first] & grid.defined[second]
    for name in set(_formulas_of_the_mean(record)) & set(record.design.recipe.aliases):
        aliases = record.design.recipe.aliases[name]
        X = grid.matrices[name]
        faulty = aliases.unestimable(X)
        if name == "beta":
            cancels = ~aliases.unestimable(X[first], X[second]) & additive
        else:
            # The chance of a zero multiplies the mean, so it cancels from a ratio if it is the same on both sides.
            row = np.column_stack([X, grid.rows.predictors[name].offset])
            cancels = np.isclose(row[first], row[second], 1e-12, 1e-12).all(1) & (log_ratio and name == "zero")
        estimable &= cancels | ~(faulty[first] | faulty[second])
    return estimable


def _linked_means(record: Record, grid: ReferenceGrid) -> tuple[np.ndarray, Spread]:
    """The cells' means (sets, cells) on the link scale, and the spread whose sets they follow."""
    means.check_means(record, grid.rows.take(_estimable_means(record, grid)))
    spread = means.mean_spread(record).by_median(means.lacks_mean_over_groups(record))
    return means.linked_mean(record, grid.rows.trials, spread.sets.at(grid.rows)), spread


def _table(columns: np.ndarray, index: pd.Index, estimable: np.ndarray, grid: ReferenceGrid) -> pd.DataFrame:
    table = pd.DataFrame(np.where(estimable, columns, np.nan).T, index, [*COLUMNS, "p"][: len(columns)])
    table.attrs["at"] = grid.held
    return table


def marginal_means(record: Record, grid: ReferenceGrid, level: float) -> pd.DataFrame:
    """E[Y] per trial in each cell. Without posterior draws, the interval is symmetric on the link scale."""
    linked, spread = _linked_means(record, grid)
    columns = spread.columns(linked, level, means.interval_link(record))
    columns[[0, 2, 3]] = np.clip(columns[[0, 2, 3]], *record.design.kind.bounds)
    return means.named_estimates(_table(columns, grid.rows.index, _estimable_means(record, grid), grid), record)


def _tukey(statistic: np.ndarray, n_means: int, level: float, df: float) -> tuple[Any, np.ndarray]:
    """The critical value for simultaneous intervals, and adjusted p-values, from the studentized range."""
    if n_means == 2:
        return critical_value(level, df), p_value(statistic, df)
    studentized_range = scipy.stats.studentized_range
    single = p_value(statistic, df)
    p = studentized_range.sf(np.sqrt(2) * np.abs(statistic), n_means, df)
    # The adjusted p lies between the unadjusted one and Bonferroni's, and approaches Bonferroni's when it is small.
    bonferroni = len(statistic) * single
    p = np.where(p > MIN_RANGE_P, np.clip(p, single, bonferroni), bonferroni)
    return studentized_range.ppf(level, n_means, df) / np.sqrt(2), p


def _pairs(cells: pd.Index) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell with each later one at the same levels of `by`: their positions, and a code for those levels."""
    family = cells.droplevel(-1).factorize()[0] if cells.nlevels > 1 else np.zeros(len(cells), int)
    first, second = np.nonzero(np.triu(family[:, None] == family, 1))
    return first, second, family[first]


def pairwise_contrasts(record: Record, grid: ReferenceGrid, level: float, contrast: str | None) -> pd.DataFrame:
    """Contrast each level with each later one, with Tukey's adjustment within each level of `by`."""
    check_level(level)
    link = means.interval_link(record).name
    default = "ratio" if link in RATIO_NAMES else "difference"
    as_ratio = choose("contrast", default if contrast is None else contrast, ("ratio", "difference")) == "ratio"
    if as_ratio and link not in RATIO_NAMES:
        raise InputError(f"Ratios are for the log and logit links, not the {link}. Use contrast='difference'.")
    cells = grid.rows.index
    first, second, family = _pairs(cells)
    if not len(first):
        raise InputError(
            f"{cells.names[-1]} has no two levels to compare"
            + (" at the same level of `by`. Leave `by` out." if cells.nlevels > 1 else ". Give it more in `at`.")
        )
    estimable = _estimable_pairs(record, grid, first, second, as_ratio)
    linked, spread = _linked_means(record, grid)
    compared = linked if as_ratio else means.unlinked(record, linked)
    differences = compared[:, first] - compared[:, second]
    statistics, freedom = spread.statistics(differences), spread.freedom(differences)
    columns = np.full((len(COLUMNS) + 1, len(first)), np.nan)
    for code in np.unique(family[estimable]):
        own = estimable & (family == code)
        n_means = len(np.union1d(first[own], second[own]))
        least = np.fmin.reduce(freedom[own], initial=np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            critical, columns[-1, own] = _tukey(statistics[own], n_means, level, least)
        columns[:-1, own] = spread.within(differences[:, own], critical)
    if as_ratio:
        with np.errstate(over="ignore"):
            columns[[0, 2, 3]] = np.exp(columns[[0, 2, 3]])
            columns[1] *= columns[0]
    levels = cells.get_level_values(-1)
    labels = [f"{levels[i]} {'/' if as_ratio else '-'} {levels[j]}" for i, j in zip(first, second, strict=True)]
    index = pd.Index(labels, name=RATIO_NAMES[link] if as_ratio else "difference")
    if cells.nlevels > 1:
        index = pd.MultiIndex.from_arrays(
            [*(cells.get_level_values(k)[first] for k in range(cells.nlevels - 1)), index]
        )
    directions = {name: np.where(estimable, x, np.nan) for name, x in spread.directions(differences).items()}
    return means.named_estimates(_table(columns, index, estimable, grid).assign(**directions), record)

"""Estimated marginal means of a factor's levels, and their pairwise contrasts with Tukey's adjustment."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtr

from mixjax.errors import InputError, check_level, choose
from mixjax.model.moments import link_terms
from mixjax.model.rows import Rows
from mixjax.results.effects.reference_grid import level_rows
from mixjax.results.prediction import means
from mixjax.results.record import Estimate, Record
from mixjax.results.summaries import as_table, critical_value, p_value, posterior_columns, symmetric_columns
from mixjax.results.uncertainty import delta_method

RATIO_NAMES = {"log": "ratio", "logit": "odds ratio"}
# Below this, the p-value of the studentized range is lost in the error of its integral.
MIN_RANGE_P = 1e-9


def _linked_means(record: Record, rows: Rows) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The levels' means on the link's scale (sets, levels), and what takes any such array to standard errors."""
    means.check_means(record, rows)
    if isinstance(record.result, Estimate):
        delta = delta_method(record)
        return means.linked_mean(record, rows.trials, delta.sets.at(rows)), delta.errors
    sets = means.mean_draws(record)
    return means.linked_mean(record, rows.trials, sets.at(rows)), lambda draws: draws.std(0, ddof=1)


def marginal_means(record: Record, variable: str, level: float) -> pd.DataFrame:
    """E[Y] for each trial, at each level. An estimate's interval is symmetric on the link's scale."""
    levels, rows = level_rows(record.design, variable)
    linked, errors = _linked_means(record, rows)
    if not isinstance(record.result, Estimate):
        return as_table(posterior_columns(means.unlinked(record, linked), level), levels, variable)
    columns = symmetric_columns(linked[0], errors(linked), critical_value(level, record.result.degrees_of_freedom))
    slope = link_terms(means.interval_link(record), linked[0])[2]
    ends = np.sort(means.unlinked(record, columns[2:]), 0)
    return as_table(np.stack([means.unlinked(record, linked[0]), np.abs(slope) * columns[1], *ends]), levels, variable)


def _tukey(statistic: np.ndarray, n_means: int, level: float, freedom: float) -> tuple[Any, np.ndarray]:
    """The critical value for simultaneous intervals, and adjusted p-values, from the studentized range."""
    if n_means == 2:
        return critical_value(level, freedom), p_value(statistic, freedom)
    studentized_range = scipy.stats.studentized_range
    single = p_value(statistic, freedom)
    p = studentized_range.sf(np.sqrt(2) * np.abs(statistic), n_means, freedom)
    # The adjusted p lies between the single test's and Bonferroni's, and nears the latter as it falls.
    bonferroni = len(statistic) * single
    p = np.where(p > MIN_RANGE_P, np.clip(p, single, bonferroni), bonferroni)
    return studentized_range.ppf(level, n_means, freedom) / np.sqrt(2), p


def pairwise_contrasts(record: Record, variable: str, level: float, contrast: str | None) -> pd.DataFrame:
    """Each level against each later one. The intervals hold together, and the p-values are adjusted to match."""
    check_level(level)
    link = means.interval_link(record).name
    usual = "ratio" if link in RATIO_NAMES else "difference"
    as_ratio = choose("contrast", usual if contrast is None else contrast, ("ratio", "difference")) == "ratio"
    if as_ratio and link not in RATIO_NAMES:
        raise InputError(f"Ratios are for the log and logit links, not the {link}. Use contrast='difference'.")
    levels, rows = level_rows(record.design, variable)
    linked, errors = _linked_means(record, rows)
    first, second = np.triu_indices(len(levels), 1)
    compared = linked if as_ratio else means.unlinked(record, linked)
    gaps = compared[:, first] - compared[:, second]
    error = errors(gaps)
    result = record.result
    centre = gaps[0] if isinstance(result, Estimate) else gaps.mean(0)
    freedom = result.degrees_of_freedom if isinstance(result, Estimate) else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        critical, p = _tukey(centre / error, len(levels), level, freedom)
    if isinstance(result, Estimate):
        columns = symmetric_columns(centre, error, critical)
    else:
        columns = posterior_columns(gaps, 1 - 2 * ndtr(-critical))
    if as_ratio:
        with np.errstate(over="ignore"):
            columns = np.exp(columns)
            columns[1] = columns[0] * error
    labels = [f"{levels[i]} {'/' if as_ratio else '-'} {levels[j]}" for i, j in zip(first, second, strict=True)]
    return as_table(columns, labels, RATIO_NAMES[link] if as_ratio else "difference").assign(p=p)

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
# Below this, the studentized range's p-value is smaller than the error of its numerical integration.
MIN_RANGE_P = 1e-9


def _linked_means(record: Record, rows: Rows) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The levels' means on the link scale (sets, levels), and a function from any such array to standard errors."""
    means.check_means(record, rows)
    if isinstance(record.result, Estimate):
        delta = delta_method(record)
        return means.linked_mean(record, rows.trials, delta.sets.at(rows)), delta.errors
    sets = means.mean_draws(record)
    return means.linked_mean(record, rows.trials, sets.at(rows)), lambda draws: draws.std(0, ddof=1)


def marginal_means(record: Record, variable: str, level: float) -> pd.DataFrame:
    """E[Y] per trial at each level. Without posterior draws, the interval is symmetric on the link scale."""
    levels, rows = level_rows(record.design, variable)
    linked, errors = _linked_means(record, rows)
    if not isinstance(record.result, Estimate):
        return as_table(posterior_columns(means.unlinked(record, linked), level), levels, variable)
    columns = symmetric_columns(linked[0], errors(linked), critical_value(level, record.result.degrees_of_freedom))
    slope = link_terms(means.interval_link(record), linked[0])[2]
    ends = np.sort(means.unlinked(record, columns[2:]), 0)
    return as_table(np.stack([means.unlinked(record, linked[0]), np.abs(slope) * columns[1], *ends]), levels, variable)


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


def pairwise_contrasts(record: Record, variable: str, level: float, contrast: str | None) -> pd.DataFrame:
    """Contrast each level with each later one, with Tukey's simultaneous intervals and adjusted p-values."""
    check_level(level)
    link = means.interval_link(record).name
    default = "ratio" if link in RATIO_NAMES else "difference"
    as_ratio = choose("contrast", default if contrast is None else contrast, ("ratio", "difference")) == "ratio"
    if as_ratio and link not in RATIO_NAMES:
        raise InputError(f"Ratios are for the log and logit links, not the {link}. Use contrast='difference'.")
    levels, rows = level_rows(record.design, variable)
    linked, errors = _linked_means(record, rows)
    first, second = np.triu_indices(len(levels), 1)
    compared = linked if as_ratio else means.unlinked(record, linked)
    differences = compared[:, first] - compared[:, second]
    error = errors(differences)
    result = record.result
    centre = differences[0] if isinstance(result, Estimate) else differences.mean(0)
    df = result.degrees_of_freedom if isinstance(result, Estimate) else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        critical, p = _tukey(centre / error, len(levels), level, df)
    if isinstance(result, Estimate):
        columns = symmetric_columns(centre, error, critical)
    else:
        columns = posterior_columns(differences, 1 - 2 * ndtr(-critical))
    if as_ratio:
        with np.errstate(over="ignore"):
            columns = np.exp(columns)
            columns[1] = columns[0] * error
    labels = [f"{levels[i]} {'/' if as_ratio else '-'} {levels[j]}" for i, j in zip(first, second, strict=True)]
    return as_table(columns, labels, RATIO_NAMES[link] if as_ratio else "difference").assign(p=p)

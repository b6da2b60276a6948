"""Estimates with their standard errors and intervals, from a Wald approximation or from draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from mixjax.errors import check_level
from mixjax.model.layout import Layout

COLUMNS = ("estimate", "std_error", "lower", "upper")


def critical_value(level: float, degrees_of_freedom: Any = np.inf) -> np.ndarray:
    """The two-sided critical value of the t distribution, or of the Normal if the degrees of freedom are infinite."""
    tail = check_level(level)
    is_normal = np.isinf(degrees_of_freedom)
    return -np.where(is_normal, ndtri(tail), stdtrit(np.where(is_normal, 1.0, degrees_of_freedom), tail))


def p_value(statistic: Any, degrees_of_freedom: Any) -> Any:
    """The two-sided p-value of an estimate over its standard error."""
    if np.isinf(degrees_of_freedom).all():
        return 2 * ndtr(-np.abs(statistic))
    return 2 * stdtr(degrees_of_freedom, -np.abs(statistic))


def parameter_ranges(layout: Layout) -> np.ndarray:
    """The least and greatest value (2, rows) of each parameter. The weights are in order, which narrows theirs."""
    ranges = layout.ranges.copy()
    if "pi" in layout.slices:
        count = len(layout["pi"].labels)
        ranges[:, layout.slices["pi"]] = (np.arange(count) == count - 1) / count, 1 / np.arange(count, 0, -1)
    return ranges


def wald_columns(
    layout: Layout, estimate: np.ndarray, error: np.ndarray, level: float, degrees_of_freedom: Any = np.inf
) -> np.ndarray:
    """Wald intervals as COLUMNS, (4, ..., parameters).

    A bounded parameter's interval is computed on its unbounded scale and transformed back. If the estimate is exactly
    on a bound, that scale is infinite, so the interval is symmetric. Either way it is clipped to the range.
    """
    half = critical_value(level, degrees_of_freedom) * error
    scaled, slope = layout.unbounded(estimate)
    ends = []
    with np.errstate(all="ignore"):
        for margin in (-half, half):
            end = np.where(np.isinf(scaled), estimate + margin, layout.bounded(scaled + slope * margin))
            ends.append(np.where(margin == 0, estimate, np.clip(end, *parameter_ranges(layout))))
    return np.stack([estimate, error, *ends])


def posterior_columns(draws: np.ndarray, level: float) -> np.ndarray:
    """COLUMNS (4, ...) from draws (draws, ...). Subtracting the first draw keeps a constant's mean and SD exact."""
    tail = check_level(level)
    deviations = draws - draws[0]
    lower, upper = np.quantile(draws, [tail, 1 - tail], 0)
    return np.stack([draws[0] + deviations.mean(0), deviations.std(0, ddof=1), lower, upper])


def symmetric_columns(estimate: np.ndarray, error: np.ndarray, critical: Any) -> np.ndarray:
    """COLUMNS (4, ...), with intervals that reach `critical` standard errors on each side."""
    return np.stack([estimate, error, estimate - critical * error, estimate + critical * error])


def as_table(columns: np.ndarray, labels: Sequence[Any], name: str) -> pd.DataFrame:
    """COLUMNS (4, rows) as a frame, whose index has this name."""
    return pd.DataFrame(columns.T, index=pd.Index(labels, name=name, tupleize_cols=False), columns=COLUMNS)

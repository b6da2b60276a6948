"""Refuse outcomes, trials, weights and design matrices that no model could be fitted to."""

import bisect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.columns import name_rows
from mixjax.errors import InputError

# With columns of unit length, rounding leaves an exact dependence near 1e-15, and a cubic in five
# consecutive years has a least singular value near 1e-10.
_SINGULAR = 1e-12
_QR_ROWS = 16_384
_WEIGHTS = (
    "`weights` are frequencies: how many times a row occurs. `trials` is how many tries its successes came "
    "from. Pass trials='m', or write cbind(y, m - y) ~ x."
)


def check_counts(table: pd.DataFrame, values: np.ndarray, subject: str, remedy: str = "") -> None:
    """Require whole numbers from 0, up to the rounding left by a product such as proportion * trials."""
    for faulty, fault in (
        (values < -1e-9, "cannot be negative"),
        (np.abs(values - np.rint(values)) > 1e-9 + 1e-14 * values, "must be whole numbers, not fractional"),
    ):
        if faulty.any():
            cells = name_rows(table, faulty, values)
            raise InputError(f"{subject} {fault}: {cells}. {remedy or 'Correct or remove those rows.'}")


def check_rows(table: pd.DataFrame, kind: str, values: dict[str, np.ndarray], names: Mapping[str, str]) -> None:
    """Check y, and the trials and weights that were given. Counts are rounded in place in `values`."""
    y, outcome = values["y"], f"The values of the outcome {names['y']!r}"
    if kind != "real":
        remedy = ""
        if kind == "successes" and y.min() >= 0 and y.max() <= 1:
            remedy = (
                "These look like proportions. Pass the number of successes, with its trials: "
                f"I(round({names['y']} * m)) ~ x with trials='m'. R's `proportion ~ x, weights=m` does not "
                "carry over, since `weights` here are frequencies."
            )
        elif kind == "count" and y.min() >= 0:
            remedy = "For a rate, pass the count, with offset='log(exposure)'; for a measurement, family='normal'."
        check_counts(table, y, outcome, remedy)
        y = values["y"] = np.abs(np.rint(y))
    for key, remedy in (("trials", ""), ("weights", "Weights are frequencies: how many times a row occurs.")):
        if key in values:
            check_counts(table, values[key], f"The {key} {names[key]!r}", remedy)
            values[key] = np.abs(np.rint(values[key]))
    trials = values.get("trials", np.ones(len(y)))
    if kind == "successes" and (over := y > trials).any():
        cells = name_rows(table, over, y)
        if "trials" in values:
            raise InputError(
                f"{outcome} exceed the trials {names['trials']!r}: {cells}; the first is out of "
                f"{trials[over][0]:.0f}. Correct those rows, or check that the two columns are not swapped."
            )
        remedy = _WEIGHTS if "weights" in values else "Pass trials='m', or write cbind(y, m - y) ~ x."
        raise InputError(
            f"{outcome} are not all 0 or 1 ({cells}), and no trials were given. {remedy} "
            "For counts with no upper limit, use family='poisson'."
        )


def check_variation(y: np.ndarray, trials: np.ndarray, kind: str, name: str) -> None:
    """Refuse an outcome whose likelihood has no maximum. The rows are those that count."""
    if not len(y):
        raise InputError("There are no rows to fit: every row has 0 trials or weight 0.")
    if kind == "real" and np.ptp(y) == 0:
        fault = f"constant, at {y[0]:g}"
    elif not y.any():
        fault = "0 in all rows"
    elif kind == "successes" and (y == trials).all():
        fault = "equal to the trials in all rows"
    else:
        return
    raise InputError(f"The outcome {name!r} is {fault}, so there is nothing to estimate. Check that column.")


def check_rank(X: np.ndarray, active: np.ndarray, columns: Sequence[str]) -> None:
    """Name the first set of columns that are linearly dependent on the active rows, whatever their units."""
    count, d = int(active.sum()), len(columns)
    if count < d:
        raise InputError(
            f"There are fewer rows ({count}) than coefficients ({d}). Use more rows, or a simpler formula."
        )
    scale = np.maximum(np.maximum(X.max(axis=0), -X.min(axis=0)), np.finfo(float).tiny)
    R: Any = np.empty((0, d))
    for start in range(0, len(X), _QR_ROWS):
        rows = slice(start, start + _QR_ROWS)
        R = np.linalg.qr(np.vstack([R, X[rows][active[rows]] / scale]), mode="r")
    lengths = np.linalg.norm(R, axis=0)
    R /= np.where(lengths > 0, lengths, 1)

    def dependent(width: int) -> bool:
        return np.linalg.svd(R[:width, :width], compute_uv=False)[-1] < _SINGULAR

    if not dependent(d):
        return
    last = bisect.bisect_left(range(1, d + 1), True, key=dependent)
    if np.ptp(column := X[active, last]) == 0:
        raise InputError(
            f"The design column {columns[last]!r} is constant ({column[0]:g} in every row that counts), "
            "so its effect cannot be estimated. Remove it, or merge levels that never occur together."
        )
    null = np.abs(np.linalg.svd(R[: last + 1, : last + 1])[2][-1])
    involved = [repr(columns[j]) for j in range(last + 1) if null[j] > 1e-8 or j == last]
    raise InputError(
        f"The design columns {', '.join(involved)} are collinear: one is a linear combination of the others. "
        "Remove one from the formula. For high powers of one variable, use poly()."
    )

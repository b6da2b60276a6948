"""Refuse outcomes, trials, weights and design matrices that no model could be fitted to."""

import bisect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.families.outcomes import Outcome
from mixjax.tables.columns import name_rows

# With columns of unit length, the smallest singular value is near 1e-15 for an exact dependence, and near 1e-10 for a
# cubic in five consecutive years, which must be accepted.
_MIN_SINGULAR_VALUE = 1e-12
_QR_ROWS = 16_384
# A column whose entry in the null vector is below this is not named as part of the collinearity.
_MIN_LOADING = 1e-8
_WEIGHTS_HINT = (
    "`weights` are frequencies: how many times a row occurs. `trials` is how many tries its successes came "
    "from. Pass trials='m', or write cbind(y, m - y) ~ x."
)
_FRACTIONAL_WEIGHTS = (
    "Weights are frequencies: how many times a row occurs. For a survey's weights, pass `sampling_weights`."
)


class NoTrialsError(InputError):
    """Successes above 1 that have no trials, and so may be counts."""


def check_counts(table: pd.DataFrame, values: np.ndarray, subject: str, remedy: str = "") -> None:
    """Require whole numbers from 0, up to the rounding left by a product such as proportion * trials."""
    for faulty, fault in (
        (values < -1e-9, "cannot be negative"),
        (np.abs(values - np.rint(values)) > 1e-9 + 1e-14 * values, "must be whole numbers, not fractional"),
    ):
        if faulty.any():
            cells = name_rows(table, faulty, values)
            raise InputError(f"{subject} {fault}: {cells}. {remedy or 'Correct or remove those rows.'}")


def check_rows(table: pd.DataFrame, kind: Outcome, values: dict[str, np.ndarray], names: Mapping[str, str]) -> None:
    """Validate y, trials and weights, and round the counts in `values` in place. `names` labels them in messages."""
    y = values["y"]
    outcome = f"The values of the outcome {names['y']!r}"
    if kind.needs_hurdle and (y < 0).any():
        raise InputError(
            f"{outcome} cannot be negative: {name_rows(table, y < 0, y)}. Correct those rows, or use family='normal'."
        )
    if not kind.discrete and (over := y >= kind.bounds[1]).any():
        raise InputError(f"{outcome} must be below 1: {name_rows(table, over, y)}. {_remedy_for_ones(y, names['y'])}")
    if kind.discrete:
        check_counts(table, y, outcome, _remedy_for_fractions(y, kind, names))
        y = values["y"] = np.abs(np.rint(y))
    for key, remedy in (("trials", ""), ("weights", _FRACTIONAL_WEIGHTS)):
        if key in values:
            check_counts(table, values[key], f"The {key} {names[key]!r}", remedy)
            values[key] = np.abs(np.rint(values[key]))
    trials = values.get("trials", np.ones(len(y)))
    if kind.has_trials and (over := y > trials).any():
        cells = name_rows(table, over, y)
        percentages = f" If they are percentages, {_as_counts(names, 100)}" if y.max() <= 100 else ""
        if "trials" in values:
            raise InputError(
                f"{outcome} exceed the trials {names['trials']!r}: {cells}; the first is out of "
                f"{trials[over][0]:.0f}. Correct those rows, or check that the two columns are not swapped."
                + percentages
            )
        remedy = _WEIGHTS_HINT if "weights" in values else "Pass trials='m', or write cbind(y, m - y) ~ x."
        raise NoTrialsError(
            f"{outcome} are not all 0 or 1 ({cells}), and no trials were given. {remedy} "
            f"For counts with no upper limit, use family='poisson'.{percentages}"
        )


def _remedy_for_ones(y: np.ndarray, name: str) -> str:
    if y.max() > 100:
        return "Correct those rows. For amounts with no upper limit, use family='gamma'."
    if y.max() > 1:
        return f"If they are percentages, write I({_operand(name)} / 100) ~ x. Otherwise correct those rows."
    return (
        "If the trials are known, give the successes, with family='beta-binomial'. If no value is 0, model "
        f"I(1 - {_operand(name)}) with hurdle='~ 1'. Or move every value slightly inside, as "
        f"I(({_operand(name)} * {max(len(y), 2) - 1} + 0.5) / {max(len(y), 2)})."
    )


def _remedy_for_fractions(y: np.ndarray, kind: Outcome, names: Mapping[str, str]) -> str:
    if y.min() < 0:
        return ""
    if kind.is_count:
        return "For a rate, pass the count, with offset='log(exposure)'; for a measurement, family='gamma' or 'normal'."
    if y.max() <= 1:
        return (
            f"These look like proportions. To get counts, {_as_counts(names, 1)} R's `proportion ~ x, weights=m` "
            "does not carry over, since `weights` here are frequencies. Without trials, use family='beta'."
        )
    if y.max() <= 100:
        return f"Correct those rows. If they are percentages, {_as_counts(names, 100)}"
    return ""


def _as_counts(names: Mapping[str, str], whole: int) -> str:
    trials = names.get("trials") or names.get("weights") or "m"
    if trials in ("trials", "weights"):  # These names mean that an array was passed, so there is no column to name.
        trials = "m"
    divisor = "" if whole == 1 else f" / {whole}"
    return f"write I(round({_operand(names['y'])} * {_operand(trials)}{divisor})) ~ x with trials={trials!r}."


def _operand(text: str) -> str:
    return f"({text})" if " " in re.sub("`[^`]*`", "", text) else text


def check_variation(y: np.ndarray, trials: np.ndarray, kind: Outcome, name: str) -> None:
    """Reject a constant outcome, for which the likelihood has no maximum. Pass only the informative rows."""
    if kind.is_gaussian and np.ptp(y) == 0:
        fault = f"constant, at {y[0]:g}"
    elif kind.needs_hurdle and y.any() and np.ptp(y[y > 0]) == 0:
        fault = f"constant where it is not 0, at {y.max():g}"
    elif not y.any():
        fault = "0 in all rows"
    elif kind.has_trials and (y == trials).all():
        fault = "equal to the trials in all rows"
    else:
        return
    raise InputError(f"The outcome {name!r} is {fault}, so there is nothing to estimate. Check that column.")


def scaled_r_factor(X: np.ndarray, informative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R from the QR decomposition of X[informative] / scales, and the scales, which give R's columns length 1 or 0."""
    scale = np.maximum(X.max(axis=0), -X.min(axis=0))
    scale[scale == 0] = 1
    R: Any = np.empty((0, X.shape[1]))
    for start in range(0, len(X), _QR_ROWS):
        rows = slice(start, start + _QR_ROWS)
        R = np.linalg.qr(np.vstack([R, X[rows][informative[rows]] / scale]), mode="r")
    lengths = np.linalg.norm(R, axis=0)
    lengths[lengths == 0] = 1
    return R / lengths, scale * lengths


def has_full_rank(R: np.ndarray) -> bool:
    return len(R) >= R.shape[1] and bool(np.linalg.svd(R, compute_uv=False).min(initial=1) >= _MIN_SINGULAR_VALUE)


def check_rank(X: np.ndarray, informative: np.ndarray, columns: Sequence[str]) -> None:
    """Raise an InputError that names the first set of linearly dependent columns, if there is one."""
    count = int(informative.sum())
    if count < len(columns):
        raise InputError(
            f"There are fewer rows ({count}) than coefficients ({len(columns)}). Use more rows, or a simpler formula."
        )
    R = scaled_r_factor(X, informative)[0]
    if has_full_rank(R):
        return
    last = bisect.bisect_left(range(1, len(columns) + 1), True, key=lambda width: not has_full_rank(R[:width, :width]))
    if np.ptp(column := X[informative, last]) == 0:
        raise InputError(
            f"The design column {columns[last]!r} is constant ({column[0]:g} in every row that counts), "
            "so its effect cannot be estimated. Remove it."
        )
    null = np.abs(np.linalg.svd(R[: last + 1, : last + 1])[2][-1])
    involved = [repr(columns[j]) for j in range(last + 1) if null[j] > _MIN_LOADING or j == last]
    raise InputError(
        f"The design columns {', '.join(involved)} are collinear: one is a linear combination of the others. "
        "Remove one from the formula. For high powers of one variable, use poly(); for a spline, lower its df."
    )

"""Bring a column of any dtype to numbers, booleans or a categorical, and name its faulty cells."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError

# In `attrs` of a table from a file: the line of its first row, or 0 where rows do not map to lines.
FIRST_LINE = "mixjax_first_line"
# Also there: a warning that applies if the model uses any text beyond ASCII.
ENCODING_NOTE = "mixjax_encoding_note"
ZERO_PADDED = re.compile(r"0[0-9]+")
_LIKE_A_NUMBER = re.compile(r"[-+−($€£\s]{0,4}[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?[-%$€£)]?")


def name_rows(table: pd.DataFrame, faulty: np.ndarray, values: Any) -> str:
    """The first faulty rows and their values: by index label in a frame, as a person counts in a file."""
    first_line = table.attrs.get(FIRST_LINE)
    positions = np.flatnonzero(faulty)
    cells = []
    for row, value in zip(table.index[positions[:3]].tolist(), values[positions[:3]], strict=True):
        if first_line is None or not isinstance(row, int):
            place = f"index {row!r}"
        else:
            place = f"data row {row + 1}" + (f" (line {row + first_line} of the file)" if first_line else "")
        cells.append(f"{repr(value) if isinstance(value, str) else level_text(value)} at {place}")
    return ", ".join(cells) + (f" and {len(positions) - 3:,} more rows" if len(positions) > 3 else "")


def plain(value: Any) -> Any:
    """A level as a Python scalar. 2.0 is 2, since one missing cell turns a column of integers into floats."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value if isinstance(value, int) else str(value)


def level_text(value: Any) -> str:
    return str(plain(value))


def tidy(column: pd.Series) -> Any:
    """The column as a numeric or boolean array, or as a Categorical. Missing cells stay missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [plain(level) for level in column.cat.categories]
        if len({str(level) for level in levels}) == len(levels):
            return column.array.rename_categories(levels)
        column = column.astype(object)
    if column.dtype == object:
        held = pd.api.types.infer_dtype(column)
        if held in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
            return column.mask(column.isna(), np.nan).to_numpy(float)
        if held == "boolean":
            column = column.astype("boolean")
    if column.dtype.kind in "biuf":
        return column.array
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {column.name!r} must hold one number or word a cell: {error}") from error
    texts = pd.Categorical([level_text(value).strip() or None for value in distinct] + [None])
    return texts[codes]


def subset(table: pd.DataFrame, columns: dict[str, Any], keep: np.ndarray) -> pd.DataFrame:
    """A new frame of tidy columns without missing cells: NumPy dtypes, and only the levels that occur."""
    kept = {}
    for name, column in columns.items():
        values = column[keep]
        if isinstance(values, pd.Categorical):
            kept[name] = values.remove_unused_categories()
        else:
            kept[name] = np.asarray(values, getattr(values.dtype, "numpy_dtype", None))
    frame = pd.DataFrame(kept, index=table.index[keep], copy=False)
    frame.attrs = {key: value for key, value in table.attrs.items() if key == FIRST_LINE}
    return frame


def as_numbers(values: Any, name: str, table: pd.DataFrame) -> np.ndarray:
    """Float64 values for a place in the model that needs numbers."""
    if not isinstance(values, pd.Categorical):
        return np.asarray(values, float)
    numbers = np.array([_number(level) for level in values.categories])[values.codes]
    if np.isnan(numbers).any():
        words = np.isnan(numbers) & ~_like_numbers(values)
        cells = name_rows(table, words if words.any() else np.isnan(numbers), values)
        raise InputError(
            f"{name!r} must hold numbers, but has {cells}. Correct those cells, or leave them empty if they "
            f"are missing. To turn a level into 0 and 1, write I({name} == 'level')."
        )
    return numbers


def check_text_factor(table: pd.DataFrame, name: str, source: pd.DataFrame) -> list[str]:
    """Refuse text that would become a factor though it was meant as numbers or dates. Return any warning.

    `table` holds the complete rows of `source`.
    """
    values, original = table[name].array, source[name]
    if not isinstance(values, pd.Categorical) or isinstance(original.dtype, pd.CategoricalDtype):
        return []
    remedy = f"If it is a factor, write C({name})."
    if original.dtype.kind in "mM" or pd.api.types.infer_dtype(original) in ("date", "datetime"):
        raise InputError(f"Column {name!r} holds dates or times. Convert them to numbers, such as days. {remedy}")
    if _like_numbers(values).all():
        # The cell that made the column text may be in a dropped row, such as one of units.
        whole = tidy(original)
        table, values = subset(source, {name: whole}, ~pd.isna(whole)), whole[~pd.isna(whole)]
    numeric = _like_numbers(values)
    if numeric.all() and any(map(ZERO_PADDED.fullmatch, values.categories)):
        return [f"Column {name!r} has leading zeros, so it is a factor. If it holds numbers, write I({name} + 0)."]
    if numeric.all():
        unread = np.isnan([_number(level) for level in values.categories])[values.codes]
        cells = name_rows(table, unread if unread.any() else numeric, values)
        raise InputError(
            f"Column {name!r} holds numbers as text: {cells}. "
            f"Convert them to plain numbers, with one decimal mark and no units. {remedy}"
        )
    # Distinct values count too, for a measurement that mostly reads "not detected".
    if numeric.mean() >= 0.5 or len(np.unique(values.codes[numeric])) > max(5, len(values.categories) / 2):
        raise InputError(
            f"Column {name!r} is mostly numbers, but has {name_rows(table, ~numeric, values)}. "
            f"Correct those cells, or leave them empty if they are missing. {remedy}"
        )
    return []


def _like_numbers(values: pd.Categorical) -> np.ndarray:
    return np.array([bool(_LIKE_A_NUMBER.fullmatch(str(level))) for level in values.categories])[values.codes]


def _number(level: Any) -> float:
    try:
        return float(level) if isinstance(level, Real) or "_" not in level else np.nan
    except ValueError:
        return np.nan

"""Convert a column of any dtype to numbers, booleans or a Categorical, and locate bad cells for error messages."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.dates import is_date
from mixjax.tables.names import quote_name

# Keys in `attrs` of a table read from a file. The line number of its first row, or 0 if rows do not map to lines:
FIRST_LINE = "mixjax_first_line"
# A warning about the assumed encoding, shown only if the model uses non-ASCII text:
ENCODING_NOTE = "mixjax_encoding_note"
# A note that says which sheet of a workbook was chosen:
SHEET_NOTE = "mixjax_sheet_note"
# For each text column, a spelling such as NA that was read as missing:
MISSING_WORDS = "mixjax_missing_words"
MIDNIGHT = " 00:00:00"
ZERO_PADDED = re.compile(r"0[0-9]+")
_LIKE_A_NUMBER = re.compile(r"[-+−($€£\s]{0,4}[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?[-%$€£)]?")


def name_rows(table: pd.DataFrame, faulty: np.ndarray, values: Any) -> str:
    """Describe the first three faulty cells: by index label for a data frame, and by row and line for a file."""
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


def as_scalar(value: Any) -> Any:
    """Convert a level to a Python scalar. 2.0 becomes 2, since one missing cell turns integers into floats."""
    if type(value) is str:
        return value
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and np.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value if isinstance(value, int) else str(value)


def level_text(value: Any) -> str:
    return str(as_scalar(value))


def tidy(column: pd.Series) -> Any:
    """The column as a numeric or boolean array, or as a Categorical. Missing cells stay missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [as_scalar(level) for level in column.cat.categories]
        if len({str(level) for level in levels}) == len(levels):
            return column.array.rename_categories(levels)
        column = column.astype(object)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O":
        column = column.astype(object)  # for example, Arrow decimals
    if column.dtype == object:
        inferred = pd.api.types.infer_dtype(column)
        if inferred in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
            return column.mask(column.isna(), np.nan).astype(float).array
        if inferred == "boolean":
            column = column.astype("boolean")
    if column.dtype.kind in "biuf":
        return column.array
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {column.name!r} must hold one number or word a cell: {error}") from error
    texts = [level_text(value).strip() for value in distinct.tolist()]
    positions = {text: position for position, text in enumerate(sorted(set(texts) - {""}))}
    recoded = np.array([positions.get(text, -1) for text in texts] + [-1])
    return pd.Categorical.from_codes(recoded[codes], list(positions), validate=False)


def subset(table: pd.DataFrame, columns: dict[str, Any], keep: np.ndarray) -> pd.DataFrame:
    """Build a frame from the rows `keep` of tidy columns, with NumPy dtypes and no unused levels."""
    kept = {}
    for name, column in columns.items():
        values = column[keep]
        if isinstance(values, pd.Categorical):
            kept[name] = drop_unused(values)
        elif values.isna().any():
            kept[name] = values.to_numpy(float, na_value=np.nan)
        else:
            kept[name] = np.asarray(values, getattr(values.dtype, "numpy_dtype", None))
    frame = pd.DataFrame(kept, index=table.index[keep], copy=False)
    frame.attrs = {key: value for key, value in table.attrs.items() if key == FIRST_LINE}
    return frame


def drop_unused(values: pd.Categorical) -> pd.Categorical:
    """Drop unused levels. Usually there are none, and counting shows that much faster than pandas' sort does."""
    counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
    return values if counts.all() else values.remove_unused_categories()


def as_numbers(values: Any, name: str, table: pd.DataFrame) -> np.ndarray:
    """Convert to float64 where the model needs numbers. Missing cells become NaN, and other text is an error."""
    if not isinstance(values, pd.Categorical):
        return np.asarray(values, float)
    numbers = map_levels(values, [read_number(level) for level in values.categories], np.nan)
    unread = np.isnan(numbers) & (values.codes >= 0)
    if unread.any():
        words = unread & ~looks_numeric(values)
        cells = name_rows(table, words if words.any() else unread, values)
        raise InputError(f"{name!r} must hold numbers, but has {cells}. {_remedy_for_text(values[unread][0], name)}")
    return numbers


def map_levels(values: pd.Categorical, per_level: Any, if_missing: Any) -> np.ndarray:
    """Look up each row's level in `per_level`. Missing rows get `if_missing`."""
    return np.array([*per_level, if_missing])[values.codes]


def looks_numeric(values: pd.Categorical) -> np.ndarray:
    """Mask of the rows that look like a number, perhaps with grouped digits, a currency sign or a percent sign."""
    return map_levels(values, [bool(_LIKE_A_NUMBER.fullmatch(str(level))) for level in values.categories], False)


def read_number(level: Any) -> float:
    try:
        return float(level) if isinstance(level, Real) or "_" not in level else np.nan
    except ValueError:
        return np.nan


def toggle_midnight(level: str) -> str:
    """Add or remove " 00:00:00", which a datetime column's levels have and the same dates as text lack."""
    return level.removesuffix(MIDNIGHT) if level.endswith(MIDNIGHT) else level + MIDNIGHT


def _remedy_for_text(cell: Any, name: str) -> str:
    if is_date(str(cell)):
        return f"For dates as numbers, write days({quote_name(name)})."
    if str(cell).endswith("%"):
        return (
            "Remove the % signs. Percentages of m trials are an outcome once they are counts: "
            f"I(round({quote_name(name)} * m / 100)) ~ x with trials='m'."
        )
    return (
        "Correct those cells, or leave them empty if they are missing. "
        f"To turn a level into 0 and 1, write I({quote_name(name)} == {str(cell)!r})."
    )

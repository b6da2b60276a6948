"""Convert a column of any dtype to numbers, booleans or a Categorical, and locate bad cells for error messages."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.dates import is_date
from mixjax.tables.names import clean_text, quote_name, single_spaced

# Keys in `attrs` of a table read from a file. The line number of its first row, or 0 if rows do not map to lines:
FIRST_LINE = "mixjax_first_line"
# A warning about the assumed encoding, shown only if the model uses non-ASCII text:
ENCODING_NOTE = "mixjax_encoding_note"
# A note that says which sheet of a workbook was chosen:
SHEET_NOTE = "mixjax_sheet_note"
# For each text column, a spelling such as NA that was read as missing:
MISSING_WORDS = "mixjax_missing_words"
# For each column of integers that is held as text because floats would round it, its longest cell:
LONG_INTEGERS = "mixjax_long_integers"
# For each numeric column, two cells such as 1.1 and 1.10 that were read as one number:
MERGED_CELLS = "mixjax_merged_cells"
NOTES_BY_COLUMN = (MISSING_WORDS, LONG_INTEGERS, MERGED_CELLS)
EXACT_INTEGERS = 2**53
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
        return int(value) if value.is_integer() and abs(value) < EXACT_INTEGERS else value
    return value if isinstance(value, int) else str(value)


def level_text(value: Any) -> str:
    return str(as_scalar(value))


def tidy(column: pd.Series, clean: bool = True) -> Any:
    """The column as a numeric or boolean array, or as a Categorical. Missing cells stay missing.

    With `clean`, levels that differ only in invisible characters, Unicode form or the spaces around words are merged.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and getattr(column.dtype.pyarrow_dtype, "ordered", False):
        column = column.array.__arrow_array__().to_pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [as_scalar(level) for level in column.cat.categories]
        if len({str(level) for level in levels}) == len(levels):
            return with_levels(column.array.codes, cleaned_texts(levels) if clean else levels, column.array.ordered)
        column = column.astype(object)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O":
        column = column.astype(object)  # for example, Arrow decimals
    if column.dtype == object:
        inferred = pd.api.types.infer_dtype(column)
        if inferred in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
            floats = column.mask(column.isna(), np.nan).astype(float)
            exact = exact_integers(column) if may_be_rounded(floats) else None
            return floats.array if exact is None else exact
        if inferred == "boolean":
            column = column.astype("boolean")
    if column.dtype == np.float16:
        column = column.astype(np.float32)  # pandas cannot make a factor of half precision.
    if column.dtype.kind in "biuf":
        return column.array
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"Column {column.name!r} must hold one number or word a cell: {error}") from error
    texts = [level_text(value).strip() for value in distinct.tolist()]
    if clean:
        texts = [(text or "").strip() for text in cleaned_texts(texts)]
    positions = {text: position for position, text in enumerate(sorted(set(texts) - {""}))}
    recoded = np.array([positions.get(text, -1) for text in texts] + [-1])
    return pd.Categorical.from_codes(recoded[codes], list(positions), validate=False)


def cleaned_texts(levels: list[Any]) -> list[Any]:
    """Give one spelling to levels that look the same. A blank level becomes None."""
    texts = {level: clean_text(level) for level in levels if isinstance(level, str)}
    spaced = {level: single_spaced(text) for level, text in texts.items()}
    counts = Counter(spaced.values())
    names = {level: key and (key if counts[key] > 1 else texts[level]) for level, key in spaced.items()}
    return [names[level] or None if isinstance(level, str) else level for level in levels]


def with_levels(codes: np.ndarray, levels: Sequence[Any], ordered: bool = False) -> pd.Categorical:
    """A factor in which code i has `levels[i]`. Levels that print the same are merged, and None is missing."""
    distinct = {str(level): level for level in levels if level is not None}
    positions = {text: position for position, text in enumerate(distinct)}
    recoded = np.array([*(-1 if level is None else positions[str(level)] for level in levels), -1])
    categories = pd.Index(list(distinct.values()))
    if categories.dtype.kind == "f" and may_be_rounded(categories):
        categories = pd.Index(list(distinct.values()), object)
    return pd.Categorical.from_codes(recoded[codes], categories, ordered, validate=False)


def may_be_rounded(floats: Any) -> bool:
    """Whether any of these floats is so large that it stands for several whole numbers."""
    return bool((abs(floats) >= EXACT_INTEGERS).any())


def exact_integers(cells: Iterable[Any]) -> Any:
    """A nullable array that holds every digit of the cells, or None unless each is an integer or missing."""
    integers: list[int | None] = []
    for cell in cells:
        if isinstance(cell, Integral) or (isinstance(cell, Decimal) and cell.is_finite() and cell == int(cell)):
            integers.append(int(cell))
        elif pd.isna(cell):
            integers.append(None)
        else:
            return None
    present = [value for value in integers if value is not None]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(present) and max(present) <= np.iinfo(dtype).max:
            values = np.array([value or 0 for value in integers], dtype)
            return pd.arrays.IntegerArray(values, np.array([value is None for value in integers]))
    return pd.Categorical([None if value is None else str(value) for value in integers])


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
        # Of two words, R codes the second as 1.
        example = values.categories[1] if len(values.categories) == 2 and unread.all() else values[unread][0]
        raise InputError(f"{name!r} must hold numbers, but has {cells}. {_remedy_for_text(example, name)}")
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

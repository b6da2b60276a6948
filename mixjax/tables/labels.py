"""Recognize a fitted column's labels in new data, after a file or a change of dtype has respelt them.

On the way, the id 001 can become 1, 7 can become "7.0", a float32 4.1 can become 4.099999904632568, and an integer
of 18 digits can be rounded to a float.
"""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError, warn
from mixjax.tables.columns import (
    EXACT_INTEGERS,
    MIDNIGHT,
    as_scalar,
    level_text,
    name_rows,
    read_number,
    with_levels,
)
from mixjax.tables.names import clean_text, single_spaced

READ_AS_TEXT = "Read the column as text, or pass the file's path."
_WHOLE = re.compile(r"([-+]?[0-9]{1,38})(?:\.0*)?")
_BOOLEANS = {"true": 1, "false": 0}
# Spreadsheets and R write 15 significant digits.
_WRITTEN_PRECISION = 1e-14
_MAX_FLOAT32 = float(np.finfo(np.float32).max)


def match_labels(values: Any, fitted: Any, name: str, table: pd.DataFrame) -> Any:
    """Spell each of `values` as the one fitted label that it can mean. Both are tidy columns.

    A value that means no fitted label is left as it is. One that could mean several is an error, unless it is spelt
    exactly as one of them.
    """
    new = _as_factor(values)
    levels, known = _levels(new), _levels(_as_factor(fitted))
    exact = {str(level): level for level in known}
    precision = _coarsest(float_type(values, levels), float_type(fitted, known))
    numeric = not all(isinstance(level, str) for level in (*levels, *known))
    candidates: dict[Any, list[Any]] = {}
    for level in known:
        candidates.setdefault(_key(level, numeric, precision), []).append(level)
    matched = []
    doubtful = []
    for code, level in enumerate(levels):
        found = candidates.get(_key(level, numeric, precision), [])
        if str(level) in exact:
            matched.append(exact[str(level)])
            # Text keeps its spelling, and a number that equals a fitted number of its own type has lost nothing.
            if len(found) > 1 and not isinstance(level, str) and values.dtype != fitted.dtype:
                doubtful.append((code, found))
        elif len(found) > 1:
            raise InputError(f"{_could_be(name, table, new, code, found)}. {READ_AS_TEXT}")
        else:
            matched.append(found[0] if found else level)
    if doubtful:
        code, found = doubtful[0]
        warn(f"{_could_be(name, table, new, code, found)}, and was taken as {matched[code]!r}. {READ_AS_TEXT}")
    return values if list(map(str, matched)) == list(map(str, levels)) else with_levels(new.codes, matched)


def float_type(values: Any, levels: list[Any]) -> type[np.floating] | None:
    """The floating-point type that holds a tidy column's distinct `levels`, or None if they are text or integers."""
    if getattr(values.dtype, "numpy_dtype", values.dtype) == np.float32:
        return np.float32
    return np.float64 if any(isinstance(level, float) for level in levels) else None


def exact_below(precision: type[np.floating] | None) -> int:
    """The size from which floats of this type skip whole numbers."""
    return 2**24 if precision is np.float32 else EXACT_INTEGERS


def whole_label(level: Any) -> int | None:
    """The whole number that a label such as 7, "007" or "7.0" spells."""
    match = _WHOLE.fullmatch(level_text(level))
    return int(match[1]) if match else None


def _as_factor(values: Any) -> pd.Categorical:
    return values if isinstance(values, pd.Categorical) else pd.Categorical(values)


def _levels(values: pd.Categorical) -> list[Any]:
    return [as_scalar(level) for level in values.categories.tolist()]


def _coarsest(*types: type[np.floating] | None) -> type[np.floating] | None:
    return next((each for each in (np.float32, np.float64) if each in types), None)


def _key(level: Any, numeric: bool, precision: type[np.floating] | None) -> Any:
    """A value that all the spellings of a label share.

    "1.10" and "1.1" are two labels unless a column is `numeric`. Long integers are rounded to `precision`.
    """
    number = level
    if isinstance(level, str):
        text = single_spaced(clean_text(level)).removesuffix(MIDNIGHT)
        number = _BOOLEANS.get(text.lower(), whole_label(text))
        if number is None:
            number = read_number(text) if numeric else math.nan
        if not math.isfinite(number):
            return text
    if not abs(number) < _MAX_FLOAT32:
        return number
    if precision is not None and abs(number) >= exact_below(precision):
        return float(precision(number))
    if number == int(number):
        return int(number)
    single = np.float32(number)
    return float(str(single) if math.isclose(single, number, rel_tol=_WRITTEN_PRECISION) else f"{number:.15g}")


def _could_be(name: str, table: pd.DataFrame, new: pd.Categorical, code: int, found: list[Any]) -> str:
    return (
        f"In the new data's column {name!r}, {name_rows(table, new.codes == code, new)} could be any of the fitted "
        f"levels {', '.join(map(repr, found[:3]))}{' and others' if len(found) > 3 else ''}"
    )

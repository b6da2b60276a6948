"""Check a model's columns for data-entry errors: numbers or dates as text, similar levels and rounded ids."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.columns import (
    MERGED_CELLS,
    ZERO_PADDED,
    as_scalar,
    looks_numeric,
    map_levels,
    name_rows,
    read_number,
    subset,
    tidy,
)
from mixjax.tables.dates import is_date
from mixjax.tables.labels import exact_below, float_type, whole_label
from mixjax.tables.names import quote_name

# A factor with more levels than this probably holds identifiers, in which case may matter, so it is not checked.
_MAX_LEVELS_COMPARED = 5_000
_MAX_SETS_SHOWN = 5
# About this many levels are sampled to decide whether a column holds dates.
_DATES_EXAMINED = 200
_EIGHT_DIGIT_DATES = (19_000_101, 20_991_231)
# Ignored when comparing levels: colour codes, markup, accents, invisible characters, punctuation at either end, spaces,
# and separators such as hyphens that follow a letter.
_IGNORED = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+>|^\*\*|(?<=\w)\*\*$|"
    r"""[\u0300-\u036f\u00ad\u200b-\u200f\u2060\ufeff]|^[\s'"]+|[\s.,;:'"]+$|(?<=[^\W\d])[-–_.'’]+(?=\w)|\s"""
)
_CYRILLIC_AS_LATIN = str.maketrans("авекмнорстх", "abekmhopctx")


def check_bare_column(frame: pd.DataFrame, name: str, source: pd.DataFrame) -> list[str]:
    """Check a column used as a bare term, where text becomes a factor. `frame` is the complete rows of `source`."""
    values = frame[name].array
    remedy = f"For a trend, write days({quote_name(name)}). For a level for each date, write C({quote_name(name)})."
    if not isinstance(values, pd.Categorical):
        if _eight_digit_dates(values.to_numpy()):
            return [f"Column {name!r} looks like dates, written as {values[0]:.0f}, but is used as numbers. {remedy}"]
        return []
    original = source[name]
    if isinstance(original.dtype, pd.CategoricalDtype):
        return []
    inferred = pd.api.types.infer_dtype(original)
    if original.dtype.kind in "mM" or inferred in ("date", "datetime"):
        raise InputError(f"Column {name!r} holds dates or times. {remedy}")
    examined = values.categories[:: 1 + len(values.categories) // _DATES_EXAMINED].tolist()
    if inferred == "period" or np.mean([not text.isdigit() and is_date(text) for text in examined]) > 0.5:
        return [f"Column {name!r} holds dates, and became a factor with {len(values.categories):,} levels. {remedy}"]
    return _check_numbers_as_text(frame, name, source)


def check_similar_levels(frame: pd.DataFrame, name: str) -> list[str]:
    """Warn of levels that differ only in case, character width, accents, spaces, punctuation or leading zeros."""
    values = frame[name].array
    if not isinstance(values, pd.Categorical) or len(values.categories) > _MAX_LEVELS_COMPARED:
        return []
    levels = values.categories.tolist()
    by_appearance: dict[str, list[int]] = {}
    for code, level in enumerate(levels):
        by_appearance.setdefault(_normalized(str(level)), []).append(code)
    sets = [codes for codes in by_appearance.values() if len(codes) > 1]
    if not sets:
        return []
    counts = np.bincount(values.codes[values.codes >= 0], minlength=len(levels))
    sentences = []
    for codes in sets[:_MAX_SETS_SHOWN]:
        codes.sort(key=lambda code: -counts[code])
        spellings = ", ".join(f"{levels[code]!r} ({counts[code]:,})" for code in codes)
        sentences.append(f"{spellings}; the rarest is {name_rows(frame, values.codes == codes[-1], values)}.")
    return [
        f"Column {name!r} has levels that look alike, and are fitted apart. With their numbers of rows: "
        f"{' '.join(sentences)} If they mean the same, spell them alike."
    ]


def check_ids(values: Any, name: str, source: pd.DataFrame) -> list[str]:
    """Warn if distinct ids in a tidy column of labels may have been merged, by being read or stored as numbers."""
    if cells := source.attrs.get(MERGED_CELLS, {}).get(name):
        return [
            f"Column {name!r} has both {cells[0]} and {cells[1]}, which were read as one number and are one level. "
            "If they are different ids, put a letter before each id, or pass a data frame that holds them as text."
        ]
    levels = [as_scalar(level) for level in pd.Categorical(values).categories.tolist()]
    precision = float_type(values, levels)
    limit = exact_below(precision)
    floats = [level for level in levels if precision and not isinstance(level, str) and limit <= abs(level) < np.inf]
    if not floats and not _were_floats(levels):
        return []
    return [
        f"Column {name!r} holds ids that were rounded to floating-point numbers, which skip whole numbers above "
        f"{limit:,}. Different ids may have become one level. Go back to their source, and keep them as text or "
        "integers throughout."
    ]


def _were_floats(levels: list[Any]) -> bool:
    """Whether long integers were once floats: each equals a float exactly, and some are neighbouring floats."""
    long = {number for number in map(whole_label, levels) if number and abs(number) >= exact_below(np.float64)}
    if len(long) < 2 or any(float(number) != number for number in long):
        return False
    floats = np.sort(np.array(list(long), float))
    return bool((np.nextafter(floats[:-1], np.inf) == floats[1:]).any())


def _normalized(text: str) -> str:
    if (number := whole_label(text)) is not None:
        return str(number)
    return _IGNORED.sub("", unicodedata.normalize("NFKD", text).casefold()).translate(_CYRILLIC_AS_LATIN)


def _eight_digit_dates(x: np.ndarray) -> bool:
    if x.dtype == bool or not _EIGHT_DIGIT_DATES[0] <= x.min() <= x.max() <= _EIGHT_DIGIT_DATES[1]:
        return False
    return all(value % 1 == 0 and is_date(f"{value:.0f}") for value in np.unique(x))


def _check_numbers_as_text(frame: pd.DataFrame, name: str, source: pd.DataFrame) -> list[str]:
    values = frame[name].array
    numeric = looks_numeric(values)
    if not numeric.any():
        return []
    if numeric.all() and len(frame) < len(source):
        # The cell that made the column text may be in a dropped row, such as one of units.
        whole = tidy(source[name])
        frame = subset(source, {name: whole}, ~pd.isna(whole))
        values = frame[name].array
        numeric = looks_numeric(values)
    remedy = f"If it is a factor, write C({quote_name(name)})."
    if numeric.all() and any(map(ZERO_PADDED.fullmatch, values.categories)):
        cast = f"as.numeric({quote_name(name)})"
        return [f"Column {name!r} has leading zeros, so it is a factor. For numbers, write {cast}."]
    if numeric.all():
        unread = np.isnan(map_levels(values, map(read_number, values.categories), np.nan))
        cells = name_rows(frame, unread if unread.any() else numeric, values)
        raise InputError(
            f"Column {name!r} holds numbers as text: {cells}. "
            f"Convert them to plain numbers, with one decimal mark and no units. {remedy}"
        )
    # Also count distinct values, to catch a measurement in which most cells read "not detected".
    if numeric.mean() >= 0.5 or len(np.unique(values.codes[numeric])) > max(5, len(values.categories) / 2):
        raise InputError(
            f"Column {name!r} is mostly numbers, but has {name_rows(frame, ~numeric, values)}. "
            f"Correct those cells, or leave them empty if they are missing. {remedy}"
        )
    return []

"""Give each column of cells a type, detecting missing values, the decimal mark and thousands separators."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.columns import EXACT_INTEGERS, FIRST_LINE, LONG_INTEGERS, MERGED_CELLS, MISSING_WORDS, ZERO_PADDED
from mixjax.tables.names import clean_text
from mixjax.tables.options import TableFile, option

MISSING = {"", "NA", ".", "#N/A", "NaN"}
# These could be levels of a text column, so they count as missing only in a numeric column.
MISSING_NUMBER = {"na", "n/a", "nan", "null", "<na>"}
_INTEGER = re.compile(r"([-+]?[0-9]+)(?:[.,]0{1,2})?")
# A code such as plot 1.10, which is not plot 1.1.
_DOTTED_CODE = re.compile(r"[0-9]{1,9}[.,](?!0*$)[0-9]{1,3}")
_BOOLEANS = {"true": True, "false": False}
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Notation:
    """One way of writing numbers: a decimal mark, and the separators that may group thousands."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        groups = ",.'’ ".replace(decimal, "") if thousands is None else thousands
        mark = re.escape(decimal)
        gap = f"[{re.escape(groups)}]"
        # Groups of two are the Indian lakh and crore.
        grouped = rf"|[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}" if groups else ""
        self.pattern = re.compile(
            rf"[-+−]?(?:(?:(?:\d+{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)",
            re.ASCII | re.IGNORECASE,
        )
        self.spelling = str.maketrans({**dict.fromkeys(groups), decimal: ".", "−": "-"})

    def read(self, cell: Any) -> float | None:
        if not isinstance(cell, str):
            return float(cell) if type(cell) in (int, float) else None
        if cell in MISSING or cell.lower() in MISSING_NUMBER:
            return np.nan
        return float(cell.translate(self.spelling)) if self.pattern.fullmatch(cell) else None

    def read_all(self, cells: list[Any]) -> np.ndarray | None:
        numbers = []
        for cell in cells:
            if (number := self.read(cell)) is None:
                return None
            numbers.append(number)
        return np.array(numbers)


class Cells:
    """A factorized column: its distinct cells and each row's code, so that each distinct cell is parsed once."""

    def __init__(self, codes: np.ndarray, distinct: Sequence[Any]) -> None:
        self.codes = codes
        self.distinct: list[Any]
        try:
            self.distinct = list(map(str.strip, distinct))
            joined = ",".join(self.distinct)
            is_clean = clean_text(joined) == joined
        except TypeError:  # A spreadsheet's numbers and dates.
            is_clean = False
        if not is_clean:
            self.distinct = [clean_text(c).strip() if isinstance(c, str) else c for c in distinct]

    @classmethod
    def of(cls, cells: list[Any]) -> "Cells":
        # Booleans become text, because factorize would otherwise merge a spreadsheet's TRUE with 1.
        codes, distinct = pd.factorize(np.array([str(c) if isinstance(c, bool) else c for c in cells], object))
        return cls(codes, distinct.tolist())

    def ends_in_total(self) -> bool:
        last = self.distinct[self.codes[-1]]
        return bool(TOTAL.fullmatch(str(last))) and all(self.distinct[code] != last for code in self.codes[:-1])

    def readings(self, notations: dict[str, Notation]) -> dict[str, np.ndarray]:
        """The distinct cells as numbers, for each decimal mark under which they all parse. Empty if any is like 007."""
        tried = {mark: notation.read_all(self.distinct) for mark, notation in notations.items()}
        found = {mark: numbers for mark, numbers in tried.items() if numbers is not None}
        if found and any(isinstance(cell, str) and ZERO_PADDED.fullmatch(cell) for cell in self.distinct):
            return {}
        return found

    def long_integer(self, numbers: np.ndarray) -> str | None:
        """If the cells are integers, the longest one that a float may round. A spreadsheet's numbers already are."""
        long = [self.distinct[code] for code in np.flatnonzero(np.abs(numbers) >= EXACT_INTEGERS)]
        texts = [cell for cell in long if isinstance(cell, str)]
        present = (str(self.distinct[code]) for code in np.flatnonzero(~np.isnan(numbers)))
        return max(texts, key=len) if texts and all(map(_INTEGER.fullmatch, present)) else None

    def merged_codes(self, numbers: np.ndarray) -> list[str]:
        """Two cells such as 1.1 and 1.10, which are one number but may be two ids. Empty if there are none."""
        first: dict[float, str] = {}
        for code in np.flatnonzero(pd.Index(numbers).duplicated(keep=False)):
            cell = self.distinct[code]
            if isinstance(cell, str) and _DOTTED_CODE.fullmatch(cell) and first.setdefault(numbers[code], cell) != cell:
                return [first[numbers[code]], cell]
        return []

    def without_decimals(self) -> "Cells":
        """Integers as text, with 7.0 written as 7."""
        return Cells(self.codes, [_INTEGER.sub(r"\1", str(cell)) for cell in self.distinct])

    def as_ids(self, missing: set[str], kept: set[str]) -> Any:
        """Digits as text. As among numbers, words such as n/a are missing."""
        absent = {cell for cell in self.distinct if str(cell).lower() in MISSING_NUMBER}
        return self.as_words(missing | absent - kept)

    def is_zero_padded(self) -> bool:
        """Whether the cells are codes such as 007, with no other words than those for a missing number."""
        are_numbers = Notation(".").read_all(self.distinct) is not None
        return are_numbers and any(ZERO_PADDED.fullmatch(str(cell)) for cell in self.distinct)

    def as_words(self, missing: set[str]) -> Any:
        words = self.distinct
        if not missing.isdisjoint(words):
            words = [None if word in missing else word for word in words]
        if all(word is None or str(word).lower() in _BOOLEANS for word in words):
            return pd.array([_BOOLEANS.get(str(word).lower()) for word in words], "boolean")[self.codes]
        return pd.Series(np.array(words, object), copy=False).array.take(self.codes)


@dataclass(frozen=True)
class Typed:
    """A column that pandas has already parsed."""

    values: Any
    mark: str | None = None  # its decimal mark, or None if both marks give the same numbers
    na_was_masked: bool = False  # whether it is a text column in which NA was read as missing


def notations_for(file: TableFile) -> dict[str, Notation]:
    return {mark: Notation(mark, file.thousands) for mark in file.decimal or ".," if mark != file.thousands}


def int_if_whole(numbers: np.ndarray) -> np.ndarray:
    """Convert to int64 if every value is a whole number that a float holds exactly."""
    whole = (numbers == np.rint(numbers)).all() and (np.abs(numbers) < EXACT_INTEGERS).all()
    return numbers.astype(np.int64) if whole else numbers


def require_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is called {repeated[0]!r}. Give each column its own name.")


def typed_table(
    names: list[str], columns: Sequence[Cells | Typed], lines: Sequence[int], file: TableFile, delimiter: str | None
) -> pd.DataFrame:
    """Give each column a type. If 1.234 or 1,234 is ambiguous, the other columns decide the decimal mark."""
    pairs = [
        (name or f"Unnamed: {place}", column)
        for place, (name, column) in enumerate(zip(names, columns, strict=True))
        if name or isinstance(column, Typed) or any(map(str, column.distinct))
    ]
    require_distinct([name for name, _ in pairs])
    if file.as_written:
        cells = [(name, column) for name, column in pairs if isinstance(column, Cells)]
        return pd.DataFrame({name: np.array(column.distinct, object)[column.codes] for name, column in cells})
    first = pairs[0][1]
    if len(lines) > 2 and len(pairs) > 1 and isinstance(first, Cells) and first.ends_in_total():
        raise InputError(f"Line {lines[-1]} is a row of totals, which would be fitted as data. Remove it.")
    notations = notations_for(file)
    readings = {name: column.readings(notations) for name, column in pairs if isinstance(column, Cells)}
    known = {mark for found in readings.values() if len(found) == 1 for mark in found}
    known |= {column.mark for column in columns if isinstance(column, Typed) and column.mark}
    missing = MISSING - file.kept_words
    typed = {}
    notes: dict[str, dict[str, Any]] = {MISSING_WORDS: {}, LONG_INTEGERS: {}, MERGED_CELLS: {}}
    for name, column in pairs:
        if isinstance(column, Typed):
            typed[name] = column.values
            if column.na_was_masked:
                notes[MISSING_WORDS][name] = "NA"
        elif readings[name]:
            numbers = _pick_reading(name, column, readings[name], known, lines, delimiter)
            if longest := column.long_integer(numbers):
                typed[name] = column.without_decimals().as_ids(MISSING, set())
                notes[LONG_INTEGERS][name] = longest
            else:
                typed[name] = int_if_whole(numbers)[column.codes]
            if merged := column.merged_codes(numbers):
                notes[MERGED_CELLS][name] = merged
        else:
            typed[name] = (
                column.as_ids(missing, file.kept_words) if column.is_zero_padded() else column.as_words(missing)
            )
            if "NA" in missing and "NA" in column.distinct:
                notes[MISSING_WORDS][name] = "NA"
    table = pd.DataFrame(typed, copy=False)
    table.attrs[FIRST_LINE] = lines[0] if lines and lines[-1] - lines[0] == len(lines) - 1 else 0
    table.attrs |= {key: found for key, found in notes.items() if found}
    return table


def _pick_reading(
    name: str, column: Cells, found: dict[str, np.ndarray], known: set[str], lines: Sequence[int], delimiter: str | None
) -> np.ndarray:
    """Choose between the readings with "." and "," as the decimal mark. `known` marks come from the other columns."""
    if len(found) == 1 or not (differ := (found["."] != found[","]) & ~np.isnan(found["."])).any():
        return next(iter(found.values()))
    row = int(np.argmax(differ[column.codes]))
    code = column.codes[row]
    cell = column.distinct[code]
    # Software that separates cells with commas writes a decimal point.
    marks = known or ({"."} if delimiter == "," and "," not in cell else set())
    if len(marks) != 1:
        raise InputError(
            f"In column {name!r}, {cell!r} on line {lines[row]} could be {found['.'][code]:g} "
            f"or {found[','][code]:g}. Set {option('decimal')} or {option('thousands')}."
        )
    return found[next(iter(marks))]

"""From rows of cells to a typed table: its header, its missing values and its way of writing numbers."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.columns import FIRST_LINE, ZERO_PADDED, level_text
from mixjax.errors import InputError

_MISSING = {"", "NA", ".", "#N/A", "NaN"}
# Among words these may be levels, so they are missing only among numbers.
_MISSING_NUMBER = {"na", "n/a", "nan", "null", "<na>"}
_BOOLEANS = {"true": True, "false": False}
_SPACES = " \u00a0\u202f\u2009"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def option(name: str) -> str:
    """An option, as both the command and Python spell it."""
    return f"--{name.replace('_', '-')} (in Python, read_table(path, {name}=...))"


def require_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is called {repeated[0]!r}. Give each column its own name.")


def table_from_rows(
    rows: list[tuple[int, list[Any]]],
    find_header: bool,
    decimal: str | None,
    thousands: str | None,
    delimiter: str | None,
) -> pd.DataFrame:
    """Each row comes with its line number. A spreadsheet has no delimiter, and its cells may be numbers."""
    rows = [row for row in rows if any(str(cell).strip() for cell in row[1])]
    if not rows:
        raise InputError("The file has no rows: it is empty.")
    start = _header_position(rows) if find_header else 0
    (header_line, header), body = rows[start], rows[start + 1 :]
    names = [" ".join(unicodedata.normalize("NFC", level_text(cell)).split()) for cell in header]
    if find_header and all(_Notation(".").read(name) is not None for name in names if name):
        raise InputError(
            f"Line {header_line} should name the columns, but holds only numbers. Add a header, or if that "
            f"line is one, give the number of lines above it with {option('skip_rows')}."
        )
    # R's write.table puts no name above its row names.
    if delimiter != "," and all(
        len(cells) == len(names) + 1 and cells[0] == str(i) and cells[-1] for i, (_, cells) in enumerate(body, 1)
    ):
        body = [(line, cells[1:]) for line, cells in body]
    width = max(place for place, name in enumerate(names, 1) if name)
    for line, cells in body:
        if len(cells) != len(names) and (len(cells) < width or any(map(str.strip, cells[len(names) :]))):
            raise InputError(
                f"Line {line} has {len(cells)} cell(s), but the header on line {header_line} has "
                f"{len(names)}. Correct that line, or set {option('delimiter')} or {option('skip_rows')}."
            )
        cells += [""] * (len(names) - len(cells))
    lines = [line for line, _ in body]
    columns = [
        _Column(name or f"Unnamed: {place}", [cells[place] for _, cells in body])
        for place, name in enumerate(names)
        if name or any(str(cells[place]).strip() for _, cells in body)
    ]
    require_distinct([column.name for column in columns])
    if len(body) > 2 and len(columns) > 1 and columns[0].ends_in_total():
        raise InputError(f"Line {lines[-1]} is a row of totals, which would be fitted as data. Remove it.")
    table = pd.DataFrame(_typed(columns, lines, decimal, thousands, delimiter))
    table.attrs[FIRST_LINE] = lines[0] if lines and lines[-1] - lines[0] == len(lines) - 1 else 0
    return table


def _header_position(rows: list[tuple[int, list[Any]]]) -> int:
    """Pass over titles and comments: the rows at the top that stop well short of the table's last column."""
    filled = [[place for place, cell in enumerate(cells) if str(cell).strip()] for _, cells in rows[:200]]
    margin = min(places[0] for places in filled)
    extents = [places[-1] + 1 - margin for places in filled]
    width = Counter(extents[::-1]).most_common(1)[0][0]
    for place, extent in enumerate(extents[:-1]):
        set_apart = rows[place + 1][0] > rows[place][0] + 1 or str(rows[place][1][0]).startswith("#")
        if extent >= width or not (2 * extent <= width or set_apart):
            return place
    return 0


class _Notation:
    """One way of writing numbers: a decimal mark, and the separators that may group thousands."""

    def __init__(self, decimal: str, thousands: str | None = None) -> None:
        groups = ",.'’ ".replace(decimal, "") if thousands is None else thousands
        groups = groups.replace(" ", _SPACES)
        mark, gap = re.escape(decimal), f"[{re.escape(groups)}]"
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
        if cell in _MISSING or cell.lower() in _MISSING_NUMBER:
            return np.nan
        return float(cell.translate(self.spelling)) if self.pattern.fullmatch(cell) else None

    def read_all(self, cells: list[Any]) -> np.ndarray | None:
        numbers = []
        for cell in cells:
            if (number := self.read(cell)) is None:
                return None
            numbers.append(number)
        return np.array(numbers)


class _Column:
    """A column as its distinct cells, so that each is examined once."""

    def __init__(self, name: str, cells: list[Any]) -> None:
        self.name = name
        # As text, a spreadsheet's TRUE stays apart from 1.
        cells = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
        self.codes, distinct = pd.factorize(np.array(cells, object))
        self.distinct = [unicodedata.normalize("NFC", c.strip()) if isinstance(c, str) else c for c in distinct]

    def ends_in_total(self) -> bool:
        last = self.codes[-1]
        return last not in self.codes[:-1] and bool(_TOTAL.fullmatch(str(self.distinct[last])))

    def readings(self, notations: dict[str, _Notation]) -> dict[str, np.ndarray]:
        """The distinct cells as numbers, under each decimal mark that explains them all."""
        if any(isinstance(cell, str) and ZERO_PADDED.fullmatch(cell) for cell in self.distinct):
            return {}
        found = {mark: notation.read_all(self.distinct) for mark, notation in notations.items()}
        return {mark: numbers for mark, numbers in found.items() if numbers is not None}

    def as_numbers(self, numbers: np.ndarray) -> Any:
        whole = np.isfinite(numbers).all() and (numbers == np.rint(numbers)).all()
        if whole and (np.abs(numbers) >= 2**53).any() and all(str(cell).isdigit() for cell in self.distinct):
            return self.as_words()  # Floats would merge long identifiers.
        return (numbers.astype(np.int64) if whole and (np.abs(numbers) < 2**53).all() else numbers)[self.codes]

    def as_words(self) -> Any:
        words = [None if cell in _MISSING else cell for cell in self.distinct]
        if all(word is None or str(word).lower() in _BOOLEANS for word in words):
            return pd.array([_BOOLEANS.get(str(word).lower()) for word in words], "boolean")[self.codes]
        return np.array(words, object)[self.codes]


def _typed(
    columns: list[_Column],
    lines: list[int],
    decimal: str | None,
    thousands: str | None,
    delimiter: str | None,
) -> dict[str, Any]:
    """Type each column. Where 1.234 or 1,234 could be read in two ways, the other columns decide."""
    notations = {mark: _Notation(mark, thousands) for mark in decimal or ".," if mark != thousands}
    readings = [column.readings(notations) for column in columns]
    shown = {mark for found in readings if len(found) == 1 for mark in found}
    table = {}
    for column, found in zip(columns, readings, strict=True):
        if len(found) == 2 and (differ := np.flatnonzero((found["."] != found[","]) & ~np.isnan(found["."]))).size:
            cell = column.distinct[differ[0]]
            # Software that separates cells with commas writes a decimal point.
            marks = shown or ({"."} if delimiter == "," and "," not in cell else set())
            if len(marks) != 1:
                line = lines[int(np.argmax(column.codes == differ[0]))]
                raise InputError(
                    f"In column {column.name!r}, {cell!r} on line {line} could be {found['.'][differ[0]]:g} "
                    f"or {found[','][differ[0]]:g}. Set {option('decimal')} or {option('thousands')}."
                )
            found = {mark: found[mark] for mark in marks}
        table[column.name] = column.as_numbers(next(iter(found.values()))) if found else column.as_words()
    return table

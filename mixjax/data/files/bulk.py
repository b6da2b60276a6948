"""Read a long, regular text file with pandas' parser, where that provably gives what the careful reader would.

The top of the file settles its delimiter and header. A scan of the bytes then checks every line's width and quotes.
A column that might hide a doubt (a leading zero, a stray word, 1.234) is read as text and examined cell by cell.
"""

import io
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.files.cells import HEADER_SAMPLE, split_header
from mixjax.data.files.options import TableFile
from mixjax.data.files.text import split_rows
from mixjax.data.files.values import (
    EXACT_INTEGERS,
    MISSING,
    MISSING_NUMBER,
    Cells,
    Numbers,
    narrowed,
    notations_for,
    typed_table,
)
from mixjax.errors import InputError

_TOP = re.compile(rf"(?:[^\n]*\n){{{3 * HEADER_SAMPLE}}}")
_NEWLINE, _QUOTE, _SPACE, _ZERO, _NINE = b'\n" 09'
_POWERS_OF_TEN = 10 ** np.arange(1, 17)
_MISSING_SPELLINGS = [*MISSING, *MISSING_NUMBER, *map(str.upper, MISSING_NUMBER)]
# Before 3.1, pandas' default parser can miss a number's last bit.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


@dataclass(frozen=True)
class _Grid:
    """The bytes below the header, and the position of the delimiter or newline after each cell: (rows, columns)."""

    content: np.ndarray
    ends: np.ndarray

    def spans(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each cell of a column starts, and its length, inside any quotes."""
        starts = self.ends[:, place - 1] + 1 if place else np.r_[0, self.ends[:-1, -1] + 1]
        quoted = self.content[starts] == _QUOTE
        lengths = self.ends[:, place] - starts
        return (starts + quoted, lengths - 2 * quoted) if quoted.any() else (starts, lengths)


def read_in_bulk(text: str, file: TableFile) -> pd.DataFrame | None:
    """The table, or None if the file is short or irregular."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not (top := _TOP.match(text)):
        return None
    try:
        rows, delimiter = split_rows(top[0], file.delimiter, file.skip_rows or 0)
        _, names, sample = split_header(rows, file)
    except InputError:
        return None
    if len(sample) < HEADER_SAMPLE or delimiter == " " or not delimiter.isascii():
        return None
    first_line = sample[0][0]
    above = sum(len(line) + 1 for line in top[0].split("\n")[: first_line - 1])
    body = text[above:].encode()
    if not body.endswith(b"\n") or body.endswith(b"\n\n"):
        body = body.rstrip(b"\n") + b"\n"
    grid = _scan(body, delimiter, len(names))
    if grid is None:
        return None
    notations = notations_for(file)
    tops = [Cells.of([cells[place] for _, cells in sample]) for place in range(len(names))]
    marks = [list(cells.readings(notations)) if any(cells.distinct) else [] for cells in tops]
    columns = _read_columns(body, grid, delimiter, marks, default_mark=next(iter(notations)))
    if _has_empty_row(columns):
        return None
    return typed_table(names, columns, range(first_line, first_line + len(grid.ends)), file, delimiter)


def _scan(body: bytes, delimiter: str, width: int) -> _Grid | None:
    """The grid, if every line has `width` cells and every quote opens or closes a cell on one line."""
    content = np.frombuffer(body, np.uint8)
    newlines = content == _NEWLINE
    n_lines = np.count_nonzero(newlines)
    separators = content == ord(delimiter)
    separators |= newlines
    if b'"' in body:
        is_quote = content == _QUOTE
        quotes = np.flatnonzero(is_quote)
        if len(quotes) % 2:
            return None
        # Before the first byte comes the last, which is a newline.
        outside = np.r_[quotes[::2] - 1, quotes[1::2] + 1]
        if not (separators[outside] | is_quote[outside]).all():
            return None
        separators &= ~np.logical_xor.accumulate(is_quote)
    ends = np.flatnonzero(separators)
    if len(ends) != n_lines * width or not newlines[ends[width - 1 :: width]].all():
        return None
    return _Grid(content, ends.reshape(-1, width))


def _read_columns(
    body: bytes, grid: _Grid, delimiter: str, marks: list[list[str]], default_mark: str
) -> list[Cells | Numbers]:
    """`marks` has, for each column, the decimal marks that read its top as numbers."""
    mark = next((found[0] for found in marks if len(found) == 1 and found[0] != delimiter), default_mark)
    numeric = [place for place, found in enumerate(marks) if mark in found and mark != delimiter]
    table = _parse(body, delimiter, mark, list(range(len(marks))), numeric)
    columns: dict[int, Cells | Numbers] = {}
    for place in numeric:
        if numbers := _vouch(table[place].to_numpy(), grid, place, mark, marks[place] == [mark]):
            columns[place] = numbers
    if doubtful := [place for place in numeric if place not in columns]:
        table[doubtful] = _parse(body, delimiter, mark, doubtful, [])
    for place in set(range(len(marks))) - set(columns):
        codes, distinct = pd.factorize(table[place].to_numpy())
        columns[place] = Cells(codes, distinct.tolist())
    return [columns[place] for place in range(len(marks))]


def _parse(body: bytes, delimiter: str, mark: str, places: list[int], numeric: list[int]) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # A stray word: that column is read again.
        return pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            decimal="." if mark == delimiter else mark,
            header=None,
            usecols=places,
            dtype={place: object for place in places if place not in numeric},
            na_values=dict.fromkeys(numeric, _MISSING_SPELLINGS),
            keep_default_na=False,
            skip_blank_lines=False,
            **_EXACT_FLOATS,
        )


def _vouch(values: np.ndarray, grid: _Grid, place: int, mark: str, mark_is_certain: bool) -> Numbers | None:
    """pandas' numbers, unless a cell could be a code, or have its thousands grouped by `mark`."""
    if values.dtype.kind not in "if":
        return None
    starts, lengths = grid.spans(place)
    first = grid.content[starts]
    second = grid.content[starts[first == _ZERO] + 1]
    if ((second >= _ZERO) & (second <= _NINE)).any() or ((first <= _SPACE) & (lengths > 0)).any():
        return None
    sizes = np.abs(values)
    if values.dtype.kind == "i":
        return Numbers(values, None) if values.min() > -EXACT_INTEGERS and sizes.max() < EXACT_INTEGERS else None
    if mark_is_certain:
        return Numbers(narrowed(values), mark)
    present = ~np.isnan(values)
    fractions = sizes[present & (sizes != np.rint(sizes))]
    if len(fractions):
        # A grouped thousand has one to three digits before its mark, and three after.
        certain = ((fractions < 1) | (fractions >= 1000) | (fractions != fractions.round(3))).any()
        return Numbers(values, mark) if certain else None
    digits = 1 + np.searchsorted(_POWERS_OF_TEN, sizes, "right") + (values < 0)
    is_plain = (digits == lengths)[present].all() and (sizes[present] < EXACT_INTEGERS).all()
    return Numbers(narrowed(values), None) if is_plain else None


def _has_empty_row(columns: list[Cells | Numbers]) -> bool:
    empty: Any = True
    for column in columns:
        if isinstance(column, Numbers):
            empty &= np.isnan(column.values)
        else:
            empty &= np.array([not cell for cell in column.distinct])[column.codes]
        if not empty.any():
            return False
    return True

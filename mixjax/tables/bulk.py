"""The fast path for long, regular text files: pandas' parser, used only where it matches the cell-by-cell reader.

The first lines determine the delimiter and the header. A scan of the bytes then checks every line's width and quotes. A
column that pandas might misread (a leading zero, a stray word, an ambiguous 1.234) is read as text instead.
"""

import io
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.cells import HEADER_SAMPLE, split_header
from mixjax.tables.columns import EXACT_INTEGERS, may_be_rounded
from mixjax.tables.options import TableFile
from mixjax.tables.text import split_rows
from mixjax.tables.values import (
    MISSING,
    MISSING_NUMBER,
    TOTAL,
    Cells,
    Typed,
    int_if_whole,
    notations_for,
    typed_table,
)

_HEAD = re.compile(rf"(?:[^\r\n]*\r?\n){{{3 * HEADER_SAMPLE}}}")
_NEWLINE, _RETURN, _QUOTE, _SPACE, _ZERO, _NINE = b'\n\r" 09'
# Small enough that the scan's arrays stay in the processor's cache.
_CHUNK_BYTES = 2**17
_MAX_LENGTH = 255
_POWERS_OF_TEN = 10 ** np.arange(1, 17)
_MISSING_SPELLINGS = [*MISSING, *MISSING_NUMBER, *map(str.upper, MISSING_NUMBER)]
# Before 3.1, pandas' default parser can miss a number's last bit.
_PANDAS_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS_VERSION < (3, 1) else {}


@dataclass(frozen=True)
class _Grid:
    """The length and padding of the cells, found by scanning the bytes. Enclosing quotes are not counted."""

    lengths: np.ndarray  # (rows, columns), up to _MAX_LENGTH
    zero_padded: np.ndarray  # (columns,): whether a cell starts with a 0 and another digit
    space_padded: np.ndarray  # (columns,): whether a cell starts or ends with a space


def read_in_bulk(text: str, file: TableFile) -> pd.DataFrame | None:
    """Read the table, or return None if the file is short or irregular and needs the cell-by-cell reader."""
    if "\n" not in text:
        text = text.replace("\r", "\n")
    if not (head := _HEAD.match(text)):
        return None
    try:
        rows, delimiter = split_rows(head[0], file.delimiter, file.skip_rows or 0)
        _, names, sample = split_header(rows, file)
    except InputError:
        return None
    if len(sample) < HEADER_SAMPLE or delimiter == " " or not delimiter.isascii():
        return None
    first_line = sample[0][0]
    above = sum(len(line) + 1 for line in head[0].split("\n")[: first_line - 1])
    body = text[above:].encode()
    if not body.endswith(b"\n") or body.endswith((b"\n\n", b"\n\r\n")):
        body = body.rstrip(b"\r\n") + b"\n"
    grid = _scan(body, delimiter, len(names))
    if grid is None:
        return None
    heads = [Cells.of([cells[place] for _, cells in sample]) for place in range(len(names))]
    columns = _read_columns(body, grid, delimiter, heads, file)
    if _has_empty_row(columns):
        return None
    return typed_table(names, columns, range(first_line, first_line + len(grid.lengths)), file, delimiter)


def _scan(body: bytes, delimiter: str, width: int) -> _Grid | None:
    """Measure the cells. Return None unless every line has `width` cells, with no stray quote or carriage return."""
    parts = []
    start = 0
    while start < len(body):
        end = body.find(b"\n", start + _CHUNK_BYTES) + 1 or len(body)
        if (part := _scan_lines(body[start:end], delimiter, width)) is None:
            return None
        parts.append(part)
        start = end
    return _Grid(
        np.concatenate([part.lengths for part in parts]),
        np.any([part.zero_padded for part in parts], axis=0),
        np.any([part.space_padded for part in parts], axis=0),
    )


def _scan_lines(lines: bytes, delimiter: str, width: int) -> _Grid | None:
    content = np.frombuffer(lines, np.uint8)
    newlines = content == _NEWLINE
    returns = content == _RETURN
    separators = newlines | (content == ord(delimiter))
    if has_quotes := b'"' in lines:
        is_quote = content == _QUOTE
        quotes = np.flatnonzero(is_quote)
        edges = separators | is_quote | returns
        # A quote must open or close a cell. Index -1 wraps around to the last byte, which is a newline.
        if len(quotes) % 2 or not edges[np.r_[quotes[::2] - 1, quotes[1::2] + 1]].all():
            return None
        is_outside = np.tile([True, False], len(quotes) // 2 + 1)[:-1]
        separators &= is_outside.repeat(np.diff(quotes, prepend=0, append=len(content)))
    ends = np.flatnonzero(separators)
    last_cells = slice(width - 1, None, width)
    if len(ends) != np.count_nonzero(newlines) * width or not newlines[ends[last_cells]].all():
        return None
    starts = np.r_[0, ends[:-1] + 1]
    # Windows line ends stay in place, since translating them costs over a third of pandas' whole parse.
    if n_returns := np.count_nonzero(returns):
        ends_in_return = returns[ends[last_cells] - 1]
        if np.count_nonzero(ends_in_return) != n_returns:
            return None
        ends[last_cells] -= ends_in_return
    if has_quotes:
        quoted = is_quote[starts]
        starts += quoted
        ends -= quoted
    lengths = np.minimum(ends - starts, _MAX_LENGTH).astype(np.uint8)
    first = content.take(starts)
    second = content.take(starts + 1, mode="clip")
    zero_padded = (first == _ZERO) & (second >= _ZERO) & (second <= _NINE)
    space_padded = (np.minimum(first, content.take(ends - 1)) <= _SPACE) & (lengths > 0)
    columns = [np.bincount(np.flatnonzero(cells) % width, minlength=width) > 0 for cells in (zero_padded, space_padded)]
    return _Grid(lengths.reshape(-1, width), *columns)


def _read_columns(body: bytes, grid: _Grid, delimiter: str, heads: list[Cells], file: TableFile) -> list[Cells | Typed]:
    """Parse with pandas, then reread as text any column that fails its check. `heads` has each column's first cells."""
    notations = notations_for(file)
    marks = [list(head.readings(notations)) if any(head.distinct) else [] for head in heads]
    mark = next((found[0] for found in marks if len(found) == 1 and found[0] != delimiter), next(iter(notations)))
    places = list(range(len(heads)))
    padded = grid.zero_padded | grid.space_padded
    numeric = [place for place in places if mark in marks[place] and mark != delimiter and not padded[place]]
    # Columns of words get no dtype, because pandas reads them fastest when it infers the type itself.
    as_text = [place for place in places if padded[place] or (marks[place] and place not in numeric)]
    table = _parse(body, delimiter, mark, places, numeric, as_text)
    is_ascii = body.isascii()
    columns: dict[int, Cells | Typed] = {}
    for place in places:
        if place in numeric:
            if numbers := _verified(table[place].to_numpy(), grid.lengths[:, place], mark, marks[place] == [mark]):
                columns[place] = numbers
        elif pd.api.types.infer_dtype(table[place]) in ("string", "boolean"):
            is_tidy = is_ascii and not grid.space_padded[place] and not marks[place]
            words = _words(table[place], heads[place], file) if is_tidy else None
            columns[place] = words or _cells(table[place])
    if unverified := [place for place in places if place not in columns]:
        table = _parse(body, delimiter, mark, unverified, [], unverified)
        columns |= {place: _cells(table[place]) for place in unverified}
    return [columns[place] for place in places]


def _words(column: pd.Series, head: Cells, file: TableFile) -> Typed | None:
    """Finish a text column that needs no trimming. Return None if it may be boolean or ends in a "Total" row."""
    missing = MISSING - file.kept_words
    if head.as_words(MISSING).dtype == "boolean" or TOTAL.fullmatch(column.iloc[-1]):
        return None
    absent = column.isin(missing)
    if not absent.any():
        return Typed(column.infer_objects().array)
    return Typed(column.mask(absent, None).infer_objects().array, na_was_masked=bool((column[absent] == "NA").any()))


def _cells(column: pd.Series) -> Cells:
    codes, distinct = pd.factorize(column)
    return Cells(codes, distinct.astype(str).to_numpy(object).tolist())


def _parse(
    body: bytes, delimiter: str, mark: str, places: list[int], numeric: list[int], as_text: list[int]
) -> pd.DataFrame:
    """Parse the columns at positions `places`. Missing values are recognized only in the `numeric` ones."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # A stray word: that column is read again.
        return pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            decimal="." if mark == delimiter else mark,
            header=None,
            usecols=places,
            dtype=dict.fromkeys(as_text, object),
            na_values=dict.fromkeys(numeric, _MISSING_SPELLINGS),
            keep_default_na=False,
            skip_blank_lines=False,
            **_EXACT_FLOATS,
        )


def _verified(values: np.ndarray, lengths: np.ndarray, mark: str, mark_is_certain: bool) -> Typed | None:
    """Accept pandas' numbers, or return None if a cell may be an identifier or use `mark` to group thousands."""
    if values.dtype.kind not in "if":
        return None
    if values.dtype.kind == "i":
        return Typed(values, None) if -EXACT_INTEGERS < values.min() <= values.max() < EXACT_INTEGERS else None
    if (may_be_rounded(values) and (np.isnan(values) | (values == np.rint(values))).all()) or _respelt(values, lengths):
        return None
    if mark_is_certain:
        return Typed(int_if_whole(values), mark)
    sizes = np.abs(values)
    present = ~np.isnan(values)
    fractions = sizes[present & (sizes != np.rint(sizes))]
    if len(fractions):
        # 1.234 could be a grouped thousand. A value below 1, from 1000 up, or with over three decimals could not.
        certain = ((fractions < 1) | (fractions >= 1000) | (fractions != fractions.round(3))).any()
        return Typed(values, mark) if certain else None
    digits = 1 + np.searchsorted(_POWERS_OF_TEN, sizes, "right") + (values < 0)
    return Typed(int_if_whole(values), None) if (digits == lengths)[present].all() else None


def _respelt(values: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether a short decimal is written with two lengths, as 1.1 and 1.10 are."""
    # Two spellings within three decimals have at most two that count.
    with np.errstate(over="ignore"):
        short = (values == values.round(2)) & (values != np.rint(values))
    codes, distinct = pd.factorize(values[short])
    any_length = np.zeros(len(distinct), lengths.dtype)
    any_length[codes] = lengths[short]
    return bool((any_length[codes] != lengths[short]).any())


def _has_empty_row(columns: list[Cells | Typed]) -> bool:
    empty: Any = True
    for column in columns:
        if isinstance(column, Typed):
            empty &= pd.isna(column.values)
        else:
            empty &= np.array([not cell for cell in column.distinct])[column.codes]
        if not empty.any():
            return False
    return True

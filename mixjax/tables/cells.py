"""Turn rows of cells into a table: find the header, and check that every line has the right number of cells."""

import unicodedata
from collections import Counter
from typing import Any

import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.columns import level_text
from mixjax.tables.options import TableFile, option
from mixjax.tables.values import Cells, Notation, typed_table

# A row of cells, with the number of its line.
Row = tuple[int, list[Any]]
HEADER_SAMPLE = 200


def split_header(rows: list[Row], file: TableFile) -> tuple[int, list[str], list[Row]]:
    """Return the header's line number, the column names, and the non-empty rows below the header."""
    rows = [row for row in rows if any(str(cell).strip() for cell in row[1])]
    if not rows:
        raise InputError("The file has no rows: it is empty.")
    start = _header_position(rows) if file.skip_rows is None else 0
    line, header = rows[start]
    names = [" ".join(unicodedata.normalize("NFC", level_text(cell)).split()) for cell in header]
    if file.skip_rows is None and all(Notation(".").read(name) is not None for name in names if name):
        raise InputError(
            f"Line {line} should name the columns, but holds only numbers. Add a header, or if that "
            f"line is one, give the number of lines above it with {option('skip_rows')}."
        )
    return line, names, rows[start + 1 :]


def table_from_rows(rows: list[Row], file: TableFile, delimiter: str | None) -> pd.DataFrame:
    """Build a typed table. For a spreadsheet, `delimiter` is None and the cells may already be numbers."""
    header_line, names, body = split_header(rows, file)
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
    columns = [Cells.of([cells[place] for _, cells in body]) for place in range(len(names))]
    return typed_table(names, columns, [line for line, _ in body], file, delimiter)


def _header_position(rows: list[Row]) -> int:
    """The index of the header row. Titles and comments above it are recognized by being narrower than the table."""
    filled = [[place for place, cell in enumerate(cells) if str(cell).strip()] for _, cells in rows[:HEADER_SAMPLE]]
    margin = min(places[0] for places in filled)
    extents = [places[-1] + 1 - margin for places in filled]
    width = Counter(extents[::-1]).most_common(1)[0][0]
    for place, extent in enumerate(extents[:-1]):
        set_apart = rows[place + 1][0] > rows[place][0] + 1 or str(rows[place][1][0]).startswith("#")
        if extent >= width or not (2 * extent <= width or set_apart):
            return place
    return 0

"""Excel workbooks: choose a sheet, and read its cells."""

import io
from collections.abc import Callable
from typing import Any

import pandas as pd

from mixjax.errors import InputError, import_extra
from mixjax.tables.cells import HEADER_SAMPLE, Row, split_header, table_from_rows
from mixjax.tables.columns import SHEET_NOTE
from mixjax.tables.options import TableFile, option

# Given a sheet's column names, says whether the model can use that sheet.
HeaderTest = Callable[[list[str]], bool]


def read_workbook(content: bytes, file: TableFile, accepts: HeaderTest | None) -> pd.DataFrame:
    is_zipped = content.startswith(b"PK")
    import_extra("openpyxl" if is_zipped else "python_calamine", "files", "Reading an Excel workbook")
    with pd.ExcelFile(io.BytesIO(content), engine="openpyxl" if is_zipped else "calamine") as book:
        names = [str(name) for name in book.sheet_names]
        note = ""
        if file.sheet is None:
            # Read enough rows to find the header, with room for titles and empty rows above it.
            heads = {name: _rows(book, name, 2 * HEADER_SAMPLE + (file.skip_rows or 0)) for name in names}
            chosen = [name for name in names if heads[name]] or names[:1]
            if len(chosen) > 1 and accepts is not None:
                chosen = [name for name in chosen if accepts(_header(heads[name], file))]
                note = f"Read the sheet {''.join(chosen)!r}, the only one in the workbook with the model's columns."
        else:
            chosen = [name for name in names if name == str(file.sheet)]
            chosen = chosen or [name for place, name in enumerate(names, 1) if str(place) == str(file.sheet)]
        if len(chosen) != 1:
            lacking = ", and none has all the model's columns" if note and not chosen else ""
            raise InputError(f"The workbook has the sheets {names}{lacking}. Name one with {option('sheet')}.")
        table = table_from_rows(_rows(book, chosen[0], None)[file.skip_rows :], file, None)
    if note:
        table.attrs[SHEET_NOTE] = note
    return table


def _rows(book: Any, sheet: str, count: int | None) -> list[Row]:
    cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=count)
    return list(enumerate(cells.where(cells.notna(), "").to_numpy().tolist(), 1))


def _header(rows: list[Row], file: TableFile) -> list[str]:
    try:
        return [name for name in split_header(rows[file.skip_rows :], file)[1] if name]
    except InputError:
        return []

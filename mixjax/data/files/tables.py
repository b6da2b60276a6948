"""The one place where a user's table comes in, from a file or from memory."""

import io
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.columns import ENCODING_NOTE, FIRST_LINE
from mixjax.data.files.cells import option, require_distinct, table_from_rows
from mixjax.data.files.text import decode, split_rows
from mixjax.errors import InputError, MissingExtraError, import_extra

# Files are known by their first bytes, since exports are often misnamed.
_SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}",
}


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SAS file, a pandas or Polars frame, or a dict of columns.

    The options apply to files. Each is detected when it is left out, and an ambiguous file raises an
    `InputError` that names the option that settles it. `sheet` is a name, or a position from 1.
    `skip_rows` is the number of lines above the header.
    """
    if not isinstance(source, str | os.PathLike):
        table = _from_memory(source)
    else:
        if decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
        if thousands not in (None, "", ".", ",", " ", "'") or (decimal and decimal == thousands):
            raise InputError(f"{option('thousands')} must be one of . , ' or a space, and not the decimal mark.")
        if skip_rows is not None and not (isinstance(skip_rows, int) and skip_rows >= 0):
            raise InputError(f"{option('skip_rows')} must be a whole number from 0, not {skip_rows!r}.")
        content = _read_bytes(source)
        if content.startswith((b"$FL2", b"$FL3")):
            raise InputError(f"{source} is an SPSS file. Export it as CSV, or pass pandas.read_spss(path) as the data.")
        form = next((name for name, start in _SIGNATURES.items() if re.match(start, content)), None)
        if form is None:
            text, note = decode(content, encoding)
            rows, delimiter = split_rows(text, delimiter, skip_rows or 0)
            table = table_from_rows(rows, skip_rows is None, decimal, thousands, delimiter)
            table.attrs[ENCODING_NOTE] = note
        else:
            try:
                if form == "Excel":
                    rows = _sheet_rows(content, sheet)[skip_rows:]
                    table = table_from_rows(rows, skip_rows is None, decimal, thousands, None)
                else:
                    table = _read_typed(content, form, encoding)
            except (InputError, MissingExtraError):
                raise
            except Exception as error:  # Each format's reader fails on damage in its own way.
                raise InputError(
                    f"Cannot read {source} as {form} ({type(error).__name__}: {error}). Export it again."
                ) from error
    names = [str(name) for name in table.columns]
    require_distinct(names)
    return table.set_axis(names, axis=1)


def _read_bytes(source: str | os.PathLike[str]) -> bytes:
    if re.match(r"\w{2,}://", str(source)):
        raise InputError(f"{source} is a URL. Download the file, and pass its path.")
    try:
        return Path(source).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot open {source}: {getattr(error, 'strerror', error)}. Check the path.") from error


def _from_memory(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if type(source).__module__.startswith("polars") and hasattr(source, "lazy"):
        return pd.DataFrame({column.name: _from_polars(column) for column in source.lazy().collect()})
    if not isinstance(source, Mapping):
        raise InputError(f"The data must be a path, a data frame or a dict of columns, not {type(source).__name__}.")
    indexes = [column.index for column in source.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in the dict have different indexes. Join them into one data frame first.")
    try:
        return pd.DataFrame(dict(source), index=[0] if source and all(map(np.isscalar, source.values())) else None)
    except (ValueError, TypeError) as error:
        raise InputError(f"The dict must hold one-dimensional columns of the same length: {error}.") from error


def _from_polars(column: Any) -> Any:
    """Polars' own `to_pandas` needs pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if column.dtype.is_integer() or column.dtype.is_float():
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype="category" if str(column.dtype).startswith("Categorical") else None)


def _sheet_rows(content: bytes, sheet: str | int | None) -> list[tuple[int, list[Any]]]:
    engine: Any = "openpyxl" if content.startswith(b"PK") else "xlrd"
    import_extra(engine, "files", "Reading an Excel workbook")
    with pd.ExcelFile(io.BytesIO(content), engine=engine) as book:
        names = [str(name) for name in book.sheet_names]
        if sheet is None:
            chosen = [name for name in names if not pd.read_excel(book, name, header=None, nrows=100).empty]
            chosen = chosen or names[:1]
        else:
            chosen = [name for name in names if name == str(sheet)]
            chosen = chosen or [name for place, name in enumerate(names, 1) if str(place) == str(sheet)]
        if len(chosen) != 1:
            raise InputError(f"The workbook has the sheets {names}. Name one with {option('sheet')}.")
        cells = pd.read_excel(book, chosen[0], header=None, dtype=object, na_filter=False)
    return list(enumerate(cells.where(cells.notna(), "").to_numpy().tolist(), 1))


def _read_transport(content: bytes, encoding: str | None) -> pd.DataFrame:
    """A SAS transport file."""
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        raise InputError("This is a SAS transport file of version 8. Export it as version 5, .sas7bdat or CSV.")
    if content.count(b"HEADER RECORD*******MEMBER  HEADER RECORD") > 1:
        raise InputError("The SAS transport file holds several data sets. Export the one to fit on its own.")
    reader: Any = pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding or "utf-8", iterator=True)
    # The file states no number of rows. pandas takes blanks inside the last rows for padding, and drops those rows.
    reader.nobs = -(-len(content[reader.record_start :].rstrip(b" ")) // reader.record_length)
    # It also reads this format's zero as 16^-65.
    return reader.read().replace(16.0**-65, 0.0)


def _read_typed(content: bytes, form: str, encoding: str | None) -> pd.DataFrame:
    """Formats whose columns carry their own types."""
    stream = io.BytesIO(content)
    if form == "Parquet":
        import_extra("pyarrow", "files", "Reading a Parquet file")
        table = pd.read_parquet(stream)
    elif form == "Stata":
        table = pd.read_stata(stream)
        for name in table.select_dtypes("category"):
            # A measurement with a few labelled codes, such as 99 for "refused", is not a factor.
            if table[name].cat.categories.inferred_type != "string":
                table[name] = table[name].astype(object)
    elif form == "xport":
        table = _read_transport(content, encoding)
    else:
        table = pd.read_sas(stream, format=form, encoding=encoding or "infer")
    if table.index.equals(pd.RangeIndex(len(table))):
        table.attrs = {FIRST_LINE: 0}
    return table

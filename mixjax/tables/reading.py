"""The one place where a user's table comes in, from a file or from memory."""

import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mixjax.errors import InputError, MissingExtraError, import_extra
from mixjax.tables.bulk import read_in_bulk
from mixjax.tables.cells import table_from_rows
from mixjax.tables.columns import ENCODING_NOTE, FIRST_LINE
from mixjax.tables.in_memory import from_memory
from mixjax.tables.options import TableFile
from mixjax.tables.text import decode, split_rows
from mixjax.tables.values import require_distinct
from mixjax.tables.workbooks import HeaderTest, read_workbook

# Formats are recognized by their first bytes, since exported files often have the wrong extension.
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
    keep_levels: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata or SAS file, or a table in memory.

    The options apply to files. Each is detected when it is left out, and an ambiguous file raises an
    `InputError` that names the option that settles it.

    Args:
        source: A path, a pandas or Polars frame, an Arrow table, a dict of columns, a list of dicts, or one row.
        encoding: Such as "utf-8" or "cp1252".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark: "." or ",".
        thousands: The mark between thousands.
        sheet: A workbook's sheet, by name or by position from 1.
        skip_rows: The number of lines above the header.
        keep_levels: Spellings, such as "NA", that are levels in a column of words and not missing values.

    Returns:
        The table, as `fit` reads it.

    Example:
        >>> import mixjax
        >>> mixjax.read_table([{"y": 3, "x": 0.5}, {"y": 1, "x": 2.0}]).shape
        (2, 2)
    """
    if isinstance(source, str | os.PathLike):
        source = TableFile(source, encoding, delimiter, decimal, thousands, sheet, skip_rows, keep_levels)
    return read_for_model(source, None)


def read_for_model(source: Any, accepts: HeaderTest | None) -> pd.DataFrame:
    """`read_table` for a model. From a workbook it reads the one sheet whose column names pass `accepts`."""
    if isinstance(source, str | os.PathLike):
        source = TableFile(source)
    table = _read_file(source, accepts) if isinstance(source, TableFile) else from_memory(source)
    names = [str(name) for name in table.columns]
    require_distinct(names)
    return table.set_axis(names, axis=1)


def _read_file(file: TableFile, accepts: HeaderTest | None) -> pd.DataFrame:
    content = _read_bytes(file.path)
    if content.startswith((b"$FL2", b"$FL3")):
        raise InputError(f"{file.path} is an SPSS file. Export it as CSV, or pass pandas.read_spss(path) as the data.")
    form = next((name for name, start in _SIGNATURES.items() if re.match(start, content)), None)
    if form is None:
        return _read_text(content, file)
    try:
        return read_workbook(content, file, accepts) if form == "Excel" else _read_typed(content, form, file.encoding)
    except (InputError, MissingExtraError):
        raise
    except Exception as error:  # Each format's reader raises its own exceptions on a damaged file.
        raise InputError(
            f"Cannot read {file.path} as {form} ({type(error).__name__}: {error}). Export it again."
        ) from error


def _read_text(content: bytes, file: TableFile) -> pd.DataFrame:
    text, note = decode(content, file.encoding)
    table = None if file.as_written else read_in_bulk(text, file)
    if table is None:
        rows, delimiter = split_rows(text, file.delimiter, file.skip_rows or 0)
        table = table_from_rows(rows, file, delimiter)
    table.attrs[ENCODING_NOTE] = note
    return table


def _read_bytes(source: str | os.PathLike[str]) -> bytes:
    if re.match(r"\w{2,}://", str(source)):
        raise InputError(f"{source} is a URL. Download the file, and pass its path.")
    try:
        return Path(source).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot open {source}: {getattr(error, 'strerror', error)}. Check the path.") from error


def _read_sas_transport(content: bytes, encoding: str | None) -> pd.DataFrame:
    """A SAS transport file."""
    if content.startswith(b"HEADER RECORD*******LIBV8"):
        raise InputError("This is a SAS transport file of version 8. Export it as version 5, .sas7bdat or CSV.")
    if content.count(b"HEADER RECORD*******MEMBER  HEADER RECORD") > 1:
        raise InputError("The SAS transport file holds several data sets. Export the one to fit on its own.")
    reader: Any = pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding or "utf-8", iterator=True)
    # The format stores no row count, and pandas drops final rows whose blanks it mistakes for padding.
    reader.nobs = -(-len(content[reader.record_start :].rstrip(b" ")) // reader.record_length)
    # pandas also reads this format's zero as 16^-65.
    return reader.read().replace(16.0**-65, 0.0)


def _read_typed(content: bytes, form: str, encoding: str | None) -> pd.DataFrame:
    """Formats whose columns carry their own types."""
    stream = io.BytesIO(content)
    if form == "Parquet":
        table = from_memory(import_extra("pyarrow.parquet", "files", "Reading a Parquet file").read_table(stream))
    elif form == "Stata":
        table = pd.read_stata(stream)
        for name in table.select_dtypes("category"):
            # A measurement with a few labelled codes, such as 99 for "refused", is not a factor.
            if table[name].cat.categories.inferred_type != "string":
                table[name] = table[name].astype(object)
    elif form == "xport":
        table = _read_sas_transport(content, encoding)
    else:
        table = pd.read_sas(stream, format=form, encoding=encoding or "infer")
    if table.index.equals(pd.RangeIndex(len(table))):
        table.attrs = {FIRST_LINE: 0}
    return table

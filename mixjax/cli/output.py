"""Format tables as text, CSV or JSON, and check and write output files."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixjax.cli.terminal import show
from mixjax.errors import InputError
from mixjax.results.display import formatted
from mixjax.runtime.files import atomic_write, check_not_input
from mixjax.text import printable

# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
SIGNED_NUMBER = re.compile(r"[+-](?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None], force: bool) -> None:
    """Before any slow work, reject an output that is unwritable, repeated, an input, or exists without --force."""
    seen = set()
    for name in (name for name in outputs if name is not None):
        path = Path(os.path.realpath(os.path.expanduser(name)))
        check_not_input(path, *(source and os.path.expanduser(source) for source in inputs))
        # Many file systems ignore case.
        if str(path).casefold() in seen:
            raise InputError(f"Two outputs are both called {name}. Give each its own name.")
        seen.add(str(path).casefold())
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)) or path.exists() != path.is_file():
            raise InputError(f"Cannot write {name}: give the name of a file in a folder that you can write to.")
        if path.exists() and not force:
            raise InputError(f"{name} exists. Choose another name, or pass --force to replace it.")


def _json_safe(value: Any) -> Any:
    """Convert to Python values that are valid JSON. Missing and infinite values become None."""
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_safe(item) for item in value]
    return None if pd.isna(value) or (isinstance(value, float) and math.isinf(value)) else value


def as_json(value: Any) -> str:
    return json.dumps(_json_safe(value), allow_nan=False, indent=2, default=str) + "\n"


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(FORMULA_STARTS) and not SIGNED_NUMBER.fullmatch(value) else value
    return "" if pd.isna(value) is True else value


def as_table(table: pd.DataFrame, form: str | None) -> str:
    """The table as "csv", as "json" (a list of rows), or as text. Only an index with a name is kept."""
    named = table.index.names != [None]
    if form not in ("csv", "json"):
        shown = formatted(table) if table.index.nlevels > 1 else formatted(table).rename_axis(None)
        return printable(shown.to_string(index=named)) + "\n"
    table = table.rename_axis([f"{name} (row)" if name in table.columns else name for name in table.index.names])
    table = table.reset_index(drop=not named)
    if form == "json":
        return as_json(table.to_dict("records"))
    text = io.StringIO()
    rows = [table.columns, *table.itertuples(index=False, name=None)]
    csv.writer(text).writerows(map(_csv_cell, row) for row in rows)
    return text.getvalue()


def form_of(path: str | None, form: str | None = None) -> str | None:
    """The output format: `form` if a flag set it, or else the one that the file's extension implies."""
    return form or {".csv": "csv", ".json": "json"}.get(Path(path or "").suffix.lower())


def deliver(text: str, path: str | None) -> None:
    """Write the text to `path`. Without one, or if that fails, it goes to standard output."""
    is_written = False
    try:
        if path is not None:
            with atomic_write(path) as file:
                file.write(text.encode(errors="backslashreplace"))
            is_written = True
    finally:
        if not is_written:
            show(text.replace("\r\n", "\n"))

"""Tables as text, CSV and JSON, and the checks on the files that they go to."""

import csv
import io
import json
import math
import os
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


def check_outputs(outputs: Sequence[str | None], inputs: Sequence[str | None], force: bool) -> None:
    """Refuse, before any slow work, a file that cannot or must not be written."""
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


def _strict(value: Any) -> Any:
    """Plain Python values, with None for what is missing or infinite."""
    if isinstance(value, np.ndarray | np.number | np.bool_):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if pd.isna(value) or (isinstance(value, float) and math.isinf(value)) else value


def as_json(value: Any) -> str:
    return json.dumps(_strict(value), allow_nan=False, indent=2, default=str) + "\n"


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(FORMULA_STARTS) else value
    return "" if pd.isna(value) is True else value


def as_table(table: pd.DataFrame, form: str | None) -> str:
    """The table as "csv", as "json" (a list of rows), or as text. Only an index with a name is kept."""
    if form not in ("csv", "json"):
        named = table.index.name is not None
        return printable(formatted(table).rename_axis(None).to_string(index=named)) + "\n"
    if table.index.name in table.columns:
        table = table.rename_axis(f"{table.index.name} (row)")
    table = table.reset_index(drop=table.index.name is None)
    if form == "json":
        return as_json(table.to_dict("records"))
    text = io.StringIO()
    rows = [table.columns, *table.itertuples(index=False, name=None)]
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def form_of(path: str | None, form: str | None = None) -> str | None:
    """`form` if a flag chose it, and otherwise the one that the file's name asks for."""
    return form or {".csv": "csv", ".json": "json"}.get(Path(path or "").suffix.lower())


def deliver(text: str, path: str | None) -> None:
    """Write to the file, or without one to standard output."""
    if path is None:
        show(text.replace("\r\n", "\n"))
        return
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))

"""Convert a table that is already in memory to a pandas frame."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.tables.columns import exact_integers, may_be_rounded


def from_memory(source: Any) -> pd.DataFrame:
    package = type(source).__module__.partition(".")[0]
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return _from_row(source)
    if isinstance(source, Mapping):
        return _from_columns(source)
    if package == "polars" and hasattr(source, "lazy"):
        frame = source.lazy().collect()
        table = pd.DataFrame({column.name: _from_polars(column) for column in frame})
        return _unrounded(table, lambda name: frame[name].to_list())
    if package == "pyarrow" and hasattr(source, "schema") and hasattr(source, "to_pandas"):
        return _unrounded(source.to_pandas(), lambda name: source[str(name)].to_pylist())
    if isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1:
        return pd.DataFrame(source)
    if isinstance(source, list | tuple):
        rows = [source] if hasattr(source, "_asdict") else source
        records = [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
        if all(isinstance(record, Mapping | pd.Series) for record in records):
            dicts = [dict(record) for record in records]
            return _unrounded(pd.DataFrame(dicts), lambda name: [row.get(name) for row in dicts])
    name = type(source).__name__ if package == "builtins" else f"{package}'s {type(source).__name__}"
    method = next((x for x in ("compute", "to_pandas", "toPandas", "df") if hasattr(type(source), x)), None)
    raise InputError(
        f"The data must be a path, a pandas or Polars data frame, a dict of columns or a list of dicts, not {name}."
        + (f" Pass data.{method}()." if method else "")
    )


def _unrounded(table: pd.DataFrame, cells: Callable[[Any], Any]) -> pd.DataFrame:
    """Restore the long integers that pandas made floats because one is missing. `cells` gives a column's originals."""
    if not table.columns.is_unique:
        return table
    for name in table.select_dtypes("float64"):
        if may_be_rounded(table[name]) and (exact := exact_integers(cells(name))) is not None:
            table[name] = exact
    return table


def _from_row(row: pd.Series) -> pd.DataFrame:
    """One row, as `frame.iloc[0]` gives it."""
    if not any(isinstance(name, str) for name in row.index):
        raise InputError(
            "A Series is read as one row, so its index must hold the names of the columns. "
            "If it is one column, pass series.to_frame()."
        )
    return pd.DataFrame([row.tolist()], [0 if row.name is None else row.name], row.index)


def _from_columns(source: Mapping[Any, Any]) -> pd.DataFrame:
    indexes = [column.index for column in source.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The Series in the dict have different indexes. Join them into one data frame first.")
    one_row = source and all(map(pd.api.types.is_scalar, source.values()))
    try:
        table = pd.DataFrame(dict(source), index=[0] if one_row else None)
    except (ValueError, TypeError) as error:
        raise InputError(f"The dict must hold one-dimensional columns of the same length: {error}.") from error
    # Only a list can have been rounded here, since arrays and Series keep their dtypes.
    return _unrounded(table, lambda name: source[name] if isinstance(source[name], list | tuple) else table[name])


def _from_polars(column: Any) -> Any:
    """Convert a Polars column without its `to_pandas`, which needs pyarrow."""
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list())
    if str(column.dtype).endswith("Int128"):  # NumPy has no such type.
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype.is_integer() or column.dtype.is_float():
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype="category" if str(column.dtype).startswith("Categorical") else None)

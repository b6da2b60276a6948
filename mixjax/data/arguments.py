"""Line up the arguments that give a value for each row with the table, and keep the complete rows."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.columns import subset, tidy
from mixjax.data.formula.functions import require_column
from mixjax.errors import InputError


def split_arguments(table: pd.DataFrame, kind: str, **given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that were given, as text, a number, or None for an array; and those arrays, aligned."""
    if kind != "successes" and given["trials"] is not None:
        raise InputError("`trials` is for Binomial families. For a count's exposure, pass offset='log(exposure)'.")
    arguments: dict[str, Any] = {}
    arrays = {}
    for key, value in given.items():
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, str | Real):
            arguments[key] = value if isinstance(value, str) else float(value)
        elif value is not None:
            arguments[key] = None
            arrays[key] = tidy(aligned(value, key, table.index))
    return arguments, arrays


def aligned(value: Any, key: str, index: pd.Index) -> pd.Series:
    if not isinstance(value, pd.Series):
        # An object array keeps None as missing, and a masked array keeps its mask.
        array = np.asanyarray(value, object if isinstance(value, list | tuple) else None)
        if array.shape != (len(index),):
            raise InputError(f"`{key}` has shape {array.shape}, but needs one value for each of {len(index)} rows.")
        return pd.Series(array, name=key)
    if value.index.equals(index):
        return value
    if (
        value.index.is_unique
        and index.is_unique
        and value.index.nlevels == index.nlevels
        and index.isin(value.index).all()
    ):
        return value.reindex(index)
    raise InputError(
        f"The index of the Series `{key}` does not match the data's. Pass a column's name, or "
        f"{key}.to_numpy() if its rows are in the same order."
    )


def complete_rows(
    table: pd.DataFrame, names: Iterable[str], arrays: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray, str]:
    """The named columns and the arrays on complete rows, those rows' mask, and what was missing."""
    columns = {name: tidy(table[require_column(name, table.columns)]) for name in names}
    complete = np.ones(len(table), bool)
    counts = []
    for name, column in [*columns.items(), *arrays.items()]:
        # A nullable float column can hold NaN as well as NA.
        absent = (
            np.isnan(pd.Series(column).to_numpy(float, na_value=np.nan))
            if column.dtype.kind == "f"
            else pd.isna(column)
        )
        if absent.any():
            complete &= ~absent
            counts.append(f"{absent.sum():,} in {name!r}")
    kept = {key: array[complete] for key, array in arrays.items()}
    return subset(table, columns, complete), kept, complete, ", ".join(counts)

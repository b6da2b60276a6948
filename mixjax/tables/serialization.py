"""Store a frame as JSON and NumPy arrays. Saved fits use this layout, so it may be extended but not changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixjax.tables.columns import as_scalar


def store_frame(frame: pd.DataFrame, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Describe a frame, and add its arrays to `arrays`."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    return {
        "index": [_store(level, f"index_{i}", arrays) for i, level in enumerate(levels)],
        "columns": [_store(frame[name], f"column_{i}", arrays) for i, name in enumerate(frame)],
    }


def restore_frame(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    levels = [_restore(entry, arrays) for entry in meta["index"]]
    columns = {entry["name"]: _restore(entry, arrays).array for entry in meta["columns"]}
    if len({len(values) for values in (*levels, *columns.values())}) != 1:
        raise ValueError("its columns differ in length")
    return pd.DataFrame(columns, index=levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def _store(values: Any, key: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    dtype = values.dtype
    entry: dict[str, Any] = {"name": None if values.name is None else as_scalar(values.name), "array": key}
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[key] = np.asarray(values.array.codes)
        levels = _store(dtype.categories, f"{key}_levels", arrays)
        return entry | {"type": "category", "levels": levels, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        arrays[key] = values.tz_convert(None).to_numpy()
        # A time zone without a name, such as one read from a file, is saved as UTC. The instants are unchanged.
        return entry | {"type": "zoned", "zone": "UTC" if "(" in str(dtype.tz) else str(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        arrays[key] = values.to_timestamp().to_numpy()
        return entry | {"type": "period", "frequency": values.freqstr}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        arrays[key] = values.to_numpy()
        return entry | {"type": "array"}
    arrays[key], distinct = pd.factorize(values)
    return entry | {"type": "labels", "labels": [as_scalar(value) for value in distinct]}


def _restore(entry: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> pd.Index:
    values: Any = arrays[entry["array"]]
    match entry["type"]:
        case "category":
            values = pd.Categorical.from_codes(values, _restore(entry["levels"], arrays), entry["ordered"])
        case "zoned":
            values = pd.DatetimeIndex(values, tz="UTC").tz_convert(entry["zone"])
        case "period":
            values = pd.DatetimeIndex(values).to_period(entry["frequency"])
        case "labels":
            values = np.array([*entry["labels"], None], object)[values].tolist()
        case other if other != "array":
            raise ValueError(f"unknown column type {other!r}")
    return pd.Index(values, name=entry["name"])

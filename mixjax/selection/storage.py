"""A selection's file: the records of its mean and its candidates, with each distinct array stored once."""

import hashlib
from typing import Any

import numpy as np

from mixjax.analysis.record import Record
from mixjax.results.storage import files, schema
from mixjax.results.storage.archive import Arrays, Header, require
from mixjax.selection.average import Average

# The key of the header that only a selection's file has.
CANDIDATES = "candidates"


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(repr((array.dtype.str, array.shape)).encode() + array.tobytes()).hexdigest()[:32]


def encode(average: Average, mean: Record, inferred: bool) -> tuple[Header, Arrays]:
    """Each record is written as a fit is, with a map from the names of its arrays to the stored ones."""
    stored: Arrays = {}

    def entry(record: Record) -> dict[str, Any]:
        header, arrays = schema.encode(record)
        digests = {name: _digest(array) for name, array in arrays.items()}
        stored.update({digests[name]: array for name, array in arrays.items()})
        return {"header": header, "arrays": digests}

    candidates = {name: entry(record) | {"weight": average.weights[name]} for name, record in average.records.items()}
    header = {"format": schema.FORMAT, "mean": entry(mean), CANDIDATES: candidates}
    return header | {"failures": dict(average.failures), "inferred": inferred}, stored


def decode(header: Header, stored: Arrays) -> tuple[Average, Record, bool]:
    """The inverse of `encode`. Damaged or hostile input may raise an exception of any type."""

    def record(entry: dict[str, Any]) -> Record:
        arrays = {name: stored[digest] for name, digest in entry["arrays"].items()}
        return files.decode(entry["header"], arrays)

    mean = record(header["mean"])
    records = {name: record(entry) for name, entry in header[CANDIDATES].items()}
    weights = {name: float(entry["weight"]) for name, entry in header[CANDIDATES].items()}
    require(min(weights.values()) >= 0 and abs(sum(weights.values()) - 1) < 1e-9, "its weights do not sum to 1")
    require(all(isinstance(reason, str) for reason in header["failures"].values()), "its header is malformed")
    require(
        all(
            each.method.maximizes and np.array_equal(each.design.rows.y, mean.design.rows.y)
            for each in records.values()
        ),
        "its candidates do not share their rows",
    )
    return Average(records, weights, header["failures"]), mean, bool(header["inferred"])

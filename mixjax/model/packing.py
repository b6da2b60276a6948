"""From a design's rows to the fitters' arrays: collapse equal rows, orthonormalise, and cut into chunks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.design import Rows
from mixjax.inference.problem import Chunks, Model, Problem

LARGEST_CHUNK = 1024


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For arrays (n,) or (n, k) side by side: the first position of each distinct row, and each row's group."""
    group = np.zeros(len(columns[0]), np.int64)
    for column in np.column_stack(columns).T:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        group = pd.factorize(group * len(levels) + codes)[0]
    return np.unique(group, return_index=True)[1], group


def chunk_size(rows: int, parts: int) -> int:
    """A size that cuts `rows` into about this many parts, unless they would be too small or too large."""
    return int(np.clip(4 * -(-rows // (4 * parts)), min(rows, 48), LARGEST_CHUNK))


def in_chunks(array: np.ndarray, chunks: int, size: int, fill: Any = None) -> np.ndarray:
    """`array` as (chunks, size, ...), padded with `fill` or its own first row."""
    padding = np.broadcast_to(array[0] if fill is None else fill, (chunks * size - len(array), *array.shape[1:]))
    return np.concatenate([array, padding]).reshape(chunks, size, *array.shape[1:])


def orthonormalise(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and B with Q = X·B, and Q's columns orthonormal in the weighted mean."""
    if X.shape[1] == 0:
        return X, np.zeros((0, 0))
    scale = np.abs(X).max(0)
    basis = (
        np.linalg.inv(np.linalg.qr(X / scale * np.sqrt(weights / weights.sum())[:, None], mode="r")) / scale[:, None]
    )
    return X @ basis, basis


def pack(
    model: Model,
    rows: Rows,
    fixed_beta: Mapping[int, float],
    fixed_shape: Mapping[str, Any],
    collapse: bool = True,
) -> Problem:
    """The problem, before `prepare` fills in its constants.

    Its shapes depend on the number of rows and not on their values, so new data compile nothing. Without
    `collapse`, a row is repeated as often as its weight says.
    """
    keep = np.flatnonzero(rows.informative)
    weights: np.ndarray
    if collapse:
        first, group = distinct_rows(rows.X[keep], rows.y[keep], rows.trials[keep], rows.offset[keep])
        # Shuffled, so that the first chunks are a fair sample for the search.
        order = np.random.default_rng(0).permutation(len(first))
        weights, keep = np.bincount(group, rows.weights[keep])[order], keep[first][order]
        capacity, size = len(rows.y), chunk_size(len(rows.y), parts=5)
    else:
        keep = np.repeat(keep, rows.weights[keep].astype(int))
        weights, capacity = np.ones(len(keep)), len(keep)
        size = chunk_size(capacity, parts=1)

    origin = np.zeros(rows.X.shape[1])
    origin[list(fixed_beta)] = list(fixed_beta.values())
    free = [i for i in range(len(origin)) if i not in fixed_beta]
    X = rows.X[keep]
    Q, square = orthonormalise(X[:, free], weights)
    basis = np.zeros((len(origin), len(free)))
    basis[free] = square

    count = -(-capacity // size)
    columns: list[Any] = [
        in_chunks(x, count, size) for x in (Q, rows.y[keep], rows.trials[keep], rows.offset[keep] + X @ origin)
    ]
    columns += [in_chunks(weights, count, size, 0.0), np.zeros((count, size))]
    arrays: list[Any] = [np.array(-(-len(keep) // size)), basis, origin]
    fixed: Any = {name: np.asarray(value, float) for name, value in fixed_shape.items()}
    return Problem(model, Chunks(*columns), *arrays, fixed, np.ones(()))  # type: ignore[call-arg]

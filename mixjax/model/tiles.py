"""A problem's rows padded to a fixed shape, so that one compiled program serves many formulas and data sets."""

from typing import Any, NamedTuple

import numpy as np

from mixjax.model.problem import Problem
from mixjax.runtime.programs import padded


class Tiles(NamedTuple):
    """Rows as (tiles, ..., size). Padding repeats a real row, with weight 0."""

    X: Any  # (tiles, coefficients, size): every predictor's orthonormal columns, side by side
    offsets: Any  # (tiles, predictors, size)
    y: Any
    trials: Any
    weights: Any
    censoring: Any = None


def padded_positions(count: int, tiles: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each place (tiles, size): which of `count` rows fills it, and whether it is real or padding."""
    places = np.arange(tiles * size).reshape(tiles, size)
    return np.minimum(places, count - 1), places < count


def tiled(problem: Problem, tiles: int, size: int, width: int) -> tuple[Tiles, np.ndarray]:
    """The rows with `width` coefficients, and a matrix (predictors, width) that is 1 where a predictor owns one."""
    rows = problem.rows
    source, is_real = padded_positions(len(rows.y), tiles, size)
    columns = problem.xp.hstack([predictor.X for predictor in rows.predictors.values()])
    X = padded(columns[source].swapaxes(1, 2), width, size)
    offsets = problem.xp.stack([predictor.offset[source] for predictor in rows.predictors.values()], 1)
    owners = np.zeros((len(problem.slices), problem.n_bounded + width))
    for owner, part in zip(owners, problem.slices.values(), strict=True):
        owner[part] = 1
    censoring = None if rows.response.censoring is None else rows.response.censoring[source]
    found = Tiles(X, offsets, rows.y[source], rows.trials[source], rows.weights[source] * is_real, censoring)
    return found, owners[:, problem.n_bounded :]

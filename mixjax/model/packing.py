"""From a design's rows to a problem: collapse equal rows, order them, and orthonormalise each design."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.predictor import Grouping, Predictor, RandomTerm
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows, distinct_rows
from mixjax.model.transforms import SearchTransform, Sizes

# The search's starts see at most this many rows, which are a random sample of the rest.
SEARCH_ROWS = 16_384


def orthonormalise(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and B with Q = X·B, and Q's columns orthonormal in the weighted mean."""
    if X.shape[1] == 0:
        return X, np.zeros((0, 0))
    scale = np.abs(X).max(0)
    triangle = np.linalg.qr(X / scale * np.sqrt(weights / weights.sum())[:, None], mode="r")
    basis = np.linalg.inv(triangle) / scale[:, None]
    return X @ basis, basis


def collapsed(rows: Rows) -> Rows:
    """The distinct informative rows, with their weights summed.

    The first SEARCH_ROWS are a fair sample. Within them, and within the rest, rows of a size are neighbours, since
    the kernel takes a tile of small counts by a quicker rule.
    """
    rows = rows.take(rows.informative)
    first, number = distinct_rows(*rows.covariates(), rows.y, *([] if rows.cluster is None else [rows.cluster]))
    weights = np.bincount(number, rows.weights)
    is_late = np.random.default_rng(0).permutation(len(first)) >= SEARCH_ROWS
    order = np.lexsort((rows.y[first], rows.trials[first], is_late))
    return rows.take(first[order]).with_response(weights=weights[order])


def expanded(rows: Rows) -> Rows:
    """Each informative row as often as its weight says."""
    repeats = (rows.weights * rows.informative).astype(int)
    return rows.take(np.repeat(np.arange(len(repeats)), repeats)).with_response(weights=np.ones(repeats.sum()))


def unit_factor(grouping: Grouping, membership: RandomTerm, weights: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the effects' covariance under which each orthonormalised column's has variance 1."""
    runs = np.split(membership.Z, np.cumsum(grouping.blocks)[:-1], 1)
    # Orthonormalising from the last column to the first gives a lower triangle.
    factor = block_diag(*(orthonormalise(Z[:, ::-1], weights)[1][::-1, ::-1] for Z in runs))
    return factor * np.sign(np.diag(factor))


def search_transform(
    model: Model, layout: Layout, rows: Rows, held: np.ndarray, scale: float = 1.0, eta_scale: float = 1.0
) -> SearchTransform:
    """`scale` is the unit of the scalars, and `eta_scale` that of the mean's predictor."""
    sizes = Sizes(model.n_weights, len(model.scalars), tuple(grouping.blocks for grouping in layout.groupings))
    factors = [unit_factor(*pair, rows.weights) for pair in zip(layout.groupings, rows.groups, strict=True)]
    lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
    # A fixed SD or correlation needs a coordinate of its own.
    reframes = sizes.correlations and np.isnan(held[sizes.shape :]).all()
    frames = tuple(factor / length[:, None] for factor, length in zip(factors, lengths, strict=True) if reframes)
    upper = np.array([scalar.upper for scalar in model.scalars])
    ends = np.reshape([scalar.search for scalar in model.scalars], (-1, 2)).T
    units = np.concatenate([np.full(sizes.scalars, scale), *(eta_scale * length for length in lengths)])
    return SearchTransform(sizes, held, units, upper, np.log(ends / (1 - ends / upper)), frames)


def pack(model: Model, layout: Layout, rows: Rows, fixed: np.ndarray, y: np.ndarray | None = None) -> Problem:
    """`fixed` holds each row of the summary's fixed value, or NaN. `y` (data sets, rows) replaces the rows' own."""
    predictors = {}
    bases = []
    for name, predictor in rows.predictors.items():
        held = fixed[layout.slices[name]] if name in layout.slices else np.empty(0)
        free = np.isnan(held)
        Q, square = orthonormalise(predictor.X[:, free], rows.weights)
        predictors[name] = Predictor(Q, predictor.offset + predictor.X @ np.nan_to_num(held), predictor.terms)
        bases.append(np.zeros((len(free), len(square))))
        bases[-1][free] = square
    coefficients, bounded = np.split(fixed, [layout.n_coefficients])
    return Problem(
        model=model,
        layout=layout,
        rows=replace(rows, predictors=predictors),
        y=rows.y[None] if y is None else y,
        basis=block_diag(*bases),
        origin=np.nan_to_num(coefficients),
        transform=search_transform(model, layout, rows, bounded),
    )

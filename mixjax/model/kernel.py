"""Each row's log-likelihood and its derivatives, by automatic differentiation of `Model.log_kernel`.

Traced code calls `scores`. NumPy code calls `compiled_scores`, whose one program takes tiles of rows. That program
sees neither the design nor the number of rows, so another formula compiles nothing.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.families import zeros
from mixjax.families.scores import row_scores
from mixjax.model import censoring
from mixjax.model.model import Model
from mixjax.runtime import controls
from mixjax.runtime.devices import on_accelerator, side_by_side
from mixjax.runtime.programs import Program, padded_size

# Rows in a tile, which share one value of the shape. A smaller tile wastes less on padding, and a larger one less on
# starting each operation.
TILE = 64
# Tiles in one call. A CPU computes only those in use. An accelerator computes all, so it takes the least power of 2
# that holds the rows, and at least this many.
TILES_ON_CPU = 64
MIN_TILES_ON_ACCELERATOR = 4
# Below this many calls, starting threads costs more than it saves.
CALLS_TO_SHARE = 4


def bytes_per_row(model: Model) -> int:
    """An upper bound on the working memory of one row: its quadrature nodes and, for the Binomial, its vertices."""
    count = model.components
    nodes = 1600 * count if model.n_weights and not model.family.closed_form else 64 + 2 * count**2
    vertices = 12 * count * 2 ** (count - 1) if model.jumps else 0
    return 8 * (nodes + vertices + model.family.values_per_row) * (2 if model.truncates else 1)


def rows_at_once(model: Model) -> int:
    """The largest power of 2 of rows whose working memory takes at most half of a program's budget."""
    return 2 ** ((controls.current().buffer_bytes // 2 // bytes_per_row(model)).bit_length() - 1)


def in_blocks(model: Model, function: Callable[[Array], Array], columns: Array) -> Array:
    """`function(columns)` (..., rows) for columns (k, rows), on as many rows at a time as the memory budget allows."""
    count = columns.shape[1]
    if (blocks := -(-count // rows_at_once(model))) == 1:
        return function(columns)
    split = jnp.pad(columns, ((0, 0), (0, -count % blocks)), "edge").reshape(len(columns), blocks, -1)
    results = jnp.moveaxis(lax.map(jax.checkpoint(function), split.swapaxes(0, 1)), 0, -2)
    return results.reshape(*results.shape[:-2], -1)[..., :count]


@functools.partial(jax.jit, static_argnums=0)  # a fit calls it in several loops, and so it is traced only once
def scores(model: Model, columns: Array, shape: Array, bandwidth: Any) -> Array:
    """The log kernel, and its derivatives in each predictor and each entry of `shape`: (1 + predictors + k, rows).

    `columns` (2 + predictors, rows) holds y, the trials and the linear predictors, and `shape` (k,) π and the scalars.
    For a model with censoring, its codes are a last row of `columns`.
    """
    return in_blocks(model, functools.partial(block_scores, model, shape=shape, bandwidth=bandwidth), columns)


def block_scores(model: Model, columns: Array, shape: Array, bandwidth: Any) -> Array:
    codes = None
    if model.censoring:
        columns, codes = columns[:-1], columns[-1]

    def log_kernel(etas: Array, pi: Array, scalars: Array) -> Array:
        named = dict(zip(model.shape_names, ([pi] if model.n_weights else []) + list(scalars), strict=True))
        own = dict(zip(model.eta_names, etas, strict=True))
        return censoring.log_kernel(model, columns[0], columns[1], codes, own, named, bandwidth)

    return jnp.vstack(row_scores(log_kernel, columns[2:], shape[: model.n_weights], shape[model.n_weights :]))


@dataclass(frozen=True)
class _OptionalInflation(zeros.Modifier):
    """Zero inflation that is switched on when the program runs, so that trying it compiles nothing."""

    inflates: Any = False

    def count_eta(self, eta: Any, logit: Any, xp: Any) -> Any:
        return lax.cond(self.marginal, lambda: zeros.MARGINALIZED.count_eta(eta, logit, xp), lambda: eta)

    def log_prob(self, y: Any, family_log_prob: Any, family_log_zero: Any, logit: Any, xp: Any) -> Any:
        inflated = functools.partial(zeros.INFLATED.log_prob, y, family_log_prob, family_log_zero, logit, xp)
        return lax.cond(self.inflates, inflated, lambda: family_log_prob)


def shared_model(model: Model) -> Model:
    """The model that is compiled for this one. Its predictor for zeros is -∞ where the model has none."""
    return replace(model, zeros=zeros.HURDLE if model.zeros and model.zeros.truncates else zeros.INFLATED)


def switches(model: Model) -> list[bool]:
    """What tells this model apart from others with its `shared_model`."""
    return [model.zeros is not None, model.zeros == zeros.MARGINALIZED]


def with_switches(shared: Model, inflates: Array, marginal: Array) -> Model:
    optional = _OptionalInflation("", False, True, marginal > 0, inflates > 0)  # type: ignore[arg-type]
    return replace(shared, zeros=optional) if shared.zeros == zeros.INFLATED else shared


def describe(model: Model) -> str:
    kind = ("censored " if model.censoring else "") + ("truncated " if model.truncates else "")
    name = f"the {kind}{model.family.name} likelihood"
    return f"{name} with {model.components} components" if model.n_weights else name


def tiles(model: Model, at_once: bool, columns: Array, shapes: Array, settings: Array) -> Array:
    """`scores` for columns (tiles, 2 + predictors, TILE) and shapes (tiles, k)."""
    used, bandwidth, *chosen = settings
    one = functools.partial(block_scores, with_switches(model, *chosen), bandwidth=bandwidth)
    if at_once:
        return jax.vmap(one)(columns, shapes)
    empty = jnp.zeros((len(columns), 1 + len(model.eta_names) + shapes.shape[1], TILE))
    return lax.fori_loop(0, used.astype(int), lambda i, out: out.at[i].set(one(columns[i], shapes[i])), empty)


@functools.lru_cache(maxsize=256)
def _program(model: Model, at_once: bool) -> Program[Array]:
    return Program(tiles, shared_model(model), at_once, purpose=describe(model))


def prepare(model: Model) -> None:
    """Begin to load or compile the model's program for a CPU, on a spare core."""
    if not on_accelerator():
        columns = np.empty((TILES_ON_CPU, 4 + model.dispersion + model.dispersion_slope + bool(model.censoring), TILE))
        shapes = np.empty((TILES_ON_CPU, model.n_weights + len(model.scalars)))
        _program(model, False).prepare(columns, shapes, np.empty(4))


def compiled_scores(model: Model, columns: list[Any], shapes: np.ndarray, bandwidth: float) -> np.ndarray:
    """`scores` as (1 + predictors + k, sets, rows), for columns that broadcast to (sets, rows) and shapes (sets, k)."""
    has_predictor = "zero" in model.predictors
    if not has_predictor:
        columns = [*columns[:3], -np.inf, *columns[3:]]
    n_sets, n_rows = len(shapes), columns[2].shape[-1]
    per_set = -(-n_rows // TILE)
    used = n_sets * per_set
    at_once = on_accelerator()
    capacity = TILES_ON_CPU
    if at_once:
        capacity = min(padded_size(used, MIN_TILES_ON_ACCELERATOR, 2), rows_at_once(model) // TILE)

    lined = np.empty((len(columns), n_sets, per_set * TILE))
    for line, column in zip(lined, columns, strict=True):
        line[:, :n_rows] = column
    # Padding repeats a real row, so that it never sends its tile to a costlier quadrature rule.
    lined[:, :, n_rows:] = lined[:, :, n_rows - 1 : n_rows]
    total = capacity * -(-used // capacity)
    rows = np.empty((total, len(columns), TILE))
    rows[:used] = lined.reshape(len(columns), used, TILE).swapaxes(0, 1)
    tile_shapes = np.empty((total, shapes.shape[1]))
    tile_shapes[:used] = np.repeat(shapes, per_set, 0)
    if at_once:
        rows[used:] = rows[0]
        tile_shapes[used:] = tile_shapes[0]

    program = _program(model, at_once)
    wanted = [i for i in range(len(columns) - 1 - bool(model.censoring) + shapes.shape[1]) if i != 2 or has_predictor]
    results = np.empty((len(wanted), used, TILE))

    def call(start: int, _: Event | None = None) -> None:
        part = slice(start, start + capacity)
        count = min(capacity, used - start)
        outputs = program(rows[part], tile_shapes[part], np.array([count, bandwidth, *switches(model)], float))
        results[:, part] = np.asarray(outputs)[:count, wanted].swapaxes(0, 1)

    starts = range(0, used, capacity)
    if len(starts) >= CALLS_TO_SHARE:
        side_by_side(call, starts)
    else:
        for start in starts:
            call(start)
    return results.reshape(len(results), n_sets, -1)[:, :, :n_rows]

"""The row kernel: the one costly program of a likelihood, which sees neither the design nor the number of rows.

It takes tiles of rows. A tile's rows share their weights, so one call can serve many starts, draws or data sets.
"""

import functools
from threading import Event
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.families.scores import row_scores
from mixjax.model.model import Model
from mixjax.runtime.devices import on_accelerator, side_by_side
from mixjax.runtime.programs import Program

# A smaller tile wastes less on padding, and a larger one less on starting each operation.
TILE = 64
# On a CPU only the tiles in use are computed. An accelerator computes all of them at once.
TILES_ON_CPU = 64
TILES_ON_ACCELERATOR = 1024
# Below this many calls, starting threads costs more than it saves.
CALLS_TO_SHARE = 4
COMMON_COLUMNS = 3  # y, trials and η, which come before any scalars of each row's own


class Scores(NamedTuple):
    """Each row's log-likelihood (sets, rows), and its derivatives (k, sets, rows)."""

    value: np.ndarray
    derivatives: np.ndarray


def _tile(model: Model, bandwidth: Array, rows: Array, shape: Array) -> Array:
    """The value and its derivatives in η, the weights and the scalars: (2 + J + s, TILE)."""
    names = [scalar.name for scalar in model.family_scalars]

    def log_kernel(varying: Array, pi: Array, shared: Array) -> Array:
        scalars = dict(zip(names, varying[1:] if model.dispersion else shared, strict=True))
        weights = {"pi": pi} if model.n_weights else {}
        return model.plain.log_kernel(rows[0], rows[1], {"beta": varying[0]}, weights | scalars, bandwidth)

    value, derivatives = row_scores(log_kernel, rows[2:], shape[: model.n_weights], shape[model.n_weights :])
    if model.dispersion:
        derivatives = jnp.vstack([derivatives[:1], derivatives[1 + len(names) :], derivatives[1 : 1 + len(names)]])
    return jnp.vstack([value, derivatives])


def tiles(model: Model, at_once: bool, rows: Array, shapes: Array, settings: Array) -> Array:
    """`_tile` for rows (tiles, k, TILE) and shapes (tiles, k). `settings` is the tiles in use, and the bandwidth."""
    one = functools.partial(_tile, model, settings[1])
    if at_once:
        return jax.vmap(one)(rows, shapes)
    empty = jnp.zeros((len(rows), 2 + model.n_weights + len(model.family_scalars), TILE))
    return lax.fori_loop(0, settings[0].astype(int), lambda i, out: out.at[i].set(one(rows[i], shapes[i])), empty)


@functools.lru_cache(maxsize=256)
def _program(model: Model, at_once: bool) -> Program[Array]:
    """Zeros are modelled outside the kernel, so one program serves a family with any of those modifiers."""
    count = f" with {model.components} components" if model.n_weights else ""
    bare = Model(model.family, model.components, model.link, None, model.dispersion)
    return Program(tiles, bare, at_once, purpose=f"the {model.family.name} likelihood{count}")


def _capacity(at_once: bool) -> int:
    return TILES_ON_ACCELERATOR if at_once else TILES_ON_CPU


def prepare(model: Model) -> None:
    """Begin to load or compile the model's kernel on a spare core."""
    at_once = on_accelerator()
    own = len(model.family_scalars) if model.dispersion else 0
    shared = model.n_weights + len(model.family_scalars) - own
    capacity = _capacity(at_once)
    _program(model, at_once).prepare(
        np.empty((capacity, COMMON_COLUMNS + own, TILE)), np.empty((capacity, shared)), np.empty(2)
    )


def evaluate(model: Model, columns: list[Any], shapes: np.ndarray, bandwidth: float = 0.0) -> Scores:
    """The family's log kernel, with derivatives in η, each weight and each scalar.

    `columns` broadcast to (sets, rows). They are y, trials and η and then, under a dispersion formula, each scalar.
    `shapes` (sets, k) holds each set's weights and, without such a formula, its scalars.
    """
    at_once = on_accelerator()
    capacity = _capacity(at_once)
    n_sets, n_rows = len(shapes), columns[2].shape[-1]
    per_set = -(-n_rows // TILE)
    used = n_sets * per_set
    total = capacity * -(-used // capacity)

    lined = np.empty((len(columns), n_sets, per_set * TILE))
    for line, column in zip(lined, columns, strict=True):
        line[:, :n_rows] = column
    # Padding repeats a real row, which asks nothing new of a kernel that chooses its rule by the rows that it sees.
    lined[:, :, n_rows:] = lined[:, :, n_rows - 1 : n_rows]
    rows = np.empty((total, len(columns), TILE))
    rows[:used] = lined.reshape(len(columns), used, TILE).swapaxes(0, 1)
    tile_shapes = np.empty((total, shapes.shape[1]))
    tile_shapes[:used] = np.repeat(shapes, per_set, 0)
    if at_once:
        rows[used:] = rows[0]
        tile_shapes[used:] = tile_shapes[0]

    program = _program(model, at_once)
    results = np.empty((2 + model.n_weights + len(model.family_scalars), used, TILE))

    def call(start: int, _: Event | None = None) -> None:
        part = slice(start, start + capacity)
        count = min(capacity, used - start)
        outputs = program(rows[part], tile_shapes[part], np.array([count, bandwidth], float))
        results[:, part] = np.asarray(outputs)[:count].swapaxes(0, 1)

    starts = range(0, used, capacity)
    if len(starts) >= CALLS_TO_SHARE:
        side_by_side(call, starts)
    else:
        for start in starts:
            call(start)
    results = results.reshape(len(results), n_sets, -1)[:, :, :n_rows]
    return Scores(results[0], results[1:])

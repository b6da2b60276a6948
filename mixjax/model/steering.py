"""A mixture's log-likelihood from a table, which steers a search and never gives its answer.

Where all rows share a shape, a Poisson row depends on the parameters through log θ and its count, and a Gamma row
through log(θ/y). So the exact kernel and its scores are computed on a grid of that number, and the rows are
interpolated. Any treatment of zeros is then applied by the model's own code.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.families.family import Point, Shape
from mixjax.model import density, kernel
from mixjax.model.model import Etas, Model
from mixjax.numerics.control_flow import cond
from mixjax.numerics.special import namespace
from mixjax.runtime.programs import Program, padded, padded_size

# Each piece is the quintic through these points of the grid.
STENCIL = np.arange(-2, 4)
# The grid's spacing, for amounts and for counts.
SPACING = (0.05, 0.1)
# A traced table has a fixed shape: its counts, and its points.
TRACED_SHAPE = ((1, 512), (64, 80))
# From NumPy, a table has at most MAX_ENTRIES, and rows are looked up in blocks of these sizes.
MAX_ENTRIES = 16_384
BLOCKS = (4096, 32_768)
MAX_COUNT = 2000
# A table is worth making for this many rows for each of its entries.
ROWS_PER_ENTRY = 3
# A quintic's error is about ERROR_RATIO of the sixth difference. It must be below MAX_ERROR wherever the log
# probability is within DEPTH of its highest.
ERROR_RATIO = 0.005
MAX_ERROR = 0.02
DEPTH = 25.0


class Table(NamedTuple):
    entries: Any  # (keys·points, 1 + k): the log kernel, and its derivatives in the shape
    keys: Any  # for each count from 0, its line of the table
    grid: Any  # the first point, the spacing, and the number of points


def _argument(model: Model, y: Any, log_mean: Any) -> Any:
    xp = namespace(log_mean)
    return log_mean if model.family.outcome.discrete else xp.where(y > 0, log_mean - xp.log(xp.where(y > 0, y, 1)), 0)


def serves(model: Model, y: Any, evaluations: int) -> bool:
    """Whether a table may save time in so many evaluations of rows with these outcomes."""
    if not (model.family.is_tabulated and model.n_weights and model.link.name == "log"):
        return False
    is_count = model.family.outcome.discrete
    entries = int(np.prod(TRACED_SHAPE[is_count]))
    if namespace(y) is np:
        entries = (len(np.unique(y)) * 40 if y.max() < MAX_COUNT else evaluations) if is_count else 150
    return not (model.dispersion or model.censoring) and evaluations >= ROWS_PER_ENTRY * entries


def _interpolated(model: Model, table: Table, at: Point, shape: Shape, _: Any) -> Array:
    """A family's `log_kernel`. It is linear in the shape about the table's own, which gives the right derivatives."""
    first, spacing, points = table.grid
    place = (_argument(model, at.y, jnp.log(at.mean)) - first) / spacing
    cell = jnp.clip(jnp.floor(lax.stop_gradient(place)), -STENCIL[0], points - 1 - STENCIL[-1])
    is_count = model.family.outcome.discrete
    start = (cell + (table.keys[at.y.astype(int)] * points if is_count else 0)).astype(int)
    each = [*(shape["pi"][..., j] for j in range(model.n_weights)), *(shape[scalar.name] for scalar in model.scalars)]
    moves = [1.0, *(x - lax.stop_gradient(x) for x in each)]
    total = 0.0 if is_count else -jnp.log(at.y)
    for node in STENCIL:
        factors = [(place - cell - other) / (node - other) for other in STENCIL if other != node]
        entries = table.entries.at[start + node].get(mode="promise_in_bounds")
        total += functools.reduce(jnp.multiply, factors) * sum(entries[:, k] * move for k, move in enumerate(moves))
    return jnp.asarray(total)


def _looked_up(model: Model, table: Table, columns: Array, shape: Array) -> Array:
    """As `kernel.block_scores`."""
    family = replace(model.family, log_kernel=functools.partial(_interpolated, model, table))
    return kernel.block_scores(replace(model, family=family), columns, shape, None)


def _in_blocks(model: Model, table: Table, columns: np.ndarray, shape: np.ndarray) -> np.ndarray:
    program, count = Program(_looked_up, model, purpose=f"the table of {kernel.describe(model)}"), columns.shape[1]
    size = BLOCKS[count > 4 * BLOCKS[0]]
    room = padded_size(len(table.entries), MAX_ENTRIES // 16, 16)
    table = table._replace(entries=padded(table.entries, room, len(shape) + 1), keys=padded(table.keys, MAX_COUNT))
    blocks = np.pad(columns, ((0, 0), (0, -count % size)), "edge")
    parts = [program(table, blocks[:, first : first + size], shape) for first in range(0, count, size)]
    return np.hstack(parts)[:, :count]


def _tabulate(model: Model, y: Any, x: Any, shape: Shape) -> tuple[Table, Any] | None:
    """The table for rows with the arguments x, and whether each row is served. In NumPy, None if it would not pay."""
    xp, is_count = namespace(x), model.family.outcome.discrete
    spacing = SPACING[is_count]
    # The grid is anchored at 0, so that nearby parameters see the same interpolation.
    low, high = xp.floor(x.min() / spacing) + STENCIL[0], xp.floor(x.max() / spacing) + STENCIL[-1]
    if xp is np:
        is_present = np.bincount(np.append(y, 0).astype(int)) > 0 if is_count else np.ones(1, bool)
        counts, keys, points = np.flatnonzero(is_present), np.cumsum(is_present) - 1, high - low + 1
        if not len(counts) * points <= min(MAX_ENTRIES, len(x) / 2):
            return None
    else:
        keys = counts = np.arange(TRACED_SHAPE[is_count][0])
        points = TRACED_SHAPE[is_count][1]
    outcomes = xp.repeat(counts * 1.0 if is_count else xp.ones(1), int(points))
    etas = {"beta": xp.tile((low + np.arange(points)) * spacing, len(counts))}
    value, derivatives = density.scores(model.unmodified, outcomes, xp.ones_like(outcomes), etas, shape)
    lines = value.reshape(len(counts), -1)
    matters = (lines > lines.max(1, keepdims=True) - DEPTH)[:, 3:-3]
    is_smooth = (xp.abs(xp.diff(lines, 6)) * matters).max(1, initial=0) * ERROR_RATIO < MAX_ERROR
    covers = (high - low < points) & (y.max() <= counts[-1] if is_count else True)
    entries = xp.vstack([value, derivatives[1:]]).T
    table = Table(entries, xp.asarray(keys), xp.array([low * spacing, spacing, points]))
    is_accurate = is_smooth & xp.isfinite(entries).reshape(len(counts), -1).all(1)
    # Any row's treatment of zeros may need the line for 0.
    return table, covers & is_accurate[0] & is_accurate[table.keys[(y * is_count).astype(int)]]


def scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, *_: Any) -> density.Scores:
    """As `density.scores`, for one set of parameters and a model that this `serves`.

    Where the grid is too coarse, as for large counts, it is exact: in those rows in NumPy, and in all when traced.
    """
    xp = namespace(etas["beta"])

    def exact() -> density.Scores:
        return density.scores(model, y, trials, etas, shape)

    if (made := _tabulate(model, y, _argument(model, y, model.count_eta(etas, xp)), shape)) is None:
        return exact()

    def tabulated() -> density.Scores:
        columns = xp.stack([y, trials, *(etas[name] for name in model.eta_names)])
        values = xp.hstack([shape[name] for name in model.shape_names])
        found = (_in_blocks if xp is np else _looked_up)(model, made[0], columns, values)
        return density.Scores(found[0], found[1:])

    if xp is not np or made[1].all() or not made[1].any():
        return cond(made[1].all(), tabulated, exact)
    found, rest = tabulated(), ~made[1]
    own = density.scores(model, y[rest], trials[rest], {name: eta[rest] for name, eta in etas.items()}, shape)
    found.value[rest], found.derivatives[:, rest] = own
    return found

"""A whole ascent of a small mixture's likelihood as one compiled call, for a fit that Python drives.

Such a fit takes hundreds of evaluations, and Python's share of each would be several times the kernel's. The design is
padded to one shape, so the program depends on the model alone. Larger designs are left to the Python loop.
"""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.objective import Evaluation
from mixjax.inference.optimize import lbfgs
from mixjax.inference.optimize.lbfgs import Ascent, Stopping
from mixjax.model import kernel
from mixjax.model.model import Model
from mixjax.model.problem import Problem
from mixjax.model.tiles import Tiles, tiled
from mixjax.model.transforms import SearchTransform
from mixjax.numerics import linalg
from mixjax.numerics.derivatives import with_jacobian
from mixjax.runtime.programs import Program, padded

TILE = 128
TILES = 32
COEFFICIENTS = 32


def _ascend(
    model: Model, tiles: Tiles, owners: Array, transform: SearchTransform, counts: Array, points: Array, settings: Array
) -> Array:
    """The arguments and the result are packed into few arrays, since each one slows the call."""
    used, constant, *switches = counts
    model = kernel.with_switches(model, *switches)
    first = transform.sizes.coordinates
    rescales, bandwidth, tolerance, max_evaluations, known_value = settings

    def evaluate(z: Array, wants_information: Any) -> Evaluation:
        shape, jacobian = with_jacobian(transform.constrain, z[:first])

        def add(number: Array, total: Evaluation) -> Evaluation:
            X, offsets, y, trials, weights = (array[number] for array in tiles[:5])
            columns = jnp.vstack([y, trials, (owners * z[first:]) @ X + offsets])
            value, d_etas, d_shape = jnp.split(
                kernel.block_scores(model, columns, shape, bandwidth), [1, len(owners) + 1]
            )
            gradient = jnp.concatenate([jacobian @ (d_shape @ weights), (d_etas * weights @ X.T * owners).sum(0)])

            def with_information() -> Array:
                return total.information + linalg.gram(
                    jnp.vstack([jacobian @ d_shape, owners.T @ d_etas * X]).T, weights
                )

            information = lax.cond(wants_information, with_information, lambda: total.information)
            return Evaluation(total.value + value[0] @ weights, total.gradient + gradient, information)

        start = Evaluation(constant, jnp.zeros(len(z)), jnp.zeros((len(z), len(z))))
        return lax.fori_loop(0, used.astype(int), add, start).defined()

    z, inverse_reach, known_z, root = points[0], points[1], points[2], points[3:].T
    found = lbfgs.ascend(
        evaluate, z, root, rescales > 0, 1 / inverse_reach, Stopping(tolerance, max_evaluations, known_z, known_value)
    )
    return jnp.concatenate([found.z, found.gradient, jnp.array([found.value, *found[3:]])])


@functools.lru_cache(maxsize=256)
def _program(model: Model) -> Program[Array]:
    return Program(_ascend, kernel.shared_model(model), purpose=f"the ascent of {kernel.describe(model)}")


def _data(problem: Problem, constant: float) -> tuple[Any, ...]:
    used = -(-len(problem.rows.y) // TILE)
    tiles, owners = tiled(problem, used, TILE, COEFFICIENTS)
    if "zero" not in problem.slices:
        tiles, owners = tiles._replace(offsets=np.insert(tiles.offsets, 1, -np.inf, 1)), np.insert(owners, 1, 0, 0)
    tiles = Tiles(*(padded(array, TILES, *array.shape[1:]) for array in tiles[:5]))
    # Which parameters are fixed is left to the run, so that fixing one compiles nothing.
    assert isinstance(problem.transform, SearchTransform)
    transform = replace(problem.transform, is_free=())
    return tiles, owners, transform, np.array([used, constant, *kernel.switches(problem.model)], float)


def is_small(problem: Problem) -> bool:
    return len(problem.rows.y) <= TILES * TILE and problem.basis.shape[1] <= COEFFICIENTS


def has_program(problem: Problem) -> bool:
    """With censoring the kernel takes most of the time, so a compiled ascent would not repay its compiling."""
    is_searched = isinstance(problem.transform, SearchTransform) and not problem.model.censoring
    return bool(problem.model.n_weights) and is_searched and problem.xp is np and not problem.rows.groups


class CompiledAscent:
    """`lbfgs.ascend` for one small problem."""

    def __init__(self, problem: Problem, constant: float) -> None:
        self._program = _program(problem.model)
        self._data = jax.device_put(_data(problem, constant))
        self._size = problem.n_bounded + COEFFICIENTS

    def __call__(self, bandwidth: float, z: Any, root: Any, rescales: Any, reach: Any, stopping: Stopping) -> Ascent:
        points = padded(np.vstack([z, 1 / reach, stopping.known_z + 0 * z, root.T]), 3 + self._size, self._size)
        settings = np.array(
            [rescales, bandwidth, stopping.tolerance, stopping.max_evaluations, stopping.known_value], float
        )
        found = np.asarray(self._program(*self._data, points, settings))
        value, settled, merged, evaluations = found[2 * self._size :]
        gradient = found[self._size : self._size + len(z)]
        return Ascent(found[: len(z)], gradient, value, settled > 0, merged > 0, int(evaluations))


def prepare(problem: Problem) -> None:
    """Load or compile the model's program, even for a design that is too large for it."""
    row = problem.rows.take(slice(1))
    least = problem.with_rows(replace(row, predictors={k: replace(p, X=p.X[:, :0]) for k, p in row.predictors.items()}))
    size = problem.n_bounded + COEFFICIENTS
    _program(problem.model).prepare(*_data(least, 0.0), np.empty((3 + size, size)), np.empty(5), wait=True)

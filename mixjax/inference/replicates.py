"""Point estimates for many outcomes on one design, as one compiled program.

A CPU fits the replicates in turn, since in step each would wait for the slowest. An accelerator vmaps as many as its
memory holds. Either way a replicate's result does not depend on the others, or on their number.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.execute import is_compiled
from mixjax.inference.integrate.quadrature import grid
from mixjax.inference.point.covariance.leverage import degrees_of_freedom
from mixjax.inference.point.covariance.pipeline import CovarianceKind
from mixjax.inference.point.estimators import Estimator, Status, highest_maximum
from mixjax.inference.prepared import Prepared, preload
from mixjax.inference.shape_checks import Evidence, ShapeChecks, fit_with_evidence, judge
from mixjax.model.kernel import bytes_per_row
from mixjax.model.problem import Problem
from mixjax.model.tiles import padded_positions
from mixjax.numerics.control_flow import put
from mixjax.runtime import controls
from mixjax.runtime.controls import Controls
from mixjax.runtime.devices import batch_bytes, on_accelerator
from mixjax.runtime.programs import WHOLE_FIT, Program, padded, padded_size, stacked

# A call has room for this many replicates, or this many outcomes in all if that is fewer. Unused room is not computed.
# A batch that would need more than MAX_CALLS takes a program with 8, 64, ... times the room.
ROOM = 1024
MAX_OUTCOMES = 2**22
MAX_CALLS = 16
# Smaller designs are padded to this many rows, which costs little, so that they share one program.
MIN_ROWS = 128


class Replicate(NamedTuple):
    """What a study keeps of a fit."""

    values: Any
    std_errors: Any
    degrees_of_freedom: Any  # for each value
    status: Any
    log_likelihood: Any
    evidence: Evidence


def width(problem: Problem) -> int:
    """How many replicates are vmapped together: 1 on a CPU, and otherwise the power of 2 that the memory holds."""
    if not on_accelerator():
        return 1
    nodes = len(grid(1, 1)[0]) if problem.rows.groups else 1
    each = max(len(problem.rows.y), MIN_ROWS) * (nodes * bytes_per_row(problem.model) + 8 * 16 * problem.size)
    return min(2 ** max((batch_bytes() // each).bit_length() - 1, 0), ROOM)


def _fit(method: Estimator, kind: CovarianceKind, prepared: Prepared) -> Replicate:
    fit, evidence = fit_with_evidence(method, kind, prepared)
    freedom = prepared.problem.xp.full(len(fit.values), fit.degrees_of_freedom)
    if fit.leverage is not None:
        freedom = degrees_of_freedom(fit.leverage, fit.leverage.root[:, None], prepared.problem.n_clusters, freedom)
    return Replicate(fit.values, fit.std_errors, freedom, fit.status, fit.maximum.value, evidence)


def _highest(prepared: Prepared) -> Any:
    return highest_maximum(prepared).value


def batch_program(work: tuple[Any, ...], _: Controls, problem: Problem, units: Any, y: Array, count: Array) -> Any:
    """The results for the first `count` chunks of y (chunks, width, rows). The controls are part of its key."""

    @jax.jit
    def chunk(y: Array) -> Any:
        def one(y: Array) -> Any:
            return work[0](*work[1:], Prepared.of(problem.with_y(y), units))

        return jax.vmap(one)(y) if len(y) > 1 else jax.tree.map(lambda x: x[None], one(y[0]))

    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda kept, new: kept.at[i].set(new), results, chunk(y[i]))

    empty = jax.tree.map(lambda x: jnp.zeros((len(y), *x.shape), x.dtype), jax.eval_shape(chunk, y[0]))
    return lax.fori_loop(0, count, fill, empty)


def _driven(work: tuple[Any, ...], problem: Problem, units: tuple[float, float], y: np.ndarray) -> Any:
    preload(problem)
    return stacked([work[0](*work[1:], Prepared.of(problem.with_y(each), units)) for each in y])


def _for_each(work: tuple[Any, ...], problem: Problem, units: tuple[float, float], y: np.ndarray) -> Any:
    if not is_compiled(problem, replicated=True):
        return _driven(work, problem, units, y)
    n_rows = max(y.shape[1], MIN_ROWS)
    (source,), (is_real,) = padded_positions(y.shape[1], 1, n_rows)
    problem = problem.with_rows(problem.rows.take(source).with_response(weights=problem.rows.weights[source] * is_real))
    together = width(problem)
    room = padded_size(-(-len(y) // MAX_CALLS), max(min(ROOM, MAX_OUTCOMES // n_rows) // together, 1) * together, 8)
    program = Program(batch_program, work, controls.current(), purpose="this study's fits", options=WHOLE_FIT)
    design = jax.device_put((problem, tuple(map(np.float64, units))))
    parts = []
    for start in range(0, len(y), room):
        own = y[start : start + room, source]
        chunks = -(-len(own) // together)
        # The last chunk is filled with repeats.
        filled = padded(np.resize(own, (chunks * together, n_rows)), room, n_rows).reshape(-1, together, n_rows)
        results = jax.device_get(program(*design, filled, np.array(chunks)))
        parts.append(jax.tree.map(functools.partial(_first, len(own)), results))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _first(count: int, chunked: np.ndarray) -> np.ndarray:
    return chunked.reshape(len(chunked) * chunked.shape[1], *chunked.shape[2:])[:count]


def fit_replicates(
    method: Estimator, kind: CovarianceKind, problem: Problem, units: tuple[float, float], y: np.ndarray
) -> tuple[Replicate, ShapeChecks]:
    """For outcomes y (replicates, rows) in place of a packed problem's own. Results have the replicates first."""
    fits = _for_each((_fit, method, kind), problem, units, y)
    if (
        problem.rows.groups
        and is_compiled(problem, replicated=True)
        and (again := fits.status == Status.STILL_RISING).any()
    ):
        # These may need a finer integral than the program has.
        refitted = _driven((_fit, method, kind), problem, units, y[again])
        fits = jax.tree.map(lambda old, new: put(old, again, new), fits, refitted)
    checks = judge(problem, fits.evidence, fits.log_likelihood)
    if not method.maximizes and checks.beaten.any():
        highest = fits.log_likelihood.copy()
        highest[checks.beaten] = _for_each((_highest,), problem, units, y[checks.beaten])
        checks = judge(problem, fits.evidence, np.fmax(highest, fits.log_likelihood))
    return fits, checks

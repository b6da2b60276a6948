"""A function of each row under each draw, computed a chunk of distinct rows at a time to bound memory."""

from collections.abc import Callable, Iterator
from functools import partial
from threading import Event
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.data.design import Rows
from mixjax.distributions.family import Shape
from mixjax.inference.problem import Model
from mixjax.model.packing import chunk_size, distinct_rows, in_chunks
from mixjax.results.record import Values
from mixjax.runtime.devices import Program, in_float64, side_by_side, workers

MEANS_AT_ONCE = 2**16
RowFunction = Callable[[Model, Array, Array, Array, Shape], Array]


def log_likelihood(model: Model, y: Array, trials: Array, eta: Array, shape: Shape) -> Array:
    """log p(y), constants included."""
    return model.log_kernel(y, trials, eta, shape) + model.family.outcome.log_constant(y, trials)


def log_tails(model: Model, y: Array, trials: Array, eta: Array, shape: Shape) -> Array:
    """log P(Y ≤ y) and log P(Y > y), at y - 1 and at y for a discrete outcome: (rows, 2, 2)."""
    points = jnp.stack([y - model.family.outcome.discrete, y])
    return jnp.array(model.family.distribution(model.link.inverse(eta), trials, shape).log_tails(points)).T


@in_float64
def mean_of(model: Model, eta: np.ndarray) -> np.ndarray:
    """θ. It goes in blocks of one size, so that no shape of `eta` compiles anything new."""
    blocks = in_chunks(np.ravel(eta), 1 + eta.size // MEANS_AT_ONCE, MEANS_AT_ONCE, fill=0.0)
    return np.concatenate([Program(model.link.inverse)(block) for block in blocks])[: eta.size].reshape(eta.shape)


def by_chunk(
    function: RowFunction, model: Model, rows: Rows, draws: Values
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each chunk: the positions of some rows, their results (distinct, draws, ...), and each row's index there."""
    first, group = distinct_rows(rows.X, rows.y, rows.trials, rows.offset)
    size, order = chunk_size(len(rows.y), parts=1), np.argsort(group, kind="stable")
    bounds = np.searchsorted(group[order], np.arange(0, len(first) + size, size))
    shares = [s for s in np.array_split(np.arange(len(draws["beta"])), workers()) if len(s)]

    def evaluate(chosen: np.ndarray, share: np.ndarray, stop: Event) -> list[Any]:
        X, y, trials, offset = (in_chunks(x[chosen], 1, size)[0] for x in (rows.X, rows.y, rows.trials, rows.offset))
        results = []
        for draw in (draw for draw in share if not stop.is_set()):
            shape: Any = {name: draws[name][draw] for name in model.shape_names}
            results.append(
                np.asarray(Program(function, model)(y, trials, X @ draws["beta"][draw] + offset, shape))[: len(chosen)]
            )
        return results

    for number, start in enumerate(range(0, len(first), size)):
        results = side_by_side(partial(evaluate, first[start : start + size]), shares)
        positions = order[bounds[number] : bounds[number + 1]]
        yield positions, np.stack([x for part in results for x in part], 1), group[positions] - start


def log_likelihood_matrix(model: Model, rows: Rows, draws: Values) -> np.ndarray:
    """log p(y) as (rows, draws)."""
    matrix = np.empty((len(rows.y), len(draws["beta"])))
    for positions, results, index in by_chunk(log_likelihood, model, rows, draws):
        matrix[positions] = results[index]
    return matrix


def total_log_likelihood(model: Model, rows: Rows, values: Values) -> float:
    """The log-likelihood at one value of the parameters."""
    each = log_likelihood_matrix(model, rows, {name: x[None] for name, x in values.items()})
    return float(rows.weights[rows.informative] @ each[rows.informative, 0])

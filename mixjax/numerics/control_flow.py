"""Loops, branches and updates for code that is written once and runs on NumPy arrays or on JAX's traced ones.

Traced, each becomes its `jax.lax` form, so that a whole fit is one program. On NumPy arrays each is plain Python, so
that a single fit on a CPU waits for no compiler.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy
from jax import lax

T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    if is_traced(state):
        return lax.while_loop(condition, body, state)
    while condition(state):
        state = body(state)
    return state


def for_loop(count: Any, body: Callable[[Any, T], T], state: T) -> T:
    """`state = body(i, state)` for i = 0, ..., count - 1. When traced, the body is compiled once."""
    if is_traced(count, state):
        return lax.fori_loop(0, count, body, state)
    for i in np.arange(count):
        state = body(i, state)
    return state


def cond(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """For cheap branches. Under `vmap` both are computed."""
    if isinstance(flag, jax.core.Tracer):
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def when(flag: Any, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `flag`, and otherwise `state`. Under `vmap` it is skipped if no member needs it."""
    if isinstance(flag, jax.core.Tracer):
        start: tuple[Any, T] = (flag, state)
        return lax.while_loop(lambda pair: pair[0], lambda pair: (False, update(pair[1])), start)[1]
    return update(state) if flag else state


def select(flag: Any, if_true: T, if_false: T) -> T:
    """One of two trees of arrays."""
    if isinstance(flag, jax.core.Tracer):
        return jax.tree.map(lambda a, b: jax.numpy.where(flag, a, b), if_true, if_false)
    return if_true if flag else if_false


def put(array: Any, index: Any, value: Any) -> Any:
    """A copy of `array` with `array[index] = value`."""
    if any(isinstance(x, jax.Array) for x in (array, index, value)):
        return jax.numpy.asarray(array).at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    """The sums (count, k) of the rows of `values` (n, k) that share each code."""
    if is_traced(values):
        return jax.ops.segment_sum(values, codes, count)
    return scipy.sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))) @ values

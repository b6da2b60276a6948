"""The one choice between a compiled program and Python, for any pure function of a problem.

A whole fit takes tens of seconds to compile, for each shape of design. That is repaid under `jit`, in a study, and
on an accelerator. Otherwise Python drives the same code around programs that serve every design.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from mixjax.inference.integrate.quadrature import grid
from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.optimize import compiled, lbfgs
from mixjax.inference.prepared import Prepared
from mixjax.model.kernel import bytes_per_row, rows_at_once
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import is_traced
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.mapping import mapped_by_device
from mixjax.runtime.programs import MAX_PROGRAMS, Program
from mixjax.runtime.progress import searching

T = TypeVar("T")


def is_compiled(problem: Problem, replicated: bool = False, quick: bool = False) -> bool:
    """Whether the work on this problem, or on many `replicated` outcomes for it, is one compiled program."""
    # `select` makes a quick fit of each of many models, and each would be compiled for a single use.
    if quick or not is_traceable(problem.layout):
        return False
    if not replicated:
        # Python refines an integral over group effects as far as it needs.
        return on_accelerator() and not problem.rows.groups
    # On a CPU, a mixture with groups is quicker from the starts that Python finds.
    return on_accelerator() or not (problem.rows.groups and problem.model.n_weights)


def working_bytes(problem: Problem) -> int:
    """A bound on the memory that one evaluation of the likelihood and its derivatives needs."""
    nodes = len(grid(1, 1)[0]) if problem.rows.groups else 1
    at_once = min(nodes * len(problem.rows.y), rows_at_once(problem.model))
    return at_once * bytes_per_row(problem.model) + 8 * 16 * nodes * len(problem.rows.y) * problem.size


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def traced(function: Callable[..., T], static: tuple[Any, ...], bytes_each: int) -> Callable[..., T]:
    """`function` with its leading arguments fixed, for use under `jit` and `vmap`."""
    return mapped_by_device(promoting_ranks(functools.partial(function, *static)), bytes_each)


def execute(function: Callable[..., T], static: tuple[Any, ...], data: Problem | Prepared, *arrays: Any) -> T:
    """`function(*static, data, *arrays)` for one data set. Unless it is traced, its results are in NumPy."""
    if is_traced(data, arrays):
        assert isinstance(data, Problem)
        return traced(function, static, working_bytes(data))(data, *arrays)
    if isinstance(data, Problem):
        data, arrays = jax.device_get((data, arrays))
    problem, quick = (data, False) if isinstance(data, Problem) else (data.problem, data.controls.quick)
    if is_compiled(problem, quick=quick):
        return jax.device_get(Program(function, *static, purpose="this fit")(*jax.device_put((data, *arrays))))
    # Both kinds of ascent are made ready now, so that a later formula of another size compiles nothing.
    if compiled.has_program(problem) and not quick:
        compiled.prepare(problem)
    lbfgs.prepare(problem.size, wait=True)
    with searching("Fitting"):
        return function(*static, data, *arrays)

"""The one choice between a compiled program and Python, for any pure function of a problem.

A whole fit takes tens of seconds to compile, for each shape of design. That is repaid under `jit`, in a study, and
on an accelerator. Otherwise Python drives the same code around programs that serve every design.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.optimize import compiled, lbfgs
from mixjax.inference.prepared import Prepared
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import is_traced
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.runtime import controls
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.mapping import mapped_by_device
from mixjax.runtime.programs import Program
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


@functools.cache
def traced(function: Callable[..., T], static: tuple[Any, ...], _: controls.Controls) -> Callable[..., T]:
    """`function` with its leading arguments fixed, for use under `jit` and `vmap`. The controls are part of its key."""
    return mapped_by_device(promoting_ranks(functools.partial(function, *static)))


def execute(function: Callable[..., T], static: tuple[Any, ...], data: Problem | Prepared, *arrays: Any) -> T:
    """`function(*static, data, *arrays)` for one data set. Unless it is traced, its results are in NumPy."""
    if is_traced(data, arrays):
        return traced(function, static, controls.current())(data, *arrays)
    data, arrays = jax.device_get((data, arrays)) if isinstance(data, Problem) else (data, arrays)
    problem, quick = (data, False) if isinstance(data, Problem) else (data.problem, data.controls.quick)
    if is_compiled(problem, quick=quick):
        return jax.device_get(Program(function, *static, purpose="this fit")(*jax.device_put((data, *arrays))))
    # Both kinds of ascent are made ready now, so that a later formula of another size compiles nothing.
    if compiled.has_program(problem) and not quick:
        compiled.prepare(problem)
    lbfgs.prepare(problem.size, wait=True)
    with searching("Fitting"):
        return function(*static, data, *arrays)

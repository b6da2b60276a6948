"""Clocks for the benchmarks."""

import multiprocessing
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np


def best_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The least time of a call, over about a second of them."""

    def call() -> None:
        jax.block_until_ready(function(*arguments))

    call()
    return min(timeit.repeat(call, number=1, repeat=int(np.clip(1 / timeit.timeit(call, number=1), 2, 3000))))


def seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_mib() -> float:
    """From Linux's VmHWM. `getrusage` would give a child process its parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def ratio(slow: float, fast: float) -> str:
    return (
        "R not installed"
        if np.isnan(slow)
        else f"{slow / fast:,.{0 if slow > 20 * fast else 1 if slow > fast else 2}f}×"
    )


def exp_limit(integrals: int) -> float:
    """The seconds that XLA takes for one `exp` at each of 32 nodes of these integrals, which no quadrature can beat."""
    return best_seconds(jax.jit(jax.numpy.exp), jax.numpy.linspace(-30, 0, integrals * 32))

"""Running work side by side, in float64, on whatever cores and devices there are."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

from mixjax.runtime import controls
from mixjax.runtime.progress import stopped_by

P = ParamSpec("P")
T = TypeVar("T")

# The process that first used JAX through mixjax. A forked child inherits this, but none of JAX's threads.
_first_process: list[int] = []
_in_worker = contextvars.ContextVar("in_worker", default=False)


def check_not_forked() -> None:
    """Raise where a call into JAX would wait for ever."""
    if not _first_process:
        _first_process.append(os.getpid())
    elif _first_process[0] != os.getpid():
        raise RuntimeError(
            "This process was forked after mixjax had run, and JAX cannot work in it. Start workers with spawn, as in "
            "multiprocessing.get_context('spawn').Pool(), or use joblib's default backend."
        )


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with JAX in float64, with NumPy's broadcasting, and compiling. Only this thread is affected."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        check_not_forked()
        with (
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.disable_jit(False),
        ):
            return function(*args, **kwargs)

    return wrapped


def default_device() -> Any:
    """The device that `jax.default_device` names, or else the first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def on_accelerator() -> bool:
    return controls.current().as_accelerator or default_device().platform != "cpu"


def batch_bytes() -> int:
    """The most working memory for many data sets at once: a quarter of an accelerator's, where that is known."""
    return (default_device().memory_stats() or {}).get("bytes_limit", 4 * controls.current().buffer_bytes) // 4


def devices() -> list[Any]:
    """The devices to share work between. CPU devices are all the same cores, so one serves, and compiles once."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices() if chosen is None and on_accelerator() else [default_device()]


def workers() -> int:
    """How many programs to run at once: one for each accelerator, or one for each core."""
    if on_accelerator():
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_worker(function: Callable[P, T], number: int = 0) -> Callable[P, T]:
    """`function`, to be run in another thread with this one's settings, on the device whose turn `number` is."""
    available = devices()
    device = available[number % len(available)]
    context = contextvars.copy_context()
    context.run(_in_worker.set, True)

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(device):
            return context.run(in_float64(function), *args, **kwargs)

    return wrapped


def side_by_side(function: Callable[[Any, threading.Event], T], items: Sequence[Any]) -> list[T]:
    """`function(item, stop)` for each item, from threads. An error or an interrupt sets `stop`, which ends the rest."""
    stop = threading.Event()
    if len(items) < 2 or _in_worker.get() or workers() == 1:
        return [function(item, stop) for item in items]
    with ThreadPoolExecutor(workers()) as pool, stopped_by(stop):
        futures = [pool.submit(as_worker(function, number), item, stop) for number, item in enumerate(items)]
        try:
            return [future.result() for future in futures]
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)

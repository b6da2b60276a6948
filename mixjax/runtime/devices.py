"""Running compiled programs side by side, in float64, on whatever cores and devices there are."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

P = ParamSpec("P")
T = TypeVar("T")

# Compiling is most of a first fit, and these cut it by about 40%. The second can halve the speed of the centred
# rule, so a program that will run for long goes without it.
QUICK_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
LONG_RUNNING = ("xla_backend_optimization_level",)
# A compiled program holds up to a thousand memory mappings, and Linux allows a process 65,530. JAX alone would keep
# every program until the process crashed, so the least recently used are dropped.
MOST_PROGRAMS = 48
_LOCK = threading.Lock()


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with JAX in float64. The setting is local to the call and to its thread."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those of QUICK_COMPILE that this version of XLA knows, on a CPU."""
    known = {}
    for name, value in QUICK_COMPILE.items() if jax.default_backend() == "cpu" else ():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value})()
            known[name] = value
    return known


@dataclass
class _Entry:
    jitted: Any
    warm: bool = False  # it has been compiled, or is being


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _entry(function: Callable[..., Any], long_running: bool, static: tuple[Any, ...], shapes: Any) -> _Entry:
    options = {name: x for name, x in _compiler_options().items() if name in LONG_RUNNING or not long_running}
    return _Entry(jax.jit(functools.partial(function, *static), compiler_options=options))


class Program(Generic[T]):
    """`function`, with its leading arguments fixed, compiled once for each set of shapes."""

    def __init__(self, function: Callable[..., T], *static: Any, long_running: bool = False) -> None:
        self._key = (function, long_running, static)

    def _find(self, arguments: tuple[Any, ...]) -> _Entry:
        leaves, structure = jax.tree.flatten(arguments)
        with _LOCK:
            return _entry(*self._key, (structure, *map(np.shape, leaves)))

    def __call__(self, *arguments: Any) -> T:
        entry = self._find(arguments)
        entry.warm = True
        return entry.jitted(*arguments)

    def shapes(self, *arguments: Any) -> T:
        """The result's shapes and dtypes, from a trace that the call will reuse."""
        return self._find(arguments).jitted.eval_shape(*arguments)

    @contextmanager
    def compiling(self, *arguments: Any) -> Iterator[None]:
        """Compile for these arguments, or their shapes, on a spare core while the block runs."""
        entry = self._find(arguments)
        # With several devices, the call's arguments would be placed on one, and that is another program.
        if entry.warm or workers() == 1 or jax.local_device_count() > 1:
            yield
            return
        entry.warm = True
        with ThreadPoolExecutor(1) as pool:
            # An error is left for the call to raise.
            pool.submit(in_float64(lambda: entry.jitted.lower(*arguments).compile()))
            yield


def workers() -> int:
    """How many programs to run at once: one for each accelerator, or one for each core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return len(devices)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_device(tree: Any, number: int) -> Any:
    """`tree` on the device whose turn it is. With one device it stays uncommitted, as other calls' inputs are."""
    devices = jax.local_devices()
    return jax.device_put(tree, devices[number % len(devices)] if len(devices) > 1 else None)


def side_by_side(function: Callable[[Any, threading.Event], T], items: Sequence[Any]) -> list[T]:
    """`function(item, stop)` for each item, from threads. `stop` is set on an error or an interrupt."""
    stop = threading.Event()
    with ThreadPoolExecutor(workers()) as pool:
        try:
            return list(pool.map(in_float64(lambda item: function(item, stop)), items))
        finally:
            stop.set()


@contextmanager
def progress_bar(total: int, label: str, unit: str, shown: bool) -> Iterator[Any]:
    """A bar on standard error that appears only if the work takes a while, and writes rarely to a log file."""
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
    with tqdm(total=total, desc=label, unit=unit, disable=not shown, delay=1, mininterval=interval, leave=False) as bar:
        yield bar

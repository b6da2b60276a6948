"""Programs that are compiled once, and afterwards come from memory or from the cache on disk."""

import functools
import gc
import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from mixjax.runtime import cache, storable
from mixjax.runtime.devices import as_worker, default_device, in_float64, on_accelerator, workers
from mixjax.runtime.progress import notify, tick

T = TypeVar("T")

# On a CPU these cut the time to compile by about 40%, and cost little at run time.
QUICK_COMPILE = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
# In a whole fit's nested loops this pass takes a quarter of the time to compile, and gains nothing.
WHOLE_FIT = QUICK_COMPILE | {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# A compiled program holds up to a few thousand memory mappings, and Linux usually allows a process 65,530. JAX alone
# would keep every program until the process crashed. So the least recently used are dropped, and past MAX_MAPPINGS all
# are, unless they are too few to be the cause.
MAX_PROGRAMS = 48
MAX_MAPPINGS = 40_000
FEW_PROGRAMS = 8
_LOCK = threading.Lock()


@dataclass
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    compiled: Any = None
    results: Any = None  # the tree structure of what it returns


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _entry(*key: Any) -> _Entry:
    return _Entry()


def forget() -> None:
    """Drop the programs that are in memory, as a new process would have none."""
    _entry.cache_clear()


def count_mappings() -> int:
    """This process's memory mappings, or 0 on a system that does not list them."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's options come and go between versions, so any that it refuses is left out."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not options:
            raise
        known = {name: value for name, value in options.items() if name not in str(error)}
        return _compile(lowered, known if len(known) < len(options) else {})


class Program(Generic[T]):
    """`function`, with its leading arguments fixed, compiled once for each set of shapes.

    The leading arguments are hashable, and their reprs describe them. The others are trees of arrays. `purpose`
    completes the sentence "compiling ...", and `options` are XLA's for a CPU.
    """

    def __init__(
        self, function: Callable[..., T], *static: Any, purpose: str, options: dict[str, Any] = QUICK_COMPILE
    ) -> None:
        self._function = function
        self._static = static
        self._purpose = purpose
        self._options = options

    @in_float64
    def __call__(self, *arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        tick()
        entry = self._ready(leaves, structure)
        return entry.results.unflatten(entry.compiled(*leaves))

    def prepare(self, *arguments: Any, wait: bool = False) -> None:
        """Load or compile for arguments like these: now, or else on a spare core. An error is left for the call."""
        leaves, structure = jax.tree.flatten(arguments)
        if (workers() == 1 and not wait) or self._find(leaves, structure).compiled is not None:
            return

        def attempt() -> None:
            with suppress(Exception):
                self._ready(leaves, structure)

        if wait:
            in_float64(attempt)()
        else:
            threading.Thread(target=as_worker(attempt)).start()

    def _find(self, leaves: list[Any], structure: Any) -> _Entry:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with _LOCK:
            return _entry(self._function, self._static, structure, shapes, default_device(), on_accelerator())

    def _ready(self, leaves: list[Any], structure: Any) -> _Entry:
        entry = self._find(leaves, structure)
        if entry.compiled is None and _entry.cache_info().currsize > FEW_PROGRAMS and count_mappings() > MAX_MAPPINGS:
            forget()
            gc.collect()
            entry = self._find(leaves, structure)
        with entry.lock:
            if entry.compiled is None:
                shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
                entry.results, entry.compiled = self._build(shapes, structure, default_device())
        return entry

    def _build(self, shapes: list[Any], structure: Any, device: Any) -> tuple[Any, Any]:
        name = (self._function.__module__, self._function.__qualname__)
        # JAX ties a serialized program to the device that it was compiled for, so identical devices cannot share one.
        hardware = (device.platform, device.device_kind, device.id, device.client.platform_version, on_accelerator())
        # These two settings change a program's random numbers and its rounding.
        settings = [
            getattr(jax.config, f"jax_{x}", None) for x in ("threefry_partitionable", "default_matmul_precision")
        ]
        description = storable.described((name, self._static, structure, shapes, hardware, settings))
        portable = storable.UNDESCRIBED not in description
        portable &= not storable.has_foreign_code(self._function, self._static, structure)
        if portable and (stored := cache.read(description)):
            with suppress(Exception):  # the format is experimental, and compiling is always a way out
                results, routines, program, inputs, outputs = pickle.loads(stored)
                if routines:
                    # JAX finds LAPACK only when it first lowers a call to it. Before that, running one crashes.
                    jax.jit(jax.numpy.linalg.eigh).lower(np.eye(2))
                loaded = serialize_executable.deserialize_and_load(program, inputs, outputs, device.client, [device])
                return results, loaded

        stores = portable and cache.folder() is not None
        fate = ", to be cached" if stores else "" if portable else ", which holds code of your own and is not cached"
        notify(f"compiling {self._purpose}{fate}")
        structures = []

        def flat(*leaves: Any) -> list[Any]:
            outputs, results = jax.tree.flatten(self._function(*self._static, *structure.unflatten(leaves)))
            structures.append(results)
            return outputs

        if stores:
            # A program that came from JAX's own cache is serialized without its code. A new name is never found there.
            flat.__name__ = f"mixjax_{uuid.uuid4().hex}"
        lowered = jax.jit(flat).lower(*shapes)
        compiled = _compile(lowered, self._options if device.platform == "cpu" else {})
        routines = storable.routines(lowered) if stores else set()
        if unknown := sorted(name for name in routines if not storable.KNOWN_ROUTINE.match(name)):
            notify(f"{self._purpose} cannot be cached, since another process may lack {', '.join(unknown)}")
        elif stores:
            with suppress(Exception):
                serialized = serialize_executable.serialize(compiled)
                cache.write(description, pickle.dumps((structures[0], routines, *serialized)))
        return structures[0], compiled


def padded_size(size: int, least: int, growth: int) -> int:
    """The first of least, least·growth, least·growth², ... that holds `size`. Few sizes mean few programs."""
    while least < size:
        least *= growth
    return least


def padded(array: Any, *sizes: int) -> Any:
    """`array`, in NumPy or JAX, with zeros added to its last axes, up to these sizes."""
    if isinstance(array, jax.Array):
        shape = array.shape[: array.ndim - len(sizes)] + sizes
        return jax.numpy.pad(array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)])
    result = np.zeros(array.shape[: array.ndim - len(sizes)] + sizes, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def stacked(trees: Sequence[Any]) -> Any:
    """One tree whose arrays have these trees as their first axis."""
    return jax.tree.map(lambda *parts: np.stack(parts), *trees)

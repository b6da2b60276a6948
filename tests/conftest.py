"""Shared fixtures. Compiled programs are kept in .pytest_cache, so a second run is much quicker."""

import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


# Most of the suite's time is compiling, and these shorten it for the tests that call `jax.jit` themselves.
QUICK_FLAGS = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion"
)


def xla_accepts(flags):
    """XLA's flags come and go between versions, and an unknown one ends the process."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.zeros(1)"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


def pytest_configure(config):
    # Each worker's XLA would otherwise spin threads on every core, and slow the others.
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, number = sorted(os.sched_getaffinity(0)), int(config.workerinput["workerid"][2:])
        os.sched_setaffinity(0, cores[number :: config.workerinput["workercount"]] or cores)
    # Set before JAX is imported, and inherited by the workers and by commands that the tests start.
    if "XLA_FLAGS" not in os.environ and xla_accepts(QUICK_FLAGS):
        os.environ["XLA_FLAGS"] = QUICK_FLAGS
    kept = Path(config.rootpath, ".pytest_cache")
    os.environ.setdefault("MIXJAX_CACHE_DIR", str(kept / "mixjax"))
    # JAX's own cache serves the tests that compile the distributions themselves.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(kept / "jax"))
    # NumPyro orders a distribution's fields by hash, which would give each process its own cache keys.
    os.environ.setdefault("PYTHONHASHSEED", "0")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def control():
    """A function that changes fields of `Controls` until the test ends."""
    import jax

    from mixjax.runtime import controls

    with ExitStack() as stack:

        def change(**changes):
            if "as_accelerator" in changes:  # JAX would reuse what it traced for the other kind of device
                jax.clear_caches()
                stack.callback(jax.clear_caches)
            stack.enter_context(controls.using(**changes))

        yield change


@pytest.fixture(scope="session")
def shared():
    """Reads a table from the folder of reference values and data beside the checkout."""
    import pandas as pd

    def read(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} is not distributed with mixjax, and is not in ../shared")
        return pd.read_csv(SHARED / name)

    return read

"""The `mixjax` command: its process, its errors and its exit codes."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mixjax.errors import ConvergenceWarning, InputError, MissingExtraError
from mixjax.presentation.arguments import build_parser
from mixjax.presentation.terminal import say, show

DONE, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130


def _keep_compiled_programs() -> None:
    """Point JAX at a cache on disk. It reads these on import, so a host program's JAX is left alone."""
    if "jax" in sys.modules:
        return
    with suppress(OSError, RuntimeError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mixjax")
            folder.mkdir(0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # XLA logs a harmless list of CPU features, as an error, for each program that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # NumPyro lists a distribution's fields in the order of a set. That differs from one process to the
    # next, and with it each program's arguments and so its key in the cache.
    from numpyro.distributions import Distribution

    with suppress(AttributeError):
        base: Any = Distribution
        unordered = base.gather_pytree_data_fields.__func__
        base.gather_pytree_data_fields = classmethod(lambda cls: tuple(sorted(unordered(cls))))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = build_parser().parse_args(argv)
        _keep_compiled_programs()
        from mixjax.presentation import commands  # slow, and --help needs none of it

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
            return DONE if getattr(commands, options.command)(options) else NOT_CONVERGED
    except SystemExit as stop:
        show("")  # argparse leaves its help in the buffer, where a closed pipe would fail at exit
        return BAD_INPUT if stop.code else DONE
    except (InputError, MissingExtraError, OSError) as error:
        say(f"mixjax: error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("mixjax: interrupted")
        return INTERRUPTED

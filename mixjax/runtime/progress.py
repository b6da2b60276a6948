"""Progress notices and bars, written to standard error."""

import contextvars
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_shown = contextvars.ContextVar("progress_shown", default=True)
_stage = contextvars.ContextVar("progress_stage", default="")


@contextmanager
def showing(shown: bool) -> Iterator[None]:
    """Turn progress notices and bars on or off inside a `with` block."""
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name one step of a longer search, such as "J = 3", in every bar inside a `with` block."""
    token = _stage.set(f"{_stage.get()}{name}: ")
    try:
        yield
    finally:
        _stage.reset(token)


def notify(message: str) -> None:
    from tqdm.auto import tqdm  # slow to import, and a cached fit prints no notice

    if _shown.get() and sys.stderr is not None:
        with suppress(OSError, ValueError):  # a closed stream must not stop a fit
            tqdm.write(f"mixjax: {message}", file=sys.stderr)


@contextmanager
def progress_bar(total: int, label: str, unit: str) -> Iterator[Any]:
    """A bar that appears only if the work takes a while, and writes rarely to a log file."""
    from tqdm.auto import tqdm

    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
    hidden = not _shown.get()
    label = _stage.get() + label
    with tqdm(total=total, desc=label, unit=unit, disable=hidden, delay=1, mininterval=interval, leave=False) as bar:
        yield bar

"""Progress notices and bars, written to standard error."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

from mixjax.runtime import controls

# A search waits this many times the usual delay for its bar, since a first fit spends a few seconds on compiling.
SEARCH_PATIENCE = 5

_tasks: contextvars.ContextVar[tuple["Task", ...]] = contextvars.ContextVar("progress_tasks", default=())
_shown = contextvars.ContextVar("progress_shown", default=True)
_stage = contextvars.ContextVar("progress_stage", default="")
_stops: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stops", default=())
_interrupted = threading.Event()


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


class Task:
    """Long work and its bar, which appears only after a while, and writes rarely to a log file."""

    def __init__(self, total: int | None, label: str, unit: str) -> None:
        self.total = total
        self.is_over = False
        self._is_shown = _shown.get() and sys.stderr is not None
        self._options = {"desc": _stage.get() + label, "unit": unit}
        self._started = time.monotonic()
        self._delay = controls.current().progress_delay * (SEARCH_PATIENCE if total is None else 1)
        self._done = 0
        self._bar: Any = None
        self._lock = threading.Lock()

    def update(self, count: int = 1) -> None:
        with self._lock, suppress(OSError, ValueError):  # a closed stream must not stop a fit
            self._done += count
            waited = time.monotonic() - self._started
            if self._bar is None and self._is_shown and waited > self._delay:
                from tqdm.auto import tqdm

                interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10.0
                self._bar = tqdm(
                    total=self.total, initial=self._done, mininterval=interval, miniters=0, leave=False, **self._options
                )
                self._bar.start_t -= waited
            elif self._bar is not None:
                self._bar.total = self.total
                self._bar.update(count)

    def close(self) -> None:
        with self._lock:
            self.is_over, self._is_shown = True, False
            if self._bar is not None:
                self._bar.close()


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a callback of the garbage collector, as JAX has. `tick` raises it again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook
    sys.unraisablehook = lambda lost: _interrupted.set() if lost.exc_type is KeyboardInterrupt else usual(lost)
    try:
        yield
        _raise_interrupt()
    finally:
        sys.unraisablehook = usual
        _interrupted.clear()


def _raise_interrupt() -> None:
    if _interrupted.is_set():
        raise KeyboardInterrupt


@contextmanager
def progress_bar(total: int | None, label: str, unit: str) -> Iterator[Task]:
    """A task. When the block is left, by Ctrl-C or an error, any thread that it started stops at its next `tick`."""
    task = Task(total, label, unit)
    token = _tasks.set((*_tasks.get(), task))
    try:
        with _keeping_interrupts():
            yield task
    finally:
        _tasks.reset(token)
        task.close()


@contextmanager
def searching(label: str) -> Iterator[None]:
    """Count the steps of work whose length is not known, unless it is part of a task that has a bar already."""
    with nullcontext() if _tasks.get() else progress_bar(None, label, " steps"):
        yield


@contextmanager
def stopped_by(stop: threading.Event) -> Iterator[None]:
    """Once `stop` is set, any thread that the block started stops at its next `tick`."""
    token = _stops.set((*_stops.get(), stop))
    try:
        yield
    finally:
        _stops.reset(token)


def tick() -> None:
    """Mark one step, such as a compiled call: keep the bar alive, or stop if the work has been abandoned."""
    _raise_interrupt()
    tasks = _tasks.get()
    if any(task.is_over for task in tasks) or any(stop.is_set() for stop in _stops.get()):
        raise CancelledError
    if tasks:
        tasks[-1].update(tasks[-1].total is None)

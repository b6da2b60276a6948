"""Atomic file writes, and a guard against overwriting an input."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mixjax.errors import InputError


def check_not_input(path: str | os.PathLike[str], *inputs: str | os.PathLike[str] | None) -> None:
    """Raise an InputError if `path` is the same file as one of the inputs, even through a link."""
    for source in inputs:
        if source is not None and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{os.fspath(path)} is an input, and is never overwritten. Choose another name.")


@contextmanager
def atomic_write(path: str | os.PathLike[str], permissions: int = 0o666) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only when the block ends without an error."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {os.fspath(path)}: give the name of a file in a folder that exists.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, permissions)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)

"""Atomic file writes, and a guard against overwriting an input."""

import hashlib
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mixjax.errors import InputError


def check_not_input(path: str | os.PathLike[str], *inputs: str | os.PathLike[str] | None) -> None:
    """Raise an InputError if `path` is the same file as one of the inputs, even through a link."""
    for source in inputs:
        if source is not None and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise InputError(f"{os.fspath(path)} is an input, and is never overwritten. Choose another name.")


def _lock(file: BinaryIO) -> None:
    """Raise an OSError if another writer holds this file. Windows needs no lock, since it deletes no open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(folder: Path, prefix: str) -> None:
    """Delete the copies that killed writers of one file have left. An empty one may not be locked yet."""
    for partial in folder.glob(f"{prefix}*.partial"):
        with suppress(OSError):
            with open(partial, "rb") as file:
                _lock(file)
            if partial.stat().st_size:
                partial.unlink()


@contextmanager
def atomic_write(path: str | os.PathLike[str], permissions: int = 0o666) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` only when the block ends without an error."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {os.fspath(path)}: give the name of a file in a folder that exists.")
    prefix = "." + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    _remove_abandoned(target.parent, prefix)
    partial = target.with_name(f"{prefix}{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, permissions)) as file:
            with suppress(OSError):  # some file systems have no locks
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform != "win32":
                partial.replace(target)  # while it is still locked
        if sys.platform == "win32":
            partial.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, partial, os.fspath(partial)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()

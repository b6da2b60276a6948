"""Compiled programs on disk. An entry is machine code, so only a folder that no one else can write is trusted.

Nothing here raises: whatever goes wrong, the caller compiles the program instead.
"""

import functools
import hashlib
import os
import platform
import re
import stat
import sys
import time
import zlib
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs

import mixjax
from mixjax.errors import InputError
from mixjax.runtime.files import atomic_write

DEFAULT_MEBIBYTES = 512
# Matches the name of an entry, or of one that a killed process left half written. No other file is ever deleted.
ENTRY_NAME = re.compile(r"[0-9a-f]{64}\.program|\.[0-9a-f]{32}\.partial")
LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")


def _usual_location() -> Path:
    usual = platformdirs.user_cache_path("mixjax", appauthor=False)
    # A relative XDG_CACHE_HOME is invalid, and would trust whatever folder the program is run from.
    return usual if usual.is_absolute() else Path.home() / ".cache" / "mixjax"


def _location() -> Path:
    if chosen := os.environ.get("MIXJAX_CACHE_DIR"):
        return Path(chosen).expanduser()
    base = os.environ.get("XDG_CACHE_HOME", "")
    return Path(base, "mixjax") if os.path.isabs(base) else _usual_location()


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether this user owns the file and no other can write it.

    Windows gives no owner in `status`, so there the file must lie in the user's own cache folder.
    """
    if not hasattr(os, "geteuid"):
        return path.resolve().is_relative_to(_usual_location().parent.resolve() / _usual_location().name)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """The cache's folder, or None if the cache is off or the folder cannot be trusted."""
    if os.environ.get("MIXJAX_CACHE", "").lower() in ("0", "off", "false", "no"):
        return None
    try:
        path = _location()
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _is_private(path, path.stat()) else None
    except (OSError, RuntimeError):
        return None


def processor() -> str:
    """The CPU's model and instruction sets, for which XLA specialises its code."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(16_384).partition("\n\n")[0]
        return repr(re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M))
    # Other systems do not list the instruction sets, so there an entry is valid only on the machine that made it.
    return platform.processor() + platform.node()


@functools.cache
def installation() -> str:
    """A digest of mixjax's source, the libraries' versions and the processor."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(
        repr((sys.version, platform.machine(), processor(), mixjax.__version__, *map(version, LIBRARIES))).encode()
    )
    for path in sorted(package.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _name(description: str) -> str:
    key = installation() + os.environ.get("XLA_FLAGS", "") + description
    return hashlib.sha256(key.encode()).hexdigest() + ".program"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(description: str) -> bytes | None:
    """The cached program with this description, or None if it is absent, untrusted or damaged."""
    if (where := folder()) is None:
        return None
    path = where / _name(description)
    try:
        with path.open("rb") as file:
            # Checked on the open file, so that swapping the folder in the meantime gains nothing.
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            checksum = file.read(hashlib.sha256().digest_size)
            content = file.read()
    except OSError:
        return None
    with suppress(OSError):
        # Marks it as recently used. The file system's own clock is too coarse to order it after a write just before.
        os.utime(path, ns=(time.time_ns(),) * 2)
    return zlib.decompress(content) if checksum == _checksum(path.name, content) else None


def write(description: str, program: bytes) -> None:
    """Store an entry atomically, and keep the folder under its cap."""
    if (where := folder()) is None:
        return
    name = _name(description)
    content = zlib.compress(program, 1)
    with suppress(OSError, InputError):
        with atomic_write(where / name, permissions=0o600) as file:
            file.write(_checksum(name, content) + content)
        _trim(where)


def _max_bytes() -> float:
    try:
        return float(os.environ["MIXJAX_CACHE_MIB"]) * 2**20
    except (KeyError, ValueError):
        return DEFAULT_MEBIBYTES * 2**20


def _trim(where: Path) -> None:
    """Delete the least recently used entries that do not fit."""
    entries = []
    for path in where.iterdir():
        with suppress(OSError):  # another process may be trimming too
            if ENTRY_NAME.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    room = _max_bytes()
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            path.unlink(missing_ok=True)

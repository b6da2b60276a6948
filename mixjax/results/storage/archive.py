"""The container of a saved fit: a zip of `fit.json` and NumPy arrays, with no pickle."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mixjax import limits
from mixjax.errors import InputError
from mixjax.runtime.files import atomic_write

HEADER = "fit.json"
MAX_HEADER_BYTES = 2**28
# An upper bound on what the .npy format adds to an array.
ARRAY_OVERHEAD = 256

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def require(condition: Any, problem: str) -> None:
    """Raise ValueError if a check of a file's contents fails. The caller adds the file's name to the message."""
    if not condition:
        raise ValueError(problem)


def under(folder: str, arrays: Mapping[str, Any]) -> Arrays:
    """Prefix each array's name with "folder/"."""
    return {f"{folder}/{name}": np.asarray(x) for name, x in arrays.items()}


def within(folder: str, arrays: Arrays) -> Arrays:
    """The inverse of `under`: the arrays in this folder, without the prefix."""
    return {name.removeprefix(f"{folder}/"): x for name, x in arrays.items() if name.startswith(f"{folder}/")}


def _check_size(path: Any, header: int, arrays: int) -> None:
    if header > MAX_HEADER_BYTES or header + arrays > limits.SAVED_FIT_BYTES:
        raise InputError(
            f"The fit in {path} is over the limit of {limits.SAVED_FIT_BYTES // 2**20:,} MiB unpacked, of which "
            f"{MAX_HEADER_BYTES // 2**20} MiB may be text. Fit with fewer draws, or collapse equal rows into "
            "`weights`."
        )


def write(path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
    """Write the file atomically."""
    text = json.dumps(header, allow_nan=False).encode()
    _check_size(path, len(text), sum(x.nbytes + ARRAY_OVERHEAD for x in arrays.values()))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(HEADER, text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path, newest_format: int) -> tuple[Header, Arrays]:
    """The inverse of `write`. Damage raises an exception of any kind."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename != HEADER]
        _check_size(path, archive.getinfo(HEADER).file_size, sum(member.file_size for member in members))
        header = json.loads(archive.read(HEADER))
        if header["format"] > newest_format:
            raise InputError(
                f"{path} has format {header['format']}, from a newer mixjax; this one reads up to {newest_format}. "
                "Upgrade mixjax."
            )
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
                # The checksum is verified only at the end of a member.
                require(not file.read(1), "an array is longer than it says")
    return header, arrays

"""Saving a record, and opening one with errors that name the file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.families.links import CUSTOM, InverseLink, resolve_link
from mixjax.model.moments import link_terms
from mixjax.results.storage import archive, migration, schema
from mixjax.results.storage.archive import Arrays, Header
from mixjax.runtime.files import check_not_input

# A custom link is code, which is not saved. Its means at this many rows are, to verify the link given to `load`.
LINK_CHECK_ROWS = 32
LINK_TOLERANCE = 1e-9


def _link_values(record: Record) -> np.ndarray:
    rows = record.design.rows
    eta = rows.X[:LINK_CHECK_ROWS] @ record.values["beta"] + rows.offset[:LINK_CHECK_ROWS]
    return link_terms(record.model.link, eta)[0]


def write(record: Record, path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
    """Write a file atomically, unless it holds the record's data, and add what verifies a custom link."""
    check_not_input(os.path.expanduser(path), record.source)
    if record.model.link.name == CUSTOM:
        arrays["link/means"] = _link_values(record)
    archive.write(path, header, arrays)


def save(record: Record, path: str | os.PathLike[str]) -> None:
    write(record, path, *schema.encode(record))


def read(path: str | os.PathLike[str]) -> tuple[Header, Arrays]:
    """Read a file, which may be damaged or hostile."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return archive.read(file, schema.FORMAT)
    except InputError:
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each raise their own exceptions on a damaged file
        raise InputError(f"{path} is damaged, or is not a saved mixjax fit ({error}).") from error


@contextmanager
def decoding(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any exception as damage to this file."""
    try:
        yield
    except Exception as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Save the fit again.") from error


def decode(header: Header, arrays: Arrays) -> Record:
    """The checked record, from any format."""
    return schema.decode(*migration.migrated(header, arrays))


def with_link(record: Record, link: InverseLink | None, arrays: Arrays, path: str | os.PathLike[str]) -> Record:
    """The record with the user's own link, if they gave one and it is the one that the file was written with."""
    if link is None:
        return record
    record = record.with_link(resolve_link(link))
    means = _link_values(record)
    saved = arrays.get("link/means", np.empty(0))
    if (saved.shape, saved.dtype) != (means.shape, means.dtype) or not np.allclose(means, saved, LINK_TOLERANCE, 0):
        raise InputError(
            f"That is not the link that the fit in {path} was made with. Only a link of your own is passed again."
        )
    return record

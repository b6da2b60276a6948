"""The options for reading a file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from mixjax.errors import InputError


def option(name: str) -> str:
    """Name an option in a message, in both its command-line and its Python spelling."""
    return f"--{name.replace('_', '-')} (in Python, read_table(path, {name}=...))"


@dataclass(frozen=True)
class TableFile:
    """A path and `read_table`'s options. Reading is deferred so that the model's columns can choose the sheet."""

    path: str | os.PathLike[str]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    skip_rows: int | None = None
    keep_levels: str | Sequence[str] | None = None
    as_written: bool = False  # give no column a type, and take no cell as missing

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ".", ",", " ", "'") or (self.decimal and self.decimal == self.thousands):
            raise InputError(f"{option('thousands')} must be one of . , ' or a space, and not the decimal mark.")
        if self.skip_rows is not None and not (isinstance(self.skip_rows, int) and self.skip_rows >= 0):
            raise InputError(f"{option('skip_rows')} must be a whole number from 0, not {self.skip_rows!r}.")
        if not isinstance(self.keep_levels, str | list | tuple | None):
            raise InputError(f"{option('keep_levels')} must be a spelling such as 'NA', not {self.keep_levels!r}.")

    @property
    def kept_words(self) -> set[str]:
        words = self.keep_levels.split(",") if isinstance(self.keep_levels, str) else self.keep_levels or ()
        return {str(word).strip() for word in words} - {""}

"""Writing to standard output and standard error."""

import os
import sys
from typing import TextIO

from mixjax.text import printable


def show(text: str, stream: TextIO | None = None) -> None:
    """Write a result. A closed pipe, as after `| head`, is ignored so that the rest of the work finishes."""
    stream = stream or sys.stdout
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(message: str) -> None:
    """Write a message to standard error."""
    show(printable(message) + "\n", sys.stderr)

"""Writing to standard output and standard error."""

import os
import sys
from typing import TextIO

from mixjax.text import printable


def show(text: str, stream: TextIO | None = None) -> None:
    """Write a result. A reader that has left, such as `head`, does not stop the rest of the work."""
    stream = stream or sys.stdout
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(message: str) -> None:
    """Write a message, apart from the results."""
    show(printable(message) + "\n", sys.stderr)

"""Keeping users' text as text."""


def printable(text: str) -> str:
    """`text` with escapes in place of the characters that could send commands to a terminal."""
    return "".join(c if c == "\n" or c.isprintable() else repr(c)[1:-1] for c in text)

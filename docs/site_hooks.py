"""What lets the site show the same text that GitHub and `help` do."""

import re
from typing import Any

import griffe


class DocstringExamples(griffe.Extension):
    """Griffe shows doctests as code only under "Examples:", and the docstrings say "Example:"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)


def on_page_content(html: str, **_: Any) -> str:
    """GitHub needs a backslash before a bar in a table, even inside code, where MkDocs would show it."""
    return re.sub(r"<td>.*?</td>", lambda cell: cell[0].replace(r"\|", "|"), html, flags=re.S)

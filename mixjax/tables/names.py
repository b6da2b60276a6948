"""How a column's name is written in a formula."""

import re

# A name that needs no backticks.
BARE_NAME = r"(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*"


def quote_name(name: str) -> str:
    """The name, in backticks if a formula would need them."""
    return name if re.fullmatch(BARE_NAME, name) and name != "." else f"`{name}`"

"""Writes an experiment's results into the docs, between the markers <!-- name --> and <!-- /name -->."""

import platform
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mixjax.runtime.devices import default_device, on_accelerator, workers

DOCS = Path(__file__).parents[1] / "docs"
TUNING = "../experiments/README.md"  # the page of tables that users do not need
HIROSHIMA = "t ~ x + I(x**2)"
# Draws for each chain when the random walk serves as a check on NUTS.
LONG_WALK = 20_000


def machine() -> str:
    software = f"Python {platform.python_version()} and JAX {version('jax')}"
    if on_accelerator():
        return f"{workers()} × {default_device().device_kind}, with {software}"
    return f"{workers()} {platform.machine()} core{'s' * (workers() > 1)}, with {software}"


def markdown(rows: Sequence[Mapping[str, Any]]) -> str:
    """A table with a column for each key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(key, "") for key in columns] for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(page: str, name: str, rows: Sequence[Mapping[str, Any]], note: str = "") -> None:
    """Print a table, and replace the page's section of this name with it."""
    text = f"{markdown(rows)}\n\n{note}".strip()
    print(text, end="\n\n", flush=True)
    path, section = DOCS / page, re.compile(f"<!-- {name} -->.*<!-- /{name} -->", re.S)
    updated, found = section.subn(lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", path.read_text("utf-8"))
    if not found:
        raise LookupError(f"{path} has no section {name}")
    path.write_text(updated, "utf-8")


def publish_figure(name: str, figure: Any) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=80, bbox_inches="tight")

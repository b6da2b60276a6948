"""Writes an experiment's results into a page, between the markers <!-- name --> and <!-- /name -->."""

import platform
import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mixjax.runtime.devices import default_device, on_accelerator, workers

ROOT = Path(__file__).parents[1]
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


def publish(name: str, rows: Sequence[Mapping[str, Any]], note: str = "") -> None:
    """Print a table, and put it in the one section of this name, in the manual or in a README beside the scripts."""
    text = f"{markdown(rows)}\n\n{note}".strip()
    print(text, end="\n\n", flush=True)
    section = re.compile(f"<!-- {name} -->.*<!-- /{name} -->", re.S)
    pages = (*ROOT.glob("docs/**/*.md"), *ROOT.glob("experiments/**/README.md"))
    found = [page for page in pages if section.search(page.read_text("utf-8"))]
    if len(found) != 1:
        raise LookupError(f"{len(found)} pages have a section {name}")
    updated = section.sub(lambda _: f"<!-- {name} -->\n{text}\n<!-- /{name} -->", found[0].read_text("utf-8"))
    found[0].write_text(updated, "utf-8")


def publish_figure(name: str, figure: Any) -> None:
    """Replace the manual's picture of this name, or else put it beside the scripts for accuracy."""
    path = ROOT / "docs" / "figures" / f"{name}.png"
    figure.savefig(
        path if path.exists() else ROOT / "experiments/accuracy/figures" / path.name, dpi=80, bbox_inches="tight"
    )

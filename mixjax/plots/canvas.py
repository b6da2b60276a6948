"""Shared plotting helpers: figures that need no pyplot, colours, labels and legends."""

import io
from collections.abc import Mapping
from textwrap import fill, shorten
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixjax.tables.columns import level_text

# Okabe and Ito (2008), "Color Universal Design".
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
PALE_BLUE = "#B5D7EC"
GREY = "#666666"
INK = "#333333"
# The line width, in characters, of the note above a panel. The note is cut to two lines.
NOTE_WIDTH = 70
# Matplotlib's loc="best" ignores interval bars and could cover them, so their legend goes beside the panel.
LEGEND_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


class NotebookFigure(Figure):
    """A figure that a notebook shows even though pyplot has never been imported."""

    def __init__(self, width: float = 6.0, height: float = 4.2) -> None:
        super().__init__((width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def escape_math(name: object) -> str:
    """Escape dollar signs in a user's label, which matplotlib would otherwise typeset as mathematics."""
    return str(name).replace("$", r"\$")


def describe_values(values: Mapping[str, Any]) -> str:
    """Format values as "dose = 1.25, sex = F"."""
    texts = {name: f"{x:.4g}" if isinstance(x, float | np.floating) else level_text(x) for name, x in values.items()}
    return ", ".join(f"{name} = {text}" for name, text in texts.items())


def panel(ax: Axes | None, x: str, y: str, note: str = "") -> Axes:
    """Label `ax`, or the axes of a new figure if it is None, and return the axes."""
    ax = NotebookFigure().add_subplot() if ax is None else ax
    ax.set(xlabel=escape_math(x), ylabel=escape_math(y))
    lines = fill(shorten(note, 2 * NOTE_WIDTH - 10, placeholder=" …"), NOTE_WIDTH)
    ax.set_title(escape_math(lines), loc="right", fontsize="small", color=GREY)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def dots(ax: Axes, x: Any, y: Any, color: str) -> Any:
    """A scatter plot whose points grow more transparent as their number grows."""
    opacity = float(np.clip(12 / np.sqrt(1 + len(x)), 0.25, 0.8))
    return ax.scatter(x, y, s=14, color=color, alpha=opacity, linewidths=0, zorder=3, rasterized=True)


def finish(ax: Any, legend: Mapping[Any, Any] | None = None, **place: Any) -> Figure:
    """Add a legend, given as a map from labels to artists, and return the top-level figure of `ax`."""
    if legend:
        # Matplotlib drops a label that starts with an underscore, so the labels are set after the legend is made.
        box = ax.legend(list(legend.values()), [" "] * len(legend), fontsize="small", edgecolor="none", **place)
        for text, name in zip(box.get_texts(), legend, strict=True):
            text.set_text(escape_math(name))
    return ax.figure.figure

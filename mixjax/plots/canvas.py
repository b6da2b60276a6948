"""What the plots share: figures that need no pyplot, colours, and labels that stay text."""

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
# Characters in a line of the note above a panel, which has two lines at most.
NOTE_WIDTH = 70
# Matplotlib's search for a free corner does not see interval bars, so their legend goes beside the panel.
BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1)}


class Picture(Figure):
    """A figure that a notebook shows even though pyplot has never been imported."""

    def __init__(self, width: float = 6.0, height: float = 4.2) -> None:
        super().__init__((width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def literal(name: object) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(name).replace("$", r"\$")


def describe_values(values: Mapping[str, Any]) -> str:
    """Such as "dose = 1.25, sex = F"."""
    texts = {name: f"{x:.4g}" if isinstance(x, float | np.floating) else level_text(x) for name, x in values.items()}
    return ", ".join(f"{name} = {text}" for name, text in texts.items())


def panel(ax: Axes | None, x: str, y: str, note: str = "") -> Axes:
    """`ax`, or the axes of a new figure, with these labels."""
    ax = Picture().add_subplot() if ax is None else ax
    ax.set(xlabel=literal(x), ylabel=literal(y))
    lines = fill(shorten(note, 2 * NOTE_WIDTH - 10, placeholder=" …"), NOTE_WIDTH)
    ax.set_title(literal(lines), loc="right", fontsize="small", color=GREY)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def dots(ax: Axes, x: Any, y: Any, color: str) -> Any:
    """Points, which are fainter the more there are."""
    opacity = float(np.clip(12 / np.sqrt(1 + len(x)), 0.25, 0.8))
    return ax.scatter(x, y, s=14, color=color, alpha=opacity, linewidths=0, zorder=3, rasterized=True)


def finished(ax: Any, legend: Mapping[Any, Any] | None = None, **place: Any) -> Figure:
    """The whole figure of `ax`, with a legend of these names and artists."""
    if legend:
        # Matplotlib drops a name that starts with an underscore, so the names go in afterwards.
        box = ax.legend(list(legend.values()), [" "] * len(legend), fontsize="small", edgecolor="none", **place)
        for text, name in zip(box.get_texts(), legend, strict=True):
            text.set_text(literal(name))
    return ax.figure.figure

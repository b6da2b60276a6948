"""What the plots share: figures that need no pyplot, colours, and labels that stay text."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito (2008), "Color Universal Design".
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#666666"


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


def plain(name: object) -> str:
    """A user's name, kept from being read as mathematics."""
    return str(name).replace("$", r"\$")


def panel(ax: Axes | None, x: str, y: str, note: str = "") -> Axes:
    """`ax`, or the axes of a new figure, with these labels."""
    ax = Picture().add_subplot() if ax is None else ax
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.set_title(note, loc="right", fontsize="small", color=GREY)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finished(ax: Any, legend: dict[Any, Any] | None = None) -> Figure:
    """The whole figure of `ax`, with a legend of these names and artists."""
    if legend:
        # Matplotlib drops a name that starts with an underscore, so the names go in afterwards.
        box = ax.legend(list(legend.values()), [" "] * len(legend), fontsize="small", edgecolor="none")
        for text, name in zip(box.get_texts(), legend, strict=True):
            text.set_text(plain(name))
    return ax.figure.figure

"""Runs the manual's examples, and writes their output and figures into it.

    python -m experiments.manual [PAGE ...]

What an example prints replaces the `text` block under it, and each PNG that it saves goes to docs/figures.
"""

import io
import re
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from experiments.pages import ROOT
from mixjax.families.components import component_probabilities
from mixjax.plots.canvas import colour, panel

FIGURES = ROOT / "docs" / "figures"
PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted(ROOT.glob("docs/*.md")))]
EXAMPLE = re.compile(r"(?P<example>^```python\n(?P<code>.*?)^```\n)(?P<output>\n```text\n.*?^```\n)?", re.S | re.M)
WIDTH = 120
# A palette of this many colours makes a plot a third of the size.
COLOURS = 128


def publish_picture(source: Path | io.BytesIO, name: str) -> None:
    with Image.open(source) as image:
        palette = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
        palette.save(FIGURES / name, optimize=True)


def run_page(page: Path) -> None:
    namespace: dict[str, Any] = {}

    def run(match: re.Match[str]) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(match["code"], page.name, "exec"), namespace)
        if match["output"] is None:
            return match["example"]
        lines = [fill(line, WIDTH, subsequent_indent="  ") for line in printed.getvalue().splitlines()]
        return match["example"] + "\n```text\n" + "\n".join(lines) + "\n```\n"

    with tempfile.TemporaryDirectory() as folder, chdir(folder), pd.option_context("display.width", WIDTH):
        page.write_text(EXAMPLE.sub(run, page.read_text("utf-8")), "utf-8")
        for picture in Path(folder).glob("*.png"):
            publish_picture(picture, picture.name)


def draw_shapes() -> None:
    """The picture of what π and κ do to a Poisson mixture."""
    figure = Figure((9, 4.6), layout="constrained")
    y = np.arange(86)
    cases = [(pi, kappa) for pi in ((0.5, 0.5), (0.2, 0.8)) for kappa in (50.0, 2.0)]
    for ax, (pi, kappa) in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, cases, strict=True):
        parts = component_probabilities("poisson", y, 20.0, 1.0, {"pi": np.array(pi), "kappa": kappa})
        panel(ax, "Count", "Probability").stackplot(y, parts, colors=[colour(0), colour(1)], alpha=0.65)
        ax.set_title(f"π = {pi}, κ = {kappa:g}", fontsize="medium")
        ax.label_outer()
    buffer = io.BytesIO()
    figure.savefig(buffer)
    publish_picture(buffer, "model-shapes.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAGES:
        run_page(ROOT / name)
        if name == "docs/model.md":
            draw_shapes()
        print(f"Wrote {name}", flush=True)

"""`mixjax.report`."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from importlib.resources import files
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

import mixjax
from mixjax.errors import InputError
from mixjax.presentation import plots
from mixjax.presentation.rivals import for_reading, simpler_fits
from mixjax.presentation.verdict import verdict_on_fit
from mixjax.results import comparison, display
from mixjax.results.fit import Fit
from mixjax.runtime.files import atomic_write, check_not_input

THIS = "This fit"


def _image(figure: Figure) -> str:
    """The figure as an address. Its text is left to the browser, which has fonts for every script."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "mixjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _available(fit: Fit, makers: Mapping[str, Callable[[Fit], Any]]) -> Iterator[tuple[str, Any]]:
    """The results that have a meaning for this fit. The others refuse: there are no traces of a maximum."""
    for name, make in makers.items():
        try:
            yield name, make(fit)
        except InputError:
            continue


def report(fit: Fit, path: str | os.PathLike[str], *, compare: Mapping[str, Fit] | bool = True) -> None:
    """Write one self-contained HTML file, atomically, with verdicts, tables and plots.

    By default the GLM and the Beta-Binomial or negative Binomial are fitted too, for comparison. `compare`
    may instead be a dict of your own fits by name, or False.
    """
    if not isinstance(fit, Fit) or not isinstance(compare, Mapping | bool):
        raise InputError("report takes a fit and a path, and as `compare` True, False or a dict of fits.")
    record = fit._record
    check_not_input(os.path.expanduser(path), record.source)
    # Opened first, so that a path that cannot be written is refused before the slow work.
    with atomic_write(path) as file:
        fits = dict(compare) if isinstance(compare, Mapping) else simpler_fits(fit) if compare else {}
        if fit not in fits.values():
            fits[THIS if THIS not in fits else f"{THIS} (reported)"] = fit
        ranking, notes = for_reading(comparison.compare(fits)) if len(fits) > 1 else (None, [])
        tables = {"ratios": Fit.ratios, "effects": Fit.marginal_effects}
        figures: dict[str, Callable[[Fit], Figure]] = {
            name: getattr(plots, name) for name in ("bands", "rootogram", "residuals", "qq", "traces")
        }
        template = files(__package__).joinpath("report.html").read_text("utf-8")
        page = jinja2.Template(template, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        html = page.render(
            fit=fit,
            title=display.title(record),
            facts=display.facts(record),
            verdict=verdict_on_fit(fit),
            estimates=display.tables(record, fit.summary()),
            tables={name: display.formatted(x) for name, x in _available(fit, tables) if len(x)},
            ranking=None if ranking is None else display.formatted(ranking),
            notes=notes,
            refitted=compare is True,
            images={name: _image(figure) for name, figure in _available(fit, figures)},
            version=mixjax.__version__,
        )
        file.write(html.encode(errors="backslashreplace"))

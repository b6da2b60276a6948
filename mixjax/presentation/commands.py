"""What each command does. Each returns whether its fits converged."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from mixjax.data.columns import as_numbers, tidy
from mixjax.data.formula.expressions import Scope
from mixjax.errors import choose
from mixjax.presentation import values
from mixjax.presentation.arguments import DEMO_REPORT, READING
from mixjax.presentation.demo import FORMULA, arizona
from mixjax.presentation.output import as_json, as_table, check_outputs, deliver, form_of
from mixjax.presentation.rivals import for_reading, simpler_fits
from mixjax.presentation.terminal import say, show
from mixjax.results.fit import Fit
from mixjax.runtime.files import atomic_write
from mixjax.text import printable


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _table(options: Namespace) -> pd.DataFrame:
    return mixjax.read_table(options.data, **_given(options, *READING))


def _model(options: Namespace) -> dict[str, Any]:
    """The arguments that a fit and a study share."""
    given = _given(options, "family", "link", "method", "seed", "chains", "draws", "warmup")
    return given | {"priors": dict(map(values.prior, options.prior)) or None, "progress": not options.quiet}


def _warned(fits: Mapping[str, Fit]) -> bool:
    """Pass on the fits' warnings, and tell whether they all converged."""
    for name, each in fits.items():
        for text in each.warnings:
            say(f"{name}: warning: {text}")
    return all(each.converged for each in fits.values())


def _ranking(fits: Mapping[str, Fit]) -> str:
    table, notes = for_reading(mixjax.compare(fits))
    return as_table(table, None) + "".join(f"{printable(note)}\n" for note in notes)


def fit(options: Namespace) -> bool:
    check_outputs([options.output, options.save, options.report], [options.data], options.force)
    count, form = options.components, form_of(options.output, options.form)
    result = mixjax.fit(
        options.formula,
        _table(options),
        components=int(count) if count and count.isdecimal() else count,
        fixed=dict(map(values.fixed, options.fixed)),
        **_given(options, "trials", "offset", "weights"),
        **_model(options),
    )
    if options.save:
        result.save(options.save)
    summary = result.summary()
    if form == "json":
        facts = {name: getattr(result, name) for name in ("log_likelihood", "n_obs", "converged", "warnings")}
        deliver(as_json({"parameters": summary.to_dict("index"), **facts}), options.output)
    else:
        deliver(as_table(summary, form) if form else f"{result!r}\n", options.output)
    if form or options.output:
        _warned({"mixjax": result})
    if options.report:
        mixjax.report(result, options.report)
    return result.converged


def predict(options: Namespace) -> bool:
    check_outputs([options.output], [options.fit, options.data], options.force)
    loaded, data = mixjax.load(options.fit), None if options.data is None else _table(options)
    table = loaded.predict(data, **_given(options, "level", "trials", "offset", "seed"))
    shown = loaded._record.design.frame if data is None else data
    shown = shown.rename(columns={name: f"{name} (data)" for name in table}).reset_index(drop=True)
    table = shown.join(table.reset_index(drop=True))
    deliver(as_table(table, form_of(options.output, options.form)), options.output)
    return _warned({options.fit: loaded})


def compare(options: Namespace) -> bool:
    check_outputs([options.output], options.fits, options.force)
    fits, form = {path: mixjax.load(path) for path in options.fits}, form_of(options.output, options.form)
    deliver(as_table(mixjax.compare(fits), form) if form else _ranking(fits), options.output)
    return _warned(fits)


def report(options: Namespace) -> bool:
    loaded, others = mixjax.load(options.fit), options.compare
    path = options.output or str(Path(options.fit).with_suffix(".html"))
    check_outputs([path], [options.fit, *(others or [])], options.force)
    mixjax.report(loaded, path, compare=others is None or {name: mixjax.load(name) for name in others})
    say(f"Wrote {path}")
    return _warned({options.fit: loaded})


def simulate(options: Namespace) -> bool:
    check_outputs([options.output, options.estimates, options.plot], [options.data], options.force)
    picture = options.plot and choose("type of plot", Path(options.plot).suffix.lower(), (".png", ".svg", ".pdf"))
    table = _table(options)
    columns = {name: Scope(table).finite(as_numbers(tidy(table[name]), name, table), name) for name in table}
    extras: dict[str, Any] = {}
    for key, text in _given(options, "trials", "offset").items():
        number = key == "trials" and text.isdecimal() and text not in columns
        extras[key] = int(text) if number else columns.pop(choose(f"column for --{key}", text, columns))
    result = mixjax.simulation_study(
        np.column_stack([np.ones((len(table), int(not options.no_intercept))), *columns.values()]),
        **{key: values.json_object(f"--{key}", text) for key, text in _given(options, "truth", "grid").items()},
        **_given(options, "replicates", "fit_family", "fit_components", "level", "batch_size", "checkpoint"),
        **_model(options),
        **extras,
    )
    deliver(as_table(result.summary(), form_of(options.output, options.form)), options.output)
    if options.estimates:
        deliver(as_table(result.estimates, form_of(options.estimates) or "csv"), options.estimates)
    if picture:
        with atomic_write(options.plot) as file:
            mixjax.plots.study(result).savefig(file, format=picture[1:], dpi=150)
    # Replicates that fail are one of a study's results.
    return True


def demo(options: Namespace) -> bool:
    path = options.output or DEMO_REPORT
    check_outputs([path], [], options.force or path == DEMO_REPORT)
    data = arizona()
    say(
        f"Days in hospital (los) for {len(data)} heart patients in Arizona, 1991 (Hilbe's R package COUNT).\n"
        "Fitting a Mixture Link model. The first run compiles it, and later runs are faster."
    )
    result = mixjax.fit(FORMULA, data, "poisson", components=4, method=options.method)
    show(f"\n{result!r}\n\n")
    say("Fitting the usual models, to compare.")
    fits = {"Mixture Link": result, **simpler_fits(result)}
    show(f"\nComparison, best first\n{_ranking(fits)}\n")
    mixjax.report(result, path, compare=fits)
    say(f"Wrote {path}. Open it in a browser for the verdict, the rate ratios and the plots.")
    return result.converged

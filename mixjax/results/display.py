"""A fit as text, and as HTML for a notebook."""

from html import escape
from textwrap import fill

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mixjax.results import criteria
from mixjax.results.record import Posterior, Record
from mixjax.text import printable

_FORMATS = {"ess_bulk": ",.0f", "ess_tail": ",.0f", "r_hat": ".3f", "pareto_k": ".2f", "z": ".2f", "p": ".2g"}
_TWO_PLACES = ("log_likelihood", "aic", "bic", "dic", "elpd_loo", "elpd_se", "p_loo", "elpd_diff", "diff_se")


def _cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "–"
    usual = ".4f" if value == 0 or 1e-3 <= abs(value) < 1e5 else ".3e"
    return format(value, ".2f" if column in _TWO_PLACES else _FORMATS.get(column, usual))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of results as strings, each number with the digits that suit it."""
    return pd.DataFrame({name: [_cell(name, x) for x in table[name]] for name in table}, index=table.index)


def title(record: Record) -> str:
    """Such as "Mixture Link Binomial regression, 2 components, logit link"."""
    model = record.model
    if model.components == 1:
        return f"{model.family.name.title()} regression, {model.link.name} link"
    return f"Mixture Link {model.family.name.title()} regression, {model.components} components, {model.link.name} link"


def facts(record: Record) -> dict[str, str]:
    """The lines above the table."""
    method, fit = "maximum likelihood", f"log-likelihood {record.log_likelihood:.2f}"
    if isinstance(record.result, Posterior):
        chains, draws = record.result.diverging.shape
        divergences = f", {record.result.diverging.sum()} divergences" if record.method == "nuts" else ""
        method = f"{record.method}, {chains} chains of {draws:,} draws, seed {record.seed}{divergences}"
        fit += f" at the posterior mean, DIC {criteria.dic(record):.2f}"
    else:
        fit += f", AIC {criteria.aic(record):.2f}, BIC {criteria.bic(record):.2f}"
    lines = {
        "Formula": record.design.formula,
        "Observations": f"{record.n_obs:,}",
        "Method": method,
        "Priors": "; ".join(f"{name} ~ {text}" for name, text in record.priors.items()),
        "Held fixed": ", ".join(record.fixed),
        "Fit": fit,
        "Converged": "yes" if record.converged else "NO: do not use these numbers as they stand",
    }
    return {name: text for name, text in lines.items() if text}


def tables(record: Record, summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The formatted tables, by caption."""
    if not isinstance(record.result, Posterior):
        z = (summary.estimate / summary.std_error.where(summary.std_error > 0)).iloc[: len(record.coefficients)]
        summary = summary.assign(z=z, p=2 * ndtr(-z.abs()))
    shown = {"Estimates, with 95% intervals": formatted(summary).rename_axis(None)}
    if record.selection is not None:
        shown["Choice of components"] = formatted(record.selection)
    return shown


def as_text(record: Record, summary: pd.DataFrame) -> str:
    lines = [title(record), *(f"{name + ':':14}{text}" for name, text in facts(record).items())]
    for caption, table in tables(record, summary).items():
        lines += ["", caption, table.to_string()]
    if record.warnings:
        lines += [
            "",
            "Warnings",
            *(fill(f"- {text}", 100, subsequent_indent="  ") for text in record.warnings),
        ]
    return printable("\n".join(lines))


def as_html(record: Record, summary: pd.DataFrame) -> str:
    parts = [f"<p><b>{escape(title(record))}</b>"]
    parts += [f"<br>{name}: {escape(text)}" for name, text in facts(record).items()] + ["</p>"]
    parts += [f"<p>{caption}</p>{table.to_html()}" for caption, table in tables(record, summary).items()]
    parts += [f"<p><b>Warning.</b> {escape(text)}</p>" for text in record.warnings]
    # The classes stop a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

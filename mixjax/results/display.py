"""A fit as text, and as HTML for a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from mixjax.analysis.comparison import criteria
from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.record import Record
from mixjax.model.response import LEFT, RIGHT
from mixjax.text import printable

_FORMATS = {
    "ess_bulk": ",.0f",
    "ess_tail": ",.0f",
    "r_hat": ".3f",
    "p_positive": ".3f",
    "p_negative": ".3f",
    "p": ".2g",
    "df": ".4g",
    "df_residual": ".4g",
}
_CRITERIA = ("log_likelihood", "aic", "bic", "dic", "elpd_loo", "elpd_se", "p_loo", "elpd_diff", "diff_se")
_FORMATS |= dict.fromkeys(_CRITERIA + ("edf", "pareto_k", "z", "t", "statistic"), ".2f")
# For each treatment of zeros: what its formula is for, and what β describes.
_ZEROS = {
    "zero-inflated": ("the logit of the chance of an extra zero", "the count part, without the extra zeros"),
    "marginalized zero-inflated": ("the logit of the chance of an extra zero", "the overall mean, zeros included"),
    "hurdle": ("the logit of the chance of a zero", "the count part, before its zeros are truncated"),
    "zero-truncated": ("", "the count part, before its zeros are truncated"),
}


def _cell(column: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "–"
    default = ".4f" if value == 0 or 1e-3 <= abs(value) < 1e5 else ".3e"
    return format(value, _FORMATS.get(column, default))


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Format a table's numbers as strings, with a precision that depends on the column and the magnitude."""
    return pd.DataFrame({name: [_cell(name, x) for x in table[name]] for name in table}, index=table.index)


def title(record: Record) -> str:
    """Such as "Mixture Link Binomial regression, 2 components, logit link"."""
    model = record.model
    zeros = f"{model.zeros.name.capitalize()} " if model.zeros else ""
    family = model.family.name.title()
    if model.components == 1:
        return f"{zeros}{family} regression, {model.link.name} link"
    return f"{zeros}Mixture Link {family} regression, {model.components} components, {model.link.name} link"


def _model_facts(record: Record) -> dict[str, str]:
    model = record.model
    design = record.design
    lines = {"Formula": design.formula}
    if model.zeros:
        meaning, described = _ZEROS[model.zeros.name]
        described = described if model.family.outcome.discrete else "the mean of the positive values"
        formula = f"{design.predictors['zero'].formula}, for {meaning}" if model.zeros.has_predictor else ""
        lines["Zeros"] = formula or "cannot be observed"
        lines["Coefficients"] = f"beta describes {described}"
    if model.dispersion:
        names = " and ".join(scalar.name for scalar in model.family_scalars)
        if not model.dispersion_replaces_scalar:
            scale = "the log of a factor on"
        else:
            scale = "logit" if model.family_scalars[0].upper == 1 else "log"
        lines["Dispersion"] = f"{design.predictors['dispersion'].formula}, for {scale} {names}"
    lines["Observations"] = f"{record.n_obs:,}"
    factors = design.grouping_factors.items()
    lines["Groups"] = "; ".join(f"{name}, {len(design.groupings[k].levels):,} levels" for name, k in factors)
    if len(record.smoothness):
        lines["Smooths"] = (
            "edf is each one's effective degrees of freedom; AIC counts only its straight line and its SD"
        )
    response = design.rows.response
    if response.censoring is not None:
        counts = {
            side: response.frequencies @ (response.censoring == code)
            for side, code in (("right", RIGHT), ("left", LEFT))
        }
        lines["Censored"] = ", ".join(f"{count:,.0f} on the {side}" for side, count in counts.items() if count)
    if response.survey is not None:
        strata = f", in {response.n_strata:,} strata" if response.n_strata > 1 else ""
        lines["Survey"] = f"weights worth {record.n_obs / response.weighting_effect:,.0f} equal observations{strata}"
    if design.cluster is not None:
        lines["Clusters"] = f"{design.cluster}, {design.rows.cluster.max() + 1:,} clusters"
    return lines


def _criteria_line(record: Record) -> str:
    if record.call.plan.prior_only:
        return ""
    text = f"{'marginal ' if record.design.groupings else ''}log-likelihood {record.log_likelihood:.2f}"
    if record.design.rows.response.survey is not None:
        return f"weighted {text}, which gives no AIC"
    if isinstance(record.result, Estimate):
        caveat = "" if record.method.maximizes else " (not a maximum)"
        return f"{text}{caveat}, AIC {criteria.aic(record):.2f}, BIC {criteria.bic(record):.2f}"
    return f"{text} at the posterior mean" + ("" if record.design.groupings else f", DIC {criteria.dic(record):.2f}")


def facts(record: Record) -> dict[str, str]:
    """The labelled lines printed above the table of estimates."""
    lines = {
        **_model_facts(record),
        **record.result.facts(record),
        "Integration": record.integration,
        "Priors": "; ".join(f"{name} ~ {text}" for name, text in record.priors.items()),
        "Held fixed": ", ".join(record.fixed),
        "Fit": _criteria_line(record),
        "Converged": "yes" if record.converged else "NO: do not use these numbers as they stand",
    }
    return {name: text for name, text in lines.items() if text}


def tables(record: Record, summary: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The formatted tables, by caption."""
    summary = summary.assign(**record.result.test_columns(record, summary)).drop(columns="p_negative", errors="ignore")
    shown = {"Estimates, with 95% intervals": formatted(summary).rename_axis(None)}
    if record.selection is not None:
        shown["Choice of components"] = formatted(record.selection)
    return shown


def text_page(
    heading: str, lines: Mapping[str, str], shown: Mapping[str, pd.DataFrame], warnings: Sequence[str]
) -> str:
    """A title, labelled lines, formatted tables by caption, and warnings."""
    parts = [heading, *(f"{name + ':':14}{text}" for name, text in lines.items())]
    for caption, table in shown.items():
        parts += ["", caption, table.to_string()]
    if warnings:
        parts += ["", "Warnings", *(fill(f"- {text}", 100, subsequent_indent="  ") for text in warnings)]
    return printable("\n".join(parts))


def html_page(
    heading: str, lines: Mapping[str, str], shown: Mapping[str, pd.DataFrame], warnings: Sequence[str]
) -> str:
    """As `text_page`."""
    parts = [f"<p><b>{escape(heading)}</b>"]
    parts += [f"<br>{name}: {escape(text)}" for name, text in lines.items()] + ["</p>"]
    parts += [f"<p>{caption}</p>{table.to_html()}" for caption, table in shown.items()]
    parts += [f"<p><b>Warning.</b> {escape(text)}</p>" for text in warnings]
    # The classes stop a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def as_text(record: Record, summary: pd.DataFrame) -> str:
    return text_page(title(record), facts(record), tables(record, summary), record.warnings)


def as_html(record: Record, summary: pd.DataFrame) -> str:
    return html_page(title(record), facts(record), tables(record, summary), record.warnings)

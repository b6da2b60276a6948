"""A selection as text, and as HTML for a notebook."""

import pandas as pd

from mixjax.analysis.record import Record
from mixjax.families import zeros
from mixjax.results import display
from mixjax.selection.average import Average

SHOWN_CANDIDATES = 5
# What each part of a candidate's name says about the data, if it wins.
MEANINGS = {
    "negative-binomial-1": "a variance proportional to the mean",
    "negative-binomial": "a variance that grows as the square of the mean",
    "generalized-poisson": "a variance proportional to the mean, which may be below it",
    "beta-binomial": "a chance of success that varies between rows",
    "clumped-binomial": "trials that share their outcomes",
    "lognormal": "a log that is Normal",
    "extra zeros": "extra zeros",
    "extra zeros by terms": "extra zeros whose chance depends on the terms",
    "hurdle by terms": "zeros with a regression of their own",
    "exposure in the zeros": "zeros that are rarer with more exposure",
    "exposure in the zeros alone": "an exposure that changes the chance of a zero, and not the size of other outcomes",
    "zeros by group": "groups that differ in their zeros",
    "dispersion by terms": "a dispersion that depends on the terms",
    "dispersion by mean": "a dispersion that changes with the mean",
}


def title(average: Average) -> str:
    count, link = len(average._weighted), average._weighted[0][1].model.link.name
    return f"Selection: {f'the weighted average of {count} models' if count > 1 else 'one model'}, {link} link"


def _outcome(average: Average, inferred: bool) -> str:
    record = average._weighted[0][1]
    design = record.design
    kind = "yes or no" if design.is_binary else design.kind.noun
    truncated = " that cannot be 0" if record.model.zeros == zeros.TRUNCATED else ""
    if record.model.zeros and not record.model.family.outcome.discrete:
        truncated = f" and zeros, which each candidate models by hurdle={design.predictors['zero'].formula!r}"
    how = ", as read from the data (`family` overrides that)" if inferred else ""
    return f"{design.outcome} holds {kind}{truncated}{how}"


def _why(average: Average, table: pd.DataFrame) -> str:
    best = table.index[0]
    model = average.records[best].model
    glm = model.family.outcome.glm
    if best == glm:
        return (
            "no other candidate fits well enough to pay for its parameters"
            if len(table) > 1
            else "it is the only candidate"
        )
    family, *modifiers = best.split(", ")
    # Under a dispersion formula, the family no longer decides how the variance grows.
    shape = "" if model.dispersion else MEANINGS.get(family, "")
    if model.components > 1:
        shape = f"a mixture of {model.components} components"
    found = ", and ".join(filter(None, [shape, *(MEANINGS.get(each, each) for each in modifiers)]))
    gain = f", which lowers the {glm} GLM's AIC by {table.aic_diff[glm]:,.1f}" if glm in average.records else ""
    return f"it allows for {found}{gain}"


def _coefficients(average: Average, mean: Record) -> str:
    family = f"{mean.model.zeros.name} {mean.model.family.name}" if mean.model.zeros else mean.model.family.name
    seen = "observed " if average._weighted[0][1].model.zeros == zeros.TRUNCATED else ""
    if mean.method.maximizes:
        within = " within a group" if mean.design.grouping_factors else ""
        return f"describe the {seen}mean{within}, from the {family} {'mixed ' * bool(mean.design.groupings)}model"
    return f"describe the {seen}mean, by quasi-likelihood, which assumes no candidate"


def facts(average: Average, mean: Record, inferred: bool) -> dict[str, str]:
    """The labelled lines printed above the tables."""
    table = average.table()
    own = display.facts(mean)
    lines = {"Formula": own["Formula"], "Outcome": _outcome(average, inferred)}
    lines |= {name: own.get(name, "") for name in ("Observations", "Groups", "Clusters")}
    lines["Best by AIC"] = f"{table.index[0]}, with weight {table.weight.iloc[0]:.2f}"
    lines["Why"] = _why(average, table)
    stopped = len(average.stopped)
    for heading, count in (("Failed", len(average.failures) - stopped), ("Stopped", stopped)):
        lines[heading] = f"{count} of {len(table)} candidates; the table of candidates says why" if count else ""
    lines["Coefficients"] = _coefficients(average, mean)
    lines["Intervals"] = own["Intervals"]
    lines["Converged"] = "" if mean.converged else own["Converged"]
    return {name: text for name, text in lines.items() if text}


def tables(
    average: Average, mean: Record, summary: pd.DataFrame, shown: int = SHOWN_CANDIDATES
) -> dict[str, pd.DataFrame]:
    """The formatted tables, by caption. `summary` has every row of the mean's record."""
    (estimates,) = display.tables(mean, summary).values()
    table = average.table()
    best = table.iloc[: min(shown, len(average.records))][["parameters", "aic", "aic_diff", "weight"]]
    best = best.assign(aic_diff=best.aic_diff.map("{:.2f}".format))
    caption = "Candidates" if len(best) == len(table) else f"The best {len(best)} of {len(table)} candidates"
    return {
        "Coefficients, with 95% intervals": estimates.iloc[mean.layout.slices["beta"]],
        caption: display.formatted(best).rename_axis(None),
    }

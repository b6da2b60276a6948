"""The last candidates of `select`: the best so far, with an exposure or group effects in their zero formulas."""

import ast
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics.zero_counts import groups_that_differ
from mixjax.formula.design import Design
from mixjax.formula.language.request import columns_read
from mixjax.regression.call import Call
from mixjax.selection.candidates import Candidate, ZeroExtras
from mixjax.tables.names import quote_name

# So many of the best candidates are tried with the exposure in their zeros.
EXPOSED = 3
Ranked = Mapping[Candidate, Record]  # best first


def _exposure(design: Design) -> str:
    """The mean's offset as text, or "" if it has none that a formula can name."""
    recipe = design.recipe
    is_named = recipe.request.arguments.get("offset", "") is not None and np.ptp(design.rows.offset) > 0
    return " + ".join(map(ast.unparse, recipe.formulas.sources["offset"])) if is_named else ""


def _without_offsets(formula: str) -> str:
    """The formula with each term offset(...) cut out."""
    while match := re.search(r"(?P<plus>\+\s*)?(?<![\w.`])offset\s*\(", formula):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in formula[match.end() :]])
        before, after = formula[: match.start()], formula[match.end() + int(np.argmax(depths < 0)) + 1 :]
        formula = before.rstrip() + after if match["plus"] else f"{before}1{after}"
    return formula


def with_zero_extras(call: Call, design: Design, terms: ZeroExtras) -> Call:
    """The call, whose zero formula gains these terms. `design` is that of the plain model."""
    added = [f"offset(-({_exposure(design)}))"] * terms.exposure + [f"(1 | {factor})" for factor in terms.groups]
    if call.hurdle:
        call = replace(call, hurdle=" + ".join([call.hurdle, *added]))
    elif call.zero_inflation:
        call = replace(call, zero_inflation=" + ".join([call.zero_inflation, *added]))
    if not terms.moves_exposure:
        return call
    # A "." must not take the exposure up as a covariate once it is no longer an offset.
    read = columns_read(design.recipe.formulas.sources["offset"], design.frame.columns)
    names = [name for name in read if name not in design.variables and re.search(r"\B\.\B", call.formula)]
    formula = _without_offsets(call.formula) + "".join(f" - {quote_name(name)}" for name in names)
    return replace(call, formula=formula, columns={**call.columns, "offset": None})


def _with_zeros(ranked: Ranked) -> list[Candidate]:
    return [candidate for candidate, record in ranked.items() if "zero" in record.model.predictors]


def by_exposure(ranked: Ranked) -> list[Candidate]:
    """Exposure may raise the chance of an amount, and its size or not. A count's offset already does both."""
    able = _with_zeros(ranked)
    if not able or not (design := ranked[able[0]].design).kind.needs_hurdle or not _exposure(design):
        return []
    best = dict.fromkeys([*able[:EXPOSED], *[each for each in able if each.components == 1][:1]])
    return [each._replace(zero_extras=ZeroExtras(True, moves)) for each in best for moves in (False, True)]


def by_group(ranked: Ranked) -> list[Candidate]:
    """The best candidate of one component with a zero part, if the groups differ in their zeros by more than it allows.

    A mixture with effects in two formulas would take longer than all the other candidates together.
    """
    best = next((each for each in _with_zeros(ranked) if each.components == 1), None)
    if best is None or not (differing := next(groups_that_differ(ranked[best]), None)):
        return []
    return [best._replace(zero_extras=best.zero_extras._replace(groups=differing[:1]))]

"""Read which outcomes are censored, and on which side."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import Caution, InputError
from mixjax.formula.language.expressions import evaluate
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.model.response import LEFT, RIGHT, Response
from mixjax.tables.columns import level_text, map_levels, name_rows

CODES = {"none": 0.0, "false": 0.0, "0": 0.0, "right": RIGHT, "true": RIGHT, "1": RIGHT, "left": LEFT, "-1": LEFT}
# With a larger share of the observations censored than this, the fit rests mostly on the family's assumed tail.
HEAVY_SHARE = 0.8
SURV = re.compile(r"\s*(?:survival::)?Surv\(\s*(?:time\s*=\s*)?([^,]+),\s*(?:event\s*=\s*)?([\w.]+|`[^`]+`)\s*\)")


def censoring_codes(scope: Scope, nodes: list[ast.expr], array: Any) -> np.ndarray:
    """LEFT, RIGHT or 0 for each row, from the expression in `nodes` or else from the array."""
    value = evaluate(scope, nodes[0]) if nodes else array
    values = pd.Categorical(np.broadcast_to(value, len(scope.table)) if np.ndim(value) == 0 else value)
    texts = [level_text(level).casefold().removesuffix(".0") for level in values.categories.tolist()]
    codes = map_levels(values, [CODES.get(text, np.nan) for text in texts], np.nan)
    if np.isnan(codes).any():
        name = f" {label(nodes[0])!r}" if nodes else ""
        raise InputError(
            f"`censored`{name} has {name_rows(scope.table, np.isnan(codes), values)}. It must be True where the "
            "outcome is at least its recorded value, and False where it is exact; or 'left', 'right' or 'none'. For "
            "a column of events, write a test such as censored='status == 0'."
        )
    return codes


def refuse_surv(formula: Any, table: pd.DataFrame) -> None:
    """Say what to write for R's Surv(time, status), whose meaning depends on the codes that the column holds."""
    match = SURV.match(formula) if isinstance(formula, str) else None
    if match and (name := match[2].strip("`")) in table:
        codes = set(pd.to_numeric(table[name], errors="coerce").dropna())
        if codes and (codes <= {0, 1} or codes <= {1, 2}):
            test = f"{match[2]} == {int(2 in codes)}"
            raise InputError(f"Surv() is not supported. Put {match[1]} alone on the left, and pass censored={test!r}.")


def note_on_none(scope: Scope, nodes: list[ast.expr]) -> list[str]:
    """For a `censored` that marks no row."""
    match nodes:
        case [ast.Compare(left=ast.Name() as column, ops=[ast.Eq()]) as test] if label(column) in scope.table:
            values = [level_text(level) for level in pd.Categorical(scope.table[label(column)]).categories]
            advice = f"{label(column)} holds {', '.join(values[:6])}{', ...' * (len(values) > 6)}. Test for the code"
            advice += " that means censored."
            if values == ["1", "2"]:
                advice += f" To R's Surv() that is 1, so pass censored='{ast.unparse(column)} == 1'."
            return [Caution(f"censored={ast.unparse(test)!r} marks no row, so nothing is censored. {advice}")]
    return [Caution("`censored` marks no row, so nothing is censored. Check its codes, or leave it out.")]


def _notes_on_side(response: Response, outcome: str, nodes: list[ast.expr]) -> list[str]:
    """Rows that are "at least" a value below every exact one are most likely at a floor. Likewise for a ceiling."""
    exact = response.y[response.informative & (response.censoring == 0)]
    for side, (end, bound, other) in {
        RIGHT: ("least", "at least", "left"),
        LEFT: ("greatest", "at most", "right"),
    }.items():
        marked = response.frequencies * (response.censoring == side)
        if marked.sum() > 1 and (side * response.y[marked > 0]).max() <= (side * exact).min():
            test = ast.unparse(nodes[0]) if nodes and side == RIGHT else "..."
            return [
                Caution(
                    f"The censored rows have the {end} values of {outcome!r}, but are fitted as {bound} those values, "
                    f"which says next to nothing. If they are {other}-censored, mark them {other!r}, as in "
                    f"censored=\"ifelse({test}, '{other}', 'none')\"."
                )
            ]
    return []


def notes_on_censoring(response: Response, outcome: str, nodes: list[ast.expr]) -> list[str]:
    """Raise if no outcome is exact, and warn if few are, or if they seem to be censored on the wrong side."""
    if response.censoring is None:
        return []
    counts = response.frequencies
    exact = counts @ (response.censoring == 0)
    hint = "True means censored, so a column that marks events needs a test such as censored='status == 0'."
    if not exact:
        raise InputError(f"Every value of {outcome!r} is censored, so the data say too little to fit. {hint}")
    notes = _notes_on_side(response, outcome, nodes)
    if exact >= (1 - HEAVY_SHARE) * counts.sum():
        return notes
    return notes + [
        f"Only {exact:,.0f} of {counts.sum():,.0f} values of {outcome!r} are not censored, so the mean rests mostly on "
        f"the family's assumed tail, which the data cannot check. Compare several families. {hint}"
    ]

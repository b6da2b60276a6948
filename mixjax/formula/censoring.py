"""Read which outcomes are censored, and on which side."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.expressions import evaluate
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.model.response import LEFT, RIGHT, Response
from mixjax.tables.columns import level_text, map_levels, name_rows

CODES = {"none": 0.0, "false": 0.0, "0": 0.0, "right": RIGHT, "true": RIGHT, "1": RIGHT, "left": LEFT, "-1": LEFT}
# With a larger share of the observations censored than this, the fit rests mostly on the family's assumed tail.
HEAVY_SHARE = 0.8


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


def notes_on_censoring(response: Response, outcome: str) -> list[str]:
    """Raise if no outcome is exact, and warn if few are."""
    if response.censoring is None:
        return []
    counts = response.frequencies
    exact = counts @ (response.censoring == 0)
    hint = "True means censored, so a column that marks events needs a test such as censored='status == 0'."
    if not exact:
        raise InputError(f"Every value of {outcome!r} is censored, so the data say too little to fit. {hint}")
    if exact >= (1 - HEAVY_SHARE) * counts.sum():
        return []
    return [
        f"Only {exact:,.0f} of {counts.sum():,.0f} values of {outcome!r} are not censored, so the mean rests mostly on "
        f"the family's assumed tail, which the data cannot check. Compare several families. {hint}"
    ]

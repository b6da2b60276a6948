"""Read the outcome of new data, to score predictions against it."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import complete_rows, split_arguments
from mixjax.formula.censoring import censoring_codes
from mixjax.formula.checks import check_rows
from mixjax.formula.design import Design
from mixjax.formula.language.request import columns_read, read_argument
from mixjax.formula.new_data import with_fitted_labels
from mixjax.formula.recipe import row_values


def new_censoring(design: Design, table: pd.DataFrame, given: Any) -> np.ndarray:
    """Each row's censoring, from `given` or else as in fitting. It is NaN where it is missing."""
    recipe, names = design.recipe, list(table.columns)
    arguments, arrays = split_arguments(table, design.kind, trials=None, censored=given)
    nodes = [read_argument(x, names) for x in arguments.values() if x is not None]
    if given is None:
        nodes = recipe.formulas.sources.get("censored", [ast.Constant(0)])
        if not nodes or not set(columns_read(nodes, recipe.request.names)) <= set(names):
            raise InputError(
                "The fit had `censored`, so pass it for the new data too. If none is, pass censored=False."
            )
    kept = complete_rows(table, columns_read(nodes, names), arrays, nodes, recipe.scope)
    sides = np.full(len(table), np.nan)
    if kept.mask.any():
        sides[kept.mask] = censoring_codes(recipe.scope.on(kept.frame), nodes, kept.arrays.get("censored"))
    return sides


def new_outcomes(design: Design, table: pd.DataFrame, trials: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """y for the table's rows, checked as in fitting. It is NaN where it is missing, or the row is not `complete`."""
    recipe = design.recipe
    nodes = recipe.formulas.sources["y"]
    names = columns_read(nodes, recipe.request.names)
    y = np.full(len(table), np.nan)
    if absent := [name for name in names if name not in table]:
        raise InputError(f"A score needs each row's outcome, and the new data lack the column {absent[0]!r}. Add it.")
    table = with_fitted_labels(recipe, table, names)
    kept = complete_rows(
        table, names, {"the other columns": pd.array(np.where(complete, 0.0, np.nan))}, nodes, recipe.scope
    )
    if kept.mask.any():
        values = row_values(recipe.scope.on(kept.frame), recipe.formulas.sources, {}, ["y"])
        values["trials"] = trials[kept.mask]
        check_rows(kept.frame, design.kind, values, {"y": design.outcome, "trials": "trials"})
        y[kept.mask] = values["y"]
    return y

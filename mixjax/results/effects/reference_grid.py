"""The rows at which marginal means are taken: one for each level of a factor, averaged over the other variables."""

import math
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError, choose
from mixjax.formula.design import Design
from mixjax.formula.language.calendar import day_numbers
from mixjax.formula.language.expressions import evaluate
from mixjax.formula.language.request import columns_read
from mixjax.formula.language.syntax import column_node
from mixjax.model.predictor import NEW_LEVEL, Predictor, RandomTerm
from mixjax.model.response import Response
from mixjax.model.rows import Rows

# The grid's design matrix may have this many entries: 256 MiB.
MAX_GRID_VALUES = 2**25


def _levels(design: Design) -> dict[str, tuple[Any, ...]]:
    """Each factor's levels. A number with two values is a factor too, as in emmeans."""
    levels = dict(design.factors)
    for name in design.variables:
        column = design.frame[name]
        if name not in levels and column.dtype.kind in "iuf" and column.nunique() == 2:
            levels[name] = tuple(np.unique(column.dropna()).tolist())
    return levels


def _typical(design: Design, name: str, weights: np.ndarray) -> Any:
    """A covariate's weighted mean, to the nearest day for dates. A text column that is no covariate gets any value."""
    column = design.frame[name]
    present = column.notna().to_numpy()
    if column.dtype.kind in "iuf":
        return np.average(column[present], weights=weights[present])
    if name not in design.variables:
        return column[present].iloc[0]
    node = column_node(name)
    days = day_numbers(design.recipe.scope, node, evaluate(design.recipe.scope, node))
    return str(np.datetime64(round(np.average(days[present], weights=weights[present])), "D"))


def _offset_follows_variables(design: Design) -> bool:
    """Whether the mean's offset depends on the grid's variables. If it does not, it is fixed at its average."""
    request = design.recipe.request
    read = columns_read(design.recipe.formulas.sources.get("offset", []), request.names)
    from_an_array = request.arguments.get("offset", "") is None
    return not from_an_array and any(name in design.variables for name in read)


def _grid_rows(design: Design, grid: pd.DataFrame, given: dict[str, Any]) -> Rows:
    remedy = "Use marginal_effects(), which averages over the fitted rows, or predict() at rows that you choose."
    try:
        rows, complete = design.new_rows(grid, need_groups=False, **given)
    except InputError as error:
        if design.recipe.aliases:
            raise InputError(
                f"Marginal means average over every combination of levels, and the data leave some empty. {remedy}"
            ) from error
        raise InputError(f"The formula has no value at the covariates' means ({error}) {remedy}") from error
    if not complete.all():
        raise InputError(f"The formula has no value at the covariates' means. {remedy}")
    return rows


def level_rows(design: Design, variable: str) -> tuple[tuple[Any, ...], Rows]:
    """The variable's levels, and for each the average of the predictors over every combination of other factors."""
    if not design.variables:
        raise InputError("The model has no variables, so it has only one mean. Use predict().")
    levels = _levels(design)
    if choose("variable", variable, design.variables) not in levels:
        raise InputError(
            f"{variable} is a number, and marginal means are for a factor's levels. Use marginal_effects() for its "
            f"slope, or predict() at values that you choose; or refit with C({variable})."
        )
    levels = {variable: levels.pop(variable), **levels}
    size = math.prod(map(len, levels.values()))
    if size * len(design.columns) > MAX_GRID_VALUES:
        raise InputError(
            f"The factors have {size:,} combinations of levels, too many to average over. Use marginal_effects(), "
            "which averages over the fitted rows."
        )
    fitted = design.rows
    weights = fitted.weights * fitted.informative
    grid = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    grid = grid.assign(**{name: _typical(design, name, weights) for name in design.frame if name not in levels})
    given: dict[str, Any] = {}
    if design.kind == "successes":
        given["trials"] = np.round(np.average(fitted.trials, weights=weights))
    if not _offset_follows_variables(design):
        given["offset"] = np.average(fitted.offset, weights=weights)
    rows = _grid_rows(design, grid, given)
    count = len(levels[variable])

    def average(array: np.ndarray) -> np.ndarray:
        return array.reshape(count, size // count, *array.shape[1:]).mean(1)

    predictors = {
        name: Predictor(
            average(predictor.X),
            average(predictor.offset),
            tuple(RandomTerm(np.full(count, NEW_LEVEL), average(group.Z)) for group in predictor.terms),
        )
        for name, predictor in rows.predictors.items()
    }
    response = Response(np.full(count, np.nan), average(rows.trials), np.ones(count))
    return levels[variable], Rows(predictors, response, pd.Index(levels[variable]))

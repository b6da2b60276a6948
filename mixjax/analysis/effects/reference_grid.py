"""The rows at which marginal means are taken: the reference grid, averaged over the factors that are not compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from mixjax.analysis.effects.nesting import REMEDY, level_combinations
from mixjax.analysis.effects.typical_values import exposures, offset_columns, typical_values
from mixjax.errors import InputError, choose
from mixjax.formula.design import Design
from mixjax.formula.language.request import columns_read
from mixjax.formula.language.scope import Scope
from mixjax.formula.recipe import evaluate_sum
from mixjax.model.predictor import Predictor
from mixjax.model.response import Response
from mixjax.model.rows import Rows
from mixjax.tables.columns import level_text, subset, tidy


@dataclass(frozen=True)
class ReferenceGrid:
    """One averaged row of the predictors for each cell, that is, each combination of the compared variables."""

    rows: Rows  # its index labels the cells
    defined: np.ndarray  # (cells,): whether the formulas have a value throughout the cell
    matrices: Mapping[str, np.ndarray]  # each formula's averaged design matrix, with its aliased columns
    held: dict[str, Any]  # the value of each covariate and exposure that is the same in every cell


def _factor_levels(design: Design, compared: Sequence[str]) -> dict[str, tuple[Any, ...]]:
    """Each factor's levels. A number with two values is a factor too, as in emmeans, unless it is an exposure."""
    levels = dict(design.factors)
    held = set(exposures(design)) - set(compared)
    for name in design.variables:
        column = design.frame[name]
        if name not in levels and name not in held and column.dtype.kind in "iuf" and column.nunique() == 2:
            levels[name] = tuple(np.unique(column.dropna()).tolist())
    return levels


def _chosen_values(design: Design, at: Any, factors: Mapping[str, tuple[Any, ...]]) -> dict[str, tuple[Any, ...]]:
    """Check `at`, and return the distinct values that it gives each variable."""
    if not isinstance(at, Mapping):
        raise InputError(f"`at` maps variables to their values, as in at={{'x': [1, 2]}}, and cannot be {at!r}.")
    chosen = {}
    for name, given in at.items():
        choose("variable in `at`", name, list(dict.fromkeys([*design.variables, *offset_columns(design)])))
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or not all(pd.api.types.is_scalar(value) and pd.notna(value) for value in values):
            raise InputError(f"`at` must give {name} one value or a list of values, none missing, not {given!r}.")
        if name in design.factors:
            by_text = {level_text(level): level for level in factors[name]}
            values = [by_text[choose(f"level of {name}", level_text(value), list(by_text))] for value in values]
        elif design.frame[name].dtype.kind in "iuf":
            numbers = pd.to_numeric(pd.Series(values), errors="coerce")
            if not np.isfinite(numbers).all():
                raise InputError(f"{name} is a number, so `at` must give it finite numbers, not {given!r}.")
            values = numbers.tolist()
        chosen[name] = tuple(dict.fromkeys(values))
    return chosen


def _level_codes(column: pd.Series, levels: Sequence[Any]) -> np.ndarray:
    """Each row's position among `levels`, or -1."""
    codes, values = pd.factorize(column)
    position = {level_text(level): code for code, level in enumerate(levels)}
    return np.array([*(position.get(level_text(value), -1) for value in values.tolist()), -1])[codes]


def _predictors(design: Design, scope: Scope) -> tuple[dict[str, Predictor], dict[str, np.ndarray]]:
    """The predictors of the grid's rows, and their full matrices. An offset given as an array is at its average."""
    recipe = design.recipe
    nodes = recipe.formulas.sources.get("offset", [])
    offset = evaluate_sum(scope, nodes)
    if recipe.request.arguments.get("offset", "") is None:
        array = design.rows.offset - evaluate_sum(recipe.scope.on(design.frame), nodes)
        offset += np.average(array, weights=design.rows.weights * design.rows.informative)
    # An average can be estimable although the rows that it averages are not, so they are not checked here.
    matrices = recipe.matrices(scope, checked=False)
    return recipe.predictors(scope, matrices, offset, recipe.new_codes), matrices


def _trials(design: Design, table: pd.DataFrame, varied: Sequence[str]) -> np.ndarray:
    """The fitted rows' average number of trials, unless the trials are themselves a variable of the grid."""
    request = design.recipe.request
    nodes = design.recipe.formulas.sources.get("trials", [])
    read = columns_read(nodes, request.names)
    if read and set(read) <= set(varied):
        return np.round(evaluate_sum(design.recipe.scope.on(table), nodes))
    fitted = design.rows
    return np.full(len(table), np.round(np.average(fitted.trials, weights=fitted.weights * fitted.informative)))


def reference_grid(design: Design, variable: str, by: Sequence[str], at: Any) -> ReferenceGrid:
    """The cells of `by` and `variable`, in that order, each averaged over the levels of the other factors."""
    if not design.variables:
        raise InputError("The model has no variables, so it has only one mean. Use predict().")
    compared = [*by, variable]
    factors = _factor_levels(design, compared)
    chosen = _chosen_values(design, at, factors)
    for name in compared:
        choose("variable", name, list(dict.fromkeys([*design.variables, *chosen])))
    if len(set(compared)) < len(compared):
        raise InputError(f"`by` must name other variables than {variable}, and each only once.")
    if variable not in factors | chosen:
        raise InputError(
            f"{variable} is a number, and marginal means are for a factor's levels. Choose its values, as in "
            f"at={{{variable!r}: [1, 2]}}; use marginal_effects() for its slope; or refit with C({variable})."
        )
    levels = factors | chosen
    typical = typical_values(design, levels)
    levels |= {name: (typical.pop(name),) for name in by if name not in levels}

    # Values that `at` gives a number need not occur in the data, so they are crossed with every factor.
    observed = {
        name: _level_codes(design.frame[name], factors[name])
        for name in factors
        if name in design.factors or name not in chosen
    }
    wanted = {
        name: [factors[name].index(level) for level in values] if name in observed else list(range(len(values)))
        for name, values in levels.items()
    }
    codes, weights = level_combinations(design, observed, wanted, compared)
    columns = {name: pd.Series([value] * len(codes)) for name, value in typical.items()}
    columns |= {name: pd.Series(values).take(codes[name]) for name, values in levels.items()}
    table = subset(codes, {name: tidy(column) for name, column in columns.items()}, np.ones(len(codes), bool))

    undefined = np.zeros(len(table), bool)
    predictors, matrices = _predictors(design, replace(design.recipe.scope.on(table), undefined=undefined))
    if undefined.all():
        try:
            _predictors(design, design.recipe.scope.on(table))
        except InputError as error:
            raise InputError(
                f"The formula has no value where the covariates are held ({error}) Choose their values with `at`. "
                + REMEDY
            ) from error

    for smooth in design.recipe.smooths.values() if not undefined.any() else ():
        smooth.warn_of_extrapolation(design.recipe.scope.on(table), design.recipe.scope)

    cells, cell = np.unique(codes[compared].to_numpy(), axis=0, return_inverse=True)
    shares = weights / np.bincount(cell, weights)[cell]
    average = scipy.sparse.csr_array((shares, (cell, np.arange(len(cell)))))
    averaged = {
        name: Predictor(
            average @ predictor.X,
            average @ predictor.offset,
            tuple(replace(group, Z=average @ group.Z).in_new_levels() for group in predictor.terms),
        )
        for name, predictor in predictors.items()
    }
    labels = [[levels[name][code] for code in column] for name, column in zip(compared, cells.T, strict=True)]
    index = pd.MultiIndex.from_arrays(labels, names=compared) if by else pd.Index(labels[0], name=variable)
    trials = np.round(average @ _trials(design, table, list(levels)))
    response = Response(np.full(len(cells), np.nan), trials, np.ones(len(cells)))
    held = typical | {name: values[0] for name, values in levels.items() if len(values) == 1}
    return ReferenceGrid(
        Rows(averaged, response, index),
        average @ undefined == 0,
        {name: average @ X for name, X in matrices.items()},
        held,
    )

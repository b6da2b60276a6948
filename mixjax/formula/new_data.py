"""Apply a fitted recipe to new data, or to the fitted data with some values changed."""

import ast
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import complete_rows, split_arguments
from mixjax.formula.checks import check_counts
from mixjax.formula.language.request import columns_read, read_argument
from mixjax.formula.language.scope import Scope
from mixjax.formula.recipe import Recipe, evaluate_sum, row_values, with_defaults
from mixjax.model.predictor import NEW_LEVEL, Predictor, RandomTerm
from mixjax.model.response import Response
from mixjax.model.rows import Rows


def new_rows(
    recipe: Recipe, kind: str, table: pd.DataFrame, trials: Any, offset: Any, need_groups: bool
) -> tuple[Rows, np.ndarray]:
    """Return a row for each row of the table, and a mask of the complete ones. Incomplete rows hold zeros."""
    given, arrays = split_arguments(table, kind, trials=trials, offset=offset)
    sources, needed = _sources(recipe, given, list(table.columns))
    formulas = recipe.formulas
    nodes = [*formulas.factors(), *formulas.other_offsets(), *(formulas.grouping() if need_groups else [])]
    needed = [*columns_read(nodes, recipe.request.names), *needed]
    kept = complete_rows(table, needed, arrays, [*nodes, *sum(sources.values(), [])], recipe.scope)
    frame = kept.frame
    complete = kept.mask
    values = with_defaults({}, len(table))
    predictors = _blank_predictors(recipe, len(table))
    if complete.any():
        scope = recipe.scope.on(frame)
        matrices = recipe.matrices(scope)
        for key, column in row_values(scope, sources, kept.arrays, ["trials", "offset"]).items():
            values[key][complete] = column
        check_counts(table, values["trials"], "The trials")
        codes = recipe.codes(scope) if need_groups else [np.full(len(frame), NEW_LEVEL) for _ in recipe.groups]
        for key, predictor in recipe.predictors(scope, matrices, values["offset"][complete], codes).items():
            for target, source in zip(predictors[key].arrays(), predictor.arrays(), strict=True):
                target[complete] = source
    return Rows(predictors, Response(values["y"], np.rint(values["trials"]), values["weights"]), table.index), complete


def rows_in(recipe: Recipe, fitted: Rows, frame: pd.DataFrame, scope: Scope) -> Rows:
    """Recompute the predictors of the rows fitted to `frame` in another scope. An offset array is carried over."""
    nodes = recipe.formulas.sources.get("offset", [])
    offset = evaluate_sum(scope, nodes)
    if recipe.request.arguments.get("offset", "") is None:
        offset += fitted.offset - evaluate_sum(recipe.scope.on(frame), nodes)
    codes = [group.codes for group in fitted.groups]
    matrices = recipe.matrices(scope, fitted.informative)
    return replace(fitted, predictors=recipe.predictors(scope, matrices, offset, codes))


def _sources(recipe: Recipe, given: Mapping[str, Any], names: list[str]) -> tuple[dict[str, list[ast.expr]], list[str]]:
    """The expressions for the trials and the mean's offset, from `given` or else the fit, and the columns they use."""
    sources = {key: [read_argument(value, names)] for key, value in given.items() if value is not None}
    needed = list(columns_read(sum(sources.values(), []), names))
    for key in ("trials", "offset"):
        if key in given or key not in recipe.formulas.sources:
            continue
        if recipe.request.arguments.get(key, "") is None:
            raise InputError(f"The fit took its {key} from an array, so pass `{key}` for the new data too.")
        sources[key] = recipe.formulas.sources[key]
        read = columns_read(sources[key], recipe.request.names)
        if absent := [name for name in read if name not in names]:
            raise InputError(f"The new data lack the column {absent[0]!r} for the {key}. Add it, or pass `{key}`.")
        needed += read
    return sources, needed


def _blank_predictors(recipe: Recipe, n: int) -> dict[str, Predictor]:
    groups = tuple(
        RandomTerm(np.full(n, NEW_LEVEL), np.zeros((n, len(group.grouping.columns)))) for group in recipe.groups
    )
    return {
        key: Predictor(np.zeros((n, len(kept))), np.zeros(n), groups if key == "beta" else ())
        for key, kept in recipe.kept.items()
    }

"""Apply a design's formulas afresh to some of its rows, and find the other rows that the result cannot predict."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixjax.formula.design import Design
from mixjax.formula.language.request import columns_read
from mixjax.formula.recipe import evaluate_sum


def _is_named(name: str, formula: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", formula))


def row_arguments(design: Design, positions: np.ndarray) -> dict[str, Any]:
    """These rows' trials, offset and censoring, where the user gave them as arrays. Otherwise the table has them."""
    recipe, rows = design.recipe, design.rows
    arrays = {}
    if recipe.request.arguments.get("trials", "") is None:
        arrays["trials"] = rows.trials[positions]
    if recipe.request.arguments.get("offset", "") is None:
        arrays["offset"] = rows.offset[positions]
    if recipe.request.arguments.get("censored", "") is None:
        sides = rows.response.censoring
        arrays["censored"] = np.zeros(len(positions)) if sides is None else sides[positions]
    return arrays


def refit_arguments(design: Design, weights: np.ndarray) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and the trials, offset, weights and cluster, that give this design with other frequency weights.

    Rows of weight 0 are left out, so that levels, centres and knots are learnt from the others alone.
    """
    recipe = design.recipe
    request, sources = recipe.request, recipe.formulas.sources
    kept = np.flatnonzero(weights)
    needed = columns_read(
        [x for x in recipe.formulas.expressions() if x not in sources.get("weights", [])], request.names
    )
    # "." must cover the same columns as before: not the old weights, and none that a formula such as y ~ . - z removes.
    text = " ".join([request.formula, *request.extras.values()])
    removed = [name for name in request.names if name not in design.frame and _is_named(name, text)]
    table = design.frame.iloc[kept].reindex(columns=[x for x in request.names if x in needed or x in removed])
    arguments = {key: request.arguments.get(key) for key in ("trials", "offset", "censored")} | row_arguments(
        design, kept
    )
    if isinstance(arguments["offset"], np.ndarray):
        arguments["offset"] = arguments["offset"] - evaluate_sum(recipe.scope.on(table), sources["offset"])
    cluster = None if design.cluster is None else pd.Series(design.rows.cluster[kept], table.index, name=design.cluster)
    return table, arguments | {"weights": weights[kept], "cluster": request.cluster or cluster}


def unpredictable(design: Design, table: pd.DataFrame) -> np.ndarray:
    """Mask of the table's rows that have a level or a combination of levels that the design did not see."""
    recipe = design.recipe
    mask = np.zeros(len(table), bool)
    scope = replace(recipe.scope.on(table), undefined=mask)
    recipe.predictors(scope, recipe.matrices(scope), np.zeros(len(table)), recipe.codes(scope))
    return mask

"""The rows that a prediction is asked for."""

from typing import Any

import numpy as np

from mixjax.errors import InputError, choose
from mixjax.formula.arguments import complete_rows
from mixjax.formula.design import Design
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import combine
from mixjax.formula.language.request import columns_read
from mixjax.formula.language.series import SeriesCoding
from mixjax.formula.language.smooths import SmoothCoding
from mixjax.formula.new_data import with_fitted_labels
from mixjax.model.predictor import NEW_LEVEL
from mixjax.model.rows import Rows
from mixjax.model.series import SPAN


def target(design: Design, new_data: Any, trials: Any, offset: Any, effects: str) -> tuple[Rows, np.ndarray]:
    """The new or else the fitted rows, and a mask of the complete ones. effects="average" puts each in a new group."""
    averaged = choose("effects", effects, ("fitted", "average")) == "average"
    if new_data is not None:
        return design.new_rows(new_data, trials=trials, offset=offset, need_groups=not averaged)
    if trials is not None or offset is not None:
        raise InputError("`trials` and `offset` apply to new data. Pass the data too.")
    return design.rows.in_new_groups() if averaged else design.rows, _estimable(design)


def _estimable(design: Design) -> np.ndarray:
    """Mask of the fitted rows that can be predicted. A row with weight 0 or no trials may lie in an empty cell."""
    recipe = design.recipe
    if not recipe.aliases or design.rows.informative.all():
        return np.ones(len(design.rows.y), bool)
    matrices = recipe.matrices(recipe.scope.on(design.frame), checked=False)
    return ~np.any([aliases.unestimable(matrices[name]) for name, aliases in recipe.aliases.items()], 0)


def level_labels(design: Design, new_data: Any, rows: Rows) -> list[np.ndarray]:
    """For each grouping, labels (rows,) that are equal within a level. A row with no level gets a label of its own.

    Those of a series are its rows' positions.
    """
    if not any((group.codes == NEW_LEVEL).any() for group in rows.groups):
        return [group.codes for group in rows.groups]
    recipe = design.recipe
    table = (
        design.frame if new_data is None else with_fitted_labels(recipe, design.read(new_data), recipe.formulas.used)
    )
    labels = []
    for coding in recipe.random:
        own, factor = -1 - np.arange(len(table)), () if isinstance(coding, SmoothCoding) else coding.factor
        own = (own - 1) * SPAN if isinstance(coding, SeriesCoding) else own
        columns = list(columns_read(factor, recipe.request.names))
        if factor and all(name in table for name in columns):
            named = complete_rows(table, columns, {}, factor, recipe.scope)
            if named.mask.any():
                scope = recipe.scope.on(named.frame)
                own[named.mask] = (
                    coding.positions(scope)
                    if isinstance(coding, SeriesCoding)
                    else combine([categories(scope, node) for node in factor])[0]
                )
        labels.append(own)
    return labels

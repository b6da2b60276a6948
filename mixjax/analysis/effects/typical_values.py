"""The values at which marginal means hold the covariates and the exposure."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from mixjax.formula.design import Design
from mixjax.formula.language.calendar import day_numbers
from mixjax.formula.language.expressions import evaluate
from mixjax.formula.language.functions import descendants
from mixjax.formula.language.request import columns_read
from mixjax.formula.language.syntax import called, column_node
from mixjax.formula.recipe import evaluate_sum

# Two offsets that differ by less than this are the same, up to the rounding of a logarithm stored in a file.
SAME_OFFSET = 1e-4


def offset_columns(design: Design) -> tuple[str, ...]:
    """The columns that the offset of any formula reads."""
    formulas = design.recipe.formulas
    return columns_read([*formulas.sources.get("offset", []), *formulas.other_offsets()], design.recipe.request.names)


def exposures(design: Design) -> list[str]:
    """The positive columns whose logarithm is in an offset, whether a formula takes it or the user did beforehand."""
    formulas = design.recipe.formulas
    nodes = [*formulas.sources.get("offset", []), *formulas.other_offsets()]
    logs = [part for node in nodes for part in descendants(node) if str(called(part)).startswith("log")]
    logged = columns_read(logs, design.recipe.request.names)
    used = design.rows.informative
    offsets = [predictor.offset[used] for predictor in design.rows.predictors.values()]
    found = []
    for name in dict.fromkeys([*design.variables, *logged]):
        column = design.frame[name][used]
        if name in design.factors or column.dtype.kind not in "iuf" or not (column > 0).all():
            continue
        log = np.log(column.to_numpy(float))
        if name in logged or any(np.ptp(offset - log) < SAME_OFFSET * min(np.ptp(offset), 1) for offset in offsets):
            found.append(name)
    return found


def _mean(design: Design, name: str, weights: np.ndarray, geometric: bool) -> Any:
    """A column's weighted mean, to the nearest day for dates. Other text gets its commonest value."""
    column = design.frame[name]
    present = column.notna().to_numpy() & (weights > 0)
    if column.dtype.kind in "iuf":
        values = column[present].to_numpy(float)
        average = scipy.stats.gmean if geometric else np.average
        return float(average(values, weights=weights[present]))
    if name not in design.variables:
        return column[present].mode().iloc[0]
    node = column_node(name)
    days = day_numbers(design.recipe.scope, node, evaluate(design.recipe.scope, node))
    return str(np.datetime64(round(np.average(days[present], weights=weights[present])), "D"))


def _matched_to_offset(design: Design, values: dict[str, Any], weights: np.ndarray) -> dict[str, Any]:
    """Move one column, if need be, so that the mean's offset at `values` is its average over the fitted rows.

    The means already do that for log(t), log(area * t) or log_t, but not for log(t + 1).
    """
    recipe = design.recipe
    nodes = recipe.formulas.sources.get("offset", [])
    read = columns_read(nodes, recipe.request.names)
    if not read or not all(name in values for name in read):
        return values
    average = np.average(evaluate_sum(recipe.scope.on(design.frame), nodes), weights=weights)
    row = design.frame.iloc[:1].assign(**{name: values[name] for name in read if isinstance(values[name], float)})

    def excess(value: float, name: str) -> float:
        undefined = np.zeros(1, bool)
        offset = evaluate_sum(replace(recipe.scope.on(row.assign(**{name: value})), undefined=undefined), nodes)
        return np.nan if undefined[0] else offset[0] - average

    for name in (name for name in read if isinstance(values[name], float)):
        here = excess(values[name], name)
        if abs(here) < 1e-12:
            break
        for end in (design.frame[name].min(), design.frame[name].max()):
            if here * excess(end, name) <= 0:
                return values | {name: scipy.optimize.brentq(excess, values[name], end, (name,), xtol=1e-300)}
    return values


def typical_values(design: Design, varied: Collection[str]) -> dict[str, Any]:
    """One value for each variable and offset column that is not `varied`, which every formula then shares.

    A covariate is at its mean. An exposure is at its geometric mean, so that the offset is at its mean.
    """
    weights = design.rows.weights * design.rows.informative
    geometric = exposures(design)
    names = [name for name in dict.fromkeys([*design.variables, *offset_columns(design)]) if name not in varied]
    values = {name: _mean(design, name, weights, name in geometric) for name in names}
    return _matched_to_offset(design, values, weights)

"""The counterfactual changes to the fitted rows that define the average marginal effects."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mixjax.formula.design import Design
from mixjax.formula.finite_differences import Perturbed, Perturber, choose_rows, difference_points, same_rows
from mixjax.formula.language.expressions import evaluate, floats
from mixjax.formula.language.functions import descendants, operands, variables
from mixjax.formula.language.logic import is_logical
from mixjax.formula.language.steps import smooth_inputs, steps_in
from mixjax.formula.language.syntax import called, column_node, label
from mixjax.model.rows import Rows
from mixjax.tables.columns import as_scalar, drop_unused


@dataclass(frozen=True)
class Change:
    """A counterfactual change, whose effect is the weighted average of (mean(after) - mean(before)) / size.

    Where the change is undefined, both sides are the fitted row. The other rows' sizes are scaled to compensate.
    If the change can be estimated on no row, as for a factor with another nested in it, the sizes are NaN.
    """

    label: str
    after: Rows
    before: Rows
    size: np.ndarray  # (n,)
    # What every row of `after` adds to its columns in each formula. It saves building a matrix for each level.
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)


def changes(design: Design) -> Iterator[Change]:
    """For a factor, each level against the first. For a number, a slope and a contrast for each step function."""
    perturber = Perturber(design)
    formulas = design.recipe.formulas
    nodes = [*formulas.factors(), *formulas.sources.get("offset", []), *formulas.other_offsets()]
    names = design.frame.columns
    steps = steps_in(perturber.scope, nodes)
    inputs = {label(part): part for node in nodes for part in smooth_inputs(perturber.scope, node)}
    reported: set[str] = set()

    def unreported(candidates: Sequence[ast.expr], name: str) -> list[ast.expr]:
        found = [node for node in candidates if name in variables(node, names) and label(node) not in reported]
        reported.update(map(label, found))
        return found

    for name in design.variables:
        column = design.frame[name]
        if name in design.factors:
            yield from _contrasts(perturber, column_node(name), design.factors[name])
            continue
        if column.dtype.kind in "iuf" and column.dropna().isin((0, 1)).all():
            yield from _contrasts(perturber, column_node(name), (0, 1))
            continue
        for node in unreported(list(inputs.values()), name):
            inner = [part for outer in nodes if label(outer) != label(node) for part in descendants(outer)]
            yield from _slope(perturber, node, steps, linear=label(node) not in map(label, inner))
        for step in unreported(steps, name):
            yield from _step(perturber, step)


def _is_additive(design: Design, node: ast.expr) -> bool:
    """Whether a factor is in the model only as terms by itself, so that a level moves every row alike."""
    recipe, names = design.recipe, design.frame.columns
    formulas, own = recipe.formulas, set(variables(node, names))
    others = [*formulas.other_offsets(), *formulas.sources.get("offset", [])]
    for side in formulas.sides.values():
        others += [x for term in side.terms for x in term if len(term) > 1 or label(x) != label(node)]
        others += [x for group in side.groups for term in group.terms for x in term]
    return not (
        recipe.aliases or design.recipe.formulas.dispersion_slope or any(own & set(variables(x, names)) for x in others)
    )


def _contrasts(perturber: Perturber, node: ast.expr, levels: Sequence[Any]) -> Iterator[Change]:
    """Contrast each level with the first, by setting every row to that level."""
    n = len(perturber.scope.table)
    fitted = evaluate(perturber.scope, node)

    def at(level: Any) -> Perturbed:
        fixed: dict[str, Any]
        if isinstance(fitted, pd.Categorical):
            fixed = {label(node): pd.Categorical([level])[np.zeros(n, int)]}
        else:
            fixed = {label(node): np.full(n, level)}
        for smooth in perturber.design.recipe.smooths.values():
            if smooth.smooth.by is not None:
                smooth.warn_of_extrapolation(perturber.scope_with(fixed), perturber.scope)
        return perturber.at(fixed)

    before = at(levels[0])
    if isinstance(fitted, pd.Categorical) and _is_additive(perturber.design, node):
        recipe = perturber.design.recipe
        table = perturber.design.frame.iloc[np.full(len(levels), perturber.informative.argmax())]
        matrices = recipe.matrices(replace(recipe.scope.on(table), fixed={label(node): pd.Categorical(levels)}))
        for k, level in enumerate(levels[1:], 1):
            shifts = {name: (X[k] - X[0])[recipe.kept[name]] for name, X in matrices.items()}
            yield Change(f"{label(node)}: {level} vs {levels[0]}", before.rows, before.rows, np.ones(n), shifts)
        return
    for level in levels[1:]:
        yield from _change(perturber, f"{label(node)}: {level} vs {levels[0]}", at(level), before, np.ones(n))


def _slope(perturber: Perturber, node: ast.expr, steps: list[ast.expr], linear: bool) -> Iterator[Change]:
    x = floats(perturber.scope, node)
    after, before, size = difference_points(perturber, label(node), x, steps, linear)
    yield from _change(perturber, label(node), after, before, size)
    # If the slope is infinite at an end of the range, as for sqrt(k) at 0, add a contrast with the next value.
    values = np.unique(x[perturber.informative & ~np.isnan(x)])
    steep = np.intersect1d(x[~after.defined & perturber.informative], values[[0, -1]])
    if len(values) > 1 and not perturber.design.recipe.aliases:
        for end in steep:
            pair = values[:2] if end == values[0] else values[-2:]
            yield from _contrasts(perturber, node, [as_scalar(value) for value in pair])


def _step(perturber: Perturber, step: ast.expr) -> Iterator[Change]:
    """The effect of changing a step function such as I(x > 2), with x unchanged wherever else it appears."""
    value = evaluate(perturber.scope, step)
    if isinstance(value, pd.Categorical):
        codings = perturber.design.recipe.all_codings()
        coded = [levels for c in codings for factor, levels in c.levels.items() if label(factor) == label(step)]
        levels = coded[0] if coded else [as_scalar(level) for level in drop_unused(value).categories]
        yield from _contrasts(perturber, step, levels)
        return
    x = floats(perturber.scope, step)
    values = np.unique(x[np.isfinite(x) & perturber.informative])
    if len(values) < 2 or _is_kink_only(perturber, step):
        return
    if is_logical(step, perturber.scope.table):
        yield from _contrasts(perturber, step, (False, True))
    elif len(values) == 2:
        yield from _contrasts(perturber, step, [as_scalar(value) for value in values])
    else:
        gap = 1.0 if (values % 1 == 0).all() else np.diff(values).min()
        after = perturber.at({label(step): x + gap})
        yield from _change(perturber, f"{label(step)}: +{gap:g}", after, perturber.at({}), np.ones(len(x)))


def _is_kink_only(perturber: Perturber, step: ast.expr) -> bool:
    """Whether the predictors are continuous where a comparison flips, as (x - 2) * (x > 2) is at x = 2."""
    test = operands(step)[0] if called(step) == "I" else step
    if not isinstance(test, ast.Compare) or not isinstance(test.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        return False
    if any(isinstance(evaluate(perturber.scope, side), str | pd.Categorical) for side in operands(test)):
        return False
    difference = ast.BinOp(test.left, ast.Sub(), test.comparators[0])
    node = next(smooth_inputs(perturber.scope, difference), None)
    if node is None or isinstance(evaluate(perturber.scope, node), pd.Categorical):
        return False
    x = floats(perturber.scope, node)
    here = floats(perturber.scope, difference)
    further = floats(perturber.scope_with({label(node): x + 1}), difference)
    with np.errstate(all="ignore"):
        turning_point = x - here / (further - here)  # Exact if the comparison is linear.
    at_turn = {label(node): turning_point}
    true, false = (perturber.at(at_turn | {label(step): np.full(len(x), side)}) for side in (True, False))
    return bool((true.defined & false.defined & same_rows(true.rows, false.rows, perturber.design.rows)).all())


def _change(perturber: Perturber, name: str, after: Perturbed, before: Perturbed, size: np.ndarray) -> Iterator[Change]:
    """Yield the change, averaged over the rows where both sides are defined."""
    fitted = perturber.design.rows
    defined = after.defined & before.defined
    share = fitted.weights[defined & perturber.informative].sum() / fitted.weights[perturber.informative].sum()
    if share > 0:
        sides = [choose_rows(defined, side.rows, fitted) for side in (after, before)]
        yield Change(name, sides[0], sides[1], np.where(defined, size * share, 1.0))
    elif perturber.design.recipe.aliases:
        yield Change(name, fitted, fitted, np.full(len(size), np.nan))

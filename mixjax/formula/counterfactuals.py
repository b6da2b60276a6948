"""The changes to the fitted rows whose average effects are the marginal effects."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixjax.formula.design import Design
from mixjax.formula.finite_differences import Moved, Mover, choose_rows, same_rows, slope_ends
from mixjax.formula.language.expressions import evaluate, floats
from mixjax.formula.language.functions import descendants, operands, variables
from mixjax.formula.language.logic import is_logical
from mixjax.formula.language.steps import smooth_inputs, steps_in
from mixjax.formula.language.syntax import called, column_node, label
from mixjax.model.rows import Rows
from mixjax.tables.columns import as_scalar, drop_unused


@dataclass(frozen=True)
class Change:
    """Its effect is the weighted average over the rows of (mean(after) - mean(before)) / size.

    On a row where the change has no meaning, both sides are as fitted, and the other rows' sizes make up for it.
    """

    label: str
    after: Rows
    before: Rows
    size: np.ndarray  # (n,)


def changes(design: Design) -> Iterator[Change]:
    """For each variable: a contrast of each level with the first, or else a slope and a contrast for each step."""
    mover = Mover(design)
    formulas = design.recipe.formulas
    nodes = [*formulas.factors(), *formulas.sources.get("offset", []), *formulas.other_offsets()]
    names = design.frame.columns
    steps = steps_in(mover.scope, nodes)
    inputs = {label(part): part for node in nodes for part in smooth_inputs(mover.scope, node)}
    reported: set[str] = set()

    def unreported(candidates: Sequence[ast.expr], name: str) -> list[ast.expr]:
        found = [node for node in candidates if name in variables(node, names) and label(node) not in reported]
        reported.update(map(label, found))
        return found

    for name in design.variables:
        column = design.frame[name]
        if name in design.factors:
            yield from _contrasts(mover, column_node(name), design.factors[name])
            continue
        if column.dtype.kind in "iuf" and column.dropna().isin((0, 1)).all():
            yield from _contrasts(mover, column_node(name), (0, 1))
            continue
        for node in unreported(list(inputs.values()), name):
            inner = [part for outer in nodes if label(outer) != label(node) for part in descendants(outer)]
            yield from _slope(mover, node, steps, linear=label(node) not in map(label, inner))
        for step in unreported(steps, name):
            yield from _step(mover, step)


def _contrasts(mover: Mover, node: ast.expr, levels: Sequence[Any]) -> Iterator[Change]:
    """Each level against the first, with every row set to it."""
    n = len(mover.scope.table)
    fitted = evaluate(mover.scope, node)

    def at(level: Any) -> Moved:
        if isinstance(fitted, pd.Categorical):
            return mover.at({label(node): pd.Categorical([level])[np.zeros(n, int)]})
        return mover.at({label(node): np.full(n, level)})

    before = at(levels[0])
    for level in levels[1:]:
        yield from _change(mover, f"{label(node)}: {level} vs {levels[0]}", at(level), before, np.ones(n))


def _slope(mover: Mover, node: ast.expr, steps: list[ast.expr], linear: bool) -> Iterator[Change]:
    x = floats(mover.scope, node)
    after, before, size = slope_ends(mover, label(node), x, steps, linear)
    yield from _change(mover, label(node), after, before, size)
    # Where the slope is infinite, as that of sqrt(k) at 0, the move to the next value is a contrast of its own.
    values = np.unique(x[mover.counted & ~np.isnan(x)])
    steep = np.intersect1d(x[~after.defined & mover.counted], values[[0, -1]])
    if len(values) > 1 and not mover.design.recipe.aliases:
        for end in steep:
            pair = values[:2] if end == values[0] else values[-2:]
            yield from _contrasts(mover, node, [as_scalar(value) for value in pair])


def _step(mover: Mover, step: ast.expr) -> Iterator[Change]:
    """The effect of the step alone, with the variables in it left as they are everywhere else."""
    value = evaluate(mover.scope, step)
    if isinstance(value, pd.Categorical):
        coded = [c.levels[f] for c in mover.design.recipe.all_codings() for f in c.levels if label(f) == label(step)]
        levels = coded[0] if coded else [as_scalar(level) for level in drop_unused(value).categories]
        yield from _contrasts(mover, step, levels)
        return
    x = floats(mover.scope, step)
    values = np.unique(x[np.isfinite(x) & mover.counted])
    if len(values) < 2 or _is_only_a_bend(mover, step):
        return
    if is_logical(step, mover.scope.table):
        yield from _contrasts(mover, step, (False, True))
    elif len(values) == 2:
        yield from _contrasts(mover, step, [as_scalar(value) for value in values])
    else:
        gap = 1.0 if (values % 1 == 0).all() else np.diff(values).min()
        after = mover.at({label(step): x + gap})
        yield from _change(mover, f"{label(step)}: +{gap:g}", after, mover.at({}), np.ones(len(x)))


def _is_only_a_bend(mover: Mover, step: ast.expr) -> bool:
    """Whether nothing jumps where a comparison turns, as in (x - 2) * (x > 2), which is pmax(x - 2, 0)."""
    test = operands(step)[0] if called(step) == "I" else step
    if not isinstance(test, ast.Compare) or not isinstance(test.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        return False
    if any(isinstance(evaluate(mover.scope, side), str | pd.Categorical) for side in operands(test)):
        return False
    difference = ast.BinOp(test.left, ast.Sub(), test.comparators[0])
    node = next(smooth_inputs(mover.scope, difference), None)
    if node is None or isinstance(evaluate(mover.scope, node), pd.Categorical):
        return False
    x = floats(mover.scope, node)
    here = floats(mover.scope, difference)
    further = floats(mover.holding({label(node): x + 1}), difference)
    with np.errstate(all="ignore"):
        turning_point = x - here / (further - here)  # Exact if the comparison is linear.
    true, false = (mover.at({label(node): turning_point, label(step): np.full(len(x), side)}) for side in (True, False))
    return bool((true.defined & false.defined & same_rows(true.rows, false.rows, mover.design.rows)).all())


def _change(mover: Mover, name: str, after: Moved, before: Moved, size: np.ndarray) -> Iterator[Change]:
    """The change averaged over the rows where both sides are defined, or nothing if there are none."""
    fitted = mover.design.rows
    defined = after.defined & before.defined
    share = fitted.weights[defined & mover.counted].sum() / fitted.weights[mover.counted].sum()
    if share > 0:
        sides = [choose_rows(defined, side.rows, fitted) for side in (after, before)]
        yield Change(name, sides[0], sides[1], np.where(defined, size * share, 1.0))

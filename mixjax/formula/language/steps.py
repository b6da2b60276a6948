"""Split a model's expressions into smooth inputs and step functions, for marginal effects."""

import ast
from collections.abc import Iterable, Iterator
from typing import TypeGuard

import numpy as np
import pandas as pd

from mixjax.formula.language.calendar import holds_dates
from mixjax.formula.language.expressions import evaluate, floats, quotient_of
from mixjax.formula.language.functions import CONDITIONALS, FACTOR_FUNCTIONS, operands
from mixjax.formula.language.logic import is_logical
from mixjax.formula.language.options import CASTS, SUMMARIES
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import called, label

_ROUNDING = ("round", "floor", "ceil", "ceiling", "trunc", "sign", "as.integer")
_STEP_FUNCTIONS = (*_ROUNDING, *FACTOR_FUNCTIONS, "cut", "interaction", "as.Date")


def steps_in(scope: Scope, nodes: Iterable[ast.expr]) -> list[ast.expr]:
    """The outermost piecewise-constant subexpressions, such as I(x > 2) or floor(x), without duplicates."""
    return list({label(step): step for node in nodes for step in _steps(scope, node)}.values())


def smooth_inputs(scope: Scope, node: ast.expr) -> Iterator[ast.expr]:
    """The inputs in which the expression varies smoothly between its jumps: columns, and dates converted to days."""
    if called(node) in SUMMARIES or _is_step(scope, node):
        return
    parts = operands(node)
    if isinstance(node, ast.Name) or _counts_days(scope, node):
        yield node
        return
    for part in parts[1:] if called(node) in CONDITIONALS else parts:
        yield from smooth_inputs(scope, part)


def is_remainder(node: ast.expr) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod)


def _steps(scope: Scope, node: ast.expr) -> Iterator[ast.expr]:
    if called(node) in SUMMARIES or _counts_days(scope, node):
        return
    if _is_step(scope, node):
        yield node
        return
    if is_remainder(node):
        yield quotient_of(node)
    for part in operands(node):
        yield from _steps(scope, part)


def _is_step(scope: Scope, node: ast.expr) -> bool:
    if isinstance(node, ast.Name | ast.Constant):
        return False
    if is_logical(node, scope.table) or called(node) in _STEP_FUNCTIONS:
        return not _counts_days(scope, node)
    if is_remainder(node):
        # A remainder with at most two values, such as k %% 2, is an indicator.
        return len(np.unique(floats(scope, node))) <= 2
    if called(node) in CONDITIONALS:
        return isinstance(evaluate(scope, node), pd.Categorical)
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv)


def _counts_days(scope: Scope, node: ast.expr) -> bool:
    if called(node) == "days":
        return True
    subtracts = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)
    if not subtracts and called(node) not in CASTS:
        return False
    return all(holds_dates(evaluate(scope, part)) for part in operands(node))

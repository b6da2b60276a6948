"""Comparisons and logical operators with R's three-valued logic. NA is represented by NaN."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.calendar import day_numbers, holds_dates
from mixjax.formula.language.factors import as_text
from mixjax.formula.language.functions import CONDITIONALS, OPERATORS, operands
from mixjax.formula.language.scope import Scope, as_floats
from mixjax.formula.language.syntax import called, column_name, label


def is_logical(node: ast.expr, table: pd.DataFrame) -> bool:
    """Whether R would give the expression the type logical."""
    match node:
        case ast.Compare() | ast.UnaryOp(op=ast.Invert()) | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return True
        case ast.Constant():
            return isinstance(node.value, bool)
        case ast.Name():
            return column_name(node) in table and table[column_name(node)].dtype == bool
    if called(node) == "I":
        return is_logical(operands(node)[0], table)
    if called(node) in CONDITIONALS:
        return all(is_logical(branch, table) for branch in operands(node)[1:])
    return called(node) == "is.na"


def logical(truth: Any, unknown: Any) -> np.ndarray:
    return np.where(unknown, np.nan, truth) if np.any(unknown) else truth


def logical_operation(sign: ast.AST, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Evaluate !, & or |. As in R, FALSE & NA is FALSE, and TRUE | NA is TRUE."""
    unknown = np.any([np.isnan(part) for part in parts], axis=0)
    if isinstance(sign, ast.Invert):
        return logical(parts[0] == 0, unknown)
    if isinstance(sign, ast.BitAnd):
        false = (parts[0] == 0) | (parts[1] == 0)
        return logical(~false, unknown & ~false)
    true = (np.abs(parts[0]) > 0) | (np.abs(parts[1]) > 0)
    return logical(true, unknown & ~true)


def compare(scope: Scope, node: ast.Compare, values: list[Any]) -> np.ndarray:
    """Compare the values of the two sides as text, dates or numbers."""
    sides = operands(node)
    operator = OPERATORS[type(node.ops[0])]
    equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
    textual = any(isinstance(v, str) for v in values) or all(isinstance(v, pd.Categorical) for v in values)
    if equality and textual and not scope.memoize(label(node), lambda: _equates_dates(scope, sides, values)):
        left, right = (as_text(value, whole_days=not scope.legacy) for value in values)
    else:
        read = day_numbers if any(map(holds_dates, values)) else as_floats
        left, right = (read(scope, side, value) for side, value in zip(sides, values, strict=True))
    return logical(operator(left, right), pd.isna(left) | pd.isna(right))


def _equates_dates(scope: Scope, sides: list[ast.expr], values: list[Any]) -> bool:
    """Whether == should compare its sides as dates. If they do not all parse, a match as text takes priority."""
    if scope.legacy or not all(map(holds_dates, values)):
        return False
    try:
        for side, value in zip(sides, values, strict=True):
            day_numbers(scope, side, value)
    except InputError:
        return not np.equal(*map(as_text, values)).any()
    return True


def is_member(value: Any, choices: list[Any]) -> np.ndarray:
    """value %in% choices."""
    if isinstance(value, pd.Categorical | str) or any(isinstance(choice, str) for choice in choices):
        texts = as_text(value, whole_days=True)
        wanted = {as_text(choice, whole_days=True)[0] for choice in choices}
        return logical(pd.Index(texts, object).isin(wanted), pd.isna(texts))
    values = np.asarray(value, float)
    return logical(np.isin(values, choices), np.isnan(values))

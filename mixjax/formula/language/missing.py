"""Find the missing rows of expressions that use is.na() or cut(), where the columns alone do not determine them."""

import ast
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.expressions import evaluate, floats
from mixjax.formula.language.factors import Intervals
from mixjax.formula.language.functions import CONDITIONALS, descendants, operands, variables
from mixjax.formula.language.options import SUMMARIES, options
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import called, label


def tested_columns(nodes: Iterable[ast.expr], names: Collection[str]) -> set[str]:
    """The columns inside is.na(). A missing value there drops its row only if it reaches a term's value."""
    tests = (part for node in nodes for part in descendants(node) if called(part) == "is.na")
    return {name for test in tests for name in variables(test, names)}


def can_be_missing(node: ast.expr, tested: Collection[str]) -> bool:
    """Whether the expression can be NA on a row whose only missing values are in the `tested` columns."""
    return any(
        called(part) == "cut" or (isinstance(part, ast.Name) and label(part) in tested) for part in descendants(node)
    )


def missing_rows(scope: Scope, node: ast.expr) -> np.ndarray:
    """Mask of the rows where R would give NA. `scope.undefined` must be set, so that those rows raise no error."""
    function = called(node)
    parts = operands(node)
    found = np.zeros(len(scope.table), bool)
    if isinstance(node, ast.Name):
        return found | pd.isna(evaluate(scope, node))
    if function == "is.na" or function in SUMMARIES:
        return found
    if function in CONDITIONALS:
        test, yes, no = (missing_rows(scope, part) for part in parts)
        return test | np.where(floats(scope, parts[0]), yes, no)
    for part in parts:
        found |= missing_rows(scope, part)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return found & np.isnan(floats(scope, node))
    if isinstance(node, ast.Call) and function == "cut" and isinstance(options(node).get("breaks"), list):
        x = floats(scope, parts[0])
        try:
            return found | (np.isfinite(x) & (Intervals(scope.sample(x), options(node)).codes(x) < 0))
        except ValueError as error:
            raise InputError(f"Cannot compute {label(node)}: {error}") from error
    return found

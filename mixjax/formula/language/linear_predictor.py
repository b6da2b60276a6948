"""The term linear_predictor() of a dispersion formula. It is taken out before the other terms are expanded."""

import ast
from functools import reduce

from mixjax.formula.language.syntax import label
from mixjax.formula.language.terms import summands
from mixjax.model.predictor import LINEAR_PREDICTOR


def without_linear_predictor(right: ast.expr) -> tuple[ast.expr, bool]:
    """The right side without that term, and whether it had it. Any other use of the function is refused later."""
    parts = summands(right)
    others = [(is_added, part) for is_added, part in parts if not (is_added and label(part) == LINEAR_PREDICTOR)]
    if len(others) == len(parts):
        return right, False
    start = others.pop(0)[1] if others and others[0][0] else ast.Constant(1)
    return reduce(lambda left, part: ast.BinOp(left, ast.Add() if part[0] else ast.Sub(), part[1]), others, start), True

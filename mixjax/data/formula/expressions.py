"""Evaluate the allowed expressions on a table, learning each transform's state from the first table."""

import ast
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from mixjax.data.columns import as_numbers, level_text, name_rows
from mixjax.data.formula.functions import CONSTANTS, FACTOR_FUNCTIONS, MATHS, OPERATORS, SUMMARIES, options
from mixjax.data.formula.syntax import called, column_name, label
from mixjax.errors import InputError

# The rules by which formulas become columns. A saved fit keeps its own: those of mixjax 0.2 are edition 1.
EDITION = 2
# R's bs() continues its end polynomials. A natural spline is centred, or it would repeat the intercept.
_DEFAULTS = {
    "bs": {"extrapolation": "extend"},
    **{name: {"constraints": "center"} for name in ("cr", "cs", "cc")},
}


@dataclass(frozen=True)
class Scope:
    """A table of tidy, complete columns, and what transforms have learnt, by their label."""

    table: pd.DataFrame
    state: dict[str, Any] = field(default_factory=dict)
    weights: np.ndarray | None = None  # frequencies, for what transforms learn
    edition: int = EDITION

    def on(self, table: pd.DataFrame) -> "Scope":
        """The same transforms, for another table."""
        return Scope(table, dict(self.state), None, self.edition)

    def value(self, node: ast.expr) -> Any:
        """An array, a Categorical, a scalar, or a basis as a dict of columns."""
        try:
            with np.errstate(all="ignore"):
                return self._value(node)
        except InputError:
            raise
        except (ValueError, TypeError, ArithmeticError, LookupError, RuntimeError) as error:
            raise InputError(f"Cannot compute {label(node)}: {error}") from error

    def numbers(self, node: ast.expr) -> np.ndarray:
        """One finite float64 for each row."""
        value = self.value(node)
        if isinstance(value, dict | str):
            raise InputError(f"{label(node)} cannot be used where one number a row is needed.")
        return self.finite(np.broadcast_to(as_numbers(value, label(node), self.table), len(self.table)), label(node))

    def categories(self, node: ast.expr) -> pd.Categorical:
        """The value as a factor."""
        value = self.value(node)
        if isinstance(value, pd.Categorical):
            return value
        self.numbers(node)
        return pd.Categorical(np.broadcast_to(value, len(self.table)))

    def finite(self, values: np.ndarray, name: str) -> np.ndarray:
        if not np.isfinite(values).all():
            raise InputError(
                f"{name} is not finite: {name_rows(self.table, ~np.isfinite(values), values)}. "
                "Correct or remove those rows, or use a transform that is defined there."
            )
        return values

    def _value(self, node: ast.expr) -> Any:
        function = called(node)
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() if column_name(node) in self.table:
                return self.table[column_name(node)].values
            case ast.Name():
                return CONSTANTS[node.id]
            case ast.UnaryOp():
                return OPERATORS[type(node.op)](self.numbers(node.operand))
            case ast.BinOp():
                return OPERATORS[type(node.op)](self.numbers(node.left), self.numbers(node.right))
            case ast.Compare():
                return self._compare(node)
        assert isinstance(node, ast.Call) and function
        if function in FACTOR_FUNCTIONS:
            return self.categories(node.args[0])
        arguments = [self.numbers(part) for part in (node.args if function in MATHS else node.args[:1])]
        if function in MATHS:
            return MATHS[function][0](*arguments)
        if function in SUMMARIES:
            if label(node) not in self.state:
                self.state[label(node)] = SUMMARIES[function](arguments[0])
            return self.state[label(node)]
        settings = _DEFAULTS.get(function, {}) | options(node)
        result = TRANSFORMS[function](arguments[0], **settings, _state=self.state.setdefault(label(node), {}))
        if isinstance(result, dict):
            return dict(result)
        result = np.asarray(result)
        # formulaic numbers raw powers from 0, and orthogonal ones from 1.
        return result if result.ndim == 1 else dict(enumerate(result.T, 0 if settings.get("raw") else 1))

    def _compare(self, node: ast.Compare) -> np.ndarray:
        sides, sign = (node.left, node.comparators[0]), node.ops[0]
        values = [self.value(side) for side in sides]
        textual = any(isinstance(v, str) for v in values) or all(isinstance(v, pd.Categorical) for v in values)
        if not textual or not isinstance(sign, ast.Eq | ast.NotEq):
            return OPERATORS[type(sign)](*map(self.numbers, sides))
        texts = [
            v if isinstance(v, str) else np.asarray(pd.Categorical(v).map(level_text, None), object) for v in values
        ]
        return OPERATORS[type(sign)](*texts)

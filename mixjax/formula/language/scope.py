"""The environment in which expressions are evaluated: a table, and the state that transforms learnt when fitting."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.syntax import label
from mixjax.formula.language.transforms import TrainingValues
from mixjax.tables.columns import as_numbers, name_rows

# The version of the rules that turn formulas into columns. A saved fit keeps its own. mixjax 0.2 used edition 1,
# 0.3 used edition 2, and 0.4 edition 3.
EDITION = 4
_Learnt = TypeVar("_Learnt")


@dataclass(frozen=True)
class Scope:
    table: pd.DataFrame  # tidy columns
    weights: np.ndarray | None = None  # frequency weights, used when a transform learns its state
    edition: int = EDITION
    state: dict[str, Any] = field(default_factory=dict)  # what transforms have learnt, by their label
    warnings: dict[str, str] = field(default_factory=dict)  # warnings, by the label of their expression
    fixed: Mapping[str, Any] = field(default_factory=dict)  # values that replace the expressions with these labels
    undefined: np.ndarray | None = None  # if given, rows without a value are marked here, and raise no error

    @property
    def legacy(self) -> bool:
        """Whether the rules of mixjax 0.2 apply."""
        return self.edition == 1

    @property
    def exact_labels(self) -> bool:
        """Whether levels are cleaned of invisible characters, and combinations and long ids are always kept apart."""
        return self.edition >= 3

    @property
    def centres_dispersion(self) -> bool:
        """Whether the Normal's dispersion formula measures a column that is far from 0 from its mean."""
        return self.edition >= 3

    @property
    def honours_levels(self) -> bool:
        """Whether declared levels count: those of a time that have no rows, and those that factor() is given."""
        return self.edition >= 4

    def on(self, table: pd.DataFrame) -> "Scope":
        """A scope for another table, with the transforms' learnt state."""
        return Scope(table, None, self.edition, dict(self.state))

    def memoize(self, key: str, learn: Callable[[], _Learnt]) -> _Learnt:
        """Call `learn` the first time that `key` is seen, which is on the fitted table, and reuse its result."""
        if key not in self.state:
            self.state[key] = learn()
        return self.state[key]

    def sample(self, x: np.ndarray) -> TrainingValues:
        """The non-missing values of x that have positive weight, for a transform to learn from."""
        weights = np.ones(len(x)) if self.weights is None or self.legacy else self.weights
        informative = (weights > 0) & ~np.isnan(x).reshape(len(x), -1).any(1)
        return TrainingValues(x[informative], weights[informative])

    def warn(self, node: ast.expr, text: str) -> None:
        if text:
            self.warnings[label(node)] = type(text)(f"In {label(node)}, {text}")

    def reject(self, rows: np.ndarray, message: Callable[[], str]) -> None:
        """Raise an InputError if the mask `rows` has any True, or only record those rows if `undefined` is set."""
        if self.undefined is not None:
            self.undefined[rows] = True
        elif rows.any():
            raise InputError(message())

    def finite(self, values: np.ndarray, name: str) -> np.ndarray:
        faulty = ~np.isfinite(values)
        self.reject(faulty, lambda: self.not_finite(name, faulty, values))
        return np.where(faulty, 0.0, values) if faulty.any() else values

    def not_finite(self, name: str, faulty: np.ndarray, values: np.ndarray) -> str:
        return (
            f"{name} is not finite: {name_rows(self.table, faulty, values)}. Correct or remove those rows, "
            "or use a transform that is defined there, such as ifelse(x > 0, log(x), 0)."
        )


def as_floats(scope: Scope, node: ast.expr, value: Any) -> np.ndarray:
    """An expression's value as one float64 for each row."""
    if isinstance(value, dict | str):
        raise InputError(f"{label(node)} cannot be used where one number a row is needed.")
    return np.broadcast_to(as_numbers(value, label(node), scope.table), len(scope.table))

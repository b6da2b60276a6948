"""What an expression is evaluated in: a table, and all that was learnt from the fitted one."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.syntax import label
from mixjax.formula.language.transforms import Sample
from mixjax.tables.columns import as_numbers, name_rows

# The rules by which formulas become columns. A saved fit keeps its own: those of mixjax 0.2 are edition 1.
EDITION = 2
_Learnt = TypeVar("_Learnt")


@dataclass(frozen=True)
class Scope:
    table: pd.DataFrame  # tidy columns
    weights: np.ndarray | None = None  # frequencies, for what transforms learn
    edition: int = EDITION
    state: dict[str, Any] = field(default_factory=dict)  # what transforms have learnt, by their label
    doubts: dict[str, str] = field(default_factory=dict)  # warnings, by the label of their expression
    held: Mapping[str, Any] = field(default_factory=dict)  # values that replace the expressions with these labels
    undefined: np.ndarray | None = None  # if given, rows without a value are marked here, and raise no error

    @property
    def legacy(self) -> bool:
        """Whether the rules of mixjax 0.2 apply."""
        return self.edition == 1

    def on(self, table: pd.DataFrame) -> "Scope":
        """The same transforms, for another table."""
        return Scope(table, None, self.edition, dict(self.state))

    def learnt(self, key: str, learn: Callable[[], _Learnt]) -> _Learnt:
        """Learn from the first table, and remember."""
        if key not in self.state:
            self.state[key] = learn()
        return self.state[key]

    def sample(self, x: np.ndarray) -> Sample:
        """The values that count, for a transform to learn from."""
        weights = np.ones(len(x)) if self.weights is None or self.legacy else self.weights
        counted = (weights > 0) & ~np.isnan(x)
        return Sample(x[counted], weights[counted])

    def doubt(self, node: ast.expr, text: str) -> None:
        if text:
            self.doubts[label(node)] = f"In {label(node)}, {text}"

    def reject(self, rows: np.ndarray, message: Callable[[], str]) -> None:
        """Refuse these rows, if there are any."""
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

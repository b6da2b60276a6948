"""Code a smooth, s(x, k=, by=). Its straight line is among the fixed columns, and its curve is a random term."""

import ast
from dataclasses import dataclass

import numpy as np

from mixjax.errors import warn
from mixjax.formula.language.expressions import Smooth, smooth_of
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import called, label
from mixjax.formula.language.terms import Term
from mixjax.model.predictor import Grouping, RandomTerm
from mixjax.model.structures import Penalised
from mixjax.tables.columns import name_rows


@dataclass(frozen=True)
class SmoothCoding:
    """One curve: the smooth's only one, or that of one level of its `by`."""

    node: ast.Call
    smooth: Smooth
    number: int  # among the smooth's curves
    predictor: str

    @property
    def grouping(self) -> Grouping:
        size = self.smooth.basis.size
        name = label(self.node) + (f"[{self.smooth.levels[self.number]}]" if self.smooth.levels else "")
        return Grouping(name, tuple(map(str, range(1, size + 1))), Penalised(size), ("curve",), self.predictor)

    @property
    def fixed_columns(self) -> list[str]:
        """The names of its columns in the design matrix."""
        return [f"{label(self.node)}[{key}]" for key in self.smooth.keys(self.number)]

    def x(self, scope: Scope) -> np.ndarray:
        return self.smooth.x(scope)

    def multiplier(self, scope: Scope) -> np.ndarray:
        return self.smooth.multipliers(scope)[self.number]

    def term(self, scope: Scope, _: np.ndarray | None) -> RandomTerm:
        return RandomTerm(
            self.codes(scope), self.smooth.basis.curved(self.x(scope)) * self.multiplier(scope)[:, None], True
        )

    def codes(self, scope: Scope) -> np.ndarray:
        return np.zeros(len(scope.table), np.int64)

    def warn_of_extrapolation(self, scope: Scope, fitted: Scope) -> None:
        seen, x = self.x(fitted)[self.multiplier(fitted) != 0], self.x(scope)
        outside, where = self.smooth.basis.beyond(seen, x)
        if (outside := outside & (self.multiplier(scope) != 0)).any():
            shown = x if x.ndim == 1 else np.array([f"({a:g}, {b:g})" for a, b in x], object)
            warn(
                f"{self.grouping.name} is extrapolated in {outside.sum():,} row(s), since it was fitted {where}: "
                f"{name_rows(scope.table, outside, shown)}. The data say nothing of the "
                "curve there, and its interval does not allow for that."
            )


def code_smooths(terms: tuple[Term, ...], scope: Scope, predictor: str) -> list[SmoothCoding]:
    nodes = [node for term in terms for node in term if isinstance(node, ast.Call) and called(node) == "s"]
    smooths = [(node, smooth_of(scope, node)) for node in nodes]
    return [SmoothCoding(node, own, k, predictor) for node, own in smooths for k in range(len(own.levels) or 1)]

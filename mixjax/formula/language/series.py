"""Code ar1(t) and ar1(t | site), whose levels are the times that each series was seen at."""

import ast

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.clock import Clock
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import CellNames, combine
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.language.terms import Term, term_label
from mixjax.model.predictor import NEW_LEVEL, Grouping, RandomTerm
from mixjax.model.series import NOWHERE, SPAN, Serial, gaps_along
from mixjax.tables.columns import name_rows
from mixjax.tables.labels import level_text

MIN_TIMES = 3


class SeriesCoding:
    """`sites` are the factors that tell one series from another, of which there may be none."""

    codings = ()

    def __init__(self, time: ast.expr, sites: Term, scope: Scope, informative: np.ndarray, predictor: str) -> None:
        self.time, self.sites, self.factor = time, sites, (*sites, time)
        self.name = f"ar1({label(time)}{f' | {term_label(sites)}' if sites else ''})"
        if predictor != "beta":
            raise InputError(f"{self.name} can be only in the mean's formula. Elsewhere, write s({label(time)}).")
        times = categories(scope, time)
        seen = times.categories[np.unique(times.codes[informative])]
        if len(seen) < MIN_TIMES:
            raise InputError(f"{self.name} has only {len(seen)} different time(s), and needs {MIN_TIMES}. Remove it.")
        try:
            self.clock = Clock(list(map(level_text, seen)))
        except ValueError as error:
            raise InputError(f"In {self.name}, {error}") from None
        numbers, names = self._sites(scope)
        self.numbers = {names[number]: k for k, number in enumerate(np.unique(numbers[informative]))}
        positions = self.positions(scope, informative)[informative]
        positions, first = np.unique(positions, return_index=True)
        if len(positions) > limits.SERIES_TIMES:
            raise InputError(
                f"{self.name} has {len(positions):,} times in all; the limit is {limits.SERIES_TIMES:,}. Merge times, "
                "as hours into days, or fit fewer series."
            )
        if not gaps_along(positions).any():
            raise InputError(f"No series of {self.name} has two times. Check the column after its bar.")
        numbers, cells = combine([categories(scope, node) for node in self.factor])
        cells = [cells[number] for number in numbers[informative][first]]
        levels = tuple(map(CellNames(cells, ":"), cells)) if sites else tuple(cell[0] for cell in cells)
        self.grouping = Grouping(
            term_label(self.factor), ("Intercept",), Serial(), levels, predictor, tuple(positions.tolist()), self.name
        )

    def _sites(self, scope: Scope) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """Each row's code among the series in its table, and their names."""
        if not self.sites:
            return np.zeros(len(scope.table), int), [()]
        numbers, cells = combine([categories(scope, node) for node in self.sites])
        return numbers, [tuple(map(str, cell)) for cell in cells]

    def new_sites(self, scope: Scope) -> np.ndarray:
        """Which rows are in a series that was not fitted."""
        numbers, names = self._sites(scope)
        return np.array([name not in self.numbers for name in names])[numbers]

    def positions(self, scope: Scope, checked: np.ndarray | bool = True) -> np.ndarray:
        """A series that was not fitted gets a later number than any that was."""
        times: pd.Categorical = categories(scope, self.time)
        steps = self.clock.steps(list(map(level_text, times.categories)))[times.codes]
        is_lost = ~(np.abs(steps) < SPAN // 8)
        scope.reject(
            is_lost & checked,
            lambda: (
                f"In {self.name}, a time is not a whole number of steps from the fitted ones, or is too far from them: "
                f"{name_rows(scope.table, is_lost & checked, times)}. Round it to one of those steps."
            ),
        )
        numbers, names = self._sites(scope)
        sites = np.array([self.numbers.get(name, len(self.numbers) + k) for k, name in enumerate(names)])[numbers]
        return np.where(is_lost, NOWHERE, SPAN * sites + np.where(is_lost, 0, steps).astype(np.int64))

    def codes(self, scope: Scope) -> np.ndarray:
        fitted, positions = self.grouping.position_array, self.positions(scope, self._checked(scope))
        codes = np.minimum(np.searchsorted(fitted, positions), len(fitted) - 1)
        return np.where(fitted[codes] == positions, codes, NEW_LEVEL)

    def _checked(self, scope: Scope) -> np.ndarray | bool:
        return True if scope.weights is None else scope.weights > 0

    def term(self, scope: Scope, codes: np.ndarray | None) -> RandomTerm:
        """Without codes the rows are in new series, and need no columns."""
        count = len(scope.table)
        if codes is None:
            return RandomTerm(np.full(count, NEW_LEVEL), np.ones((count, 1)), positions=np.full(count, NOWHERE))
        return RandomTerm(codes, np.ones((count, 1)), positions=self.positions(scope, False))

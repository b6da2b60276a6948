"""How a table becomes linear predictors: learnt from the fitted rows, and kept to treat new rows in the same way."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixjax.data.columns import as_numbers
from mixjax.data.formula.expressions import Scope
from mixjax.data.formula.groups import code_groups
from mixjax.data.formula.matrix import Coding
from mixjax.data.formula.request import Formulas, Request
from mixjax.data.rows import Membership, Predictor


@dataclass(frozen=True)
class Terms:
    """The fixed columns of one modelled parameter."""

    formula: str
    columns: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # each term's positions in `columns`
    variables: tuple[str, ...]


class Recipe:
    """The codings of every formula of a model. `scope` holds the fitted rows."""

    def __init__(self, request: Request, formulas: Formulas, scope: Scope, informative: np.ndarray) -> None:
        self.request = request
        self.formulas = formulas
        self.scope = scope
        self.codings = {key: Coding(side.terms, scope) for key, side in formulas.sides.items()}
        self.groups = code_groups(formulas.sides["beta"].groups, scope, informative)
        # The positions of the columns that are fitted, among those that each coding makes.
        self.kept = {key: list(range(len(coding.columns))) for key, coding in self.codings.items()}
        if "dispersion" in self.kept and not request.dispersion_intercept:
            self.kept["dispersion"].remove(0)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(sum(self.formulas.covariates.values(), ())))

    def all_codings(self) -> list[Coding]:
        return [*self.codings.values(), *(coding for group in self.groups for coding in group.codings)]

    def describe(self, key: str) -> Terms:
        coding = self.codings[key]
        place = {old: new for new, old in enumerate(self.kept[key])}
        terms = {name: tuple(place[old] for old in run if old in place) for name, run in coding.terms.items()}
        if key == "beta":
            text = self.request.formula
        else:
            text = "~ " + self.request.extras[key].strip().removeprefix("~").strip()
        return Terms(
            formula=text,
            columns=tuple(coding.columns[old] for old in place),
            terms={name: run for name, run in terms.items() if run},
            variables=self.formulas.covariates[key],
        )

    def matrices(self, scope: Scope) -> dict[str, np.ndarray]:
        """Every column that each formula makes, fitted or not."""
        return {key: coding.matrix(scope) for key, coding in self.codings.items()}

    def predictors(
        self, scope: Scope, matrices: Mapping[str, np.ndarray], mean_offset: np.ndarray, codes: Sequence[np.ndarray]
    ) -> dict[str, Predictor]:
        """`codes` has each row's level of each grouping factor."""
        predictors = {}
        for key, full in matrices.items():
            X = full if len(self.kept[key]) == full.shape[1] else full[:, self.kept[key]]
            if key == "beta":
                pairs = zip(self.groups, codes, strict=True)
                groups = tuple(Membership(levels, group.matrix(scope)) for group, levels in pairs)
                predictors[key] = Predictor(X, mean_offset, groups)
            else:
                predictors[key] = Predictor(X, total(scope, self.formulas.sides[key].offsets))
        return predictors

    def codes(self, scope: Scope) -> list[np.ndarray]:
        return [group.codes(scope) for group in self.groups]


def total(scope: Scope, nodes: Sequence[ast.expr]) -> np.ndarray:
    return sum(map(scope.numbers, nodes), np.zeros(len(scope.table)))


def row_values(scope: Scope, sources: Mapping[str, list[ast.expr]], arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Each of y, trials, offset and weights that was given, as the sum of its expressions and its array."""
    values = {key: total(scope, nodes) for key, nodes in sources.items()}
    for key, array in arrays.items():
        values[key] = values.get(key, 0.0) + scope.finite(as_numbers(array, key, scope.table), key)
    return values


def with_defaults(values: Mapping[str, np.ndarray], n: int) -> dict[str, np.ndarray]:
    defaults = {"y": np.nan, "trials": 1.0, "offset": 0.0, "weights": 1.0}
    return {key: values[key] if key in values else np.full(n, default) for key, default in defaults.items()}

"""The recipe that turns a table into linear predictors. It is learnt from the fitted rows and reused for new data."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixjax.formula.aliasing import Aliases
from mixjax.formula.language.calendar import was_read_as_dates
from mixjax.formula.language.expressions import numbers
from mixjax.formula.language.functions import FACTOR_FUNCTIONS, variables
from mixjax.formula.language.groups import GroupCoding, check_effect_counts, code_groups
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.request import Formulas, Request
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.series import SeriesCoding
from mixjax.formula.language.smooths import SmoothCoding, code_smooths
from mixjax.formula.language.syntax import called, column_name
from mixjax.formula.outcome import outcome_values
from mixjax.model.predictor import Predictor
from mixjax.tables.columns import as_numbers, as_scalar, drop_unused, name_rows

# A column of the Normal's dispersion formula is centred if its mean is more than this many SDs from 0.
_MAX_DISTANCE_FROM_ZERO = 20


@dataclass(frozen=True)
class Terms:
    """The fixed-effect columns and terms of one modelled parameter."""

    formula: str
    columns: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # each term's positions in `columns`


class Recipe:
    """The codings of a model's formulas, keyed by "beta", "zero" and "dispersion". `scope` holds the fitted rows."""

    def __init__(
        self, request: Request, formulas: Formulas, scope: Scope, informative: np.ndarray, codings: dict[str, Coding]
    ) -> None:
        self.request = request
        self.formulas = formulas
        self.scope = scope
        self.informative = informative
        self.aliases: dict[str, Aliases] = {}
        self.codings = codings
        # The random terms, in the order of `Rows.groups`.
        self.random: list[GroupCoding | SeriesCoding | SmoothCoding] = []
        for key, side in formulas.sides.items():
            self.random += [*code_groups(side.groups, scope, informative, key), *code_smooths(side.terms, scope, key)]
        self.groupings = tuple(coding.grouping for coding in self.random)
        check_effect_counts(self.groupings)
        # For each formula, the positions of the coded columns that are kept in the fit.
        self.kept = {key: list(range(len(coding.columns))) for key, coding in self.codings.items()}
        self.centres: dict[str, np.ndarray] = {}  # what is subtracted from each coded column of a formula
        if "dispersion" in self.kept and not request.dispersion_intercept:
            self.kept["dispersion"].remove(0)
            if scope.centres_dispersion:
                self.centres["dispersion"] = _distant_means(codings["dispersion"].matrix(scope), scope.weights)

    @property
    def groups(self) -> list[GroupCoding]:
        return [coding for coding in self.random if isinstance(coding, GroupCoding)]

    @property
    def smooths(self) -> dict[int, SmoothCoding]:
        """By their positions among the random terms."""
        return {k: coding for k, coding in enumerate(self.random) if isinstance(coding, SmoothCoding)}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(sum(self.formulas.covariates.values(), ())))

    def leave_out(self, key: str, X: np.ndarray, aliased: Sequence[int]) -> None:
        """Drop the aliased columns of X from the formula `key`, and remember how the other columns determine them."""
        if aliased:
            self.aliases[key] = Aliases(X, self.informative, aliased)
            self.kept[key] = [j for j in self.kept[key] if j not in aliased]

    def factors(self) -> dict[str, tuple[Any, ...]]:
        """The levels of each variable that is text, categorical or boolean, or is wrapped in C()."""
        table = self.scope.table
        found = {
            name: _levels(table[name])
            for name in self.variables
            if table[name].dtype.kind not in "iuf" and not was_read_as_dates(self.scope, name)
        }
        # In reverse, so that the first formula decides the baseline.
        for coding in reversed(self.all_codings()):
            for factor, levels in coding.levels.items():
                for name in _factor_columns(factor, table):
                    by_text = {str(level): level for level in found.get(name) or _levels(table[name])}
                    if set(by_text) == set(map(str, levels)):
                        found[name] = tuple(by_text[str(level)] for level in levels)
                    else:
                        found.setdefault(name, tuple(by_text.values()))
        return found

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
        )

    def matrices(self, scope: Scope, checked: np.ndarray | bool = True) -> dict[str, np.ndarray]:
        """Each formula's full matrix, aliased columns included. The `checked` rows must be estimable."""
        matrices = {key: coding.matrix(scope) for key, coding in self.codings.items()}
        for key, aliases in self.aliases.items():
            self._require_estimable(scope, key, aliases.unestimable(matrices[key]) & checked)
        return matrices

    def predictors(
        self,
        scope: Scope,
        matrices: Mapping[str, np.ndarray],
        mean_offset: np.ndarray,
        codes: Sequence[np.ndarray | None],
    ) -> dict[str, Predictor]:
        """Drop the unfitted columns, and add offsets and random terms. `codes` has the rows' levels of each term."""
        predictors = {}
        for key, coded in matrices.items():
            full = coded - self.centres[key] if key in self.centres else coded
            X = full if len(self.kept[key]) == full.shape[1] else full[:, self.kept[key]]
            offset = mean_offset if key == "beta" else evaluate_sum(scope, self.formulas.sides[key].offsets)
            terms = zip(self.random, self.groupings, codes, strict=True)
            predictors[key] = Predictor(
                X, offset, tuple(c.term(scope, own) for c, g, own in terms if g.predictor == key)
            )
        return predictors

    def codes(self, scope: Scope) -> list[np.ndarray]:
        return [coding.codes(scope) for coding in self.random]

    @property
    def new_codes(self) -> list[None]:
        """For rows that are all in new groups."""
        return [None] * len(self.random)

    def _require_estimable(self, scope: Scope, key: str, faulty: np.ndarray) -> None:
        def message() -> str:
            factors = [factor for j in self.aliases[key].aliased for factor in self.codings[key].column_terms[j]]
            names = list(dict.fromkeys(name for factor in factors for name in variables(factor, scope.table.columns)))
            cells = np.array([":".join(map(str, row)) for row in scope.table[names].itertuples(index=False)], object)
            return (
                f"The fit cannot predict a combination of levels that its data left empty: {':'.join(names)} is "
                f"{name_rows(scope.table, faulty, cells)}. Remove those rows, or fit a simpler formula."
            )

        scope.reject(faulty, message)


def _distant_means(X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The mean of each column that lies far from 0, such as a calendar year, and 0 for the other columns.

    σ is the intercept of the Normal's dispersion formula. Extrapolated to the year 0 it would leave its search range,
    and its log would have a standard error above 1: about distance/√(2n), with the distance in the column's SDs.
    """
    means = np.average(X, 0, weights)
    deviations = np.sqrt(np.average((X - means) ** 2, 0, weights))
    limit = min(_MAX_DISTANCE_FROM_ZERO, np.sqrt(2 * (len(X) if weights is None else weights.sum())))
    return np.where((np.abs(means) > limit * deviations) & (np.ptp(X, 0) > 0), means, 0.0)


def _levels(column: pd.Series) -> tuple[Any, ...]:
    values = drop_unused(pd.Categorical(column))
    return tuple(map(as_scalar, values.categories.tolist()))


def _factor_columns(factor: ast.expr, table: pd.DataFrame) -> list[str]:
    """The columns whose own values are a factor's levels, as in g, C(k) or interaction(a, b)."""
    if isinstance(factor, ast.Name):
        return [column_name(factor)] if column_name(factor) in table else []
    if isinstance(factor, ast.Call) and called(factor) in (*FACTOR_FUNCTIONS, "interaction"):
        parts = factor.args if called(factor) == "interaction" else factor.args[:1]
        return [name for part in parts for name in _factor_columns(part, table)]
    return []


def evaluate_sum(scope: Scope, nodes: Sequence[ast.expr]) -> np.ndarray:
    return sum((numbers(scope, node) for node in nodes), np.zeros(len(scope.table)))


def row_values(
    scope: Scope, sources: Mapping[str, list[ast.expr]], arrays: Mapping[str, Any], keys: Sequence[str]
) -> dict[str, np.ndarray]:
    """For each of `keys` (y, trials, offset or weights) that was given, the sum of its expressions and its array."""
    values = {
        key: outcome_values(scope, *sources[key]).copy() if key == "y" else evaluate_sum(scope, sources[key])
        for key in keys
        if key in sources
    }
    for key in keys:
        if key in arrays:
            values[key] = values.get(key, 0.0) + scope.finite(as_numbers(arrays[key], key, scope.table), key)
    return values


def with_defaults(values: Mapping[str, np.ndarray], n: int) -> dict[str, np.ndarray]:
    defaults = {"y": np.nan, "trials": 1.0, "offset": 0.0, "weights": 1.0}
    return {key: values[key] if key in values else np.full(n, default) for key, default in defaults.items()}

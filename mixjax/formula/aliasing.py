"""Find the design columns that nested factors or empty cells make aliased, and what can still be estimated."""

import ast
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.formula.checks import check_rank, has_full_rank, scaled_r_factor
from mixjax.formula.language.functions import variables
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.language.terms import Term

# A unit column's residual after projection is about 1e-15 if it is dependent, and 4e-10 for a cubic in five years.
_RANK_TOLERANCE = 1e-11
# Far above rounding error, and below the smallest finite-difference step of a marginal effect.
_NEGLIGIBLE = 1e-8
# The error of a few operations in float32.
_SINGLE_ROUNDING = 2.0**-22


class Aliases:
    """The linear relation that gives the aliased columns from the other columns, on the fitted rows.

    A linear function x·β is estimable if x satisfies that relation too. Otherwise its value depends on which columns
    were left out, and so on the names and order of the levels. Predictions, marginal means, marginal effects and the
    tests of terms all use only estimable functions.
    """

    def __init__(self, X: np.ndarray, informative: np.ndarray, aliased: Sequence[int]) -> None:
        self.aliased = list(aliased)
        self.others = [j for j in range(X.shape[1]) if j not in self.aliased]
        R, self.scales = scaled_r_factor(X, informative)
        self.coefficients = np.linalg.lstsq(R[:, self.others], R[:, self.aliased], rcond=None)[0]

    def unestimable(self, X: np.ndarray, minus: np.ndarray | float = 0.0) -> np.ndarray:
        """Mask of the rows of X - minus that are not estimable. Both have the aliased columns too."""
        scaled = (X - minus) / self.scales
        residuals = scaled[:, self.aliased] - scaled[:, self.others] @ self.coefficients
        size = (np.maximum(np.abs(X), np.abs(minus)) / self.scales).max(axis=1)
        return np.abs(residuals).max(axis=1) > _NEGLIGIBLE * size

    def estimable_functions(self, columns: Sequence[int], tested: Sequence[int]) -> np.ndarray:
        """A basis (functions, columns) of the estimable functions that involve only the `tested` columns.

        They all vanish exactly when the model needs none of those columns. `columns` are the fitted ones among them.
        """
        remaining = [k for k, j in enumerate(self.aliased) if j not in tested]
        relation = self.coefficients[np.ix_([self.others.index(j) for j in columns], remaining)]
        if not relation.size:
            return np.eye(len(columns))
        vectors, singular_values, _ = np.linalg.svd(relation)
        return vectors[:, (singular_values > _NEGLIGIBLE).sum() :].T * self.scales[list(columns)]


def code_terms(terms: tuple[Term, ...], scope: Scope, informative: np.ndarray) -> tuple[Coding, np.ndarray, list[int]]:
    """Return the coding, the design matrix and its aliased columns: as in R, those that earlier columns span.

    Only nested factors and empty cells may cause aliasing. Any other rank deficiency raises an InputError.
    """
    coding = Coding(terms, scope)
    X = coding.matrix(scope)
    R = scaled_r_factor(X, informative)[0]
    if has_full_rank(R):
        return coding, X, []
    dependent = dependent_columns(R)
    if coding.logical:
        # In 0 + male + female, or x + I(x - 2):I(x > 2), it is R's column for FALSE that is redundant.
        binary = Coding(terms, scope, numeric_logicals=True)
        binary_X = binary.matrix(scope)
        if has_full_rank(scaled_r_factor(binary_X, informative)[0]):
            same_span = len(binary.columns) == len(coding.columns) - len(dependent)
            return (binary, binary_X, []) if same_span else (coding, X, dependent)
    aliased, involved = _structural_aliases(coding, R, dependent)
    kept = [j for j in range(X.shape[1]) if j not in aliased]
    try:
        check_rank(X[:, kept], informative, [coding.columns[j] for j in kept])
    except InputError as error:
        # If the collinear columns belong to a spline with tied knots, report the knots as the cause.
        splines = [label(factor) for factor, names in coding.numeric.items() if names != [label(factor)]]
        knots = [scope.warnings[name] for name in splines if name in scope.warnings and repr(name)[1:-1] in str(error)]
        raise InputError(knots[0] if knots else str(error)) from None
    for term, others in involved.items():
        if _is_fully_aliased(coding, term, dependent):
            _check_covariates(coding, scope, informative, [term, *others])
    return coding, X, aliased


def _structural_aliases(coding: Coding, R: np.ndarray, dependent: list[int]) -> tuple[list[int], dict[Term, set[Term]]]:
    """The dependent columns that may be dropped, and a map from each one's term to the other terms that span it."""
    independent = [j for j in range(R.shape[1]) if j not in dependent]
    coefficients = np.linalg.lstsq(R[:, independent], R[:, dependent], rcond=None)[0]
    involved: dict[Term, set[Term]] = {}
    for j, coefficient in zip(dependent, coefficients.T, strict=True):
        others = {coding.column_terms[independent[k]] for k in np.flatnonzero(np.abs(coefficient) > _NEGLIGIBLE)}
        involved.setdefault(coding.column_terms[j], set()).update(others - {coding.column_terms[j], ()})
    structural = {term: others for term, others in involved.items() if _is_structural(coding, term, others, dependent)}
    return [j for j in dependent if coding.column_terms[j] in structural], structural


def dependent_columns(R: np.ndarray, rounding: Any = 0.0) -> list[int]:
    """The columns that earlier ones span, to within each one's relative `rounding`.

    It is by Gram-Schmidt. Projecting twice keeps the basis orthogonal.
    """
    basis, in_columns = np.empty((min(R.shape), len(R))), np.empty((min(R.shape), R.shape[1]))
    rank = 0
    dependent = []
    for j, (column, combination) in enumerate(zip(R.T, np.eye(R.shape[1]), strict=True)):
        for _ in range(2):
            parts = basis[:rank] @ column
            column, combination = column - parts @ basis[:rank], combination - parts @ in_columns[:rank]
        length = np.linalg.norm(column)
        if length < _RANK_TOLERANCE + np.sum(np.abs(combination) * rounding):
            dependent.append(j)
        else:
            basis[rank], in_columns[rank] = column / length, combination / length
            rank += 1
    return dependent


def rounding_of(values: np.ndarray) -> float:
    """The relative error of numbers that have been held in float32, whatever their type is now, and otherwise 0."""
    with np.errstate(over="ignore"):
        is_single = values.dtype.kind == "f" and np.array_equal(values.astype(np.float32), values, equal_nan=True)
    # Whole numbers, halves and the like are exact.
    is_rounded = is_single and ((values * 256 % 1 > 0) | (np.abs(values) > 2**24)).any()
    return _SINGLE_ROUNDING if is_rounded else 0.0


def check_precision(
    coding: Coding, X: np.ndarray, aliased: Sequence[int], scope: Scope, informative: np.ndarray
) -> None:
    """Raise if columns are collinear but for the rounding of float32. Functions of one variable share its rounding."""
    read = {
        factor: set(variables(factor, scope.table.columns))
        for factor, names in coding.numeric.items()
        if len(names) == 1
    }
    uses = Counter(name for factor in coding.numeric for name in set(variables(factor, scope.table.columns)))
    errors = {name: rounding_of(np.asarray(scope.table[name])) for name, count in uses.items() if count == 1}
    kept = [j for j in range(X.shape[1]) if j not in aliased]
    rounding = [
        sum(errors.get(name, 0) for factor in coding.column_terms[j] for name in read.get(factor, ())) for j in kept
    ]
    if any(rounding) and (
        dependent := dependent_columns(scaled_r_factor(X[:, kept], informative)[0], np.array(rounding))
    ):
        raise InputError(
            f"The design column {coding.columns[kept[dependent[0]]]!r} is collinear with the ones before it, to the "
            "precision of its float32 values: it is a linear combination of them. Remove it from the formula."
        )


def _is_structural(coding: Coding, term: Term, others: set[Term], dependent: list[int]) -> bool:
    """Whether nesting or empty cells explain the term's aliasing, rather than a constant or duplicated column."""
    if len(term) > 1:
        return any(factor not in coding.numeric for factor in term)
    if not term or not all(factor in coding.levels for each in (term, *others) for factor in each):
        return False
    if not _is_fully_aliased(coding, term, dependent):
        return True
    # A fully aliased factor counts as nested only if a finer factor, an interaction or several terms span it.
    levels = len(coding.levels[term[0]])
    return len(others) > 1 or any(len(other) > 1 or len(coding.levels[other[0]]) > levels for other in others)


def _is_fully_aliased(coding: Coding, term: Term, dependent: list[int]) -> bool:
    return all(j in dependent for j, owner in enumerate(coding.column_terms) if owner == term)


def _check_covariates(coding: Coding, scope: Scope, informative: np.ndarray, terms: list[Term]) -> None:
    """Raise if the numeric covariates of these terms are themselves collinear, as x and z may be in g:x + g:z."""
    used: set[ast.expr] = {factor for term in terms for factor in term}
    factors = [factor for factor in coding.numeric if factor in used]
    columns = [column for factor in factors for column in coding.numeric_columns(factor, scope)]
    names = [name for factor in factors for name in coding.numeric[factor]]
    check_rank(np.column_stack([np.ones(len(informative)), *columns]), informative, ["Intercept", *names])

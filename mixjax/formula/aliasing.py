"""Columns that nested factors or empty cells make redundant: find them, and the rows that would need them."""

import ast
from collections.abc import Sequence

import numpy as np

from mixjax.errors import InputError
from mixjax.formula.checks import check_rank, has_full_rank, triangle
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.language.terms import Term

# What is left of a unit column after projection: about 1e-15 if it is dependent, 4e-10 for a cubic in five years.
_RESIDUAL = 1e-11
# Far above rounding, and below the smallest step by which a slope is measured.
_NEGLIGIBLE = 1e-8


class Aliases:
    """How the columns that were left out follow from the others, on the fitted rows."""

    def __init__(self, X: np.ndarray, active: np.ndarray, aliased: Sequence[int]) -> None:
        self.aliased = list(aliased)
        self.others = [j for j in range(X.shape[1]) if j not in self.aliased]
        R, self.units = triangle(X, active)
        self.shares = np.linalg.lstsq(R[:, self.others], R[:, self.aliased], rcond=None)[0]

    def unestimable(self, X: np.ndarray) -> np.ndarray:
        """The rows whose prediction would depend on which columns were left out."""
        scaled = X / self.units
        gaps = scaled[:, self.aliased] - scaled[:, self.others] @ self.shares
        return np.abs(gaps).max(axis=1) > _NEGLIGIBLE * np.abs(scaled).max(axis=1)


def code_terms(terms: tuple[Term, ...], scope: Scope, active: np.ndarray) -> tuple[Coding, np.ndarray, list[int]]:
    """The coding, its matrix, and the columns to leave out: as in R, those that earlier ones span.

    A dependence that the layout of the factors does not explain is an error.
    """
    coding = Coding(terms, scope)
    X = coding.matrix(scope)
    R = triangle(X, active)[0]
    if has_full_rank(R):
        return coding, X, []
    dependent = _dependent_columns(R)
    if coding.logical:
        # In 0 + male + female, or x + I(x - 2):I(x > 2), it is R's column for FALSE that is redundant.
        as_scalar = Coding(terms, scope, plain_logicals=True)
        plain_X = as_scalar.matrix(scope)
        if has_full_rank(triangle(plain_X, active)[0]):
            same_span = len(as_scalar.columns) == len(coding.columns) - len(dependent)
            return (as_scalar, plain_X, []) if same_span else (coding, X, dependent)
    aliased, involved = _aliased_by_cells(coding, R, dependent)
    kept = [j for j in range(X.shape[1]) if j not in aliased]
    try:
        check_rank(X[:, kept], active, [coding.columns[j] for j in kept])
    except InputError as error:
        # Tied knots are the cause, if the columns at fault are a spline's.
        splines = [label(factor) for factor, names in coding.numeric.items() if names != [label(factor)]]
        knots = [scope.doubts[name] for name in splines if name in scope.doubts and repr(name)[1:-1] in str(error)]
        raise InputError(knots[0] if knots else str(error)) from None
    for term, others in involved.items():
        if _adds_nothing(coding, term, dependent):
            _check_covariates(coding, scope, active, [term, *others])
    return coding, X, aliased


def _aliased_by_cells(coding: Coding, R: np.ndarray, dependent: list[int]) -> tuple[list[int], dict[Term, set[Term]]]:
    """The dependent columns that may be left out, and for each of their terms, the other terms that span them."""
    independent = [j for j in range(R.shape[1]) if j not in dependent]
    shares = np.linalg.lstsq(R[:, independent], R[:, dependent], rcond=None)[0]
    involved: dict[Term, set[Term]] = {}
    for j, share in zip(dependent, shares.T, strict=True):
        others = {coding.owners[independent[k]] for k in np.flatnonzero(np.abs(share) > _NEGLIGIBLE)}
        involved.setdefault(coding.owners[j], set()).update(others - {coding.owners[j], ()})
    excused = {term: others for term, others in involved.items() if _comes_from_cells(coding, term, others, dependent)}
    return [j for j in dependent if coding.owners[j] in excused], excused


def _dependent_columns(R: np.ndarray) -> list[int]:
    """Gram-Schmidt from the left, projecting twice to keep the basis orthogonal."""
    basis = np.empty((min(R.shape), len(R)))
    rank = 0
    dependent = []
    for j, column in enumerate(R.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        if length < _RESIDUAL:
            dependent.append(j)
        else:
            basis[rank] = column / length
            rank += 1
    return dependent


def _comes_from_cells(coding: Coding, term: Term, others: set[Term], dependent: list[int]) -> bool:
    """Whether the layout of the factors is to blame, and not a column that is constant or given twice."""
    if len(term) > 1:
        return any(factor not in coding.numeric for factor in term)
    if not term or not all(factor in coding.levels for each in (term, *others) for factor in each):
        return False
    if not _adds_nothing(coding, term, dependent):
        return True
    # Then it is nesting only if something finer spans it.
    levels = len(coding.levels[term[0]])
    return len(others) > 1 or any(len(other) > 1 or len(coding.levels[other[0]]) > levels for other in others)


def _adds_nothing(coding: Coding, term: Term, dependent: list[int]) -> bool:
    return all(j in dependent for j, owner in enumerate(coding.owners) if owner == term)


def _check_covariates(coding: Coding, scope: Scope, active: np.ndarray, terms: list[Term]) -> None:
    """In g:x + g:z, the fault may be that x and z are collinear."""
    used: set[ast.expr] = {factor for term in terms for factor in term}
    factors = [factor for factor in coding.numeric if factor in used]
    columns = [column for factor in factors for column in coding.numeric_columns(factor, scope)]
    names = [name for factor in factors for name in coding.numeric[factor]]
    check_rank(np.column_stack([np.ones(len(active)), *columns]), active, ["Intercept", *names])

"""Group terms that the data cannot tell apart: by their estimated covariance, or by their design alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixjax.model.layout import Layout, Values
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows, distinct_rows
from mixjax.numerics import linalg

# A matrix counts as singular if its smallest eigenvalue is below this fraction of the mean eigenvalue.
SINGULAR = 1e-5
# When a covariance is singular, any correlation larger than this in size is reported as the cause.
EXTREME_CORRELATION = 0.999
# Variance components are linearly dependent if their correlation matrix has an eigenvalue below this.
DEPENDENT = 1e-10


def _has_tiny_eigenvalue(matrix: np.ndarray) -> bool:
    eigenvalues = linalg.eigen(matrix)[0]
    return eigenvalues[0] < SINGULAR * eigenvalues.mean()


def is_singular(layout: Layout, rows: Rows, values: Values) -> bool:
    """Whether any grouping has a singular correlation matrix among its effects with a positive SD.

    An uncentred slope has a correlation near ±1 in any data, so it must be singular for orthonormalised columns too.
    """
    covariances = layout.group_covariances(values)
    for grouping, group, covariance in zip(layout.groupings, rows.groups, covariances, strict=True):
        if not grouping.structure.n_correlations:
            continue
        scales = linalg.square(np.sqrt(np.diag(covariance))[:, None])
        correlation = np.where(scales > 0, covariance / np.where(scales > 0, scales, 1), np.eye(len(scales)))
        whitening = np.linalg.inv(grouping.structure.unit_factor(group.Z, rows.weights))
        if _has_tiny_eigenvalue(correlation) and _has_tiny_eigenvalue(whitening @ covariance @ whitening.T):
            return True
    return False


def extreme_correlations(layout: Layout, values: Values) -> np.ndarray:
    """For each correlation, whether it is at an end of its range."""
    return (values["cor"] > EXTREME_CORRELATION) | (
        values["cor"] < EXTREME_CORRELATION * layout.ranges[0, layout.slices["cor"]]
    )


class _Components(NamedTuple):
    """Within the levels of a factor, a term's free parameters each add Z·D·Zᵀ to the covariance of a predictor."""

    predictor: str
    codes: np.ndarray
    Z: np.ndarray
    D: np.ndarray  # (components, q, q)
    rows: list[np.ndarray]  # of the summary, that each belongs with


def _components(problem: Problem, values: Values) -> Iterator[_Components]:
    """A component is left out if any parameter that it needs is fixed."""
    layout, rows = problem.layout, problem.rows
    is_free = np.r_[np.ones(layout.n_coefficients, bool), problem.transform.is_free]
    positions = layout.group_parameters(layout.unflatten(np.arange(len(is_free))))
    terms = zip(layout.groupings, rows.groups, positions, layout.group_parameters(values), strict=True)
    for grouping, group, (sd, cor), (_, correlations) in terms:
        Z = group.Z @ grouping.structure.unit_factor(group.Z, rows.weights)
        D, needed = grouping.structure.components(correlations)
        owners = [np.r_[sd, cor][each] for each in needed]
        kept = [k for k, own in enumerate(owners) if is_free[own].all()]
        if kept and not (grouping.is_smooth or grouping.positions):
            yield _Components(grouping.predictor, group.codes, Z, D[kept], [owners[k] for k in kept])


def _inner_products(first: _Components, second: _Components, weights: np.ndarray) -> np.ndarray:
    """Of each of the first's covariance matrices, over all the rows, with each of the second's."""
    if first.predictor != second.predictor:
        return np.zeros((len(first.D), len(second.D)))
    cells, q = distinct_rows(first.codes, second.codes)[1], first.Z.shape[1]
    row, column = np.nonzero(first.Z)
    entries = first.Z[row, column] * weights[row], (cells[row] * q + column, row)
    sums = (sparse.csr_array(entries, ((cells.max() + 1) * q, len(cells))) @ second.Z).reshape(-1, q, second.Z.shape[1])
    return np.array([np.tensordot(second.D, np.tensordot(sums, D @ sums, ((0, 1), (0, 1)))) for D in first.D])


def confounded(problem: Problem, values: Values) -> np.ndarray:
    """For each row of the summary, whether no outcomes could separate it from other variances.

    Along such a ridge the likelihood is exactly level, but the ridge is curved, and a numerical curvature can miss it.
    """
    model, layout, weights = problem.model, problem.layout, problem.rows.weights
    if not (terms := list(_components(problem, values))):
        return np.zeros(len(layout.labels), bool)
    gram = np.block([[_inner_products(first, second, weights) for second in terms] for first in terms])
    members = [own for term in terms for own in term.rows]
    # One Normal component's σ² adds the identity.
    if model.family.outcome.is_gaussian and not model.n_weights and not model.dispersion and problem.free[0]:
        traces = np.concatenate([np.tensordot(t.D, linalg.gram(t.Z, weights)) * (t.predictor == "beta") for t in terms])
        gram = np.block([[gram, traces[:, None]], [traces, weights.sum()]])
        members.append(np.array([layout.n_coefficients]))
    # A parameter that no two rows inform, such as the correlation of times that never share a group, has a scale of 0.
    scales = np.sqrt(np.where(np.diag(gram) > DEPENDENT * gram.max(), np.diag(gram), np.inf))
    eigenvalues, vectors = linalg.eigen(gram / np.outer(scales, scales))
    involved = np.linalg.norm(vectors[:, eigenvalues < DEPENDENT], axis=1) > 1e-4
    return np.isin(np.arange(len(layout.labels)), [row for own in itertools.compress(members, involved) for row in own])

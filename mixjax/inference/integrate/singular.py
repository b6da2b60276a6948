"""Group terms that the data cannot tell apart: by their estimated covariance, or by their design alone."""

import itertools

import numpy as np

from mixjax.model.layout import Layout, Values, correlated_pairs
from mixjax.model.packing import unit_factor
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows, distinct_rows
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import segment_sum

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
        scales = linalg.square(np.sqrt(np.diag(covariance))[:, None])
        correlation = np.where(scales > 0, covariance / np.where(scales > 0, scales, 1), np.eye(len(scales)))
        whitening = np.linalg.inv(unit_factor(grouping, group, rows.weights))
        if _has_tiny_eigenvalue(correlation) and _has_tiny_eigenvalue(whitening @ covariance @ whitening.T):
            return True
    return False


def _components(problem: Problem) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]]:
    """Each free variance or covariance adds a·bᵀ + b·aᵀ within the levels of a factor to the covariance of η.

    Returns their codes, a and b, and the rows of the summary that each belongs with. A block of correlated effects
    is orthonormalised as a whole, and is left out if any part of it is fixed.
    """
    layout, rows = problem.layout, problem.rows
    is_free = np.r_[np.ones(layout.n_coefficients, bool), problem.transform.is_free]
    sd, cor = itertools.count(layout.slices["sd"].start), itertools.count(layout.slices["sd"].stop)
    components = []
    for grouping, group in zip(layout.groupings, rows.groups, strict=True):
        Z = group.Z @ unit_factor(grouping, group, rows.weights)
        for run in np.split(np.arange(Z.shape[1]), np.cumsum(grouping.blocks)[:-1]):
            own = [next(sd) for _ in run] + [next(cor) for i, _ in correlated_pairs(grouping) if i in run]
            pairs = itertools.combinations_with_replacement(run, 2) if is_free[own].all() else ()
            components += [(group.codes, Z[:, i], Z[:, j], own) for i, j in pairs]
    return components


def confounded(problem: Problem) -> np.ndarray:
    """For each row of the summary, whether no outcomes could separate it from other variances.

    Along such a ridge the likelihood is exactly level, but the ridge is curved, and a numerical curvature can miss it.
    """
    model, layout, weights = problem.model, problem.layout, problem.rows.weights
    components = _components(problem)
    gram = np.zeros((len(components) + 1,) * 2)
    for k, m in itertools.combinations_with_replacement(range(len(components)), 2):
        (first, a, b, _), (second, c, d, _) = components[k], components[m]
        cells = first if first is second else distinct_rows(first, second)[1]
        sums = segment_sum(weights[:, None] * np.column_stack([a * c, b * d, a * d, b * c]), cells, cells.max() + 1)
        gram[k, m] = gram[m, k] = (sums[:, 0] @ sums[:, 1] + sums[:, 2] @ sums[:, 3]) / 2
    members = [own for *_, own in components]
    # One Normal component's σ² adds the identity.
    if model.family.symmetric and not model.n_weights and not model.dispersion and problem.free[0]:
        gram[-1] = gram[:, -1] = [*(weights @ (a * b) for _, a, b, _ in components), weights.sum()]
        members.append([layout.n_coefficients])
    scales = np.sqrt(np.diag(gram))[: len(members)]
    values, vectors = linalg.eigen(gram[: len(members), : len(members)] / np.outer(scales, scales))
    involved = np.linalg.norm(vectors[:, values < DEPENDENT], axis=1) > 1e-4
    return np.isin(np.arange(len(layout.labels)), [row for own in itertools.compress(members, involved) for row in own])

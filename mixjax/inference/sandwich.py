"""The filling of a sandwich covariance: the scores of independent rows or clusters, corrected for their leverage."""

import numpy as np
from scipy import sparse

from mixjax.model.problem import Problem
from mixjax.numerics import linalg

# A unit with this much leverage fixes a coefficient alone. Its residual is 0, and says nothing about its variance.
FULL_LEVERAGE = 1 - 1e-6
# Past this many numbers in all the clusters' information matrices, clusters are too many to have much leverage.
MAX_CLUSTER_ENTRIES = 2**25


def degrees_of_freedom(problem: Problem) -> float:
    """The degrees of freedom of the clusters, or else of the rows."""
    if problem.rows.cluster is not None:
        return float(len(np.unique(problem.rows.cluster)) - 1)
    return max(problem.n_obs - problem.rows.X.shape[1], 1.0)


def unit_scores(problem: Problem, scores: np.ndarray, information: np.ndarray | None = None) -> np.ndarray:
    """U (sets, units, size), such that Uᵀ·U is the filling, from each observation's score (sets, rows, size).

    Given each row's `information` about its η, β's scores are those of the fit that leaves the unit out. For rows
    that is HC3, and for clusters the jackknife, CR3 (MacKinnon, Nielsen and Webb, 2023).
    """
    rows = problem.rows
    if rows.cluster is None:
        units = scores.copy()
        if information is not None:
            _correct_rows(problem, units, information)
        return units * np.sqrt(rows.weights)[:, None]
    codes = np.unique(rows.cluster, return_inverse=True)[1]
    summing = sparse.csr_array((rows.weights, (codes, np.arange(len(codes)))))
    units = np.stack([summing @ each for each in scores])
    count = units.shape[1]
    if information is None or count * rows.X.shape[1] ** 2 > MAX_CLUSTER_ENTRIES:
        return units * np.sqrt(count / (count - 1))
    for each, own in zip(units, information, strict=True):
        each[:, problem.slices["beta"]] = _corrected_clusters(problem, summing, each[:, problem.slices["beta"]], own)
    return units * np.sqrt((count - 1) / count)


def _correct_rows(problem: Problem, scores: np.ndarray, information: np.ndarray) -> None:
    X = problem.rows.X
    root = linalg.inverse_root(linalg.gram(X, problem.rows.weights * information))
    leverage = (information * ((X @ root) ** 2).sum(2))[..., None]
    left_out = scores[..., problem.slices["beta"]] / (1 - np.minimum(leverage, FULL_LEVERAGE))
    scores[..., problem.slices["beta"]] = np.where(
        leverage < FULL_LEVERAGE, left_out, np.sqrt(information)[..., None] * X
    )


def _corrected_clusters(
    problem: Problem, summing: sparse.csr_array, scores: np.ndarray, information: np.ndarray
) -> np.ndarray:
    X = problem.rows.X
    if not X.shape[1]:
        return scores
    total = linalg.gram(X, problem.rows.weights * information[None])[0]
    root = linalg.inverse_root(total)
    whitened = X @ root
    shares = np.stack([summing @ (whitened * (information * column)[:, None]) for column in whitened.T], 1)
    leverage, axes = linalg.eigen(shares)
    along = np.einsum("gi,gij->gj", scores @ root, axes)
    along = np.where(leverage < FULL_LEVERAGE, along / (1 - np.minimum(leverage, FULL_LEVERAGE)), 1.0)
    return np.einsum("gij,gj->gi", axes, along) @ root.T @ total


def filling(units: np.ndarray) -> np.ndarray:
    return linalg.transposed(units) @ units

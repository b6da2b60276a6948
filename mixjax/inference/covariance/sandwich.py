"""Sandwich covariances, bread·meat·bread, over independent rows or clusters. Each is of z, or of the mean's γ."""

from typing import Any

import numpy as np

from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.refine import Maximum, decompose, flat_inverse_root
from mixjax.inference.quasi import Equation
from mixjax.model.problem import Problem
from mixjax.model.transforms import with_jacobian
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put, segment_sum

# A row or cluster with this much leverage determines a coefficient alone, so its residual is 0 whatever the variance.
FULL_LEVERAGE = 1 - 1e-6
# Past this many numbers in all the clusters' information matrices, clusters are too many to have much leverage.
MAX_CLUSTER_ENTRIES = 2**25


def degrees_of_freedom(problem: Problem) -> Any:
    """One less than the number of clusters, or else the residual degrees of freedom of the rows."""
    if problem.n_clusters:
        return problem.n_clusters - 1.0
    return problem.xp.maximum(problem.n_obs - problem.rows.X.shape[1], 1.0)


def _hc3_scores(problem: Problem, scores: Any, information: Any) -> Any:
    """Each row's score (rows, d) for β, divided by 1 less its leverage."""
    xp, X = problem.xp, problem.rows.X
    root = linalg.inverse_root(linalg.gram(X, problem.rows.weights * information))
    leverage = (information * ((X @ root) ** 2).sum(1))[:, None]
    left_out = scores / (1 - xp.minimum(leverage, FULL_LEVERAGE))
    return xp.where(leverage < FULL_LEVERAGE, left_out, xp.sqrt(information)[:, None] * X)


def _cr3_scores(problem: Problem, scores: Any, information: Any) -> Any:
    """Each cluster's score (clusters, d) for β, multiplied by (I - its leverage matrix)⁻¹."""
    xp, rows = problem.xp, problem.rows
    if not rows.X.shape[1]:
        return scores
    total = linalg.gram(rows.X, rows.weights * information)
    root = linalg.inverse_root(total)
    whitened = rows.X @ root
    weighted = whitened * (rows.weights * information)[:, None]
    shares = [segment_sum(weighted * column[:, None], rows.cluster, problem.n_clusters) for column in whitened.T]
    leverage, axes = linalg.eigen(xp.stack(shares, 1))
    along = xp.einsum("gi,gij->gj", scores @ root, axes)
    along = xp.where(leverage < FULL_LEVERAGE, along / (1 - xp.minimum(leverage, FULL_LEVERAGE)), 1.0)
    return xp.einsum("gij,gj->gi", axes, along) @ root.T @ total


def meat_root(problem: Problem, scores: Any, information: Any = None, beta: slice | None = None) -> Any:
    """U (rows or clusters, k) such that Uᵀ·U is the meat, from each observation's score (rows, k).

    Given each row's `information` about its η, the columns for `beta` are those of the fit that leaves the row or
    cluster out. For rows that is HC3, and for clusters the jackknife, CR3 (MacKinnon, Nielsen and Webb, 2023).
    """
    rows, count = problem.rows, problem.n_clusters
    columns = np.s_[:, problem.slices["beta"] if beta is None else beta]
    if not count:
        if information is not None:
            scores = put(scores, columns, _hc3_scores(problem, scores[columns], information))
        return scores * rows.weights[:, None] ** 0.5
    sums = segment_sum(scores * rows.weights[:, None], rows.cluster, count)
    if information is None or count * rows.X.shape[1] ** 2 > MAX_CLUSTER_ENTRIES:
        return sums * np.sqrt(count / (count - 1))
    return put(sums, columns, _cr3_scores(problem, sums[columns], information)) * np.sqrt((count - 1) / count)


def likelihood_sandwich(likelihood: Likelihood, found: Maximum, information: Any = None) -> Any:
    """A root of H⁻¹·(Σ score·scoreᵀ)·H⁻¹, for the curvature H."""
    root = found.covariance_factor
    whitened = meat_root(likelihood.problem, likelihood.scores(found.z), information) @ root
    return root @ linalg.root(linalg.square(whitened.T))


def _quasi_bread(problem: Problem, equation: Equation) -> Any:
    return linalg.inverse(linalg.gram(problem.rows.X, problem.rows.weights * equation.information))


def quasi_sandwich(problem: Problem, equation: Equation) -> Any:
    """The covariance (d, d) of the quasi estimate of the mean's γ, with the other parameters taken as known.

    With skewed outcomes and few rows, HC3 is smallest in just the samples whose estimate is furthest off. It is
    therefore never taken below the classical covariance, which pools the residuals of all rows.
    """
    xp, rows = problem.xp, problem.rows
    bread = _quasi_bread(problem, equation)
    meat = linalg.square(meat_root(problem, equation.score[:, None] * rows.X, equation.information, slice(None)).T)
    if problem.n_clusters:
        return bread @ meat @ bread
    counted = rows.weights * (equation.information > 0)
    pearson = counted @ (equation.score**2 / xp.where(counted > 0, equation.information, 1.0))
    return linalg.larger(bread @ meat @ bread, pearson / xp.maximum(counted.sum() - len(bread), 1) * bread)


def given_beta(problem: Problem, curvature: Any) -> tuple[Any, Any]:
    """For the parameters other than β: their covariance when β is known, and their regression (size, d) on it."""
    others = np.eye(problem.size)[:, problem.free & ~problem.is_beta]
    covariance = linalg.square(flat_inverse_root(*decompose(others, curvature)))
    return covariance, -covariance @ curvature[:, problem.slices["beta"]]


def stacked_sandwich(likelihood: Likelihood, found: Maximum, equation: Equation) -> Any:
    """A root of the sandwich of a quasi fit's equations: the quasi score for β, and the likelihood's for the rest."""
    problem = likelihood.problem
    xp, rows, beta = problem.xp, problem.rows, problem.slices["beta"]
    scores = put(likelihood.scores(found.z), np.s_[:, beta], equation.score[:, None] * rows.X)
    conditional, regression = given_beta(problem, found.curvature)
    quasi_bread = _quasi_bread(problem, equation)
    bread = put(conditional, (beta, beta), quasi_bread)
    # The covariance of each half if the other were known. The shape's is never taken below its likelihood's.
    apart = linalg.square(bread @ meat_root(problem, scores, equation.information).T)
    others = xp.where(problem.is_beta | problem.is_beta[:, None], 0.0, apart)
    apart = put(
        apart + linalg.square(linalg.excess_root(others, conditional)), (beta, beta), quasi_sandwich(problem, equation)
    )

    feedback = put(xp.zeros(apart.shape), np.s_[:, beta], regression)
    if equation.coupling is not None:
        d_etas, d_shape = xp.split(equation.coupling, [len(rows.predictors)])
        jacobian = with_jacobian(problem.transform.constrain, found.z[: problem.n_bounded])[1]
        d_equation = linalg.gram(rows.X, rows.weights, likelihood.in_z(rows, xp.vstack([jacobian @ d_shape, d_etas])))
        feedback = put(feedback, beta, xp.where(problem.is_beta, 0.0, -quasi_bread @ d_equation))
    return xp.linalg.pinv(np.eye(problem.size) - xp.nan_to_num(feedback)) @ linalg.root(apart)

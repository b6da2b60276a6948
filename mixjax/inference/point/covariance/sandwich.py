"""Sandwich covariances, bread·meat·bread, over independent rows or clusters. Each is of z, or of the mean's γ."""

from typing import Any

import numpy as np

from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.refine import Maximum, decompose, flat_inverse_root
from mixjax.inference.point.covariance.leverage import FULL_LEVERAGE, Leverage, jackknife_meat, of_design
from mixjax.inference.point.quasi import Equation
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put
from mixjax.numerics.derivatives import with_jacobian


def degrees_of_freedom(problem: Problem) -> Any:
    """The number of clusters less that of any strata, or else the residual degrees of freedom of the rows."""
    if (survey := problem.rows.response.survey) is not None:
        return problem.xp.maximum(problem.n_clusters - 1.0 - survey.stratum.max(), 1.0)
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


def _meat(problem: Problem, scores: Any, leverage: Leverage | None) -> Any:
    """Σ score·scoreᵀ, from each observation's score (rows, k): over the rows or, given their leverage, the clusters."""
    return linalg.gram(scores, problem.rows.weights) if leverage is None else jackknife_meat(problem, scores, leverage)


def _quasi_scores(problem: Problem, equation: Equation) -> Any:
    scores = equation.score[:, None] * problem.rows.X
    return scores if problem.n_clusters else _hc3_scores(problem, scores, equation.information)


def likelihood_sandwich(likelihood: Likelihood, found: Maximum, leverage: Leverage | None = None) -> Any:
    """A root of H⁻¹·(Σ score·scoreᵀ)·H⁻¹, for the curvature H."""
    root = found.covariance_factor
    return root @ linalg.root(root.T @ _meat(likelihood.problem, likelihood.scores(found.z), leverage) @ root)


def _quasi_bread(problem: Problem, equation: Equation) -> Any:
    return linalg.inverse(linalg.gram(problem.rows.X, problem.rows.weights * equation.information))


def quasi_sandwich(problem: Problem, equation: Equation) -> Any:
    """The covariance (d, d) of the quasi estimate of the mean's γ, with the other parameters taken as known.

    With skewed outcomes and few rows, HC3 is smallest in just the samples whose estimate is furthest off. It is
    therefore never taken below the classical covariance, which pools the residuals of all rows.
    """
    xp, rows = problem.xp, problem.rows
    bread = _quasi_bread(problem, equation)
    leverage = of_design(problem, rows.X, equation.information) if problem.n_clusters else None
    meat = _meat(problem, _quasi_scores(problem, equation), leverage)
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


def stacked_sandwich(likelihood: Likelihood, found: Maximum, equation: Equation, leverage: Leverage | None) -> Any:
    """A root of the sandwich of a quasi fit's equations: the quasi score for β, and the likelihood's for the rest."""
    problem = likelihood.problem
    xp, rows, beta = problem.xp, problem.rows, problem.slices["beta"]
    scores = put(likelihood.scores(found.z), np.s_[:, beta], _quasi_scores(problem, equation))
    conditional, regression = given_beta(problem, found.curvature)
    quasi_bread = _quasi_bread(problem, equation)
    bread = put(conditional, (beta, beta), quasi_bread)
    # The covariance of each half if the other were known. The shape's is never taken below its likelihood's.
    apart = bread @ _meat(problem, scores, leverage) @ bread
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

"""The covariance of an estimate, as a factor F (sets, size, k) in z such that F·Fᵀ is the covariance."""

from typing import NamedTuple

import numpy as np

from mixjax.inference import sandwich
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.maximum import Maximum, decompose, flat_inverse_root
from mixjax.inference.quasi import Equation
from mixjax.model import moments
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem
from mixjax.model.transforms import with_jacobian
from mixjax.numerics import linalg

# A variance within this share of the GLM's is the GLM's.
NO_OVERDISPERSION = 1e-3


class Reference(NamedTuple):
    """An estimate of the mean's γ that does not rest on the mixture's shape, and its covariance."""

    gamma: np.ndarray
    covariance: np.ndarray


def _equation_scores(problem: Problem, equation: Equation) -> np.ndarray:
    scores = np.zeros((*equation.score.shape, problem.size))
    scores[..., problem.slices["beta"]] = equation.score[..., None] * problem.rows.X
    return scores


def _bread(problem: Problem, equation: Equation) -> np.ndarray:
    return linalg.square(linalg.inverse_root(linalg.gram(problem.rows.X, problem.rows.weights * equation.information)))


def quasi_reference(problem: Problem, equation: Equation) -> Reference:
    """The root of the estimating equation and its small-sample sandwich, with the other parameters taken as known.

    With skewed outcomes and few rows, HC3 is smallest in just the samples whose estimate is furthest off. It is
    therefore never taken below the classical covariance, which pools the residuals of all rows.
    """
    units = sandwich.unit_scores(problem, _equation_scores(problem, equation), equation.information)
    bread = _bread(problem, equation)
    covariance = bread @ sandwich.filling(units[..., problem.slices["beta"]]) @ bread
    if problem.rows.cluster is not None:
        return Reference(equation.gamma, covariance)
    counted = problem.rows.weights * (equation.information > 0)
    squares = counted * equation.score**2 / np.where(counted > 0, equation.information, 1.0)
    dispersion = squares.sum(1) / np.maximum(counted.sum(1) - bread.shape[1], 1)
    return Reference(equation.gamma, linalg.larger(covariance, dispersion[:, None, None] * bread))


def _given_beta(problem: Problem, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the parameters other than β: their covariance when β is known, and how they move with it (sets, size, d)."""
    others = problem.free.copy()
    others[problem.slices["beta"]] = False
    known = linalg.square(flat_inverse_root(*decompose(np.eye(problem.size)[None][:, :, others], curvature)))
    return known, -known @ curvature[:, :, problem.slices["beta"]]


def robust_factor(likelihood: Likelihood, found: Maximum, information: np.ndarray | None) -> np.ndarray:
    """H⁻¹·(Σ score·scoreᵀ)·H⁻¹ over rows or clusters, corrected for leverage if the rows' `information` is given."""
    units = sandwich.unit_scores(likelihood.problem, likelihood.scores(found.z, np.arange(len(found.z))), information)
    root = found.covariance_factor
    return root @ linalg.root(sandwich.filling(np.nan_to_num(units) @ root))


def _has_become_glm(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Whether the fit has no overdispersion at all. There is then no shape to guard against."""
    model = problem.model
    if model != model.plain or problem.rows.groups or problem.rows.cluster is not None:
        return np.zeros(len(z), bool)
    etas = problem.etas(z, slice(SEARCH_ROWS))
    trials = problem.rows.trials[:SEARCH_ROWS]
    usual = trials * model.family.outcome.variance(*moments.link_terms(model.link, etas["beta"])[:2])
    return (moments.variance(model, trials, etas, problem.shape(z)) < (1 + NO_OVERDISPERSION) * usual).all(1)


def guarded_factor(problem: Problem, found: Maximum, own: np.ndarray, reference: Reference) -> np.ndarray:
    """A mixture's own covariance of β, made safe against a reference that does not rest on its shape.

    At an edge, on a kink, with few rows or under a wrong shape, the curvature at a maximum is too sharp. So the
    covariance gains the maximum's squared distance from the reference, and is never less than the reference's own.
    The other parameters take their part of that doubt through their correlation with β.
    """
    beta = problem.slices["beta"]
    covariance = linalg.square(own[:, beta])
    distance = (found.z[:, beta] - reference.gamma)[..., None]
    excess = linalg.larger(covariance + linalg.square(distance), reference.covariance) - covariance
    excess[_has_become_glm(problem, found.z)] = 0
    follows = _given_beta(problem, found.curvature)[1]
    follows[:, beta] = np.eye(distance.shape[1])
    return np.concatenate([own, follows @ linalg.root(excess)], 2)


def quasi_factor(likelihood: Likelihood, found: Maximum, equation: Equation) -> np.ndarray:
    """The sandwich of the stacked equations: the quasi score for β, and the likelihood's score for the rest."""
    problem = likelihood.problem
    beta = problem.slices["beta"]
    scores = np.nan_to_num(likelihood.scores(found.z, np.arange(len(found.z))))
    scores[..., beta] = _equation_scores(problem, equation)[..., beta]
    known, follows = _given_beta(problem, found.curvature)
    bread = known.copy()
    bread[:, beta, beta] = _bread(problem, equation)
    # The covariance of each half, were the other known. The shape's is never taken below its likelihood's.
    apart = bread @ sandwich.filling(sandwich.unit_scores(problem, scores, equation.information)) @ bread
    others = apart.copy()
    others[:, beta] = others[:, :, beta] = 0
    apart += linalg.larger(others, known) - others
    apart[:, beta, beta] = quasi_reference(problem, equation).covariance

    feedback = np.zeros(apart.shape)
    feedback[:, :, beta] = follows
    if equation.coupling is not None:
        feedback[:, beta] = -bread[:, beta, beta] @ _coupling(likelihood, found.z, equation.coupling)
        feedback[:, beta, beta] = 0
    return np.linalg.pinv(np.eye(problem.size) - np.nan_to_num(feedback)) @ linalg.root(apart)


def _coupling(likelihood: Likelihood, z: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Minus the expected derivative (sets, d, size) of β's equation in z."""
    problem = likelihood.problem
    by_etas, by_shape = np.split(coupling.swapaxes(0, 1), [len(problem.model.predictors)], 1)
    jacobian = with_jacobian(problem.transform.constrain, z[:, : problem.n_bounded])[1]
    in_z = likelihood.in_z(np.concatenate([jacobian @ by_shape, by_etas], 1))
    return linalg.gram(problem.rows.X, problem.rows.weights[None], in_z)

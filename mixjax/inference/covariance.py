"""The covariance of an estimate, as a factor F (sets, size, k) in z such that F·Fᵀ is the covariance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixjax.inference import linear, sandwich
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.objective import Objective
from mixjax.inference.optimize.maximum import Maximum, decompose, flat_inverse_root
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Search
from mixjax.inference.quasi import Equation
from mixjax.model import moments
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem, times
from mixjax.model.transforms import with_jacobian

# Just inside a boundary is within this factor of a scalar's starting values.
INSIDE = 5.0
# Tied weights have no score. This bounds their error at about that of a uniform draw.
WEIGHT_PRECISION = 0.5
# A level profile is taken to fall by this much, which gives an error of about 1 on the log scale.
LEAST_DROP = 0.25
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
    return linear.square(linear.inverse_root(linear.gram(problem.rows.X, problem.rows.weights * equation.information)))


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
    return Reference(equation.gamma, linear.larger(covariance, dispersion[:, None, None] * bread))


def _given_beta(problem: Problem, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the parameters other than β: their covariance when β is known, and how they move with it (sets, size, d)."""
    others = problem.free.copy()
    others[problem.slices["beta"]] = False
    known = linear.square(flat_inverse_root(*decompose(np.eye(problem.size)[None][:, :, others], curvature)))
    return known, -known @ curvature[:, :, problem.slices["beta"]]


def robust_factor(likelihood: Likelihood, found: Maximum, information: np.ndarray | None) -> np.ndarray:
    """H⁻¹·(Σ score·scoreᵀ)·H⁻¹ over rows or clusters, corrected for leverage if the rows' `information` is given."""
    units = sandwich.unit_scores(likelihood.problem, likelihood.scores(found.z, np.arange(len(found.z))), information)
    root = found.covariance_factor
    return root @ linear.root(sandwich.filling(np.nan_to_num(units) @ root))


def _has_become_glm(problem: Problem, z: np.ndarray) -> np.ndarray:
    """Whether the fit has no overdispersion at all. There is then no shape to guard against."""
    model = problem.model
    if model != model.plain or problem.rows.groups or problem.rows.cluster is not None:
        return np.zeros(len(z), bool)
    etas = problem.etas(z, slice(SEARCH_ROWS))
    trials = problem.rows.trials[:SEARCH_ROWS]
    usual = trials * model.family.outcome.variance(*moments.link_terms(model.link, etas["beta"])[:2])
    return (moments.variance(model, trials, etas, problem.shape(z)) < (1 + NO_OVERDISPERSION) * usual).all(1)


def guarded_factor(objective: Objective, found: Maximum, own: np.ndarray, reference: Reference) -> np.ndarray:
    """A mixture's own covariance of β, made safe against a reference that does not rest on its shape.

    At an edge, on a kink, with few rows or under a wrong shape, the curvature at a maximum is too sharp. So the
    covariance gains the maximum's squared distance from the reference, and is never less than the reference's own.
    The other parameters take their part of that doubt through their correlation with β.
    """
    problem = objective.problem
    beta = problem.slices["beta"]
    covariance = linear.square(own[:, beta])
    distance = (found.z[:, beta] - reference.gamma)[..., None]
    excess = linear.larger(covariance + linear.square(distance), reference.covariance) - covariance
    excess[_has_become_glm(problem, found.z)] = 0
    follows = _given_beta(problem, found.curvature)[1]
    follows[:, beta] = np.eye(distance.shape[1])
    return np.concatenate([own, follows @ linear.root(excess)], 2)


def _shape_floor(likelihood: Likelihood, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse outer product of the shape's scores at z, and the scoring step of the weights alone."""
    problem = likelihood.problem
    first = problem.sizes.weight_coordinates
    scores = np.nan_to_num(likelihood.scores(z, np.arange(len(z)))[..., : problem.n_bounded])
    ridge = np.where(np.arange(problem.n_bounded) < first, WEIGHT_PRECISION, 0.0) + ~problem.free[: problem.n_bounded]
    information = linear.gram(scores, problem.rows.weights[None]) + np.diag(ridge)
    gradient = (problem.rows.weights[:, None] * scores[..., :first]).sum(1)
    step = times(gradient, linear.square(linear.inverse_root(information[:, :first, :first])))
    return linear.square(linear.inverse_root(information)), step


def with_shape_floor(likelihood: Likelihood, safe: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """A mixture's covariance, with that of its shape no less than its scores imply at a z whose β is `safe`.

    The curvature misleads in two ways. On or near a boundary it takes the parameter there as known, and so understates
    the others' errors. And with few rows, β and the shape fit the same noise. The outer product of the scores, taken
    just inside any boundary and at coefficients that do not rest on the shape, has neither fault.
    """
    problem = likelihood.problem
    if not problem.model.n_weights or problem.rows.groups:
        return factor
    first = problem.sizes.weight_coordinates
    scalars = slice(first, problem.n_bounded)
    usual = np.log(np.reshape([scalar.starts for scalar in problem.model.scalars], (-1, 3)))
    inside = safe.copy()
    inside[:, scalars] = np.clip(safe[:, scalars], usual.min(1) - np.log(INSIDE), usual.max(1) + np.log(INSIDE))
    floor, _ = _shape_floor(likelihood, inside)
    # From a boundary, go on inwards by a standard error, and allow for how far the weights would follow.
    inwards = np.sign(inside - safe)[:, scalars] * problem.free[scalars]
    if inwards.any():
        further = np.log1p(np.sqrt(np.diagonal(floor, axis1=1, axis2=2)[:, scalars]))
        inside[:, scalars] += inwards * np.minimum(further, np.abs(inside[:, scalars] - usual[:, 0]))
        covariance, step = _shape_floor(likelihood, inside)
        on_boundary = inwards.any(1)[:, None, None]
        weights = covariance[:, :first, :first] + linear.square(step[..., None])
        floor[:, :first, :first] = np.where(
            on_boundary, linear.larger(floor[:, :first, :first], weights), floor[:, :first, :first]
        )
    shape = np.flatnonzero(problem.free[: problem.n_bounded])
    current = linear.square(factor[:, shape])
    extra = np.zeros((len(safe), problem.size, len(shape)))
    extra[:, shape] = linear.root(linear.larger(current, floor[:, shape[:, None], shape]) - current)
    return np.concatenate([factor, extra], 2)


def with_profile_floor(search: Search, found: Maximum, factor: np.ndarray) -> np.ndarray:
    """The covariance, with each scalar's log no more certain than the profile likelihood at half its estimate says.

    The Normal's σ needs this. Its likelihood is curved at the estimate, yet often level from there down to 0.
    """
    problem = search.problem
    data = np.arange(len(found.z))
    extra = np.zeros((len(data), problem.size, problem.sizes.scalars))
    for column, position in enumerate(problem.sizes.weight_coordinates + np.arange(problem.sizes.scalars)):
        if search.moving[position]:
            others = replace(search, moving=search.moving & (np.arange(problem.size) != position))
            halved = found.z - np.log(2) * (np.arange(problem.size) == position)
            drop = found.value - others.ascend(halved, data, EXPLORING_TOLERANCE).value
            variance = np.log(2) ** 2 / (2 * np.fmax(drop, LEAST_DROP))
            extra[:, position, column] = np.sqrt(np.maximum(variance - (factor[:, position] ** 2).sum(1), 0))
    return np.concatenate([factor, extra], 2)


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
    apart += linear.larger(others, known) - others
    apart[:, beta, beta] = quasi_reference(problem, equation).covariance

    feedback = np.zeros(apart.shape)
    feedback[:, :, beta] = follows
    if equation.coupling is not None:
        feedback[:, beta] = -bread[:, beta, beta] @ _coupling(likelihood, found.z, equation.coupling)
        feedback[:, beta, beta] = 0
    return np.linalg.pinv(np.eye(problem.size) - np.nan_to_num(feedback)) @ linear.root(apart)


def _coupling(likelihood: Likelihood, z: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Minus the expected derivative (sets, d, size) of β's equation in z."""
    problem = likelihood.problem
    by_etas, by_shape = np.split(coupling.swapaxes(0, 1), [len(problem.model.predictors)], 1)
    jacobian = with_jacobian(problem.transform.constrain, z[:, : problem.n_bounded])[1]
    in_z = likelihood.in_z(np.concatenate([jacobian @ by_shape, by_etas], 1))
    return linear.gram(problem.rows.X, problem.rows.weights[None], in_z)

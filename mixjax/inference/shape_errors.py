"""Floors on the errors of a mixture's shape, whose likelihood is far from quadratic in all but large samples."""

from dataclasses import replace

import numpy as np

from mixjax.inference import linear
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.maximum import Maximum
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Search
from mixjax.model.problem import Problem, times

# Just inside a boundary is within this factor of a scalar's starting values.
INSIDE = 5.0
# Tied weights have no score. This bounds their error at about that of a uniform draw.
WEIGHT_PRECISION = 0.5
# A level profile is taken to fall by this much, which gives an error of about 1 on the log scale.
LEAST_DROP = 0.25
# Another maximum within the first of these depths lies inside a 95% interval. Past the second it is ruled out.
DEPTHS = (1.92, 5.0)
# A scalar on its boundary there counts as this far away, on the log scale.
FURTHEST = 3.0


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


def other_maxima(problem: Problem, found: Maximum) -> np.ndarray:
    """Columns (sets, rows of the summary, 2) that stretch the errors to the furthest maximum that the data allow.

    One is for the weights and one for the scalars. Each is the distance, over the z-score of that maximum's depth.
    """
    layout = problem.layout
    columns = np.zeros((len(found.z), len(layout.labels), 2))
    if found.others is None or not problem.model.n_weights:
        return columns
    own = problem.bounded(found.z)[:, None, : problem.sizes.shape]
    others = problem.bounded(found.others.z)[..., : problem.sizes.shape]
    depths = found.others.value.max(1, keepdims=True) - found.others.value
    allowed = depths < DEPTHS[1]
    if problem.model.family.loses_mean:
        allowed &= others[..., 0] * problem.n_obs > 1
    distances = others - own
    scalars = slice(problem.sizes.weights, problem.sizes.shape)
    distances[..., scalars] = own[..., scalars] * np.clip(np.log(others / own)[..., scalars], -FURTHEST, FURTHEST)
    scaled = np.where(allowed[..., None], distances / np.sqrt(2 * np.maximum(depths, DEPTHS[0]))[..., None], 0.0)
    for column, part in enumerate((slice(problem.sizes.weights), scalars)):
        furthest = np.linalg.norm(scaled[..., part], axis=2).argmax(1)
        columns[:, layout.n_coefficients :, column][:, part] = scaled[np.arange(len(scaled)), furthest, part]
    return columns

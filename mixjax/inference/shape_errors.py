"""Floors on the errors of a mixture's shape, whose likelihood is far from quadratic in all but large samples."""

from dataclasses import replace

import numpy as np

from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.maximum import Maximum
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Search
from mixjax.model.packing import SEARCH_ROWS
from mixjax.model.problem import Problem, times
from mixjax.numerics import linalg

# Just inside a boundary is within this factor of a scalar's starting values.
INSIDE = 5.0
# Tied weights have no score. This bounds their error at about that of a uniform draw.
WEIGHT_PRECISION = 0.5
# A level profile is taken to fall by this much, so that the error is at most √2 times the distance probed.
MIN_DROP = 0.25
# The profile is probed at the ends of the 95% interval, but no nearer or further than this on the log scale.
PROBE_ERRORS = 2.0
PROBE_DISTANCES = (np.log(2), 3.0)
# Another maximum within the first of these depths lies inside a 95% interval. Past the second it is ruled out.
DEPTHS = (1.92, 5.0)
# A scalar on its boundary there counts as this far away, on the log scale.
FURTHEST = 3.0


def _scalars(problem: Problem) -> slice:
    return slice(problem.sizes.weight_coordinates, problem.sizes.weight_coordinates + problem.sizes.scalars)


def _usual(problem: Problem) -> np.ndarray:
    """The coordinates (scalars, 3) at which searches start."""
    return np.log(np.reshape([scalar.starts for scalar in problem.model.scalars], (-1, 3)))


def _inside(problem: Problem, z: np.ndarray) -> np.ndarray:
    """z, with any scalar that is on or near its boundary moved just inside."""
    usual = _usual(problem)
    inside = z.copy()
    inside[:, _scalars(problem)] = np.clip(
        z[:, _scalars(problem)], usual.min(1) - np.log(INSIDE), usual.max(1) + np.log(INSIDE)
    )
    return inside


def _at_least(problem: Problem, factor: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The factor, with columns added so that the shape's covariance is no less than `floor` in any direction."""
    shape = np.flatnonzero(problem.free[: problem.n_bounded])
    current = linalg.square(factor[:, shape])
    extra = np.zeros((len(factor), problem.size, len(shape)))
    extra[:, shape] = linalg.root(linalg.larger(current, floor[:, shape[:, None], shape]) - current)
    return np.concatenate([factor, extra], 2)


def _shape_floor(likelihood: Likelihood, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse outer product of the shape's scores at z, and the scoring step of the weights alone."""
    problem = likelihood.problem
    first = problem.sizes.weight_coordinates
    scores = np.nan_to_num(likelihood.scores(z, np.arange(len(z)))[..., : problem.n_bounded])
    ridge = np.where(np.arange(problem.n_bounded) < first, WEIGHT_PRECISION, 0.0) + ~problem.free[: problem.n_bounded]
    information = linalg.gram(scores, problem.rows.weights[None]) + np.diag(ridge)
    gradient = (problem.rows.weights[:, None] * scores[..., :first]).sum(1)
    step = times(gradient, linalg.square(linalg.inverse_root(information[:, :first, :first])))
    return linalg.square(linalg.inverse_root(information)), step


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
    scalars = _scalars(problem)
    inside = _inside(problem, safe)
    floor, _ = _shape_floor(likelihood, inside)
    # From a boundary, go on inwards by a standard error, and allow for how far the weights would follow.
    inwards = np.sign(inside - safe)[:, scalars] * problem.free[scalars]
    if inwards.any():
        further = np.log1p(np.sqrt(np.diagonal(floor, axis1=1, axis2=2)[:, scalars]))
        inside[:, scalars] += inwards * np.minimum(further, np.abs(inside[:, scalars] - _usual(problem)[:, 0]))
        covariance, step = _shape_floor(likelihood, inside)
        on_boundary = inwards.any(1)[:, None, None]
        weights = covariance[:, :first, :first] + linalg.square(step[..., None])
        floor[:, :first, :first] = np.where(
            on_boundary, linalg.larger(floor[:, :first, :first], weights), floor[:, :first, :first]
        )
    return _at_least(problem, factor, floor)


def with_profile_floor(search: Search, found: Maximum, factor: np.ndarray) -> np.ndarray:
    """The covariance, stretched to what the profile likelihood allows on either side of each scalar.

    The likelihood is often curved at the estimate, yet nearly level further out: along a ridge on which κ trades off
    against the weights, or from the Normal's σ down to 0.
    """
    problem = search.problem
    # Further ascents are too costly with group effects, and needless with many rows.
    if not problem.model.n_weights or problem.rows.groups or len(problem.rows.y) > SEARCH_ROWS:
        return factor
    sets = np.tile(np.arange(len(found.z)), 2)
    sides = np.repeat([-1, 1], len(found.z))
    inside = _inside(problem, found.z)[sets]
    for position in np.intersect1d(np.flatnonzero(search.moving), np.arange(problem.size)[_scalars(problem)]):
        is_probed = np.arange(problem.size) == position
        distances = np.clip(PROBE_ERRORS * np.linalg.norm(factor[sets, position], axis=1), *PROBE_DISTANCES)
        origins = np.where(is_probed, inside + (sides * distances)[:, None], found.z[sets])
        ends = replace(search, moving=search.moving & ~is_probed).ascend(origins, sets, EXPLORING_TOLERANCE)
        drops = np.fmax(found.value[sets] - ends.value, MIN_DROP)
        moves = (ends.z - np.where(is_probed, inside, found.z[sets])) / np.sqrt(2 * drops)[:, None]
        for side in np.split(np.nan_to_num(moves), 2):
            factor = _at_least(problem, factor, linalg.square(side[..., None]))
    return factor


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

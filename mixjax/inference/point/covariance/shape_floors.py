"""Lower bounds on the covariance of a mixture's shape, whose likelihood is far from quadratic in small samples."""

from typing import Any

import numpy as np

from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.refine import Maximum
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Search
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import cond, for_loop, put

# A scalar is "just inside" its boundary when it is within this factor of its starting values.
INSIDE = 5.0
# Tied weights have no score. This precision bounds their error at about that of a uniform draw.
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


def _starts(problem: Problem) -> np.ndarray:
    """The coordinates (scalars, 3) at which searches start."""
    return np.log(np.reshape([scalar.starts for scalar in problem.model.scalars], (-1, 3)))


def _inside(problem: Problem, z: Any) -> Any:
    """z, with any scalar that is on or near its boundary moved just inside."""
    low, high = _starts(problem).min(1) - np.log(INSIDE), _starts(problem).max(1) + np.log(INSIDE)
    return put(z, _scalars(problem), problem.xp.clip(z[_scalars(problem)], low, high))


def score_floor(likelihood: Likelihood, z: Any) -> Any:
    """The inverse outer product (bounded, bounded) of the shape's scores, at a z whose β does not depend on the shape.

    The curvature misleads in two ways. On or near a boundary it takes the parameter there as known, and so understates
    the others' errors. And with few rows, β and the shape fit the same noise. The scores, taken just inside any
    boundary, have neither fault. From a boundary they are taken again a standard error further in, to allow for how
    far the weights would follow.
    """
    problem = likelihood.problem
    xp, weights, count = problem.xp, problem.rows.weights, problem.n_bounded
    scalars, pi = _scalars(problem), np.s_[: problem.sizes.weight_coordinates]
    ridge = np.where(np.arange(count) < pi.stop, WEIGHT_PRECISION, 0.0) + ~problem.free[:count]
    inside = _inside(problem, z)
    inwards = xp.sign(inside - z)[scalars] * problem.free[scalars]
    to_start = xp.abs(inside[scalars] - _starts(problem)[:, 0])

    def probe(number: Any, floor: Any) -> Any:
        further = inwards * xp.minimum(xp.log1p(xp.sqrt(xp.diagonal(floor)[scalars])), to_start)
        scores = likelihood.scores(put(inside, scalars, inside[scalars] + further))[:, :count]
        information = linalg.gram(scores, weights) + np.diag(ridge)
        covariance = linalg.inverse(information)

        def with_moved_weights() -> Any:
            step = linalg.inverse(information[pi, pi]) @ (weights @ scores[:, pi])
            return put(floor, (pi, pi), linalg.larger(floor[pi, pi], covariance[pi, pi] + xp.outer(step, step)))

        return cond(number == 0, lambda: covariance, with_moved_weights)

    return for_loop(1 + (inwards != 0).any(), probe, xp.zeros((count, count)))


def with_profile_floor(search: Search, found: Maximum, covariance: Any) -> Any:
    """The covariance of the free bounded coordinates, widened to what the profile likelihood allows for each scalar.

    The likelihood is often curved at the estimate, yet nearly level further out: along a ridge on which κ trades off
    against the weights, or from the Normal's σ down to 0.
    """
    problem, xp = search.problem, search.problem.xp
    shape = np.flatnonzero(problem.free[: problem.n_bounded])
    positions = np.intersect1d(shape, np.arange(problem.size)[_scalars(problem)])
    inside = _inside(problem, found.z)

    def both_sides(number: Any, covariance: Any) -> Any:
        is_probed = xp.arange(problem.size) == xp.asarray(positions)[number]
        distance = xp.clip(PROBE_ERRORS * xp.sqrt(xp.diagonal(covariance) @ is_probed[shape]), *PROBE_DISTANCES)
        centre = xp.where(is_probed, inside, found.z)
        root = search.rough_root * ~is_probed[:, None]

        def one_side(side: Any, covariance: Any) -> Any:
            end = search.ascend(centre + (2 * side - 1) * distance * is_probed, search.until(EXPLORING_TOLERANCE), root)
            move = xp.nan_to_num((end.z - centre) / xp.sqrt(2 * xp.fmax(found.value - end.value, MIN_DROP)))[shape]
            return linalg.larger(covariance, xp.outer(move, move))

        return for_loop(2, one_side, covariance)

    return for_loop(len(positions), both_sides, covariance) if len(positions) else covariance


def other_maxima(problem: Problem, found: Maximum) -> Any:
    """Columns (rows of the summary, 2) that stretch the errors to the furthest other maximum that the data allow.

    One is for the weights and one for the scalars. Each is the distance, over the z-score of that maximum's depth.
    """
    xp, layout, sizes = problem.xp, problem.layout, problem.sizes
    columns = xp.zeros((len(layout.labels), 2))
    if found.others is None or not sizes.weights:
        return columns
    own, others = (problem.bounded(z)[..., : sizes.shape] for z in (found.z, found.others.z))
    depths = found.others.value.max() - found.others.value
    allowed = depths < DEPTHS[1]
    if problem.model.family.loses_mean:
        allowed &= others[:, 0] * problem.n_obs > 1
    is_weight = np.arange(sizes.shape) < sizes.weights
    distances = xp.where(is_weight, others - own, own * xp.clip(xp.log(others / own), -FURTHEST, FURTHEST))
    scaled = xp.where(allowed[:, None], distances / xp.sqrt(2 * xp.maximum(depths, DEPTHS[0]))[:, None], 0.0)
    furthest = [part[xp.linalg.norm(part, axis=1).argmax()] for part in (scaled * is_weight, scaled * ~is_weight)]
    return put(columns, slice(layout.n_coefficients, layout.n_coefficients + sizes.shape), xp.stack(furthest, 1))

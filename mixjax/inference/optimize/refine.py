"""Closing in on one maximum, which may lie on a boundary, a kink or a jump, and taking the curvature there."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.integrate.traced import TracedMarginal
from mixjax.inference.objective import SEARCH_BANDWIDTH, value_at
from mixjax.inference.optimize.lbfgs import Stopping
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Ends, Search, has_vanishing_weight
from mixjax.model.transforms import SearchTransform
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import for_loop, put, select, when, while_loop
from mixjax.numerics.special import namespace

# An eigenvalue below this means a standard error above 30: in GLM standard errors for β, and in logs for the rest.
FLAT = 1e-3
# An eigenvalue below minus this is a saddle, and not rounding error.
SADDLE = 0.1
# Tied weights have no gradient, so they stay tied in any ascent. This small step takes them off a saddle.
OFF_SADDLE = 0.05
# Along a kink the gradient never vanishes, and an ascent ends when its steps gain less than ten times this squared.
TOLERANCE_ON_KINKS = 1e-3
TOLERANCE_AFTER_TABLE = 1e-4
# The half-widths in logit θ by which the smoothing of jumps narrows.
NARROWING = (SEARCH_BANDWIDTH, 0.06, 0.02, 0.005)
# On a kink or among jumps, a fit has converged when a fresh ascent gains less than this.
GAIN_ON_KINKS = 2e-3
GAIN_AMONG_JUMPS = 0.05
# A parameter goes to the end of its range if that costs less log-likelihood than this.
BOUNDARY_SLACK = 1e-4
# The curvature is taken this far inside a scalar's range, on the log scale, which leaves room for its differences.
INSIDE = 0.1


class Maximum(NamedTuple):
    z: Any
    value: Any
    curvature: Any  # (size, size)
    axes: Any  # (size, moving): its eigenvectors, in the search's units
    eigenvalues: Any  # (moving,), ascending
    converged: Any
    vanishing: Any
    evaluations: Any  # of the objective and its gradient, by the optimizer
    others: Ends | None = None  # where the fixed starts ended

    @property
    def covariance_factor(self) -> Any:
        return flat_inverse_root(self.axes, self.eigenvalues)


def flat_inverse_root(axes: Any, eigenvalues: Any) -> Any:
    """The root of the inverse curvature. Leaving out the flat directions keeps the other errors valid."""
    return axes / namespace(axes).where(eigenvalues > FLAT, eigenvalues, np.inf) ** 0.5


def decompose(units: Any, curvature: Any) -> tuple[Any, Any]:
    """Axes A and eigenvalues λ such that the inverse of `curvature`, within the span of `units`, is A·diag(1/λ)·Aᵀ."""
    eigenvalues, vectors = linalg.eigen(units.T @ curvature @ units)
    return units @ vectors, eigenvalues


def no_maximum(search: Search, z: Any) -> Maximum:
    """What a loop starts from."""
    xp, size, moving = search.problem.xp, len(z), search.moving.sum()
    return Maximum(z, -np.inf, xp.zeros((size, size)), search.units, xp.zeros(moving), np.False_, np.False_, 0)


def _curvature(search: Search, z: Any) -> Any:
    """With any scalar, or any row's dispersion, just inside its search range.

    Beyond the range a scalar has no effect, and so would count as known. But coefficients can go with it to its
    limit, as a truncated negative Binomial's intercept falls without end while κ grows.
    """
    problem = search.problem
    assert isinstance(problem.transform, SearchTransform)
    low, high = problem.transform.ends
    scalars = problem.sizes.weight_coordinates + np.arange(problem.sizes.scalars)
    objective: Any = search.objective
    if problem.model.dispersion:
        least, most = problem.model.dispersion_range()
        eta, predictors = problem.model.dispersion_eta(problem.etas(z)), problem.rows.predictors
        offset = predictors["dispersion"].offset + problem.xp.clip(eta, least + INSIDE, most - INSIDE) - eta
        moved = {**predictors, "dispersion": replace(predictors["dispersion"], offset=offset)}
        objective = replace(objective, problem=problem.with_rows(replace(problem.rows, predictors=moved)))
    return objective.curvature(put(z, scalars, problem.xp.clip(z[scalars], low + INSIDE, high - INSIDE)))


def _with_accurate_integral(search: Search, find: Callable[[Any], Maximum], z: Any) -> Maximum:
    """`find(z)`, and again from there for as long as a finer integral over group effects would move the maximum."""
    found, objective = find(z), search.objective
    if isinstance(objective, TracedMarginal):
        is_accurate = objective.is_accurate(found.z, found.covariance_factor, NARROWING[-1])
        return found._replace(converged=found.converged & is_accurate)
    if not isinstance(objective, MarginalLikelihood):
        return found
    while not objective.is_over_budget and objective.sharpen(found.z, found.covariance_factor, NARROWING[-1]):
        again = find(found.z)
        found = again._replace(evaluations=found.evaluations + again.evaluations)
    return found._replace(converged=found.converged & (not objective.is_over_budget))


def at_estimate(search: Search, z: Any) -> Maximum:
    """A maximum that was found before."""

    def examine(z: Any) -> Maximum:
        curvature = _curvature(search, z)
        value = value_at(search.objective, z)
        return Maximum(z, value, curvature, *decompose(search.units, curvature), np.True_, np.False_, 0)

    return _with_accurate_integral(search, examine, z)


def _boundaries(search: Search, z: Any) -> tuple[np.ndarray, Any]:
    """The positions of the moving coordinates that have a boundary, and the value of z's nearer one for each."""
    problem, xp = search.problem, search.problem.xp
    transform, sizes = problem.transform, problem.sizes
    assert isinstance(transform, SearchTransform)
    positions = sizes.weight_coordinates + np.arange(sizes.scalars + sizes.deviations)
    is_high = z[positions[: sizes.scalars]] > np.log([scalar.starts[0] for scalar in problem.model.scalars])
    ends = xp.concatenate([xp.where(is_high, transform.ends[1] + 1, transform.ends[0] - 1), np.zeros(sizes.deviations)])
    return positions[search.moving[positions]], ends[search.moving[positions]]


def _ascend_to_boundaries(
    search: Search, z: Any, tolerance: Any, root: Any, rescales: Any, bandwidth: Any, probes: Any
) -> Any:
    """An ascent only approaches a boundary. Afterwards it `probes` each one, and moves there if that costs nothing.

    A probe is an ascent of one evaluation, so that one loop, which is compiled once, serves both.
    """
    xp = search.problem.xp
    count = len(_boundaries(search, z)[0])

    def one(number: Any, best: tuple[Any, ...]) -> tuple[Any, ...]:
        z, value, gradient, settled, evaluations = best
        is_ascent = number == 0
        positions, ends = _boundaries(search, z)
        start = select(is_ascent, z, put(z, xp.asarray(positions)[number - 1], ends[number - 1])) if count else z
        limit = xp.where(is_ascent, search.controls.max_evaluations, 1)
        found = search.ascend(start, Stopping(tolerance, limit), root, rescales & is_ascent, bandwidth)
        kept = is_ascent | (found.value > value - BOUNDARY_SLACK)
        point = select(kept, (found.z, found.value, found.gradient), (z, value, gradient))
        return *point, select(is_ascent, found.settled, settled), evaluations + found.evaluations

    return for_loop(1 + count * probes, one, (z, -np.inf, xp.zeros(len(z)), False, 0))


@np.errstate(all="ignore")
def refine(search: Search, z: Any) -> Maximum:
    """Ascend on all rows. While Newton's method expects more, ascend again in the curvature's own scale."""
    return _with_accurate_integral(search, functools.partial(_close_in, search), z)


@np.errstate(all="ignore")
def steered(search: Search, find: Callable[[Search], Maximum]) -> Maximum:
    """`find(search)`. Any table takes the search's place, and its curvature scales the last steps, which are exact."""
    if search.objective.steering is None:
        return find(search)
    near = find(search.steered)
    found = _close_in(search, near.z, near._replace(converged=np.False_, value=-np.inf, others=None))
    has_budget = not (isinstance(search.objective, MarginalLikelihood) and search.objective.is_over_budget)
    return found._replace(others=near.others, converged=found.converged & has_budget)


def _close_in(search: Search, z: Any, near: Maximum | None = None) -> Maximum:
    model, objective, xp = search.problem.model, search.objective, search.problem.xp
    tolerance = EXPLORING_TOLERANCE / 2 if model.jumps else TOLERANCE_ON_KINKS if model.kinks else objective.tolerance
    # After a table, the exact ascent has only the table's error to mend.
    tolerance = tolerance if near is None else max(tolerance, TOLERANCE_AFTER_TABLE)
    no_gain = GAIN_AMONG_JUMPS if model.jumps else max(objective.resolution, GAIN_ON_KINKS)

    def one_round(state: tuple[Any, Maximum]) -> tuple[Any, Maximum]:
        # Rounds with a negative number only narrow the smoothing of jumps.
        number, last = state
        bandwidth = xp.asarray(NARROWING)[xp.minimum(number, 0) - 1]
        newton_root = last.axes / xp.sqrt(xp.maximum(xp.abs(last.eigenvalues), SADDLE))
        root = select(number > 0, newton_root, search.rough_root)
        on_saddle = (last.eigenvalues < -SADDLE) & (np.arange(len(last.eigenvalues)) == 0)
        z, value, gradient, settled, evaluations = _ascend_to_boundaries(
            search,
            last.z + OFF_SADDLE * last.axes @ on_saddle,
            xp.where(number < 0, EXPLORING_TOLERANCE, tolerance),
            root,
            number <= 0,
            bandwidth,
            # A table has probed the boundaries already.
            (number >= 0) & ((number != 1) | (near is None)),
        )

        def judged(found: Maximum) -> Maximum:
            curvature = _curvature(search, z)
            axes, eigenvalues = decompose(search.units, curvature)
            expected_gain = 0.5 * ((gradient @ flat_inverse_root(axes, eigenvalues)) ** 2).sum()
            # An SD of 0 is a saddle even if the maximum is next to it, and so little higher that the ascent came back.
            came_back = (
                on_saddle.any() & (abs(value - last.value) < objective.resolution) & bool(search.problem.rows.groups)
            )
            converged = (expected_gain < objective.resolution) & ((eigenvalues.min(initial=0) > -SADDLE) | came_back)
            if model.kinks or search.controls.quick:
                converged |= settled & (value - last.value < no_gain)
            converged &= xp.isfinite(value + curvature.sum())
            return Maximum(z, value, curvature, axes, eigenvalues, converged, found.vanishing, found.evaluations)

        moved = last._replace(z=z, evaluations=last.evaluations + evaluations)
        found = when(number >= 0, judged, moved) if model.jumps else judged(moved)
        # Across a kink the curvature can suggest a saddle where there is none, and the step off it then leads down.
        was_maximum = (value < last.value - no_gain) & model.kinks
        return number + 1, select(was_maximum, last._replace(converged=np.True_, evaluations=found.evaluations), found)

    def goes_on(state: tuple[Any, Maximum]) -> Any:
        return (state[0] < search.controls.max_refinements) & ~state[1].converged

    first = (1 - len(NARROWING) if model.jumps else 0, no_maximum(search, z)) if near is None else (1, near)
    found = while_loop(goes_on, one_round, first)[1]
    found = found._replace(vanishing=has_vanishing_weight(search.problem, found.z))
    return found._replace(value=value_at(objective, found.z)) if model.jumps else found

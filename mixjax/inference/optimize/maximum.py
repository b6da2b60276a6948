"""Closing in on a maximum, which may lie on a boundary, a kink or a jump, and taking the curvature there."""

from typing import NamedTuple

import numpy as np

from mixjax.inference.objective import SEARCH_BANDWIDTH, value_at
from mixjax.inference.optimize.lbfgs import OptimizerResult
from mixjax.inference.optimize.search import EXPLORING_TOLERANCE, Search, has_vanishing_weight
from mixjax.model.problem import times
from mixjax.model.transforms import SearchTransform
from mixjax.numerics import linalg

# Curvature below this means a standard error above 30: in GLM standard errors for β, and in logs for the rest.
FLAT = 1e-3
# Curvature below minus this is a saddle, and not rounding error.
SADDLE = 0.1
MAX_ROUNDS = 6
# Along a kink the gradient never vanishes, and an ascent ends when its steps gain less than ten times this squared.
TOLERANCE_ON_KINKS = 1e-3
# The half-widths in logit θ by which the smoothing of jumps narrows, and the gain that counts as none among them.
NARROWING = (SEARCH_BANDWIDTH, 0.06, 0.02, 0.005)
GAIN_AMONG_JUMPS = 0.05
GAIN_ON_KINKS = 2e-3
# A parameter goes to the end of its range if that costs less log-likelihood than this.
BOUNDARY_SLACK = 1e-4
# A likelihood counts as rugged where it claims to fix some combination of β this many times better than the GLM does.
RUGGED_INFORMATION = 4.0


class Maximum(NamedTuple):
    """Every array has the data sets as its first axis."""

    z: np.ndarray
    value: np.ndarray
    curvature: np.ndarray  # (size, size)
    axes: np.ndarray  # (size, moving): its eigenvectors, in the search's units
    bends: np.ndarray  # (moving,): its eigenvalues
    converged: np.ndarray
    vanishing: np.ndarray
    others: OptimizerResult | None = None  # where the search's starts ended, with the starts as a second axis

    def put(self, chosen: np.ndarray, other: "Maximum") -> None:
        """Replace these data sets' maxima."""
        for name in self._fields[:-1]:
            getattr(self, name)[chosen] = getattr(other, name)

    def take(self, chosen: np.ndarray) -> "Maximum":
        return Maximum(*(getattr(self, name)[chosen] for name in self._fields[:-1]))

    @property
    def covariance_factor(self) -> np.ndarray:
        """The root of the inverse curvature. Leaving out the flat directions keeps the other errors valid."""
        return flat_inverse_root(self.axes, self.bends)


def flat_inverse_root(axes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    return axes / np.sqrt(np.where(bends > FLAT, bends, np.inf))[:, None, :]


def _newton_root(axes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """A scale for the next ascent, in which the first step is Newton's wherever the objective is concave."""
    return axes / np.sqrt(np.maximum(np.abs(bends), SADDLE))[:, None, :]


def decompose(units: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes A and bends b such that the inverse of `curvature`, within the span of `units`, is A·diag(1/b)·Aᵀ."""
    bends, vectors = linalg.eigen(linalg.transposed(units) @ curvature @ units)
    return units @ vectors, bends


def _boundary_moves(search: Search) -> list[tuple[int, float, float, float]]:
    """For each coordinate with a boundary: its position, the middle of its range, and the two ends."""
    transform = search.problem.transform
    if not isinstance(transform, SearchTransform):
        return []
    first = transform.sizes.weight_coordinates
    moves = [
        (first + i, np.log(scalar.starts[0]), transform.ends[0, i] - 1, transform.ends[1, i] + 1)
        for i, scalar in enumerate(search.problem.model.scalars)
    ]
    first += transform.sizes.scalars
    moves += [(first + i, 0.0, 0.0, 0.0) for i in range(transform.sizes.deviations)]
    return [move for move in moves if search.moving[move[0]]]


def _to_boundaries(search: Search, best: OptimizerResult, data: np.ndarray, bandwidth: float) -> None:
    """An ascent only approaches a boundary. Move each parameter there, if the objective does not mind."""
    for position, middle, low, high in _boundary_moves(search):
        z = best.z.copy()
        z[:, position] = np.where(z[:, position] > middle, high, low)
        value, gradient = search.objective.evaluator(data, bandwidth)(z, np.arange(len(z)))
        kept = np.flatnonzero(value > best.value - BOUNDARY_SLACK)
        best.put(kept, OptimizerResult(z, value, gradient, best.settled).take(kept))


def refine(search: Search, z: np.ndarray, data: np.ndarray, is_near: bool = True) -> Maximum:
    """Ascend on all rows. While Newton's method expects more, ascend again in the curvature's own scale."""
    model = search.problem.model
    resolution = search.objective.resolution
    root = search.first_root[data]
    bandwidth = NARROWING[-1]
    tolerance = TOLERANCE_ON_KINKS if model.kinks else search.objective.tolerance
    if model.jumps:
        tolerance = EXPLORING_TOLERANCE / 2
        for wider in NARROWING[:-1]:
            z = search.ascend(z, data, EXPLORING_TOLERANCE, bandwidth=wider).z
    elif is_near and not search.problem.rows.groups:
        root = _newton_root(*decompose(search.units[data], search.objective.curvature(z, data)))

    count, size, moving = root.shape
    found = Maximum(
        z.copy(), np.full(count, -np.inf), np.zeros((count, size, size)), root.copy(), np.zeros((count, moving)),
        np.zeros(count, bool), np.zeros(count, bool),
    )  # fmt: skip
    for _ in range(MAX_ROUNDS):
        active = np.flatnonzero(~found.converged)
        if not len(active):
            break
        best = search.ascend(found.z[active], data[active], tolerance, root[active], bandwidth)
        _to_boundaries(search, best, data[active], bandwidth)
        curvature = search.objective.curvature(best.z, data[active])
        axes, bends = decompose(search.units[data[active]], curvature)
        expected = 0.5 * (times(best.gradient, flat_inverse_root(axes, bends)) ** 2).sum(1)
        converged = (expected < resolution) & (bends.min(1, initial=0) > -SADDLE)
        if model.kinks:
            # On a kink or a jump the gradient does not vanish. A fresh ascent that gains nothing is the test.
            with np.errstate(invalid="ignore"):
                gained = best.value - found.value[active]
            converged |= best.settled & (gained < (GAIN_AMONG_JUMPS if model.jumps else max(resolution, GAIN_ON_KINKS)))
        converged &= np.isfinite(best.value + curvature.sum((1, 2)))
        vanishing = has_vanishing_weight(search.problem, best.z, data[active])
        found.put(active, Maximum(best.z, best.value, curvature, axes, bends, converged, vanishing))
        root[active] = _newton_root(axes, bends)
    return found._replace(value=value_at(search.objective, found.z, data)) if model.jumps else found


def at_estimate(search: Search, z: np.ndarray) -> Maximum:
    """A maximum that was found before."""
    data = np.arange(len(z))
    curvature = search.objective.curvature(z, data)
    found = np.ones(len(z), bool)
    return Maximum(
        z, value_at(search.objective, z, data), curvature, *decompose(search.units, curvature), found, ~found
    )


def _is_rugged(search: Search, found: Maximum) -> np.ndarray:
    """The sharp edges that make a mixture's likelihood so curved also give it many local maxima."""
    problem = search.problem
    beta = problem.slices["beta"]
    if not problem.model.n_weights or problem.rows.groups or not search.moving[beta].any():
        return np.zeros(len(found.z), bool)
    root = search.baseline.beta_root
    information = linalg.eigen(linalg.transposed(root) @ found.curvature[:, beta, beta] @ root)[0].max(1)
    return ((information > RUGGED_INFORMATION) | ~found.converged) & ~search.baseline.separated.any(1)


def maximise(search: Search, origins: np.ndarray) -> Maximum:
    """The highest maximum that the search reaches from these starts (data sets, starts, size)."""
    data = np.arange(len(origins))
    if origins.shape[1] == 1:
        return refine(search, origins[:, 0], data, is_near=False)
    ends = search.from_starts(origins, data)
    best = search.best_of(ends, data)
    found = refine(search, best.z, data)._replace(others=ends)
    rugged = np.flatnonzero(_is_rugged(search, found))
    if len(rugged):
        hopped = search.hop(best.take(rugged), rugged)
        moved = (hopped.z != best.z[rugged]).any(1)
        if moved.any():
            again = refine(search, hopped.z[moved], rugged[moved])
            chosen = rugged[moved]
            better = np.where(
                again.vanishing == found.vanishing[chosen], again.value > found.value[chosen], ~again.vanishing
            )
            found.put(chosen[better], again.take(better))
    return found

"""The search for the main mode: a fixed schedule of ascents, which all run through one compiled loop."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.glm import Glm
from mixjax.inference.objective import negative_hessian, score_products, value_and_gradient
from mixjax.inference.optimize.climb import Summit, climb, select
from mixjax.inference.problem import Problem

# Half-widths in logit θ over which jumps are smoothed: to search, then to close in on the exact likelihood.
BANDWIDTH = 0.15
NARROWING = (0.06, 0.02, 0.005)
# Curvature is steady only when the jumps are smoothed this widely.
WIDE = 0.4
# The starts see at most this many chunks. Rows are shuffled, and the best start is refined on all of them.
SEARCH_CHUNKS = 16
# A scalar goes to the end of its range if that costs less log-likelihood than this.
BOUNDARY_SLACK = 1e-4

START, SPLIT, REFINE, PUSH, LOOK = range(5)


class Job(NamedTuple):
    """One ascent: where it starts, and how hard it climbs."""

    kind: Any
    index: Any = 0  # of the start, the split or the scalar
    bandwidth: Any = BANDWIDTH
    steps: Any = 150
    tolerance: Any = 2e-2


class Found(NamedTuple):
    best: Summit
    vanishing: Array  # the best has a weight that no observation supports
    ends: Array  # (jobs, p): where each ascent stopped
    heights: Array  # (jobs,): the objective there; -∞ if it is not comparable with the best's


def _starting_weights(components: int, vanishing: bool) -> np.ndarray:
    """Weights from nearly equal to very unequal, with one, two or three small. None tie: a tie would never part."""
    rank = np.linspace(0, 1, components)
    patterns = [ratio**rank for ratio in (1.6, 4.0, 20.0)]
    smallest = [[0.3], [0.08], [0.3, 0.35], [0.2, 0.45], [0.05, 0.2, 0.5]]
    # The more components there are, the more of them can vanish at once, and each number is a mode of its own.
    smallest += [[0.005], [0.005, 0.3], [0.005, 0.01, 0.3], [0.005, 0.01, 0.015, 0.3]] * vanishing
    if components > 2:
        patterns += [np.r_[small, 1.2 ** rank[len(small) :]] for small in smallest if len(small) < components]
    return np.array([pattern / pattern.sum() for pattern in patterns])


def _starting_shapes(problem: Problem) -> Array:
    """The part of z after γ, for each start."""
    # A posterior can have a mode at a vanishing weight, which a sampler must visit and a maximum must not be.
    vanishing = problem.model.family.loses_mean and problem.priors is not None
    weights = _starting_weights(problem.model.components, vanishing) if problem.free_weights else np.zeros((1, 0))
    # Every pattern of weights gets a value of the scalars in turn; the first pattern gets them all.
    choices = 3 if problem.scalars and problem.model.shape_names != ("sigma",) else 1
    pairs = [(0, k) for k in range(choices)] + [(i, (i - 1) % 2) for i in range(1, len(weights))]
    pattern, choice = np.array(pairs).T
    columns = [problem.scalar_coordinate(p, jnp.array(p.starts)[choice])[:, None] for p in problem.scalars]
    if problem.free_weights:
        columns.insert(0, jax.vmap(problem.weight_coordinates)(jnp.asarray(weights[pattern])))
    return jnp.hstack([jnp.zeros((len(pairs), 0)), *columns])


def _count_starts(problem: Problem) -> int:
    return jax.eval_shape(_starting_shapes, problem).shape[0]


def schedule(problem: Problem) -> tuple[Job, int]:
    """The ascents as arrays, and the position of the last refinement."""
    model = problem.model
    jobs = [Job(START, i) for i in range(_count_starts(problem))]
    if problem.free_weights > 2:
        jobs += [Job(SPLIT, i) for i in range(4)]
    tolerance = 1e-4 if model.kinks else 1e-6
    if problem.priors is None and model.jumps:
        jobs += [Job(REFINE, 0, bandwidth) for bandwidth in (BANDWIDTH, *NARROWING[:-1])]
        jobs.append(Job(REFINE, 0, NARROWING[-1], 1000, 1e-2))
    else:
        jobs.append(Job(REFINE, 0, BANDWIDTH, 1000, tolerance))
    last = len(jobs) - 1
    if problem.priors is None:
        jobs += [Job(PUSH, i, jobs[last].bandwidth, 1) for i in range(len(problem.scalars))]
        # Take the exact height, and then see where the centre of the whole hill lies, without moving there.
        jobs += [Job(REFINE, 0, 0.0, 1)] * model.jumps + [Job(LOOK, 0, WIDE)] * model.loose
    return Job(*map(jnp.array, zip(*jobs, strict=True))), last


def rivals(problem: Problem, found: Found) -> tuple[Array, Array]:
    """Where the starts ended (starts, p), and each one's share of their likelihoods."""
    count = _count_starts(problem)
    return found.ends[:count], jnp.nan_to_num(jax.nn.softmax(found.heights[:count]))


def hill_centre(found: Found) -> Array:
    """Where the last job of a loose model's schedule ended."""
    return jnp.where(jnp.isfinite(found.heights[-1]), found.ends[-1], found.best.z)


def initial_root(problem: Problem, glm: Glm) -> Array:
    """A guess at the square root of z's covariance."""
    rest = problem.size - problem.coefficients
    return jax.scipy.linalg.block_diag(glm.root, jnp.eye(rest) * 3 * lax.rsqrt(problem.chunks.weights.sum()))


def information(problem: Problem, z: Array) -> Array:
    """The curvature (p, p) that standard errors come from.

    Where the likelihood jumps, the smoothed Hessian is mostly noise from the rows next to a jump. The outer
    product of the smoothed scores estimates the same curvature, steadily.
    """
    return score_products(problem, z, WIDE) if problem.model.jumps else negative_hessian(problem, z)


def has_vanishing_weight(problem: Problem, z: Array) -> Array:
    """Whether a component holds a share of the mean, at a level beyond every observation and with no weight."""
    if not (problem.model.family.loses_mean and problem.free_weights):
        return jnp.array(False)
    chunks, smallest = problem.chunks, problem.shape(z)["pi"][0]
    mean = problem.model.link.inverse(chunks.X @ z[: problem.coefficients] + chunks.offset)
    unseen = (chunks.y * problem.model.components * smallest <= 0.1 * mean).all()
    return unseen & (smallest * chunks.weights.sum() < 1)


def _origin(problem: Problem, glm: Glm, shapes: Array, job: Job, best: Array) -> Array:
    """Where a job starts."""
    z = jnp.where(job.kind == START, jnp.append(glm.gamma, shapes[job.index]), best)
    if problem.free_weights > 2:
        # Merge the best fit's two smallest or two largest weights, and split the sum evenly or unevenly.
        pi = problem.shape(best)["pi"]
        first = jnp.where(job.index < 2, 0, len(pi) - 2)
        share = jnp.where(job.index % 2 == 0, 0.47, 0.2)
        pair = lax.dynamic_slice(pi, (first,), (2,)).sum() * jnp.stack([share, 1 - share])
        split = problem.weight_coordinates(lax.dynamic_update_slice(pi, pair, (first,)))
        z = jnp.where(job.kind == SPLIT, z.at[problem.weight_slice].set(split), z)
    for i, parameter in enumerate(problem.scalars if problem.priors is None else ()):
        position = problem.weight_slice.stop + i
        low, high, middle = (problem.scalar_coordinate(parameter, x) for x in (*parameter.search, parameter.starts[0]))
        end = jnp.where(z[position] > middle, high + 1, low - 1)
        z = jnp.where((job.kind == PUSH) & (job.index == i), z.at[position].set(end), z)
    return z


def _objective(problem: Problem, job: Job, z: Array) -> tuple[Array, Array]:
    """What a job climbs. A smooth likelihood's centre is its maximum when divided by 1 + κ.

    That costs about one unit of log-likelihood, and keeps κ off a boundary that the data do not insist on
    (Chung et al., 2013, "A nondegenerate penalized likelihood estimator for variance parameters").
    """
    value, gradient = value_and_gradient(problem, z, job.bandwidth)
    if problem.priors is not None or problem.model.jumps or not problem.model.loose:
        return value, gradient
    weight = (job.kind == LOOK) * np.r_[np.zeros(problem.weight_slice.stop), [p.sharpens for p in problem.scalars]]
    return value - weight @ jax.nn.softplus(z), gradient - weight * jax.nn.sigmoid(z)


def nothing_found(problem: Problem) -> Found:
    """The state before the first ascent."""
    z, jobs = jnp.zeros(problem.size), len(schedule(problem)[0].kind)
    best = Summit(z, jnp.array(-jnp.inf, z.dtype), z, jnp.array(False))
    return Found(best, jnp.array(True), jnp.zeros((jobs, problem.size)), jnp.full(jobs, -jnp.inf, z.dtype))


def search(problem: Problem, glm: Glm, root: Array, found: Found, first_job: Any = 0) -> Found:
    """Run the schedule from `first_job` on."""
    jobs, shapes = schedule(problem)[0], _starting_shapes(problem)
    reach = jnp.where(jnp.arange(problem.size) < problem.coefficients, jnp.inf, 2.0)

    def run(index: Array, found: Found) -> Found:
        job, best = Job(*(x[index] for x in jobs)), found.best
        exploring = job.kind < REFINE
        seen = replace(problem, used=jnp.where(exploring, jnp.minimum(problem.used, SEARCH_CHUNKS), problem.used))
        start = _origin(problem, glm, shapes, job, best.z)
        summit = climb(partial(_objective, seen, job), start, root, reach, job.steps, job.tolerance)
        summit = summit._replace(settled=jnp.where(job.steps == 1, best.settled, summit.settled))
        # As a weight vanishes the fit leaves the model: θ is no longer the mean of what can be observed.
        vanishing = has_vanishing_weight(problem, summit.z) & (problem.priors is None)
        higher = jnp.where(vanishing == found.vanishing, summit.value > best.value, found.vanishing)
        keep = jnp.where(job.kind == PUSH, summit.value > best.value - BOUNDARY_SLACK, job.kind == REFINE)
        keep |= exploring & higher & jnp.isfinite(summit.value)
        height = jnp.where((seen.used == problem.used) & ~vanishing, summit.value, -jnp.inf)
        best, vanishing = select(keep, (summit, vanishing), (best, found.vanishing))
        return Found(best, vanishing, found.ends.at[index].set(summit.z), found.heights.at[index].set(height))

    return lax.fori_loop(first_job, len(jobs.kind), run, found)

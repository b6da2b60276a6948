"""NumPyro's No-U-Turn sampler, with moves between modes, and a correction where the likelihood jumps.

NUTS cannot integrate across a jump, so there it runs on a smoothed posterior. That transition is reversible,
and accepting it by the change in (exact density / smoothed density) leaves the exact posterior invariant.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from mixjax.inference.mcmc import moves
from mixjax.inference.mcmc.chain import Position, Report, Sampler, Step
from mixjax.inference.mcmc.modes import Modes
from mixjax.inference.objective import log_density, value_and_gradient
from mixjax.inference.optimize.climb import select
from mixjax.inference.problem import Problem

TARGET = 0.85
MOST_DEPTH = 8
# The smoothing's half-width is tuned so that this share of its trajectories is accepted, within these limits.
CORRECTION_TARGET = 0.7
BANDWIDTHS = (0.004, 0.15)


def _trajectory(
    problem: Problem, key: Array, position: Position, root: Array, step_size: Array, bandwidth: Array
) -> tuple[Position, Position, Report]:
    """One NUTS transition in u, where the new z is z + root·u. Gives its start and its end, both smoothed."""
    z = position.z

    def potential_and_slope(u: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(problem, z + root @ u, bandwidth)
        return -value, -gradient @ root

    potential = jax.custom_jvp(lambda u: potential_and_slope(u)[0])

    @potential.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        energy, slope = potential_and_slope(*primals)
        return energy, slope @ tangents[0]

    momentum_key, tree_key = jax.random.split(key)
    origin = jnp.zeros_like(z)
    value, gradient = position.value, position.gradient
    if problem.model.jumps:
        value, gradient = value_and_gradient(problem, z, bandwidth)
    else:
        stale = jnp.isnan(gradient).any()
        value, gradient = lax.cond(stale, lambda: value_and_gradient(problem, z), lambda: (value, gradient))
    start = IntegratorState(origin, jax.random.normal(momentum_key, z.shape), -value, -gradient @ root)
    _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        start,
        jnp.ones_like(z),
        step_size,
        tree_key,
        max_tree_depth=MOST_DEPTH,
    )
    report = Report(tree.sum_accept_probs / tree.num_proposals - TARGET, tree.diverging)
    slope = -jax.scipy.linalg.solve_triangular(root, tree.z_proposal_grad, trans=1, lower=True)
    return Position(z, value, gradient), Position(z + root @ tree.z_proposal, -tree.z_proposal_pe, slope), report


def _kernel(problem: Problem, modes: Modes, root: Array) -> Step:
    crossings, count = moves.crossing_moves(problem, modes, shares=2)
    roots = modes.roots.at[0].set(root)

    def density(z: Array) -> Array:
        return log_density(problem, z)

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, Report]:
        tree_key, move_key, mode_key = jax.random.split(key, 3)
        bandwidth = jnp.clip(scales[1], *BANDWIDTHS)
        # Each mode has its own mass matrix. Accepting by the change in its share makes that choice reversible.
        uniform, shares = jax.random.uniform(mode_key, (2,)), modes.log_shares(position.z)
        mode = modes.pick(shares, uniform[0])
        start, end, report = _trajectory(problem, tree_key, position, roots[mode], scales[0], bandwidth)
        end = select(jnp.log(uniform[1]) < modes.log_shares(end.z)[mode] - shares[mode], end, start)
        z, value, correction = end.z, end.value, jnp.zeros(())
        if problem.model.jumps:
            # The random walk frees a chain from a spot where the exact density is far above the smoothed one.
            walk = moves.random_walk(root, 1.5 / len(z) ** 0.5)
            proposals = [lambda *_: (end.z, start.value - end.value), walk, *crossings]
            z, value, chances = moves.metropolis(move_key, density, *position[:2], proposals, count + 2)
            correction = chances[0] - CORRECTION_TARGET + jnp.log(bandwidth / scales[1])
        elif crossings:
            z, value, _ = moves.metropolis(move_key, density, z, value, crossings, count)
        gradient = jnp.where((z == end.z).all(), end.gradient, jnp.nan)
        return Position(z, value, gradient), Report(jnp.append(report.errors, correction), report.diverging)

    return step


NUTS = Sampler(
    _kernel,
    scales=lambda problem: jnp.array([problem.size**-0.25, 0.08]),
    warmup=300,
    draws=1000,
    most_draws=10_000,
    draws_per_effective=1,
)

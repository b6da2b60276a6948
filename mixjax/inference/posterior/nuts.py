"""NumPyro's No-U-Turn sampler, with moves between modes, and a correction where the likelihood jumps.

NUTS cannot integrate across a jump, so there it runs on a smoothed posterior. That transition is reversible,
and accepting it by the change in (exact density / smoothed density) leaves the exact posterior invariant.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from mixjax.inference.posterior import moves
from mixjax.inference.posterior.chain import CHAINS_TITLE, Position, Sampler, Step, StepInfo
from mixjax.inference.posterior.geometry import Geometry
from mixjax.inference.posterior.mcmc import sample_chains
from mixjax.inference.posterior.target import Target, log_density, value_and_gradient
from mixjax.numerics.control_flow import select
from mixjax.numerics.special import namespace

TARGET_ACCEPTANCE = 0.85
# A measurement's components can grow narrow, and the effects' posterior narrows with them, which needs shorter steps.
NARROW_ACCEPTANCE = 0.95
# A trajectory doubles at most so many times: by default, and when the user asks for shorter steps.
USUAL_DEPTH = 8
MAX_DEPTH = 10
# The smoothing bandwidth is tuned, within these limits, so that the correction accepts this share of trajectories.
CORRECTION_ACCEPTANCE = 0.7
BANDWIDTHS = (0.004, 0.15)
INITIAL_BANDWIDTH = 0.08
# Where the likelihood jumps, a random walk follows each trajectory. This is its scale, relative to the optimal one.
RELATIVE_WALK_SCALE = 0.63
# Jumps, group effects and multiple modes slow the mixing, so up to this many independence proposals follow each
# trajectory. With many coefficients few are accepted, so fewer are made when the rate is below INDEPENDENT_RATE.
MAX_INDEPENDENT_WITH_JUMPS = 16
MAX_INDEPENDENT = 4
INDEPENDENT_RATE = 0.15
# With jumps and no group effects, independence proposals that are accepted that often make the long moves, and
# trajectories stop at this depth.
SHORT_DEPTH = 3


class Metric(NamedTuple):
    """The mass matrix: a trajectory runs in u, and z moves by root·u. The group effects are already standardised."""

    root: Array
    inverse: Array
    moving: Array


def _multiply_z(matrix: Array, x: Array) -> Array:
    return x.at[: len(matrix)].set(matrix @ x[: len(matrix)])


def _trajectory(
    target: Target, key: Array, position: Position, metric: Metric, step_size: Array, bandwidth: Array, depth: Any
) -> tuple[Position, Position, StepInfo]:
    """One NUTS transition. Returns its start and its end, with the smoothed log density, and its rate of acceptance."""
    x = position.x

    def potential_and_gradient(u: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(target, x + _multiply_z(metric.root, u), bandwidth)
        return -value, -_multiply_z(metric.root.T, gradient)

    potential = jax.custom_jvp(lambda u: potential_and_gradient(u)[0])

    @potential.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        energy, d_energy = potential_and_gradient(*primals)
        return energy, d_energy @ tangents[0]

    momentum_key, tree_key = jax.random.split(key)
    stale = True if target.model.jumps else jnp.isnan(position.gradient).any()
    value, gradient = lax.cond(stale, lambda: value_and_gradient(target, x, bandwidth), lambda: position[1:3])
    momentum = jax.random.normal(momentum_key, x.shape) * metric.moving
    start = IntegratorState(jnp.zeros_like(x), momentum, -value, -_multiply_z(metric.root.T, gradient))
    _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
    unit_mass, depths = jnp.ones_like(x), (depth, MAX_DEPTH)
    tree = build_tree(leapfrog, euclidean_kinetic_energy, start, unit_mass, step_size, tree_key, max_tree_depth=depths)
    statistics = {
        "energy": tree.z_proposal_energy,
        "step_size": step_size,
        "n_steps": tree.num_proposals,
        "tree_depth": tree.depth,
        "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
    }
    info = StepInfo(statistics["acceptance_rate"], tree.diverging, statistics)
    moved = x + _multiply_z(metric.root, tree.z_proposal)
    end = Position(moved, -tree.z_proposal_pe, -_multiply_z(metric.inverse.T, tree.z_proposal_grad))
    return Position(x, value, gradient), end, info


def _kernel(target: Target, geometry: Geometry) -> Step:
    between_modes, count = moves.between_mode_moves(target, geometry, n_resplits=2)
    max_independent = MAX_INDEPENDENT_WITH_JUMPS if target.model.jumps else MAX_INDEPENDENT
    independent = [moves.independence_proposal(geometry)] * max_independent if target.model.n_weights else []
    mixes_slowly = bool(target.model.jumps or target.groups) | (geometry.n_modes > 1)
    roots = geometry.roots.at[0].set(geometry.adapted_root)
    inverses = geometry.inverse_roots.at[0].set(geometry.adapted_inverse)
    size = target.size
    narrows = target.groups and target.model.n_weights and not target.model.family.outcome.discrete
    usual = NARROW_ACCEPTANCE if narrows else TARGET_ACCEPTANCE
    wanted = jnp.where(geometry.target_accept > 0, geometry.target_accept, usual)
    # Near 1 the rate changes little with the step, so the tuning must react more strongly.
    gain = jnp.sqrt((1 - usual) / (1 - jnp.maximum(wanted, usual)))

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, StepInfo]:
        tree_key, move_key, mode_key = jax.random.split(key, 3)
        metropolis = partial(moves.metropolis, move_key, partial(log_density, target), size)
        step_size, tuned_bandwidth, rate = scales
        bandwidth = jnp.clip(tuned_bandwidth, *BANDWIDTHS)
        is_short = (target.model.jumps and not target.groups) & (rate > INDEPENDENT_RATE)
        depth = jnp.where(is_short, SHORT_DEPTH, USUAL_DEPTH) + (wanted > usual) * (MAX_DEPTH - USUAL_DEPTH)
        # Each mode has its own mass matrix. Accepting by the ratio of its responsibilities keeps the step reversible.
        uniform = jax.random.uniform(mode_key, (2,))
        log_responsibilities = geometry.log_responsibilities(position.x[:size])
        mode = geometry.draw_mode(log_responsibilities, uniform[0])
        metric = Metric(roots[mode], inverses[mode], geometry.moving)
        start, end, info = _trajectory(target, tree_key, position, metric, step_size, bandwidth, depth)
        log_ratio = geometry.log_responsibilities(end.x[:size])[mode] - log_responsibilities[mode]
        end = select(jnp.log(uniform[1]) < log_ratio, end, start)

        x, value = end[:2]
        proposals = between_modes
        if target.model.jumps:
            # The random walk frees a chain from a spot where the exact density is far above the smoothed one.
            walk = moves.random_walk(geometry.walk_roots[-1], jnp.array(RELATIVE_WALK_SCALE))
            proposals = [lambda *_: (end.x, start.value - end.value), walk, *between_modes]
            x, value = position[:2]
        n_independent = jnp.ceil(len(independent) * jnp.minimum(rate / INDEPENDENT_RATE, 1)).astype(int)
        if proposals:
            n_moves = jnp.where(mixes_slowly, len(proposals) + n_independent, count)
            x, value, accepted = metropolis(x, value, proposals + independent, n_moves)
        errors = [
            gain * (info.errors - wanted),
            accepted[0] - CORRECTION_ACCEPTANCE + jnp.log(bandwidth / tuned_bandwidth) if target.model.jumps else 0.0,
            mixes_slowly * (accepted[len(proposals) :].sum() / n_independent - rate) if independent else 0.0,
        ]
        gradient = jnp.where((x == end.x).all(), end.gradient, jnp.nan)
        return Position(x, value, gradient), info._replace(errors=jnp.array(errors))

    return step


NUTS = Sampler(
    name="nuts",
    title=f"nuts, {CHAINS_TITLE}, {{divergences}} divergences",
    draw=sample_chains,
    kernel=_kernel,
    # The best step for a Normal target falls as the fourth root of its dimension.
    scales=lambda _, geometry: namespace(geometry.moving).array(
        [geometry.moving.sum() ** -0.25, INITIAL_BANDWIDTH, INDEPENDENT_RATE]
    ),
    warmup=300,
    draws=1000,
    max_draws=10_000,
    draws_per_effective=1,
    has_step_size=True,
)

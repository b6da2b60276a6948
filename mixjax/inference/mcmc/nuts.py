"""NumPyro's No-U-Turn sampler, with moves between modes, and a correction where the likelihood jumps.

NUTS cannot integrate across a jump, so there it runs on a smoothed posterior. That transition is reversible,
and accepting it by the change in (exact density / smoothed density) leaves the exact posterior invariant.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy, velocity_verlet

from mixjax.inference.mcmc import moves
from mixjax.inference.mcmc.chain import Position, Sampler, Step, StepInfo
from mixjax.inference.mcmc.geometry import Geometry
from mixjax.inference.mcmc.target import Target, log_density, value_and_gradient

TARGET_ACCEPTANCE = 0.85
MAX_DEPTH = 8
# The smoothing's half-width is tuned so that this share of its trajectories is accepted, within these limits.
CORRECTION_ACCEPTANCE = 0.7
BANDWIDTHS = (0.004, 0.15)
FIRST_BANDWIDTH = 0.08
# The random walk that follows each trajectory across jumps, as a share of the best for a Normal target.
WALK_SHARE = 0.63
# Jumps, group effects and rival modes make a mixture slow to mix, so up to this many independent proposals of z follow
# each trajectory. With many coefficients few are accepted, and their number falls with a rate below FRESH_ACCEPTANCE.
FRESH_ACROSS_JUMPS = 16
FRESH_OTHERWISE = 4
FRESH_ACCEPTANCE = 0.15
# Across jumps, if they are accepted that often and z is all that there is, they make the long moves. Trajectories then
# stop at this depth.
SHORT_DEPTH = 3


class Metric(NamedTuple):
    """A trajectory runs in u, where z moves by root·u. The group effects are standardised already."""

    root: Array
    inverse: Array
    moving: Array


def _on_z(matrix: Array, x: Array) -> Array:
    return x.at[: len(matrix)].set(matrix @ x[: len(matrix)])


def _trajectory(
    target: Target, key: Array, position: Position, metric: Metric, step_size: Array, bandwidth: Array, depth: Any
) -> tuple[Position, Position, StepInfo]:
    """One NUTS transition. Gives its start and its end, both smoothed."""
    x = position.x

    def potential_and_slope(u: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(target, x + _on_z(metric.root, u), bandwidth)
        return -value, -_on_z(metric.root.T, gradient)

    potential = jax.custom_jvp(lambda u: potential_and_slope(u)[0])

    @potential.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        energy, slope = potential_and_slope(*primals)
        return energy, slope @ tangents[0]

    momentum_key, tree_key = jax.random.split(key)
    stale = True if target.model.jumps else jnp.isnan(position.gradient).any()
    value, gradient = lax.cond(stale, lambda: value_and_gradient(target, x, bandwidth), lambda: position[1:3])
    momentum = jax.random.normal(momentum_key, x.shape) * metric.moving
    start = IntegratorState(jnp.zeros_like(x), momentum, -value, -_on_z(metric.root.T, gradient))
    _, leapfrog = velocity_verlet(potential, euclidean_kinetic_energy)
    tree = build_tree(
        leapfrog,
        euclidean_kinetic_energy,
        start,
        jnp.ones_like(x),
        step_size,
        tree_key,
        max_tree_depth=(depth, MAX_DEPTH),
    )
    info = StepInfo(tree.sum_accept_probs / tree.num_proposals - TARGET_ACCEPTANCE, tree.diverging)
    moved = x + _on_z(metric.root, tree.z_proposal)
    end = Position(moved, -tree.z_proposal_pe, -_on_z(metric.inverse.T, tree.z_proposal_grad))
    return Position(x, value, gradient), end, info


def _kernel(target: Target, geometry: Geometry) -> Step:
    crossings, count = moves.crossing_moves(target, geometry, shares=2)
    most_fresh = FRESH_ACROSS_JUMPS if target.model.jumps else FRESH_OTHERWISE
    fresh = [moves.fresh_draw(geometry)] * most_fresh if target.model.n_weights else []
    mixes_slowly = bool(target.model.jumps or target.groups) | (geometry.n_modes > 1)
    roots = geometry.roots.at[0].set(geometry.learnt_root)
    inverses = geometry.inverse_roots.at[0].set(geometry.learnt_inverse)
    size = target.size

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, StepInfo]:
        tree_key, move_key, mode_key = jax.random.split(key, 3)
        metropolis = partial(moves.metropolis, move_key, partial(log_density, target), size)
        step_size, tuned_bandwidth, fresh_rate = scales
        bandwidth = jnp.clip(tuned_bandwidth, *BANDWIDTHS)
        is_short = (target.model.jumps and not target.groups) & (fresh_rate > FRESH_ACCEPTANCE)
        depth = jnp.where(is_short, SHORT_DEPTH, MAX_DEPTH)
        # Each mode has its own mass matrix. Accepting by the change in its share makes that choice reversible.
        uniform = jax.random.uniform(mode_key, (2,))
        shares = geometry.log_shares(position.x[:size])
        mode = geometry.pick(shares, uniform[0])
        metric = Metric(roots[mode], inverses[mode], geometry.moving)
        start, end, info = _trajectory(target, tree_key, position, metric, step_size, bandwidth, depth)
        end = optax.tree.where(jnp.log(uniform[1]) < geometry.log_shares(end.x[:size])[mode] - shares[mode], end, start)

        x, value = end[:2]
        proposals = crossings
        if target.model.jumps:
            # The random walk frees a chain from a spot where the exact density is far above the smoothed one.
            walk = moves.random_walk(geometry.walks[-1], jnp.array(WALK_SHARE))
            proposals = [lambda *_: (end.x, start.value - end.value), walk, *crossings]
            x, value = position[:2]
        n_fresh = jnp.ceil(len(fresh) * jnp.minimum(fresh_rate / FRESH_ACCEPTANCE, 1)).astype(int)
        if proposals:
            n_moves = jnp.where(mixes_slowly, len(proposals) + n_fresh, count)
            x, value, chances = metropolis(x, value, proposals + fresh, n_moves)
        errors = [
            info.errors,
            chances[0] - CORRECTION_ACCEPTANCE + jnp.log(bandwidth / tuned_bandwidth) if target.model.jumps else 0.0,
            mixes_slowly * (chances[len(proposals) :].sum() / n_fresh - fresh_rate) if fresh else 0.0,
        ]
        gradient = jnp.where((x == end.x).all(), end.gradient, jnp.nan)
        return Position(x, value, gradient), StepInfo(jnp.array(errors), info.diverging)

    return step


NUTS = Sampler(
    "nuts",
    _kernel,
    # The best step for a Normal target falls as the fourth root of its dimension.
    scales=lambda _, geometry: np.array([geometry.moving.sum() ** -0.25, FIRST_BANDWIDTH, FRESH_ACCEPTANCE]),
    warmup=300,
    draws=1000,
    max_draws=10_000,
    draws_per_effective=1,
)

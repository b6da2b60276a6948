"""Metropolis–Hastings moves. Each proposal gives a new z and the log of its Hastings factor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.mcmc.modes import Modes
from mixjax.inference.problem import Problem


class Noise(NamedTuple):
    """A move's random numbers, drawn for all moves at once because a generator is slow to compile."""

    normal: Array  # (p,)
    uniform: Array  # (3,)


Proposal = Callable[[Array, Noise], tuple[Array, Any]]


def random_walk(root: Array, scale: Array) -> Proposal:
    """A Normal step with covariance scale²·root·rootᵀ."""
    return lambda z, noise: (z + scale * root @ noise.normal, 0.0)


def block_masks(problem: Problem) -> np.ndarray:
    """The paper's blocks (blocks, p): β, π, and the scalars, where each has a free coordinate."""
    block = np.searchsorted([problem.weight_slice.start, problem.weight_slice.stop], range(problem.size), "right")
    return block == np.unique(block)[:, None]


def conditional_roots(root: Array, masks: np.ndarray) -> Array:
    """For each block, a root of its covariance given the rest, scaled as is best for a Normal target."""
    identity = jnp.eye(len(root))
    inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)

    def one(mask: Array) -> Array:
        lower = jnp.linalg.cholesky(jnp.where(mask & mask[:, None], inverse.T @ inverse, identity))
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T * mask * 2.38 / jnp.sqrt(mask.sum())

    return jax.vmap(one)(jnp.asarray(masks))


def share_weights(problem: Problem) -> Proposal:
    """Redraw, uniformly, how two random weights share their sum."""
    count = problem.model.components

    def propose(z: Array, noise: Noise) -> tuple[Array, Array]:
        i = (noise.uniform[0] * count).astype(int)
        j = (i + 1 + (noise.uniform[1] * (count - 1)).astype(int)) % count
        pi, share = problem.shape(z)["pi"], noise.uniform[2]
        total = pi[i] + pi[j]
        pi = pi.at[i].set(share * total).at[j].set((1 - share) * total)
        new = z.at[problem.weight_slice].set(problem.weight_coordinates(pi))
        return new, problem.log_weight_volume(z) - problem.log_weight_volume(new)

    return propose


def switch_mode(modes: Modes) -> Proposal:
    """Carry z to the matching point of another mode.

    The map is affine, so a skew that the modes share costs no acceptance, as it would a fresh draw. The mode
    that z leaves is drawn by how near it is, which makes the move reversible.
    """

    def propose(z: Array, noise: Noise) -> tuple[Array, Array]:
        shares = modes.log_shares(z)
        old = modes.pick(shares, noise.uniform[0])
        new = (old + 1 + (noise.uniform[1] * (modes.number - 1)).astype(int)) % modes.number
        moved = modes.centres[new] + modes.roots[new] @ modes.standardise(z)[old]
        return moved, modes.log_shares(moved)[new] - shares[old] + modes.log_volumes[new] - modes.log_volumes[old]

    return propose


def crossing_moves(problem: Problem, modes: Modes, shares: int) -> tuple[list[Proposal], Array]:
    """Moves between modes, and how many to make: the last is skipped when the search found only one mode."""
    if problem.model.components == 1:
        return [], jnp.array(0)
    sharing = [share_weights(problem)] * shares if problem.free_weights > 1 else []
    return [*sharing, switch_mode(modes)], len(sharing) + (modes.number > 1)


def metropolis(
    key: Array,
    density: Callable[[Array], Array],
    z: Array,
    value: Array,
    proposals: Sequence[Proposal],
    count: Any,
) -> tuple[Array, Array, Array]:
    """Make the first `count` moves in turn. Returns z, its log density, and each move's acceptance probability."""
    distinct = list(dict.fromkeys(proposals))
    branch = jnp.array([distinct.index(proposal) for proposal in proposals])
    uniforms = jax.random.uniform(key, (len(proposals), len(z) + 4), minval=jnp.finfo(z.dtype).tiny)
    normals = jax.scipy.special.ndtri(uniforms[:, 4:])

    def move(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, value, chances = state
        new, log_factor = lax.switch(branch[i], distinct, z, Noise(normals[i], uniforms[i, :3]))
        new_value = density(new)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(new_value - value + log_factor, 0)))
        accept = uniforms[i, 3] < chance
        return jnp.where(accept, new, z), jnp.where(accept, new_value, value), chances.at[i].set(chance)

    return lax.fori_loop(0, count, move, (z, value, jnp.zeros(len(proposals))))

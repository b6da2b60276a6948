"""Metropolis–Hastings moves on z. Each proposal gives a new point and the log of its Hastings factor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.inference.mcmc.geometry import Geometry
from mixjax.inference.mcmc.target import Target


class Noise(NamedTuple):
    """A move's random numbers, drawn for all moves at once because a generator is slow to compile."""

    normal: Array  # (size,)
    uniform: Array  # (3,)


Proposal = Callable[[Array, Noise], tuple[Array, Any]]


def random_walk(root: Array, scale: Array) -> Proposal:
    """A Normal step with covariance scale²·root·rootᵀ."""
    return lambda x, noise: (x.at[: len(root)].add(scale * root @ noise.normal), 0.0)


def share_weights(target: Target, geometry: Geometry) -> Proposal:
    """Redraw, uniformly, how two random weights share their sum."""
    count = target.model.components
    transform = target.transform

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        i = (noise.uniform[0] * count).astype(int)
        j = (i + 1 + (noise.uniform[1] * (count - 1)).astype(int)) % count
        pi = transform.constrain(x[: target.n_bounded], jnp)[:count]
        total = pi[i] + pi[j]
        pi = pi.at[i].set(noise.uniform[2] * total).at[j].set((1 - noise.uniform[2]) * total)
        new = jnp.where(geometry.moving[0] > 0, x.at[: count - 1].set(transform.weight_coordinates(pi, jnp)), x)
        return new, transform.log_weight_volume(x, jnp) - transform.log_weight_volume(new, jnp)

    return propose


def switch_mode(geometry: Geometry) -> Proposal:
    """Carry z to the matching point of another mode.

    The map is affine, so a skew that the modes share costs no acceptance, as it would a fresh draw. The mode
    that z leaves is drawn by how near it is, which makes the move reversible.
    """
    size = geometry.centres.shape[1]

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        shares = geometry.log_shares(x[:size])
        old = geometry.pick(shares, noise.uniform[0])
        new = (old + 1 + (noise.uniform[1] * (geometry.n_modes - 1)).astype(int)) % geometry.n_modes
        moved = geometry.centres[new] + geometry.roots[new] @ geometry.standardise(x[:size])[old]
        volume = geometry.log_volumes[new] - geometry.log_volumes[old]
        return x.at[:size].set(moved), geometry.log_shares(moved)[new] - shares[old] + volume

    return propose


def fresh_draw(geometry: Geometry) -> Proposal:
    """Draw z anew from the envelope, whose members are t distributions with 4 degrees of freedom."""
    envelope = geometry.envelope
    size = envelope.centres.shape[1]

    def log_density(z: Array) -> Array:
        distances = (jnp.einsum("kij,kj->ki", envelope.inverse_roots, z - envelope.centres) ** 2).sum(1)
        each = -(4 + geometry.moving[:size].sum()) / 2 * jnp.log1p(distances / 4) - envelope.log_volumes
        return jax.nn.logsumexp(each + jnp.log(envelope.shares))

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        member = jnp.minimum((noise.uniform[0] >= jnp.cumsum(envelope.shares)).sum(), geometry.n_modes)
        chi_square = -2 * jnp.log(noise.uniform[1:]).sum()  # the sum of two Exponentials has 4 degrees of freedom
        drawn = envelope.centres[member] + envelope.roots[member] @ noise.normal * jnp.sqrt(4 / chi_square)
        z = jnp.where(geometry.moving[:size] > 0, drawn, x[:size])
        return x.at[:size].set(z), log_density(x[:size]) - log_density(z)

    return propose


def crossing_moves(target: Target, geometry: Geometry, shares: int) -> tuple[list[Proposal], Array]:
    """Moves between modes, and how many to make: the last is skipped when the search found only one mode."""
    if target.model.components == 1 and target.model.zeros is None:
        return [], jnp.array(0)
    sharing = [share_weights(target, geometry)] * shares if target.model.components > 2 else []
    return [*sharing, switch_mode(geometry)], len(sharing) + (geometry.n_modes > 1)


def metropolis(
    key: Array,
    density: Callable[[Array], Array],
    size: int,
    x: Array,
    value: Array,
    proposals: Sequence[Proposal],
    count: Any,
) -> tuple[Array, Array, Array]:
    """Make the first `count` moves in turn. Returns x, its log density, and each move's acceptance probability."""
    distinct = list(dict.fromkeys(proposals))
    branch = jnp.array([distinct.index(proposal) for proposal in proposals])
    uniforms = jax.random.uniform(key, (len(proposals), size + 4), minval=jnp.finfo(x.dtype).tiny)
    normals = jax.scipy.special.ndtri(uniforms[:, 4:])

    def move(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, value, chances = state
        new, log_factor = lax.switch(branch[i], distinct, x, Noise(normals[i], uniforms[i, :3]))
        new_value = density(new)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(new_value - value + log_factor, 0)))
        accept = uniforms[i, 3] < chance
        return jnp.where(accept, new, x), jnp.where(accept, new_value, value), chances.at[i].set(chance)

    return lax.fori_loop(0, count, move, (x, value, jnp.zeros(len(proposals))))

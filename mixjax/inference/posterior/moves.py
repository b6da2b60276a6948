"""Metropolis–Hastings moves on z. Each proposal gives a new point and the log of its Hastings factor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.inference.posterior.geometry import Geometry
from mixjax.inference.posterior.target import Target


class Noise(NamedTuple):
    """A move's random numbers. All moves draw theirs at once, because each call of a generator compiles slowly."""

    normal: Array  # (size,)
    uniform: Array  # (3,)


Proposal = Callable[[Array, Noise], tuple[Array, Any]]


def random_walk(root: Array, scale: Array) -> Proposal:
    """A Normal step with covariance scale²·root·rootᵀ."""
    return lambda x, noise: (x.at[: len(root)].add(scale * root @ noise.normal), 0.0)


def resplit_weights(target: Target, geometry: Geometry) -> Proposal:
    """Pick two mixing weights at random, and split their sum between them uniformly."""
    count = target.model.components
    transform = target.transform

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        i = (noise.uniform[0] * count).astype(int)
        j = (i + 1 + (noise.uniform[1] * (count - 1)).astype(int)) % count
        pi = transform.constrain(x[: target.n_bounded])[:count]
        total = pi[i] + pi[j]
        pi = pi.at[i].set(noise.uniform[2] * total).at[j].set((1 - noise.uniform[2]) * total)
        new = jnp.where(geometry.moving[0] > 0, x.at[: count - 1].set(transform.weight_coordinates(pi)), x)
        return new, transform.log_weight_volume(x) - transform.log_weight_volume(new)

    return propose


def switch_mode(geometry: Geometry) -> Proposal:
    """Move z to the point that has the same standardised coordinates at another mode.

    The map is affine, so skewness that the modes share does not lower the acceptance rate, as it would for an
    independence proposal. The mode that z leaves is drawn by its responsibility for z, which makes the move reversible.
    """
    size = geometry.centres.shape[1]

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        log_responsibilities = geometry.log_responsibilities(x[:size])
        old = geometry.draw_mode(log_responsibilities, noise.uniform[0])
        new = (old + 1 + (noise.uniform[1] * (geometry.n_modes - 1)).astype(int)) % geometry.n_modes
        moved = geometry.centres[new] + geometry.roots[new] @ geometry.standardise(x[:size])[old]
        log_jacobian = geometry.log_dets[new] - geometry.log_dets[old]
        log_ratio = geometry.log_responsibilities(moved)[new] - log_responsibilities[old]
        return x.at[:size].set(moved), log_ratio + log_jacobian

    return propose


def independence_proposal(geometry: Geometry) -> Proposal:
    """Draw z independently of its current value, from a mixture of t distributions with 4 degrees of freedom."""
    mixture = geometry.mixture
    size = mixture.centres.shape[1]

    def log_density(z: Array) -> Array:
        distances = (jnp.einsum("kij,kj->ki", mixture.inverse_roots, z - mixture.centres) ** 2).sum(1)
        each = -(4 + geometry.moving[:size].sum()) / 2 * jnp.log1p(distances / 4) - mixture.log_dets
        return jax.nn.logsumexp(each + jnp.log(mixture.weights))

    def propose(x: Array, noise: Noise) -> tuple[Array, Array]:
        component = jnp.minimum((noise.uniform[0] >= jnp.cumsum(mixture.weights)).sum(), geometry.n_modes)
        chi_square = -2 * jnp.log(noise.uniform[1:]).sum()  # the sum of two Exponentials has 4 degrees of freedom
        drawn = mixture.centres[component] + mixture.roots[component] @ noise.normal * jnp.sqrt(4 / chi_square)
        z = jnp.where(geometry.moving[:size] > 0, drawn, x[:size])
        return x.at[:size].set(z), log_density(x[:size]) - log_density(z)

    return propose


def between_mode_moves(target: Target, geometry: Geometry, n_resplits: int) -> tuple[list[Proposal], Array]:
    """The proposals that move between modes, and how many to use. The last is skipped if there is only one mode."""
    if target.model.components == 1 and target.model.zeros is None:
        return [], jnp.array(0)
    resplits = [resplit_weights(target, geometry)] * n_resplits if target.model.components > 2 else []
    return [*resplits, switch_mode(geometry)], len(resplits) + (geometry.n_modes > 1)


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
        x, value, probabilities = state
        new, log_factor = lax.switch(branch[i], distinct, x, Noise(normals[i], uniforms[i, :3]))
        new_value = density(new)
        probability = jnp.nan_to_num(jnp.exp(jnp.minimum(new_value - value + log_factor, 0)))
        accept = uniforms[i, 3] < probability
        return jnp.where(accept, new, x), jnp.where(accept, new_value, value), probabilities.at[i].set(probability)

    return lax.fori_loop(0, count, move, (x, value, jnp.zeros(len(proposals))))

"""The posterior's modes and their Laplace approximations, which start the chains and carry them between modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.inference.glm import Glm
from mixjax.inference.optimize import search
from mixjax.inference.optimize.mle import decompose
from mixjax.inference.problem import Problem

MOST_MODES = 4
# An optimum this far below the best in log density holds no mass worth a visit.
DEPTH = 10.0
# Optima closer than this many standard deviations are one mode.
SEPARATION = 2.0
# No direction's curvature is taken to be below this, which is about a weak prior's.
LEAST_CURVATURE = 0.2


class Modes(NamedTuple):
    """Normal approximations, best first. Only the first `number` are in use."""

    number: Array
    centres: Array  # (modes, p)
    roots: Array  # (modes, p, p): lower Cholesky factors of the covariances
    inverse_roots: Array
    heights: Array  # (modes,): the log density at each centre, and -∞ for those not in use

    @property
    def log_volumes(self) -> Array:
        return jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(1)

    def standardise(self, z: Array) -> Array:
        """z in the coordinates of each mode: (modes, p)."""
        return jnp.einsum("kij,kj->ki", self.inverse_roots, z - self.centres)

    def log_shares(self, z: Array) -> Array:
        """The log of each approximation's share of the density at z."""
        return jax.nn.log_softmax(self.heights - 0.5 * (self.standardise(z) ** 2).sum(1))

    def pick(self, log_shares: Array, uniform: Array) -> Array:
        """A mode, drawn with these chances."""
        return jnp.minimum((uniform >= jnp.cumsum(jnp.exp(log_shares))).sum(), self.number - 1)


def find_modes(problem: Problem, glm: Glm) -> Modes:
    """The distinct optima that the search reaches."""
    found = search.search(problem, glm, search.initial_root(problem, glm), search.nothing_found(problem))
    identity = jnp.eye(problem.size)

    def add(state: tuple[Modes, Array]) -> tuple[Modes, Array]:
        modes, heights = state
        top = jnp.argmax(heights)
        z = found.ends[top]
        directions, curvatures = decompose(problem, glm, search.information(problem, z))
        root = jnp.linalg.cholesky(directions / jnp.maximum(jnp.abs(curvatures), LEAST_CURVATURE) @ directions.T)
        inverse = jax.scipy.linalg.solve_triangular(root, identity, lower=True)
        distinct = jnp.linalg.norm((found.ends - z) @ inverse.T, axis=1) > SEPARATION
        new = (z, root, inverse, heights[top])
        fields = (old.at[modes.number].set(x) for old, x in zip(modes[1:], new, strict=True))
        return Modes(modes.number + 1, *fields), jnp.where(distinct, heights, -jnp.inf)

    def more(state: tuple[Modes, Array]) -> Array:
        return (state[0].number < MOST_MODES) & (state[1].max() > found.heights.max() - DEPTH)

    roots = jnp.tile(identity, (MOST_MODES, 1, 1))
    empty = Modes(jnp.array(0), roots[:, 0], roots, roots, jnp.full(MOST_MODES, -jnp.inf, roots.dtype))
    return lax.while_loop(more, add, (empty, found.heights))[0]

"""Each component's mean as a shifted, scaled Beta with the Dirichlet model's moments (paper, section 3)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.numerics import polytope
from mixjax.numerics.special import by_precision, namespace


class Latent(NamedTuple):
    """μ_j = lower_j + (upper_j - lower_j)·Beta(a_j, b_j). The fields broadcast to (J, ...)."""

    lower: Any
    upper: Any
    a: Any
    b: Any

    def moments(self) -> tuple[Any, Any]:
        """The mean and variance of each μ_j."""
        total, width = self.a + self.b, self.upper - self.lower
        return self.lower + width * self.a / total, width**2 * (self.a / total) * (self.b / total) / (total + 1)


class VertexSums(NamedTuple):
    """Sums over the vertices v of z_j = (v_j - lower_j)/(upper_j - lower_j). The fields broadcast to (J, ...)."""

    n_vertices: Any
    z: Any
    interior: Any  # of z·(1 - z), which is 0 except on the component's own edges


def cap_concentration(total: Any) -> Any:
    """Cap a + b at the point where the rounding error in a·log w outweighs the effect of a narrower Beta."""
    return namespace(total).minimum(total, by_precision(total, 1e10, 1e6))


def matched_latent(mean: Any, weight: Any, others: Any, kappa: Any, sums: VertexSums | None) -> Latent:
    """The Beta of a component with this `weight`, for 0 < `mean` ≤ ½, in JAX or NumPy.

    `others` is the sum of the other weights. Two components need no `sums`, since their two vertices are the
    ends of each range.
    """
    xp = namespace(mean, weight, kappa)
    divisor = xp.where(weight > 0, weight, 1.0)
    lower = xp.where(mean > others, (mean - others) / divisor, 0.0)
    upper = xp.where(mean < weight, mean / divisor, 1.0)
    if sums is None:
        shape = cap_concentration(2 * kappa) / 2
        return Latent(lower, upper, shape, shape)

    moves = (weight > 0) & (others > 0)
    z_mean = xp.where(moves, sums.z / sums.n_vertices, 0.5)
    interior = xp.where(moves, sums.interior / sums.n_vertices, 0.0)
    # The paper's a + b, rearranged into positive terms. Both ends of the range are vertices, so the
    # variance of z is at least 1/2k for k vertices, and the one subtraction is harmless.
    spread = z_mean * (1 - z_mean)
    total = cap_concentration((spread * sums.n_vertices * kappa + interior) / (spread - interior))
    return Latent(lower, upper, total * z_mean, total * (1 - z_mean))


def _vertex_sums(mean: Array, pi: Array, others: Array, magnitude: Array, bandwidth: Array | None) -> VertexSums:
    cube = polytope.edges(pi)
    mask = polytope.vertex_mask(mean, pi, cube, magnitude).astype(mean.dtype)
    if bandwidth is not None:
        soft = polytope.soft_vertex_mask(mean, pi, jnp.where(bandwidth > 0, bandwidth, 1.0))
        mask = jnp.where(bandwidth > 0, soft, mask)

    reach = jnp.minimum(mean, others)
    width = jnp.minimum(reach, pi)
    z = (reach[:, None] - cube.start) / jnp.where(width > 0, width, 1.0)[:, None]
    z = jnp.where(z <= 0, 0.0, jnp.where(z >= 1, 1.0, z))

    def total(coefficients: np.ndarray, terms: Array) -> Array:
        """Σ coefficients (J, 2^(J-1), J)·terms over the edges. XLA would redo a plain sum's derivative per edge."""
        matrix = coefficients.reshape(-1, len(pi)).T.astype(mean.dtype)
        return jnp.tensordot(matrix, terms.reshape(matrix.shape[1], *terms.shape[2:]), 1, precision="highest")

    at_one = polytope.edge_corners(len(pi))
    free = np.broadcast_to(np.eye(len(pi))[:, None], at_one.shape)
    return VertexSums(mask.sum((0, 1)), total(at_one, mask) + total(free, mask * z), total(free, mask * z * (1 - z)))


def unit_latent(mean: Array, pi: Array, kappa: Array, magnitude: Array, bandwidth: Array | None = None) -> Latent:
    """Moment matching for a probability 0 < `mean` ≤ ½ and `pi` (J, ...), without forming the vertex matrix.

    Reflect a larger mean first. `magnitude` is the mean before reflection, which sets the rounding of ties.
    A positive `bandwidth` gives the smoothed likelihood.
    """
    if len(pi) == 2:
        return matched_latent(mean, pi, pi[::-1], kappa, None)
    others = jnp.tensordot(1 - jnp.eye(len(pi), dtype=pi.dtype), pi, 1, precision="highest")
    return matched_latent(mean, pi, others, kappa, _vertex_sums(mean, pi, others, magnitude, bandwidth))


def positive_shapes(kappa: Any, components: int) -> tuple[Any, Any]:
    """The shapes κ and (J - 1)·κ that every component of a positive mean shares. In JAX or NumPy."""
    a = cap_concentration(components * kappa) / components
    return a, (components - 1) * a


def positive_variation(pi: Any, kappa: Any) -> Any:
    """c, for `pi` (..., J), such that a row's random positive mean has the variance c·θ². In JAX or NumPy."""
    components = pi.shape[-1]
    return (kappa + 1) / (components * (1 + components * kappa)) * (1 / pi).sum(-1) - 1


def positive_latent(mean: Array, pi: Array, kappa: Array) -> Latent:
    """The exact marginals for a positive mean: μ_j = (θ/π_j)·Beta(κ, (J - 1)·κ) (paper, section 4)."""
    upper = mean / jnp.where(pi > 0, pi, 1.0)
    return Latent(jnp.zeros_like(upper), upper, *positive_shapes(kappa, len(pi)))

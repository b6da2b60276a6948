"""Each component's mean as a shifted, scaled Beta with the Dirichlet model's moments (paper, section 3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mixjax.numerics import polytope
from mixjax.numerics.special import by_precision


class Latent(NamedTuple):
    """μ_j = lower_j + (upper_j - lower_j)·Beta(a_j, b_j). The fields broadcast to (J, ...)."""

    lower: Array
    upper: Array
    a: Array
    b: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each μ_j."""
        total, width = self.a + self.b, self.upper - self.lower
        return self.lower + width * self.a / total, width**2 * (self.a / total) * (self.b / total) / (total + 1)


def cap_concentration(total: Array) -> Array:
    """Limit a + b where rounding in a·log w would exceed the effect of narrowing the Beta further."""
    return jnp.minimum(total, by_precision(total, 1e10, 1e6))


def unit_latent(mean: Array, pi: Array, kappa: Array, magnitude: Array, bandwidth: Array | None = None) -> Latent:
    """Moment matching for a probability 0 < `mean` ≤ ½ and `pi` (J, ...), without forming the vertex matrix.

    Reflect a larger mean first. `magnitude` is the mean before reflection, which sets the rounding of ties.
    A positive `bandwidth` gives the smooth surrogate.
    """
    count = len(pi)
    others = jnp.tensordot(1 - jnp.eye(count, dtype=pi.dtype), pi, 1, precision="highest")
    divisor = jnp.where(pi > 0, pi, 1.0)
    lower = jnp.where(mean > others, (mean - others) / divisor, 0.0)
    upper = jnp.where(mean < pi, mean / divisor, 1.0)
    if count == 2:
        shape = cap_concentration(2 * kappa) / 2
        return Latent(lower, upper, shape, shape)

    cube = polytope.edges(pi)
    mask = polytope.vertex_mask(mean, pi, cube, magnitude).astype(mean.dtype)
    if bandwidth is not None:
        soft = polytope.soft_vertex_mask(mean, cube, jnp.where(bandwidth > 0, bandwidth, 1.0))
        mask = jnp.where(bandwidth > 0, soft, mask)

    # Work with z = (v - lower)/(upper - lower). It is 0 or 1 except on a component's own edges.
    reach = jnp.minimum(mean, others)
    width = jnp.minimum(reach, pi)
    moves = width > 0
    z = jnp.clip((reach[:, None] - cube.start) / jnp.where(moves, width, 1.0)[:, None], 0, 1)
    corners = polytope.edge_corners(count).astype(mean.dtype)
    ones = jnp.tensordot(corners, mask, ((0, 1), (0, 1)), precision="highest")
    k = mask.sum((0, 1))
    z_mean = jnp.where(moves, (ones + (mask * z).sum(1)) / k, 0.5)
    interior = jnp.where(moves, (mask * z * (1 - z)).sum(1) / k, 0.0)

    # The paper's a + b, in positive terms. Both ends of the range are vertices, so the variance of z is at
    # least 1/2k and the one subtraction is harmless.
    spread = z_mean * (1 - z_mean)
    total = cap_concentration((spread * k * kappa + interior) / (spread - interior))
    return Latent(lower, upper, total * z_mean, total * (1 - z_mean))


def positive_latent(mean: Array, pi: Array, kappa: Array) -> Latent:
    """The exact marginals for a positive mean: μ_j = (θ/π_j)·Beta(κ, (J - 1)·κ) (paper, section 4)."""
    count = len(pi)
    a = cap_concentration(count * kappa) / count
    upper = mean / jnp.where(pi > 0, pi, 1.0)
    return Latent(jnp.zeros_like(upper), upper, a, (count - 1) * a)

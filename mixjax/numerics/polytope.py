"""The set of component means that honour the link, A(θ, π) = {μ : μ·π = θ} (paper, sections 3 to 5)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mixjax import limits
from mixjax.errors import InputError, choose
from mixjax.numerics.derivatives import Partials, promoting_ranks, with_partials
from mixjax.numerics.special import in_one_pass

Weights = ArrayLike | Sequence[float]

# A mean within this many ulps of a subset sum of π is taken to equal it, so that 0.1 + 0.2 ties with 0.3.
TIE_ULPS = 4
# Up to this J, a matrix product takes values from corners to edges faster than indexing, whose derivative is a scatter.
MAX_DENSE = 7


class Edges(NamedTuple):
    """The J·2^(J-1) edges of the unit cube. Each holds at most one vertex of A (paper, algorithm 1)."""

    start: Array  # (J, 2^(J-1), ...): μ·π where the edge's free coordinate j is 0
    end: Array  # the same where it is 1


def check_components(components: int) -> None:
    """Refuse a number of components whose vertices are too many to enumerate."""
    if components > limits.BINOMIAL_COMPONENTS:
        raise InputError(
            f"The Binomial model takes at most {limits.BINOMIAL_COMPONENTS} components, not {components}: "
            "every row enumerates J·2^(J-1) vertices. Use fewer; 2 to 4 suit most data."
        )


def corners(components: int) -> np.ndarray:
    """The cube's corners (2^J, J)."""
    # Not cached: JAX remembers an array's dtype by its identity, even after float64 is turned on or off.
    check_components(components)
    return (np.arange(2**components)[:, None] >> np.arange(components)) & 1


def edge_corners(components: int) -> np.ndarray:
    """The corner at the start of each edge: (J, 2^(J-1), J)."""
    points = corners(components)
    return np.stack([points[column == 0] for column in points.T])


def _for_each_edge(matrix: np.ndarray, x: Array) -> Array:
    """`matrix` (J, 2^(J-1), n) times `x` (n, ...). With two axes of edges, XLA would transpose the derivative."""
    flat = jnp.tensordot(matrix.reshape(-1, len(x)).astype(x.dtype), x, 1, precision="highest")
    return flat.reshape(*matrix.shape[:2], *x.shape[1:])


def edges(pi: Array) -> Edges:
    """Subset sums of `pi` (J, ...) at both ends of every edge."""
    starts = edge_corners(len(pi))
    ends = starts + np.eye(len(pi), dtype=int)[:, None]
    return Edges(_for_each_edge(starts, pi), _for_each_edge(ends, pi))


def vertex_mask(mean: Array, pi: Array, cube: Edges, magnitude: Array) -> Array:
    """Which edges hold a vertex: (J, 2^(J-1), ...). The rounding error in `mean` is that of `magnitude`."""

    def side(sums: Array) -> Array:
        tolerance = jnp.where(sums > 0, TIE_ULPS * jnp.finfo(mean.dtype).eps * magnitude, 0.0)
        return jnp.where(jnp.abs(sums - mean) <= tolerance, 0.0, sums - mean)

    start, end = side(cube.start), side(cube.end)
    # J edges meet at a tied corner. Only the one along the largest weight counts, as its other end cannot be tied.
    owner = jnp.arange(len(pi)).reshape(-1, *[1] * pi.ndim) == jnp.argmax(pi, 0)
    return ((start < 0) & (end > 0)) | (owner & ((start == 0) | (end == 0)))


@with_partials
def _smooth_step(mean: Array, threshold: Array, bandwidth: Array) -> Partials:
    """A twice differentiable step from 0 to 1, as logit `mean` crosses logit `threshold` ± `bandwidth`."""
    # (mean - threshold)/spread is the tanh of half the distance in logits, and needs no logarithm.
    spread = jnp.where(threshold > 0, mean + threshold - 2 * mean * threshold, 1.0)
    scale = 1 / (spread * jnp.tanh(bandwidth / 2))
    x = jnp.where(threshold > 0, jnp.clip((mean - threshold) * scale, -1, 1), 1.0)
    slope = jnp.where(jnp.abs(x) < 1, 15 / 8 * (1 - x * x) ** 2 * scale / spread, 0.0)
    step = 0.5 + x * (15 - x * x * (10 - 3 * x * x)) / 16
    step, *partials = in_one_pass(step, slope * threshold * (1 - threshold), -slope * mean * (1 - mean))
    return step, tuple(partials)


def soft_vertex_mask(mean: Array, pi: Array, bandwidth: Array) -> Array:
    """`vertex_mask` with each jump spread over ±`bandwidth` in logit θ, for the smoothed likelihood."""
    sums = jnp.tensordot(corners(len(pi)).astype(pi.dtype), pi, 1, precision="highest")
    passed = _smooth_step(mean, sums, bandwidth)
    bits = 2 ** np.arange(len(pi))
    starts = edge_corners(len(pi)) @ bits
    ends = starts + bits[:, None]
    if len(pi) > MAX_DENSE:
        return passed[starts] - passed[ends]
    identity = np.eye(len(sums), dtype=pi.dtype)
    return _for_each_edge(identity[starts] - identity[ends], passed)


def components_first(pi: Weights, *others: ArrayLike) -> tuple[Array, ...]:
    """`pi` as (J, ...) and the other arrays, all as floats of one dtype and one batch rank."""
    dtype = jnp.result_type(float, *map(jnp.asarray, (pi, *others)))
    weights, *rest = (jnp.asarray(x, dtype) for x in (pi, *others))
    rank = max(weights.ndim - 1, *(x.ndim for x in rest))
    return jnp.moveaxis(weights.reshape((1,) * (rank + 1 - weights.ndim) + weights.shape), -1, 0), *rest


@promoting_ranks
def vertices(
    mean: ArrayLike, pi: Weights, space: Literal["probability", "positive", "real"] = "probability"
) -> tuple[Array, Array]:
    """The columns that generate the constraint set, and a mask of those in use.

    Args:
        mean: The linked mean θ, of shape (...).
        pi: The mixing weights, of shape (..., J).
        space: Where the components' means lie.

    Returns:
        The matrix and its mask, whose shapes depend on `space`:

        - "probability": (..., J, J·2^(J-1)) and (..., J·2^(J-1)). Each vertex counts once; unused columns are 0.
        - "positive": (..., J, J) and (..., J), the vertices diag(θ/π).
        - "real": (..., J, J-1) and (..., J-1), a basis V such that the set is θ + Vλ.

    Example:
        >>> matrix, mask = vertices(0.25, [0.5, 0.5])
        >>> matrix[:, mask].tolist()
        [[0.5, 0.0], [0.0, 0.5]]
    """
    builders = {"probability": _unit_vertices, "positive": _positive_vertices, "real": _real_basis}
    build = builders[choose("space", space, builders)]
    weights, theta = components_first(pi, mean)
    shape = jnp.broadcast_shapes(theta.shape, weights.shape[1:])
    return build(jnp.broadcast_to(theta, shape), jnp.broadcast_to(weights, (len(weights), *shape)))


def _unit_vertices(mean: Array, pi: Array) -> tuple[Array, Array]:
    count, cube = len(pi), edges(pi)
    mask = vertex_mask(mean, pi, cube, mean)
    free = jnp.clip((mean - cube.start) / jnp.where(pi > 0, pi, 1.0)[:, None], 0, 1)
    free, mask = (jnp.moveaxis(x.reshape(count * 2 ** (count - 1), *mean.shape), 0, -1) for x in (free, mask))
    is_free = np.repeat(np.eye(count, dtype=bool), 2 ** (count - 1), axis=1)
    matrix = jnp.where(is_free, free[..., None, :], edge_corners(count).reshape(-1, count).T)
    return jnp.where(mask[..., None, :], matrix, 0.0), mask


def _positive_vertices(mean: Array, pi: Array) -> tuple[Array, Array]:
    mask = jnp.moveaxis(pi > 0, 0, -1)
    diagonal = jnp.moveaxis(mean / jnp.where(pi > 0, pi, 1.0), 0, -1)
    return jnp.where(mask, diagonal, 0.0)[..., None, :] * jnp.eye(len(pi), dtype=pi.dtype), mask


def _real_basis(mean: Array, pi: Array) -> tuple[Array, Array]:
    free = len(pi) - 1
    last = jnp.moveaxis(-pi[:-1] / pi[-1], 0, -1)[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(free, dtype=pi.dtype), (*mean.shape, free, free))
    return jnp.concatenate([identity, last], -2), jnp.ones((*mean.shape, free), bool)

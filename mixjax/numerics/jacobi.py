"""Gauss–Jacobi rules for Beta(κ, (J - 1)·κ), for one κ or for each row's own.

A rule is a smooth function of κ alone. It is therefore solved on a grid of κ when a program is traced, and
interpolated from there, so the compiled program holds no eigenproblem.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.special import count_true, in_one_pass, sum_together

# κ has the position asinh √(KNEE/(κ + 1/J)). That is about linear in log κ from 1/J to KNEE, and in 1/√κ beyond, where
# the nodes move in the same way. Polynomials on equal pieces of position give the nodes and weights to about 1e-11.
KNEE = 48
DEGREE = 6
MAX_PIECE_WIDTH = 0.09

Sums = tuple[Array, ...]


class Rule(NamedTuple):
    """Nodes w and their weights. Each field is (nodes, 1, 1) for a scalar κ, or else (nodes, 1, rows)."""

    w: Array
    v: Array  # 1 - w
    log2_w: Array
    log2_weight: Array
    d_log_w: Array  # derivatives in κ, of the natural logarithms
    d_log_weight: Array


def _nodes(a: np.ndarray, b: np.ndarray, size: int) -> np.ndarray:
    """Ascending nodes (n, size) for Beta(a, b), with `a` and `b` (n, 1).

    They are the eigenvalues of the Jacobi matrix. Its Cholesky factor is bidiagonal and known, and the singular
    values of that keep their relative accuracy however small they are.
    """
    k = np.arange(1, size)
    span = a + b + (2 * k - 1)
    factor = np.zeros((len(a), size, size))
    factor[:, :1, 0] = a / (a + b)
    factor[:, k, k] = (a + k) * (a + b + (k - 1)) / (span * (span + 1))
    factor[:, k - 1, k] = k * (b + (k - 1)) / ((a + b + (2 * k - 2)) * span)
    return np.linalg.svd(np.sqrt(factor), compute_uv=False)[:, ::-1] ** 2


def _solve(kappa: np.ndarray, components: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes' odds w/v and the weights, each (n, size), for `kappa` (n, 1)."""
    w = _nodes(kappa, (components - 1) * kappa, size)
    v = (w if components == 2 else _nodes((components - 1) * kappa, kappa, size))[:, ::-1]
    # A weight is proportional to 1/(w·v·P′(w)²), for the polynomial P whose roots are the nodes.
    cross = w[:, :, None] * v[:, None, :]
    gaps = (cross - cross.mT) / (w[:, -1] - w[:, 0])[:, None, None] + np.eye(size)
    weights = 1 / (w * v * gaps.prod(-1) ** 2)
    return w / v, weights / weights.sum(-1, keepdims=True)


def _end_nodes(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Masks of the first node, the last and the rest. As κ → 0, their w, v and weights, in turn, vanish like κ."""
    index = np.arange(size)
    return index == 0, index == size - 1, (index > 0) & (index < size - 1)


def _grid(components: int) -> tuple[int, float]:
    """The number and the width of the pieces that cover the positions of all κ > 0."""
    span = math.asinh(math.sqrt(KNEE * components))
    pieces = math.ceil(span / MAX_PIECE_WIDTH)
    return pieces, span / pieces


@cache
def _coefficients(components: int, size: int) -> np.ndarray:
    """Coefficients (pieces, DEGREE + 2, 3·size) for the odds w/v, log₂ w and log₂ weight, side by side.

    All but the last form a polynomial. The last multiplies the logarithm of the factor κ/(κ + 1/J), which carries the
    behaviour as κ → 0. The odds are stored with that factor divided out.
    """
    pieces, width = _grid(components)
    points = np.polynomial.chebyshev.chebpts1(DEGREE + 1) / 2
    position = (np.arange(pieces)[:, None] + 0.5 + points).reshape(-1, 1)
    kappa = KNEE / np.sinh(position * width) ** 2 - 1 / components
    odds, weight = _solve(kappa, components, size)
    first, last, inner = _end_nodes(size)
    factor = kappa / (kappa + 1 / components)
    powers = np.r_[np.zeros(size), first, inner] / math.log(2)
    smooth = np.hstack([odds * factor**last / factor**first, np.log2(odds / (1 + odds)), np.log2(weight)])
    smooth = (smooth - powers * np.log(factor)).reshape(pieces, DEGREE + 1, -1)
    polynomials = np.linalg.solve(np.vander(points, increasing=True), smooth)
    return np.hstack([polynomials, np.tile(powers, (pieces, 1, 1))])


def rules(kappa: Array, components: int) -> Callable[[int], Rule]:
    """A function from a number of nodes to the rule for Beta(κ, (J - 1)·κ), with `kappa` () or (rows,)."""
    pieces, width = _grid(components)
    kappa = kappa[..., None]
    shifted = kappa + 1 / components
    position = jnp.log((math.sqrt(KNEE) + jnp.sqrt(KNEE + shifted)) * lax.rsqrt(shifted)) * (1 / width)
    piece = jnp.minimum(jnp.floor(position), pieces - 1)
    x = position - piece - 0.5
    d_x = -0.5 / width * lax.rsqrt(1 + shifted * (1 / KNEE)) / shifted
    factor = kappa / shifted

    power = np.arange(DEGREE + 2)
    lower = math.prod(jnp.where(power > k, x, 1.0) for k in range(1, DEGREE))  # x^(power - 1)
    basis, d_basis = in_one_pass(
        jnp.where(power > DEGREE, jnp.log(factor), lower * jnp.where(power > 0, x, 1.0)),
        math.log(2) * jnp.where(power > DEGREE, 1 / (components * kappa * shifted), power * lower * d_x),
    )
    return partial(_interpolate, components, piece[..., 0].astype(jnp.int32), basis, d_basis, factor)


def _interpolate(components: int, piece: Array, basis: Array, d_basis: Array, factor: Array, size: int) -> Rule:
    table = jnp.asarray(_coefficients(components, size), basis.dtype).take(piece, 0, mode="clip")
    values, slopes = sum_together([table * basis[..., None], table * d_basis[..., None]], -2)
    odds, log2_w, log2_weight = jnp.split(values, 3, -1)
    first, last, _ = _end_nodes(size)
    w, v = odds * jnp.where(first, factor, 1.0), jnp.where(last, factor, 1.0)
    scale = 1 / (w + v)
    fields = w * scale, v * scale, log2_w, log2_weight, *jnp.split(slopes, 3, -1)[1:]
    return Rule(*(field.T.reshape(size, 1, -1) for field in fields))


def apply_smallest(
    sums: Callable[[Rule], Sums], components: int, sizes: dict[int, int], load: Array, kappa: Array, shared: bool
) -> Sums:
    """`sums` of the smallest rule that suits every integral, with `load` and `kappa` (J, rows).

    `sizes` maps the greatest load that a rule can take to its number of nodes. A load beyond them all is ignored. One
    rule is interpolated for each row, unless all rows have the same κ. `shared` promises that they do.
    """
    *limits, last = sizes
    n_different, *n_over = count_true(kappa != kappa[0, 0], *((load > limit) & (load <= last) for limit in limits))

    def apply(kappa: Array) -> Sums:
        rule = rules(kappa, components)
        return lax.switch(sum(n > 0 for n in n_over), [lambda n=n: sums(rule(n)) for n in sizes.values()])

    if shared:
        return apply(kappa[0, 0])
    return lax.cond(n_different > 0, lambda: apply(kappa[0]), lambda: apply(kappa[0, 0]))


def node_sums(terms: Array, factors: Sequence[Array]) -> Sums:
    """Σ terms·factor over the nodes, for `terms` (nodes, J, rows) and each factor in the shape of a rule's fields."""
    if factors[0].shape[-1] > 1:
        return sum_together([terms * factor for factor in factors], 0)
    return in_one_pass(*jnp.tensordot(jnp.stack(factors)[..., 0, 0], terms, 1, precision="highest"))

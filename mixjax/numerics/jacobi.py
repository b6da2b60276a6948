"""Gauss–Jacobi rules for Beta(κ, (J - 1)·κ), which all the rows with one κ share.

A rule depends on κ alone, and smoothly. It is therefore solved at some values of κ when a program is traced, and
interpolated to rounding error: the compiled program holds no eigenproblem.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.special import horner

# Polynomials of this degree, on this many pieces of κ's range, give the nodes and weights to about 1e-12.
DEGREE = 8
PIECES = 32


class Rule(NamedTuple):
    """Nodes and weights, each (nodes,), or their derivatives in κ."""

    w: Array
    v: Array  # 1 - w
    weight: Array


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


def _vanishing_powers(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of κ in the odds and the weights as κ → 0, when the end nodes move to 0 and 1 and take all weight."""
    inner = np.zeros(size - 2)
    return np.r_[1, inner, -1], np.r_[0, inner + 1, 0]


@cache
def _coefficients(components: int, size: int) -> np.ndarray:
    """Polynomials (PIECES, DEGREE + 1, 2, size) in `_position`, for the smooth parts of the log odds and weights."""
    points = np.polynomial.chebyshev.chebpts1(DEGREE + 1) / 2
    position = (np.arange(PIECES)[:, None] + 0.5 + points).reshape(-1, 1)
    kappa = size / np.sinh(position / PIECES * math.asinh(math.sqrt(size * components))) ** 2 - 1 / components
    vanishing = (kappa / (kappa + 1 / components))[:, None] ** np.stack(_vanishing_powers(size))
    smooth = np.log(np.stack(_solve(kappa, components, size), 1) / vanishing).reshape(PIECES, DEGREE + 1, -1)
    return np.linalg.solve(np.vander(points, increasing=True), smooth).reshape(PIECES, DEGREE + 1, 2, size)


def _position(kappa: Array, components: int, size: int) -> Array:
    """κ in (0, ∞) mapped to (PIECES, 0): as log κ between 1/J and `size`, and as 1/√κ beyond, as the nodes move."""
    scaled = size / (kappa + 1 / components)
    return jnp.log(jnp.sqrt(scaled) + jnp.sqrt(scaled + 1)) * (PIECES / math.asinh(math.sqrt(size * components)))


def _interpolate(components: int, size: int, kappa: Array) -> Rule:
    position = _position(kappa, components, size)
    piece = jnp.minimum(jnp.floor(position), PIECES - 1)
    table = _coefficients(components, size).astype(kappa.dtype)
    polynomials = lax.dynamic_index_in_dim(table, piece.astype(jnp.int32), keepdims=False, allow_negative_indices=False)
    vanishing = np.stack(_vanishing_powers(size)).astype(kappa.dtype) * jnp.log(kappa / (kappa + 1 / components))
    odds, weight = jnp.exp(horner(polynomials, position - piece - 0.5) + vanishing)
    return Rule(odds / (1 + odds), 1 / (1 + odds), weight)


def rule_and_slopes(kappa: Array, components: int, size: int) -> tuple[Rule, Rule]:
    """The rule of `size` nodes for Beta(κ, (J - 1)·κ) with a scalar κ, and its derivative in κ."""
    return jax.jvp(partial(_interpolate, components, size), (kappa,), (jnp.ones_like(kappa),))

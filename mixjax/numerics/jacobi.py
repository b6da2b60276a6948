"""Gauss–Jacobi quadrature for the symmetric Beta(κ, κ), which serves every row of a two-component Binomial.

The rule depends on κ alone, and smoothly. It is therefore solved at a few values of κ when a program is
traced, and interpolated to rounding error: the compiled program holds no eigenproblem.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.numerics.special import log, with_partials

# Largest number of trials → nodes. K nodes are exact for m < 2K; past that the sizes are measured (docs/numerics.md).
NODES = {20: 12, 40: 20, 120: 32}
DEGREE = 26


def trials_bound(trials: float) -> int | None:
    """The smallest size of rule that covers this many trials, or None where the centred rule must serve."""
    return next((bound for bound in NODES if trials <= bound), None)


def solve_rule(kappa: float, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (-1, 1), ascending, and weights for the density ∝ (1 - x²)^(κ - 1), by Golub–Welsch."""
    k = np.arange(2, nodes)
    squares = k * (k + 2 * kappa - 2) / ((2 * k + 2 * kappa - 1) * (2 * k + 2 * kappa - 3))
    steps = np.sqrt(np.r_[1 / (2 * kappa + 1), squares])
    x = np.linalg.eigvalsh(np.diag(steps, -1))
    # Weights from the Christoffel function keep their relative accuracy in the tails; eigenvectors do not.
    values = [np.zeros(nodes), np.ones(nodes)]
    for before, after in zip(np.r_[0.0, steps], steps, strict=False):
        values.append((x * values[-1] - before * values[-2]) / after)
    return x, 1 / np.square(values).sum(0)


@cache
def _coefficients(nodes: int) -> np.ndarray:
    """Polynomials (DEGREE + 1, 2, nodes) in `_position` for the smooth parts of the nodes and weights."""
    outer = _outer(nodes)
    points = np.polynomial.chebyshev.chebpts1(DEGREE + 1)
    ratio = (2 * nodes) ** ((points + 1) / 2)
    table = []
    for kappa in (nodes - ratio / 2) / (ratio - 1):
        x, weights = solve_rule(kappa, nodes)
        odds = x * x / ((1 - x) * (1 + x)) * (kappa + np.where(outer, 0, 0.5))
        table.append(np.log(np.r_[odds, weights * np.where(outer, 1, 1 + 0.5 / kappa)]))
    return np.linalg.solve(np.vander(points, increasing=True), np.array(table)).reshape(-1, 2, nodes)


def _outer(nodes: int) -> np.ndarray:
    """The two end nodes. As κ → 0 they move to 0 and 1 and take all the weight."""
    return np.isin(np.arange(nodes), (0, nodes - 1))


def _position(kappa: Array, nodes: int) -> Array:
    """κ in (0, ∞) mapped to (-1, 1), so that the rule's singularities in [-nodes, -½] lie far away."""
    return 2 * jnp.log((kappa + nodes) / (kappa + 0.5)) / math.log(2 * nodes) - 1


def symmetric_rule(kappa: Array, nodes: int) -> tuple[Array, Array, Array]:
    """Nodes w, their complements 1 - w, and weights, each (nodes,), for Beta(κ, κ) with a scalar κ."""
    outer = _outer(nodes)
    powers = lax.pow(jnp.full(DEGREE + 1, _position(kappa, nodes)), np.arange(DEGREE + 1))
    smooth = jnp.exp(jnp.tensordot(powers, _coefficients(nodes).astype(kappa.dtype), 1, precision="highest"))
    odds = smooth[0] / jnp.where(outer, kappa, kappa + 0.5)
    far = (1 + jnp.sqrt(odds / (1 + odds))) / 2
    near = 1 / (4 * far * (1 + odds))
    left = np.arange(nodes) < nodes // 2
    weights = smooth[1] * jnp.where(outer, 1.0, kappa / (kappa + 0.5))
    return jnp.where(left, near, far), jnp.where(left, far, near), weights


def _powers(p: Array, y: Array, q: Array, n: Array, bits: int) -> Array:
    """p^y·q^n for whole y, n < 2^bits, by one shared run of squarings in place of two logs and an exp."""
    value = jnp.ones_like(p)
    for bit in reversed(range(bits)):
        in_y, in_n = y >= 2**bit, n >= 2**bit
        y, n = jnp.where(in_y, y - 2**bit, y), jnp.where(in_n, n - 2**bit, n)
        value = value * value * (jnp.where(in_y, p, 1.0) * jnp.where(in_n, q, 1.0))
    return value


@partial(jax.jit, static_argnums=0)
def _binomial(
    bound: int, kappa: Array, floor: Array, gap: Array, y: Array, n: Array
) -> tuple[Array, tuple[Array, ...]]:
    (w, v, weight), (dw, _, dweight) = jax.jvp(
        partial(symmetric_rule, nodes=NODES[bound]), (kappa,), (jnp.ones_like(kappa),)
    )
    # With one factor of p and of q set aside, the integral and its derivatives are all quadratic moments of
    # the same array, and so one matrix product. The factor √2 keeps 120 powers inside float32's range.
    y_core, n_core = jnp.maximum(y - 1, 0), jnp.maximum(n - 1, 0)
    at_w, at_v = (math.sqrt(2) * x.reshape(-1, *[1] * y.ndim) for x in (w, v))
    core = _powers(floor * at_v + at_w, y_core, at_v + (1 - gap) * at_w, n_core, bound.bit_length())
    basis = jnp.stack([v * v, v * w, w * w])
    table = jnp.concatenate([weight * basis, dweight * basis, weight * dw * jnp.stack([v, w])])
    moments = jnp.tensordot(table, core, 1, precision="highest")

    # The factors set aside are p = p0·v + w and q = v + q1·w.
    p0, q1 = jnp.where(y > 0, floor, 1.0), jnp.where(n > 0, 1 - gap, 1.0)
    total, reweighted = (p0 * m[0] + (1 + p0 * q1) * m[1] + q1 * m[2] for m in (moments[:3], moments[3:6]))
    moved = y * (1 - floor) * (moments[6] + q1 * moments[7]) - n * gap * (p0 * moments[6] + moments[7])
    by_floor, by_gap = y * (moments[0] + q1 * moments[1]), -n * (p0 * moments[1] + moments[2])
    value = log(total) - (y_core + n_core) * (math.log(2) / 2)
    return value, ((reweighted + moved) / total, by_floor / total, by_gap / total)


def log_binomial_mean(kappa: Array, floor: Array, gap: Array, y: Array, n: Array, bound: int) -> Array:
    """log E[(floor + (1 - floor)·ψ)^y·(1 - gap·ψ)^n] for ψ ~ Beta(κ, κ), a scalar κ and y + n ≤ `bound`."""
    return with_partials(partial(_binomial, bound))(kappa, *jnp.broadcast_arrays(floor, gap, y, n))

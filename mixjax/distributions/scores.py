"""Each row's own derivatives of its log-likelihood, at about the cost of one gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def row_scores(
    function: Callable[[Array, Array, Array], Array], etas: Array, pi: Array, scalars: Array
) -> tuple[Array, Array]:
    """The values (rows,) of `function(etas, pi, scalars)`, and their derivatives (k + J + s, rows).

    `etas` is (k, rows), `pi` (J,) and `scalars` (s,). Reverse mode sums over the rows that share an argument, so each
    row gets its own copy of pi. The scalars stay shared, as a quadrature rule may be, and go by forward mode.
    A scalar that differs by row belongs among the `etas`.
    """
    copies = jnp.broadcast_to(pi, (etas.shape[1], len(pi)))
    value, linear = jax.linearize(function, etas, copies, scalars)
    still = jnp.zeros_like(scalars)
    transposed = jax.linear_transpose(lambda *moves: linear(*moves, still), etas, copies)
    by_etas, by_pi = transposed(jnp.ones_like(value))
    by_scalars = [linear(jnp.zeros_like(etas), jnp.zeros_like(copies), move) for move in jnp.eye(len(scalars))]
    return value, jnp.vstack([by_etas, by_pi.T, *by_scalars])

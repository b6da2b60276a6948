"""Each row's own derivatives of its log-likelihood, at about the cost of one gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax


def row_scores(
    function: Callable[[Array, Array, Array], Array], etas: Array, pi: Array, scalars: Array
) -> tuple[Array, Array]:
    """The values (rows,) of `function(etas, pi, scalars)`, and their derivatives (k + J + s, rows).

    `etas` is (k, rows), `pi` (J,) and `scalars` (s,). Reverse mode sums over the rows that share an argument, so
    `function` is given a copy of pi (rows, J) and of the scalars (s, rows) for each row.
    """
    rows = etas.shape[1]
    copies = jnp.broadcast_to(pi, (rows, len(pi))), jnp.broadcast_to(scalars[:, None], (len(scalars), rows))
    value, pull_back = jax.vjp(function, etas, *copies)
    by_etas, by_pi, by_scalars = pull_back(jnp.ones_like(value))
    # XLA would fuse all the arithmetic into a `concatenate`, or an update of zeros, and then not vectorize it.
    scores = jnp.broadcast_to(value, (len(etas) + len(pi) + len(scalars), rows))
    for block, first in ((by_etas, 0), (by_pi.T, len(etas)), (by_scalars, len(etas) + len(pi))):
        scores = lax.dynamic_update_slice_in_dim(scores, block, first, 0)
    return value, scores

"""The run-time choice of a rule for each integral, so that one compiled program serves any data.

On a CPU a fast rule goes first, and reports which integrals it has served, that is, computed accurately. The others
go in small groups to the centred rule. An accelerator takes the centred rule with a fixed number of nodes, so it
needs no loop.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import special
from mixjax.numerics.derivatives import Partials, elementwise, promoting_ranks

# From arrays (J, rows): where the rule is accurate, and its results. Elsewhere they may be anything.
FastRule = Callable[..., tuple[Array, Partials]]
# From arrays of any one shape, and `fixed`: whether to take a fixed number of nodes.
GeneralRule = Callable[..., Partials]

# Integrals that go to the general rule together. A single one costs as much as a group, but each group has overhead.
GROUP = 32
# The most rows, and the most integrals, that a fast rule takes at once, so that its terms stay in the CPU's cache.
TILE_ROWS = 256
TILE_SIZE = 1024


def _fill_in(general: GeneralRule, arguments: tuple[Array, ...], served: Array, results: Partials) -> Partials:
    """`results`, with the integrals that are not `served` taken from the general rule."""
    group = min(GROUP, served.size)
    table = jnp.stack(arguments).reshape(len(arguments), -1)
    place = jnp.cumsum(~served.ravel(), dtype=jnp.int32) - 1  # each integral's index among the unserved

    def serve_group(number: Array, queue: Partials) -> Partials:
        # A short group repeats its last member.
        places = jnp.minimum(number * group + jnp.arange(group, dtype=jnp.int32), place[-1])
        members = jnp.searchsorted(place, places)
        found = general(*table.take(members, 1, mode="clip"), fixed=False)
        return jax.tree.map(lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, number, 0), queue, found)

    empty = jax.tree.map(lambda x: jnp.zeros((-(-x.size // group), group), x.dtype), results)
    # Under `vmap` this loop, unlike the `cond` around it, is still skipped when no member of the batch needs it.
    queue = lax.fori_loop(jnp.int32(0), place[-1] // group + 1, serve_group, empty)
    place = place.reshape(served.shape)
    return jax.tree.map(lambda old, new: jnp.where(served, old, new.take(place, mode="clip")), results, queue)


def _in_tiles(fast: FastRule, tables: tuple[Array, ...]) -> tuple[Array, Partials]:
    """The fast rule on arrays (J, rows), a tile of rows at a time."""
    components, rows = tables[0].shape
    tiles = -(-rows // min(TILE_ROWS, max(TILE_SIZE // components, 1)))
    if tiles == 1:
        return fast(*tables)
    padding = ((0, 0), (0, -rows % tiles))
    stacked = tuple(jnp.pad(x, padding, "edge").reshape(components, tiles, -1).swapaxes(0, 1) for x in tables)
    results = lax.map(lambda tile: fast(*tile), stacked)
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(components, -1)[:, :rows], results)


def _on_cpu(fast: FastRule, general: GeneralRule, *arguments: Array) -> Partials:
    shape = arguments[0].shape
    if arguments[0].size == 0:
        return general(*arguments, fixed=True)
    tables = tuple(x.reshape(shape[0], -1) for x in arguments)
    served, results = _in_tiles(fast, tables)
    results = lax.cond(
        special.count_true(~served)[0] == 0,
        lambda _, results: results,
        partial(_fill_in, general, tables),
        served,
        results,
    )
    return jax.tree.map(lambda x: x.reshape(shape), results)


def with_fallback(fast: FastRule, general: GeneralRule) -> Callable[..., Partials]:
    """The value and partials that both rules compute, from arrays (J, ...). Their derivatives are `general`'s."""
    on_accelerator = partial(general, fixed=True)

    @jax.jit
    @promoting_ranks
    def fastest(*arguments: Array) -> Partials:
        return special.by_platform(partial(_on_cpu, fast, general), on_accelerator, *arguments)

    def differentiable(*arguments: Array) -> Partials:
        return special.by_platform(partial(general, fixed=False), on_accelerator, *arguments)

    function = elementwise(fastest, differentiable)
    return lambda *arguments: function(*jnp.broadcast_arrays(*arguments))

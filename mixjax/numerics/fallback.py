"""The run-time choice of a rule for each integral, so that one compiled program serves any data.

On a CPU a fast rule goes first, and says which integrals it has served. The others are gathered into small groups
for the centred rule. An accelerator takes the centred rule with a fixed number of nodes, and so needs no loop.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.numerics import special
from mixjax.numerics.derivatives import Partials, elementwise, promoting_ranks, with_partials

# From arrays (J, rows): where the rule is accurate, and its results. Elsewhere they may be anything.
FastRule = Callable[..., tuple[Array, Partials]]
# From arrays of any one shape, and `fixed`: whether to take a fixed number of nodes.
GeneralRule = Callable[..., Partials]

# Integrals that go to the general rule together. One far row costs a whole group, and each group has an overhead.
GROUP = 32
# Rows that a fast rule takes at once, and the most integrals, so that its nodes stay in the processor's cache.
TILE_ROWS = 256
TILE_SIZE = 1024


def first_where(mask: Array, x: Array) -> Array:
    """The first element of `x` where `mask` holds, or else its first."""
    return x.ravel()[jnp.argmax(mask.ravel())]


def _mend(general: GeneralRule, arguments: tuple[Array, ...], served: Array, results: Partials) -> Partials:
    """`results`, with those not `served` taken from the general rule."""
    group = min(GROUP, served.size)
    table = jnp.stack(arguments).reshape(len(arguments), -1)
    place = jnp.cumsum(~served.ravel(), dtype=jnp.int32) - 1  # in the queue

    def serve_group(number: Array, queue: Partials) -> Partials:
        # A short group repeats its last member.
        places = jnp.minimum(number * group + jnp.arange(group, dtype=jnp.int32), place[-1])
        members = (place[:, None] < places).sum(0, dtype=jnp.int32)
        found = general(*table.take(members, 1, mode="clip"), fixed=False)
        return jax.tree.map(lambda kept, new: lax.dynamic_update_index_in_dim(kept, new, number, 0), queue, found)

    empty = jax.tree.map(lambda x: jnp.zeros((-(-x.size // group), group), x.dtype), results)
    # Under `vmap` this loop, unlike the `cond` around it, is still skipped when no member of the batch needs it.
    queue = lax.fori_loop(jnp.int32(0), place[-1] // group + 1, serve_group, empty)
    place = place.reshape(served.shape)
    return jax.tree.map(lambda old, new: jnp.where(served, old, new.take(place, mode="clip")), results, queue)


def _tile(fast: FastRule, general: GeneralRule, arguments: tuple[Array, ...]) -> Partials:
    served, results = fast(*arguments)
    return lax.cond(served.all(), lambda _, results: results, partial(_mend, general, arguments), served, results)


def _in_tiles(fast: FastRule, general: GeneralRule, *arguments: Array) -> Partials:
    shape = arguments[0].shape
    components = shape[0]
    rows = arguments[0].size // components
    if rows == 0:
        return general(*arguments, fixed=True)
    tables = tuple(x.reshape(components, rows) for x in arguments)
    tiles = -(-rows // min(TILE_ROWS, max(TILE_SIZE // components, 1)))
    if tiles == 1:
        return jax.tree.map(lambda x: x.reshape(shape), _tile(fast, general, tables))

    padding = ((0, 0), (0, -rows % tiles))
    stacked = tuple(jnp.pad(x, padding, "edge").reshape(components, tiles, -1).swapaxes(0, 1) for x in tables)
    results = lax.map(partial(_tile, fast, general), stacked)
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(components, -1)[:, :rows].reshape(shape), results)


def with_fallback(fast: FastRule, general: GeneralRule) -> Callable[..., Array]:
    """The differentiable function of arrays (J, ...) that both rules compute. Second derivatives are `general`'s."""
    on_accelerator = partial(general, fixed=True)

    @jax.jit
    @promoting_ranks
    def quickest(*arguments: Array) -> Partials:
        return special.by_platform(partial(_in_tiles, fast, general), on_accelerator, *arguments)

    def differentiable(*arguments: Array) -> Partials:
        return special.by_platform(partial(general, fixed=False), on_accelerator, *arguments)

    function = with_partials(elementwise(quickest, differentiable))
    return lambda *arguments: function(*jnp.broadcast_arrays(*arguments))

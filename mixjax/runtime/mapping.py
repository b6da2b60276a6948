"""`vmap` of a function with long loops, in the way that suits the device.

Vectorized, every member of a batch waits for the slowest in each loop, which on a CPU is several times slower than
taking them in turn. An accelerator takes as many at once as its memory holds. The device is known only when a program
is lowered. `lax.platform_dependent` would trace both forms, and vectorizing a whole fit takes many seconds, so a
primitive puts the choice off until then.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.sharding import PartitionSpec

from mixjax.runtime import controls
from mixjax.runtime.devices import batch_bytes

Flat = Callable[..., list[Array]]
# For each `vmap` around a function, innermost first: its size, and which arguments have that axis.
Axes = tuple[tuple[int, tuple[bool, ...]], ...]

_MAPPED = Primitive("mixjax_mapped")
_MAPPED.multiple_results = True


def _in_chunks(function: Flat, size: int, is_batched: tuple[bool, ...], width: int) -> Flat:
    """`function` over a first axis of this size, for at most `width` members at once."""
    at_once = jax.vmap(function, [0 if flag else None for flag in is_batched])
    if 1 < size <= width:
        return at_once
    chunks = -(-size // width)

    def mapped(*arrays: Array) -> list[Array]:
        def of(members: Array) -> list[Array]:
            own = (x[members] if flag else x for x, flag in zip(arrays, is_batched, strict=True))
            return (at_once if members.ndim else function)(*own)

        if chunks == size:
            return lax.map(of, jnp.arange(size))
        # The last member is repeated to fill the last chunk.
        members = jnp.minimum(jnp.arange(chunks * -(-size // chunks)), size - 1).reshape(chunks, -1)
        return [x.reshape(members.size, *x.shape[2:])[:size] for x in lax.map(of, members)]

    return mapped


def _apply(on_cpu: bool, *arrays: Array, function: Flat, axes: Axes, bytes_each: int, results: Any) -> list[Array]:
    room = 1 if on_cpu and not controls.current().as_accelerator else max(batch_bytes() // bytes_each, 1)
    widths = []
    for size, _ in reversed(axes):
        widths.append(max(min(size, room), 1))
        room //= widths[-1]
    for axis, width in zip(axes, reversed(widths), strict=True):
        function = _in_chunks(function, *axis, width)
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.disable_jit(False):
        return function(*arrays)


def _result_types(*arrays: Any, results: Any, **_: Any) -> list[Any]:
    """Inside `shard_map`, the results vary across the devices as the arguments do."""
    like = max(arrays, key=lambda x: len(_varying(x)))
    if not _varying(like):
        return [jax.core.ShapedArray(*each) for each in results]
    anywhere = like.sharding.update(spec=PartitionSpec())
    return [like.update(shape=shape, dtype=dtype, weak_type=False, sharding=anywhere) for shape, dtype in results]


def _varying(aval: Any) -> Any:
    return getattr(aval, "manual_axis_type", None).varying if hasattr(aval, "manual_axis_type") else aval.vma  # type: ignore[union-attr]


def _at_top_level(*arrays: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_MAPPED.bind, **parameters))(*arrays)  # type: ignore[no-any-return]


def _lower(on_cpu: bool, context: Any, *arrays: Any, **parameters: Any) -> Any:
    """Inside `shard_map` a device needs no other's arrays, so the function's loops are not told that they vary."""
    from jax.interpreters import mlir

    inputs, outputs = (
        [jax.core.ShapedArray(x.shape, x.dtype, x.weak_type, sharding=x.sharding) for x in each]
        for each in (context.avals_in, context.avals_out)
    )
    rule = mlir.lower_fun(functools.partial(_apply, on_cpu))
    return rule(context.replace(avals_in=inputs, avals_out=outputs), *arrays, **parameters)


@functools.cache
def _register_rules() -> None:
    """JAX may change how rules are given. That must not stop `import mixjax`, so it is done on first use."""
    from jax.interpreters import mlir

    _MAPPED.def_abstract_eval(_result_types)
    _MAPPED.def_impl(_at_top_level)
    mlir.register_lowering(_MAPPED, functools.partial(_lower, True), platform="cpu")
    mlir.register_lowering(_MAPPED, functools.partial(_lower, False))


def _bound(function: Flat, axes: Axes, bytes_each: int, results: tuple[Any, ...]) -> Flat:
    """The primitive, as a function to which each `vmap` adds an axis."""

    @custom_vmap
    def call(*arrays: Array) -> list[Array]:
        return list(_MAPPED.bind(*arrays, function=function, axes=axes, bytes_each=bytes_each, results=results))

    @call.def_vmap
    def _(size: int, is_batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        def over(size: int, *arrays: Array) -> list[Array]:
            stacked = tuple(((size, *shape), dtype) for shape, dtype in results)
            return _bound(function, (*axes, (size, tuple(is_batched))), bytes_each, stacked)(*arrays)

        first = is_batched.index(True)
        sharding = jax.typeof(arrays[first]).sharding
        if (name := next(iter(sharding.spec), None)) is None:
            return over(size, *arrays), [True] * len(results)
        # Each device takes its own members.
        specs = tuple(PartitionSpec(name) if flag else PartitionSpec() for flag in is_batched)
        own = jax.shard_map(
            lambda *each: over(len(each[first]), *each),
            mesh=sharding.mesh,
            in_specs=specs,
            out_specs=PartitionSpec(name),
        )
        return own(*arrays), [True] * len(results)

    return call


def mapped_by_device(function: Callable[..., Any], bytes_each: int) -> Callable[..., Any]:
    """`function`, jitted. Under `vmap` a CPU takes the members in turn, and each needs `bytes_each` of memory."""
    _register_rules()
    inner = jax.jit(function)

    @jax.jit
    def wrapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        plain = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves])
        with jax.disable_jit(False):
            shapes, result_structure = jax.tree.flatten(inner.eval_shape(*plain))

        def flat(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(inner(*jax.tree.unflatten(structure, leaves)))

        results = tuple((each.shape, each.dtype) for each in shapes)
        return jax.tree.unflatten(result_structure, _bound(flat, (), bytes_each, results)(*leaves))

    return wrapped

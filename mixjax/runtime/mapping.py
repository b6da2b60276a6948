"""`vmap` of a function with long loops, in the way that suits the device.

Vectorized, every member of a batch waits for the slowest in each loop, which on a CPU is several times slower than
taking them in turn. The device is known only when a program is lowered. `lax.platform_dependent` would trace both
forms, and vectorizing a whole fit takes many seconds, so a primitive puts the choice off until then.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Flat = Callable[..., list[Array]]

# Its parameters are a function of arrays, the types of the results, and for each `vmap` around it, innermost first,
# which arguments have that axis.
_MAPPED = Primitive("mixjax_mapped")
_MAPPED.multiple_results = True


def _in_turn(function: Flat, is_batched: tuple[bool, ...]) -> Flat:
    def mapped(*arrays: Array) -> list[Array]:
        pairs = list(zip(arrays, is_batched, strict=True))
        members = jnp.arange(next(len(x) for x, flag in pairs if flag))
        return lax.map(lambda i: function(*(x[i] if flag else x for x, flag in pairs)), members)

    return mapped


def _at_once(function: Flat, is_batched: tuple[bool, ...]) -> Flat:
    return jax.vmap(function, [0 if flag else None for flag in is_batched])


def _lowering(mapper: Callable[..., Flat]) -> Any:
    def apply(*arrays: Array, function: Flat, axes: tuple[Any, ...], results: Any) -> list[Array]:
        with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
            return functools.reduce(mapper, axes, function)(*arrays)

    return mlir.lower_fun(apply, multiple_results=True)


def _batched(arrays: Any, dimensions: Any, *, function: Flat, axes: tuple[Any, ...], results: Any) -> Any:
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, dimensions, strict=True)]
    is_batched = tuple(axis is not None for axis in dimensions)
    size = len(moved[is_batched.index(True)])
    results = tuple(jax.core.ShapedArray((size, *each.shape), each.dtype) for each in results)
    return _MAPPED.bind(*moved, function=function, axes=(*axes, is_batched), results=results), [0] * len(results)


_MAPPED.def_abstract_eval(lambda *_, results, **__: results)
batching.primitive_batchers[_MAPPED] = _batched
mlir.register_lowering(_MAPPED, _lowering(_in_turn), platform="cpu")
mlir.register_lowering(_MAPPED, _lowering(_at_once))


def mapped_by_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, jitted. Under `vmap` it takes the members in turn on a CPU, and all at once on an accelerator."""
    inner = jax.jit(function)

    @jax.jit
    def wrapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes, result_structure = jax.tree.flatten(inner.eval_shape(*arguments))
        results = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in shapes)

        def flat(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(inner(*jax.tree.unflatten(structure, leaves)))

        return jax.tree.unflatten(result_structure, _MAPPED.bind(*leaves, function=flat, axes=(), results=results))

    return wrapped

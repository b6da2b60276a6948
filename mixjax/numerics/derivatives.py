"""Custom derivatives for elementwise functions that contain loops, or whose partials are known in closed form."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.numerics.special import namespace

P = ParamSpec("P")
T = TypeVar("T")

# A value, and its elementwise partial derivatives in the leading arguments. Any later arguments are data.
Partials = tuple[Array, tuple[Array, ...]]
# f(x + ih) = f(x) + ih·f'(x) to rounding error, with no cancellation (Squire and Trapp, 1998).
COMPLEX_STEP = 1e-100


def with_jacobian(function: Callable[[Any], Any], z: Any) -> tuple[Any, Any]:
    """`function(z)` (m,) and its derivatives (r, m), for z (r,)."""
    size = z.shape[-1]
    if namespace(z) is not np:
        return jax.vmap(lambda step: jax.jvp(function, (z,), (step,)), out_axes=(None, 0))(np.eye(size))
    with np.errstate(all="ignore"):
        stepped = function(z[..., None, :] + 1j * COMPLEX_STEP * np.eye(max(size, 1), size))
    return stepped[..., 0, :].real, stepped[..., :size, :].imag / COMPLEX_STEP


def promoting_ranks(function: Callable[P, T]) -> Callable[P, T]:
    """Let `function` broadcast rows against components and nodes, whatever the user's `jax_numpy_rank_promotion`.

    Entry points need it, and so do derivative rules, which JAX traces after the entry point has returned.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def elementwise(function: Callable[..., Any], differentiable: Callable[..., Any] | None = None) -> Callable[..., Any]:
    """Give reverse-mode derivatives to an elementwise function that contains a `while_loop`.

    The partial derivatives are taken in forward mode, and only for the arguments that are being differentiated. They
    are those of `differentiable`, if that other form of the function is given. All arrays share one shape.
    """
    wrapped = jax.custom_jvp(function)

    @promoting_ranks
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, jax.custom_derivatives.SymbolicZero)]

        def shifted(shift: Array) -> tuple[Any, Any]:
            arguments = [p + shift[moving.index(i)] if i in moving else p for i, p in enumerate(primals)]
            result = (differentiable or function)(*arguments)
            return result, result

        partials, value = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(moving), primals[0].dtype))
        return value, jax.tree.map(lambda p: sum(p[..., k] * tangents[i] for k, i in enumerate(moving)), partials)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def with_partials(function: Callable[..., Partials]) -> Callable[..., Array]:
    """Turn `function`, which gives a value and its partials, into a differentiable function."""
    wrapped = jax.custom_jvp(lambda *args: function(*args)[0])

    @promoting_ranks
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Any]:
        value, partials = function(*primals)
        return value, sum(p * t for p, t in zip(partials, tangents, strict=False))

    wrapped.defjvp(rule)
    return wrapped

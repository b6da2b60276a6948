"""A posterior's density at many points, and many short Hamiltonian chains: traced, or as calls of one program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.objective import SEARCH_BANDWIDTH
from mixjax.inference.posterior.target import Target, log_density, tile_bytes, unpack, value_and_gradient
from mixjax.numerics.control_flow import select
from mixjax.runtime.devices import on_accelerator, side_by_side
from mixjax.runtime.mapping import mapped_by_device
from mixjax.runtime.programs import Program, stacked

LEAPFROG_STEPS = 4
# Points in one call of a program: few on a CPU, whose cores share the calls, and many on an accelerator.
POINTS_AT_ONCE = (64, 512)


def _densities(target: Target, x: Array) -> Array:
    """The exact log posterior and the log prior."""
    return jnp.stack([log_density(target, x), unpack(target, x)[1]])


def _short_chain(target: Target, x: Array, root: Array, noise: Array) -> tuple[Array, Array]:
    """The points (transitions, size) that one chain visits, and their log densities, with any jumps smoothed.

    `root` (size, size) scales its steps. Each row of `noise` has a momentum and, last, the log of a uniform number.
    """

    def leapfrog(_: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, _, gradient, momentum = state
        momentum = momentum + gradient @ root / 2
        x = x + root @ momentum
        value, gradient = value_and_gradient(target, x, SEARCH_BANDWIDTH / 2)
        return x, value, gradient, momentum + gradient @ root / 2

    def transition(here: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[Any, tuple[Array, Array]]:
        noise, steps = inputs
        *there, momentum = lax.fori_loop(0, steps, leapfrog, (*here, noise[:-1]))
        gain = there[1] - here[1] + (noise[:-1] @ noise[:-1] - momentum @ momentum) / 2
        here = select(noise[-1] < gain, tuple(there), here)
        return here, (here[0], here[1])

    # A first transition of one step, with no momentum, only finds the density at the start.
    inputs = jnp.vstack([0 * noise[0], noise]), jnp.array([1] + [LEAPFROG_STEPS] * len(noise))
    points, values = lax.scan(transition, (x, jnp.array(-jnp.inf, float), 0 * x), inputs)[1]
    return points[1:], values[1:]


def _mapped(function: Callable[..., Any], target: Target, *arrays: Array) -> Any:
    return jax.vmap(mapped_by_device(function, tile_bytes(target)), (None, *[0] * len(arrays)))(target, *arrays)


def _for_each(function: Callable[..., Any], at_once: int, target: Target, *arrays: Any) -> Any:
    """`function(target, *members)` over the first axis of the arrays."""
    if not isinstance(arrays[0], np.ndarray):
        return _mapped(function, target, *arrays)
    program, count = Program(_mapped, function, purpose="importance sampling for this kind of model"), len(arrays[0])
    parts = np.minimum(np.arange(at_once * -(-count // at_once)), count - 1).reshape(-1, at_once)
    found = side_by_side(lambda part, _: jax.device_get(program(target, *(x[part] for x in arrays))), list(parts))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], stacked(found))


def densities(target: Target, x: Any) -> Any:
    """The log posterior and the log prior, (n, 2), at points (n, size)."""
    return _for_each(_densities, POINTS_AT_ONCE[on_accelerator()], target, x)


def short_chains(target: Target, x: Any, roots: Any, noise: Any) -> Any:
    """`_short_chain` from each of the points x."""
    return _for_each(_short_chain, len(x) if on_accelerator() else len(x) // 4, target, x, roots, noise)

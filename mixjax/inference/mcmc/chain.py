"""What the samplers share: a chain's state, and the compiled block of steps that advances it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.mcmc.geometry import Geometry
from mixjax.inference.mcmc.target import Target, unpack

BLOCK = 25
# During warm-up, step n moves each log scale by GAIN·(n + DELAY)^-DECAY times its error (Robbins and Monro, 1951).
GAIN = 2.0
DELAY = 5.0
DECAY = 0.7


class Position(NamedTuple):
    """What a step changes."""

    x: Any
    value: Any  # the exact log density; -∞ before the first step
    gradient: Any  # of that, if the sampler knows it, and otherwise NaN
    latent: Any = ()


class StepInfo(NamedTuple):
    errors: Array  # for each tuned scale, the acceptance rate less its target
    diverging: Any = False


Step = Callable[[Array, Position, Array], tuple[Position, StepInfo]]


@dataclass(frozen=True)
class Sampler:
    """An MCMC method."""

    name: str
    kernel: Callable[[Target, Geometry], Step] = field(repr=False)  # a step from (key, position, scales)
    scales: Callable[[Target, Geometry], np.ndarray] = field(repr=False)  # the first value of each tuned scale
    warmup: int  # default draws for each chain
    draws: int
    max_draws: int  # the cap when sampling goes on until the diagnostics pass
    draws_per_effective: int  # roughly; it weighs the warm-up draws against the Laplace covariance
    latent: Callable[[Target], np.ndarray] | None = field(default=None, repr=False)  # if set, rows are not collapsed


class ChainState(NamedTuple):
    position: Position
    log_scales: Any


class Draws(NamedTuple):
    z: Any
    log_kernel: Any  # the log-likelihood less the outcome's constant
    diverging: Any
    effects: list[Any]  # (draws, q, levels) for each grouping


def tuning_gains(first: int, warmup: int) -> np.ndarray:
    """For the block that begins at this step."""
    steps = first + np.arange(BLOCK)
    return np.where(steps < warmup, GAIN * (steps + DELAY) ** -DECAY, 0.0)


def advance(
    sampler: Sampler, target: Target, geometry: Geometry, state: ChainState, keys: Array, gains: Array
) -> tuple[ChainState, Draws]:
    """Take BLOCK steps, with the data of one random key for each."""
    step = sampler.kernel(target, geometry)

    def one(state: ChainState, inputs: tuple[Array, Array]) -> tuple[ChainState, Draws]:
        key = jax.random.wrap_key_data(inputs[0], impl="threefry2x32")
        position, info = step(key, state.position, jnp.exp(state.log_scales))
        _, prior, effects = unpack(target, position.x)
        single = [effect.astype(jnp.float32) for effect in effects]
        draw = Draws(position.x[: target.size], position.value - prior, jnp.asarray(info.diverging), single)
        return ChainState(position, state.log_scales + inputs[1] * info.errors), draw

    return lax.scan(one, state, (keys, gains))


def advance_many(
    sampler: Sampler, target: Target, own: Any, geometry: Geometry, state: ChainState, keys: Array, gains: Array
) -> tuple[ChainState, Draws]:
    """`advance` for chains along a first axis. `own`, if given, holds each chain's own outcomes and group targets."""

    def one(own: Any, geometry: Geometry, state: ChainState, keys: Array) -> tuple[ChainState, Draws]:
        mine = target if own is None else replace(target, tiles=target.tiles._replace(y=own[0]), groups=own[1])
        return advance(sampler, mine, geometry, state, keys, gains)

    return jax.vmap(one)(own, geometry, state, keys)

"""What the samplers share: a chain's state, and the compiled block of steps that advances it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.posterior.geometry import Geometry
from mixjax.inference.posterior.sample import PosteriorMethod
from mixjax.inference.posterior.target import Target, stated_prior, unpack

BLOCK = 25
# Robbins and Monro (1951): warm-up step n adds GAIN·(n + DELAY)^-DECAY times the acceptance error to each log scale.
GAIN = 2.0
DELAY = 5.0
DECAY = 0.7
CHAINS_TITLE = "{chains} chains of {draws:,} draws, seed {seed}"
TOO_SLOW = "moves too slowly among so many effects as groups and smooths have. Use method='nuts'."


class Position(NamedTuple):
    """A chain's current point x, with its log density, the gradient, and any latent variables of the Gibbs sampler."""

    x: Any
    value: Any  # the exact log density; -∞ before the first step
    gradient: Any  # of the log density, or NaN if the sampler has not computed it at x
    latent: Any = ()


class StepInfo(NamedTuple):
    errors: Array  # for each tuned scale, the acceptance rate minus its target
    diverging: Any = False
    statistics: Any = None  # a dict of the sampler's own, under ArviZ's names


Step = Callable[[Array, Position, Array], tuple[Position, StepInfo]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sampler(PosteriorMethod):
    """An MCMC method."""

    kernel: Callable[[Target, Geometry], Step]  # builds the transition from (key, position, scales)
    scales: Callable[[Target, Geometry], Any]  # the initial value of each tuned scale
    max_draws: int  # the cap when sampling goes on until the diagnostics pass
    draws_per_effective: int  # rough draws per effective draw, to weigh warm-up draws against the Laplace covariance
    # The initial latent variables. A sampler that has them needs a row for each observation, so none is collapsed.
    latent: Callable[[Target], np.ndarray] | None = None


class ChainState(NamedTuple):
    position: Position
    log_scales: Any


class Steps(NamedTuple):
    z: Any
    log_kernel: Any  # the log-likelihood minus the outcome's constant
    diverging: Any
    effects: list[Any]  # (draws, q, levels) for each grouping
    statistics: dict[str, Any]


def tuning_gains(first: Any, warmup: int) -> Any:
    """The adaptation gain of each step in the block that begins at step `first`. It is 0 after warm-up."""
    steps = first + np.arange(BLOCK)
    return (steps < warmup) * GAIN * (steps + DELAY) ** -DECAY


def advance(
    sampler: Sampler, target: Target, geometry: Geometry, state: ChainState, keys: Array, gains: Array
) -> tuple[ChainState, Steps]:
    """Take BLOCK steps. `keys` (BLOCK, 2) holds the raw data of each step's random key."""
    step = sampler.kernel(target, geometry)

    def one_step(state: ChainState, inputs: tuple[Array, Array]) -> tuple[ChainState, Steps]:
        key = jax.random.wrap_key_data(inputs[0], impl="threefry2x32")
        position, info = step(key, state.position, jnp.exp(state.log_scales))
        _, prior, effects = unpack(target, position.x)
        in_float32 = [effect.astype(jnp.float32) for effect in effects]
        z, stated = position.x[: target.size], (target.priors, target.transform, target.basis, target.origin)
        statistics = {"lp": position.value, "log_prior": stated_prior(*stated, z), **(info.statistics or {})}
        draw = Steps(z, position.value - prior, jnp.asarray(info.diverging), in_float32, statistics)
        return ChainState(position, state.log_scales + inputs[1] * info.errors), draw

    return lax.scan(one_step, state, (keys, gains))


def advance_many(
    sampler: Sampler, target: Target, geometry: Geometry, state: ChainState, keys: Array, gains: Array
) -> tuple[ChainState, Steps]:
    """`advance`, vmapped over chains."""
    return jax.vmap(partial(advance, sampler, target), (0, 0, 0, None))(geometry, state, keys, gains)

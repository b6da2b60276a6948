"""What the samplers share: a chain's state, its warm-up, and the compiled block of steps that advances it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.distributions.family import Shape
from mixjax.inference.mcmc.modes import Modes
from mixjax.inference.problem import Problem

BLOCK = 25
# The covariance is learnt during this share of warm-up. The rest settles the step sizes.
LEARNING = 0.75


class Position(NamedTuple):
    """What a step changes."""

    z: Array
    value: Array  # the exact log density; -∞ before the first step
    gradient: Array  # of that, if the sampler knows it, and otherwise NaN
    latent: Any = ()


class Report(NamedTuple):
    """What a step reports."""

    errors: Array  # for each tuned scale, the acceptance rate less its target
    diverging: Any = False


Step = Callable[[Array, Position, Array], tuple[Position, Report]]


@dataclass(frozen=True)
class Sampler:
    """An MCMC method."""

    # From the problem, its modes and a root of the covariance: a step from (key, position, scales).
    kernel: Callable[[Problem, Modes, Array], Step]
    scales: Callable[[Problem], Array]  # the first value of each tuned scale
    warmup: int  # default draws for each chain
    draws: int
    most_draws: int  # the cap when sampling goes on until the diagnostics pass
    draws_per_effective: int  # roughly; it weighs the warm-up draws against the Laplace covariance
    latent: Callable[[Problem, Array], Any] | None = None  # if set, rows must not be collapsed


class Chain(NamedTuple):
    position: Position
    key: Array
    steps: Array
    log_scales: Array
    moments: Array  # Σ (1, u)·(1, u)ᵀ over warm-up, for u = z in the main mode's coordinates


class Draws(NamedTuple):
    values: Shape
    log_likelihood: Array
    diverging: Array


def start_chain(sampler: Sampler, problem: Problem, modes: Modes, key: Array, number: Array) -> Chain:
    """Chains start from the modes in turn, each at its own draw from that mode's Laplace approximation."""
    mode = number % modes.number
    noise_key, key = jax.random.split(jax.random.fold_in(key, number))
    centre = modes.centres[mode]
    z = centre + modes.roots[mode] @ jax.random.normal(noise_key, centre.shape)
    # A link such as the identity can leave the mean's range there.
    low, high = problem.model.family.outcome.bounds
    mean = problem.model.link.inverse(problem.chunks.X @ z[: problem.coefficients] + problem.chunks.offset)
    z = jnp.where(((mean > low) & (mean < high)).all(), z, centre)
    position = Position(
        z, jnp.array(-jnp.inf, z.dtype), z + jnp.nan, sampler.latent(problem, z) if sampler.latent else ()
    )
    return Chain(
        position,
        key,
        jnp.zeros((), int),
        jnp.log(sampler.scales(problem)).astype(z.dtype),
        jnp.zeros((len(z) + 1,) * 2),
    )


def _covariance_root(sampler: Sampler, modes: Modes, moments: Array) -> Array:
    """The Laplace covariance, moving to that of the warm-up draws as they accumulate."""
    count, total, size = moments[0, 0], moments[0, 1:], len(moments) - 1
    scatter = moments[1:, 1:] - jnp.outer(total, total) / jnp.maximum(count, 1)
    prior_count = (10 + 3 * size) * sampler.draws_per_effective
    return modes.roots[0] @ jnp.linalg.cholesky((prior_count * jnp.eye(size) + scatter) / (prior_count + count))


def advance(sampler: Sampler, problem: Problem, modes: Modes, chain: Chain, warmup: Array | int) -> tuple[Chain, Draws]:
    """Take BLOCK steps. During the first `warmup` steps of a chain, its scales are tuned by Robbins–Monro."""
    step = sampler.kernel(problem, modes, _covariance_root(sampler, modes, chain.moments))

    def one(state: tuple[Position, Array], inputs: tuple[Array, Array]) -> tuple[Any, tuple[Array, ...]]:
        (position, log_scales), (key, number) = state, inputs
        position, report = step(key, position, jnp.exp(log_scales))
        gain = jnp.where(number < warmup, 2 * (number + 5.0) ** -0.7, 0.0)
        return (position, log_scales + gain * report.errors), (*position[:2], jnp.asarray(report.diverging))

    keys, numbers = jax.random.split(chain.key, BLOCK + 1), chain.steps + jnp.arange(BLOCK)
    (position, log_scales), (z, value, diverging) = lax.scan(
        one, (chain.position, chain.log_scales), (keys[1:], numbers)
    )
    u = jnp.hstack([jnp.ones((BLOCK, 1)), (z - modes.centres[0]) @ modes.inverse_roots[0].T])
    # Only the main mode's draws count. A covariance that spanned several modes would force tiny steps in each.
    shares = jnp.exp(jax.vmap(modes.log_shares)(z)[:, 0])
    moments = chain.moments + jnp.where(chain.steps + BLOCK <= LEARNING * warmup, u.T * shares @ u, 0.0)
    draws = Draws(jax.vmap(problem.values)(z), value - jax.vmap(problem.log_prior)(z), diverging)
    return Chain(position, keys[0], chain.steps + BLOCK, log_scales, moments), draws


def run_chain(
    sampler: Sampler, problem: Problem, modes: Modes, key: Array, number: Array, warmup: int, draws: int
) -> Draws:
    """A whole chain as one program, for use under `vmap`."""
    _, blocks = lax.scan(
        lambda chain, _: advance(sampler, problem, modes, chain, warmup),
        start_chain(sampler, problem, modes, key, number),
        length=-(-(warmup + draws) // BLOCK),
    )
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * BLOCK, *x.shape[2:])[warmup : warmup + draws], blocks)

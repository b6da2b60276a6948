"""Advancing chains: each in a thread of its own, or all together as one vmapped program."""

from collections.abc import Callable, Sequence
from threading import Event
from typing import Any

import jax
import numpy as np

from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.posterior import effects
from mixjax.inference.posterior.chain import (
    BLOCK,
    ChainState,
    Position,
    Sampler,
    Steps,
    advance,
    advance_many,
    tuning_gains,
)
from mixjax.inference.posterior.geometry import Adaptation
from mixjax.inference.posterior.modes import Mode
from mixjax.inference.posterior.target import Target, build_target
from mixjax.inference.prepared import Prepared
from mixjax.model.moments import link_terms
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.runtime.devices import devices, side_by_side
from mixjax.runtime.programs import Program, padded, stacked

# The covariance is adapted during this first fraction of warm-up. The rest only tunes the step sizes.
ADAPTATION_FRACTION = 0.75


def target_for(sampler: Sampler, prepared: Prepared, priors: Priors, modes: list[Mode]) -> Target:
    likelihood, z = prepared.likelihood, modes[0].centre
    groups, order = effects.approximate(likelihood, z) if isinstance(likelihood, MarginalLikelihood) else ((), ())
    return build_target(prepared.problem, priors, groups, order, tight=sampler.latent is not None)


def _start(problem: Problem, mode: Mode, generator: np.random.Generator) -> np.ndarray:
    """A draw from the mode's Laplace approximation, or the mode itself if that draw puts a mean out of its range."""
    z = mode.centre.copy()
    z[problem.free] += mode.root @ generator.standard_normal(len(mode.root))
    mean = link_terms(problem.model.link, problem.etas(z)["beta"])[0]
    low, high = problem.model.family.outcome.bounds
    return z if ((mean > low) & (mean < high)).all() else mode.centre


class Chain:
    """One chain's random numbers, warm-up and draws. Chains with the same `start_index` start at the same point."""

    def __init__(
        self,
        sampler: Sampler,
        problem: Problem,
        target: Target,
        modes: list[Mode],
        seed: Sequence[int],
        start_index: int,
        number: int,
    ) -> None:
        self.target = target
        self.generator = np.random.default_rng([*seed, 1, number])
        self.adaptation = Adaptation(problem, target, modes, sampler.draws_per_effective)
        geometry = self.adaptation.geometry
        starting = np.random.default_rng([*seed, 2, start_index])
        x = geometry.moving * starting.standard_normal(len(geometry.moving))
        x[: target.size] = padded(_start(problem, modes[start_index % len(modes)], starting), target.size)
        position = Position(x, np.array(-np.inf), x + np.nan, sampler.latent(target) if sampler.latent else ())
        self.state = ChainState(position, np.log(sampler.scales(target, geometry)))
        self.blocks: list[Steps] = []

    @property
    def steps(self) -> int:
        return BLOCK * len(self.blocks)

    def inputs(self) -> tuple[Any, ...]:
        """The geometry, state and random keys for the next block."""
        return self.adaptation.geometry, self.state, self.generator.integers(2**32, size=(BLOCK, 2), dtype=np.uint32)

    def keep(self, result: tuple[ChainState, Steps], warmup: int) -> None:
        self.state, block = result
        self.blocks.append(block)
        if self.steps <= ADAPTATION_FRACTION * warmup:
            self.adaptation.update(block.z)

    def draws(self, warmup: int, count: int) -> Steps:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup : warmup + count], *self.blocks)


def _purpose(sampler: Sampler) -> str:
    return f"the {sampler.name} sampler for this kind of model"


def _run_alone(
    sampler: Sampler, chain: Chain, warmup: int, steps: int, stop: Event, report: Callable[[int], Any]
) -> None:
    program = Program(advance, sampler, purpose=_purpose(sampler))
    target = jax.device_put(chain.target)
    while chain.steps < steps and not stop.is_set():
        chain.keep(jax.device_get(program(target, *chain.inputs(), tuning_gains(chain.steps, warmup))), warmup)
        report(BLOCK)


def _run_together(
    sampler: Sampler, chains: Sequence[Chain], warmup: int, steps: int, stop: Event, report: Callable[[int], Any]
) -> None:
    first = chains[0]
    program = Program(advance_many, sampler, purpose=_purpose(sampler))
    shared = all(chain.target is first.target for chain in chains)
    own = None if shared else stacked([(chain.target.tiles.y, chain.target.groups) for chain in chains])
    data = jax.device_put((first.target, own))
    while first.steps < steps and not stop.is_set():
        inputs = stacked([chain.inputs() for chain in chains])
        results = jax.device_get(program(*data, *inputs, tuning_gains(first.steps, warmup)))
        for i, chain in enumerate(chains):
            chain.keep(jax.tree.map(lambda x, i=i: x[i], results), warmup)
        report(BLOCK * len(chains))


def run_chains(
    sampler: Sampler, chains: Sequence[Chain], warmup: int, draws: int, vectorized: bool, report: Callable[[int], Any]
) -> Steps:
    """Extend every chain to this many draws after warm-up, and return them as (chain, draw, ...)."""
    steps = warmup + draws
    if vectorized:
        count = min(len(devices()), len(chains))
        per_device = [chains[i::count] for i in range(count)]
        side_by_side(lambda batch, stop: _run_together(sampler, batch, warmup, steps, stop, report), per_device)
    else:
        side_by_side(lambda chain, stop: _run_alone(sampler, chain, warmup, steps, stop, report), chains)
    return stacked([chain.draws(warmup, draws) for chain in chains])

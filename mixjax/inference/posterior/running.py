"""Advancing chains by blocks. Traced, the blocks are scanned. Otherwise Python loops over them, and can go on later."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
from mixjax.inference.posterior.geometry import Adaptation, Geometry, Moments
from mixjax.inference.posterior.target import tile_bytes
from mixjax.model.moments import link_terms
from mixjax.numerics.control_flow import put, select
from mixjax.runtime.devices import devices, side_by_side
from mixjax.runtime.mapping import mapped_by_device
from mixjax.runtime.programs import Program, padded, stacked

# The covariance is adapted during this first fraction of warm-up. The rest only tunes the step sizes.
ADAPTATION_FRACTION = 0.75


def _first_state(
    sampler: Sampler, adaptation: Adaptation, geometry: Geometry, index: Any, normals: Callable[[int], Any]
) -> ChainState:
    """At a draw from a mode's Laplace approximation, or at the mode itself if that draw puts a mean out of range."""
    problem, target, modes = adaptation.problem, adaptation.target, adaptation.modes
    xp, mode = problem.xp, index % problem.xp.maximum(modes.n_found, 1)
    x = geometry.moving * normals(len(geometry.moving))
    z = modes.centres[mode] + np.eye(problem.size)[:, problem.free] @ modes.roots[mode] @ normals(problem.free.sum())
    mean = link_terms(problem.model.link, problem.etas(target.priors.inside(padded(z, target.size)))["beta"])[0]
    low, high = problem.model.family.outcome.bounds
    z = select(((mean > low) & (mean < high)).all(), z, modes.centres[mode])
    x = put(x, slice(target.size), padded(z, target.size))
    position = Position(x, xp.array(-np.inf, float), x + np.nan, sampler.latent(target) if sampler.latent else ())
    return ChainState(position, xp.log(sampler.scales(target, geometry)))


def scan_chains(sampler: Sampler, adaptation: Adaptation, key: Array, chains: int, warmup: int, draws: int) -> Steps:
    """The draws (chain, draw, ...) after warm-up, as pure JAX."""
    blocks = -(-(warmup + draws) // BLOCK)

    def one_chain(problem: Any, target: Any, modes: Any, key: Array, index: Array) -> Steps:
        own = replace(adaptation, problem=problem, target=target, modes=modes)
        keys = iter(jax.random.split(key, 3))

        def block(carry: tuple[ChainState, Moments], inputs: tuple[Array, Array]) -> tuple[Any, Steps]:
            (state, moments), (first, bits) = carry, inputs
            state, steps = advance(sampler, target, own.geometry(moments), state, bits, tuning_gains(first, warmup))
            adapts = first + BLOCK <= ADAPTATION_FRACTION * warmup
            return (state, select(adapts, own.update(moments, steps.z), moments)), steps

        state = _first_state(
            sampler, own, own.geometry(own.init()), index, lambda n: jax.random.normal(next(keys), (n,))
        )
        bits = jax.random.bits(next(keys), (blocks, BLOCK, 2), jnp.uint32)
        steps = lax.scan(block, (state, own.init()), (BLOCK * jnp.arange(blocks), bits))[1]
        return jax.tree.map(lambda x: x.reshape(blocks * BLOCK, *x.shape[2:])[warmup : warmup + draws], steps)

    mapped = jax.vmap(mapped_by_device(one_chain, tile_bytes(adaptation.target)), (None, None, None, 0, 0))
    shared = adaptation.problem, adaptation.target, adaptation.modes
    return mapped(*shared, jax.random.split(key, chains), jnp.arange(chains))


class Chain:
    """One chain that Python drives. Chains with the same `start_index` start at the same point."""

    def __init__(
        self, sampler: Sampler, adaptation: Adaptation, seed: Sequence[int], start_index: int, number: int
    ) -> None:
        self.adaptation, self.moments = adaptation, adaptation.init()
        self.geometry = adaptation.geometry(self.moments)
        self.generator = np.random.default_rng([*seed, 1, number])
        normals = np.random.default_rng([*seed, 2, start_index]).standard_normal
        self.state = _first_state(sampler, adaptation, self.geometry, start_index, normals)
        self.blocks: list[Steps] = []

    @property
    def steps(self) -> int:
        return BLOCK * len(self.blocks)

    def inputs(self) -> tuple[Any, ...]:
        """The geometry, state and random keys for the next block."""
        return self.geometry, self.state, self.generator.integers(2**32, size=(BLOCK, 2), dtype=np.uint32)

    def keep(self, result: tuple[ChainState, Steps], warmup: int) -> None:
        self.state, block = result
        self.blocks.append(block)
        if self.steps <= ADAPTATION_FRACTION * warmup:
            self.moments = self.adaptation.update(self.moments, block.z)
            self.geometry = self.adaptation.geometry(self.moments)

    def draws(self, warmup: int, count: int) -> Steps:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup : warmup + count], *self.blocks)


def run_chains(
    sampler: Sampler, chains: Sequence[Chain], warmup: int, draws: int, vectorized: bool, report: Callable[[int], Any]
) -> Steps:
    """Extend every chain to this many draws after warm-up: each in a thread, or those of a device in one program."""
    program = Program(
        advance_many if vectorized else advance, sampler, purpose=f"the {sampler.name} sampler for this kind of model"
    )

    def extend(batch: Sequence[Chain], stop: Event) -> None:
        target = jax.device_put(batch[0].adaptation.target)
        while batch[0].steps < warmup + draws and not stop.is_set():
            inputs = stacked([chain.inputs() for chain in batch]) if vectorized else batch[0].inputs()
            results = jax.device_get(program(target, *inputs, tuning_gains(batch[0].steps, warmup)))
            for i, chain in enumerate(batch):
                chain.keep(jax.tree.map(lambda x, i=i: x[i], results) if vectorized else results, warmup)
            report(BLOCK * len(batch))

    count = min(len(devices()), len(chains)) if vectorized else len(chains)
    side_by_side(extend, [chains[i::count] for i in range(count)])
    return stacked([chain.draws(warmup, draws) for chain in chains])

"""The paper's blocked random-walk Metropolis–Hastings, tuned during warm-up. It takes no gradients to sample."""

from functools import partial

import numpy as np
from jax import Array

from mixjax.inference.posterior import moves
from mixjax.inference.posterior.chain import CHAINS_TITLE, TOO_SLOW, Position, Sampler, Step, StepInfo
from mixjax.inference.posterior.geometry import Geometry
from mixjax.inference.posterior.mcmc import sample_chains
from mixjax.inference.posterior.target import Target, log_density


def _kernel(target: Target, geometry: Geometry) -> Step:
    """Update each block in turn, and then all of z at once, because β and π can be strongly correlated."""
    between_modes, count = moves.between_mode_moves(target, geometry, n_resplits=1)
    n_walks = len(geometry.walk_roots)

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, StepInfo]:
        proposals = [*map(moves.random_walk, geometry.walk_roots, scales), *between_modes]
        x, value, accepted = moves.metropolis(
            key, partial(log_density, target), target.size, position.x, position.value, proposals, n_walks + count
        )
        return position._replace(x=x, value=value), StepInfo(accepted[:n_walks] - geometry.walk_acceptance)

    return step


RWMH = Sampler(
    name="rwmh",
    title=f"rwmh, {CHAINS_TITLE}",
    groups_refusal=TOO_SLOW,
    smooths_refusal=TOO_SLOW,
    draw=sample_chains,
    kernel=_kernel,
    scales=lambda _, geometry: np.ones(len(geometry.walk_roots)),
    warmup=1500,
    draws=3000,
    max_draws=60_000,
    draws_per_effective=10,
)

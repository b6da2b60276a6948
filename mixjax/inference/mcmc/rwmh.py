"""The paper's blocked random-walk Metropolis–Hastings, tuned during warm-up. It takes no gradients to sample."""

from functools import partial

import numpy as np
from jax import Array

from mixjax.inference.mcmc import moves
from mixjax.inference.mcmc.chain import Position, Sampler, Step, StepInfo
from mixjax.inference.mcmc.geometry import Geometry
from mixjax.inference.mcmc.target import Target, log_density


def _kernel(target: Target, geometry: Geometry) -> Step:
    """Each block in turn, and then all of z at once, since β and π can be strongly correlated."""
    crossings, count = moves.crossing_moves(target, geometry, shares=1)
    walks = len(geometry.walks)

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, StepInfo]:
        proposals = [*map(moves.random_walk, geometry.walks, scales), *crossings]
        x, value, chances = moves.metropolis(
            key, partial(log_density, target), target.size, position.x, position.value, proposals, walks + count
        )
        return position._replace(x=x, value=value), StepInfo(chances[:walks] - geometry.walk_acceptance)

    return step


RWMH = Sampler(
    "rwmh",
    _kernel,
    scales=lambda _, geometry: np.ones(len(geometry.walks)),
    warmup=1500,
    draws=3000,
    max_draws=60_000,
    draws_per_effective=10,
)

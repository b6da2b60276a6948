"""The paper's blocked random-walk Metropolis–Hastings, tuned during warm-up. It takes no gradients to sample."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.inference.mcmc import moves
from mixjax.inference.mcmc.chain import Position, Report, Sampler, Step
from mixjax.inference.mcmc.modes import Modes
from mixjax.inference.objective import log_density
from mixjax.inference.problem import Problem


def acceptance_targets(masks: np.ndarray) -> np.ndarray:
    """The best rates for a Normal target: 0.44 in one dimension, falling to 0.23."""
    return 0.23 + 0.21 / masks.sum(1)


def _masks(problem: Problem) -> np.ndarray:
    """Each block, and then all of z at once, since β and π can be strongly correlated."""
    return np.vstack([moves.block_masks(problem), np.ones(problem.size, bool)])


def _kernel(problem: Problem, modes: Modes, root: Array) -> Step:
    masks = _masks(problem)
    roots = moves.conditional_roots(root, masks)
    crossings, count = moves.crossing_moves(problem, modes, shares=1)

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, Report]:
        proposals = [*map(moves.random_walk, roots, scales), *crossings]
        z, value, chances = moves.metropolis(
            key, lambda z: log_density(problem, z), *position[:2], proposals, len(masks) + count
        )
        return position._replace(z=z, value=value), Report(chances[: len(masks)] - acceptance_targets(masks))

    return step


RWMH = Sampler(
    _kernel,
    scales=lambda problem: jnp.ones(len(_masks(problem))),
    warmup=1500,
    draws=3000,
    most_draws=60_000,
    draws_per_effective=10,
)

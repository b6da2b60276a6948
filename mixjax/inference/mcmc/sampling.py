"""Running MCMC chains in parallel, until they have the draws that were asked for or pass their diagnostics."""

from dataclasses import dataclass
from threading import Event
from typing import Any

import jax
import numpy as np

from mixjax.errors import InputError
from mixjax.inference.glm import Glm
from mixjax.inference.mcmc.chain import BLOCK, Sampler, advance, start_chain
from mixjax.inference.mcmc.gibbs import GIBBS
from mixjax.inference.mcmc.modes import find_modes
from mixjax.inference.mcmc.nuts import NUTS
from mixjax.inference.mcmc.rwmh import RWMH
from mixjax.inference.problem import Problem
from mixjax.results.record import Posterior, as_rows
from mixjax.runtime import arviz_adapter
from mixjax.runtime.devices import Program, on_device, progress_bar, side_by_side

SAMPLERS = {"nuts": NUTS, "rwmh": RWMH, "gibbs": GIBBS}
# Vehtari et al. (2021), "Rank-normalization, folding, and localization".
MOST_R_HAT = 1.01
LEAST_ESS = 400


@dataclass(frozen=True)
class Plan:
    """How much to sample. None leaves it to the sampler."""

    chains: int
    draws: int | None
    warmup: int | None
    seed: int
    progress: bool


def sample(sampler: Sampler, problem: Problem, glm: Glm, plan: Plan, free: np.ndarray) -> Posterior:
    """Draw from the posterior. `free` marks the rows of the summary that are not fixed."""
    warmup = sampler.warmup if plan.warmup is None else plan.warmup
    key = jax.random.key(plan.seed)
    search, start = Program(find_modes), Program(start_chain, sampler)
    step = Program(advance, sampler, long_running=problem.model.components > 2)
    modes = search.shapes(problem, glm)
    with step.compiling(problem, modes, start.shapes(problem, modes, key, 0), warmup):
        modes = search(problem, glm)
        if modes.number == 0:
            raise InputError(
                "The posterior is zero wherever the search started. Check that the link keeps the mean in its "
                "range, and that the priors and fixed values allow the data."
            )
        inputs = [on_device((problem, modes), number) for number in range(plan.chains)]
        chains = [start(*inputs[number], key, number) for number in range(plan.chains)]
        arviz_adapter.load()
    blocks: list[list[Any]] = [[] for _ in chains]
    # With jumps or many components a draw costs far more, so look at the diagnostics sooner.
    draws = plan.draws or sampler.draws // (2 if problem.model.jumps or problem.model.components > 4 else 1)

    def extend(number: int, stop: Event) -> Any:
        while len(blocks[number]) * BLOCK < warmup + draws and not stop.is_set():
            chains[number], block = step(*inputs[number], chains[number], warmup)
            blocks[number].append(jax.device_get(block))
            bar.update(BLOCK)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[warmup : warmup + draws], *blocks[number])

    with progress_bar(0, "Sampling", "draw", plan.progress) as bar:
        while True:
            bar.total = plan.chains * BLOCK * -(-(warmup + draws) // BLOCK)
            run = jax.tree.map(lambda *parts: np.stack(parts), *side_by_side(extend, range(plan.chains)))
            table = np.full((len(free), 3), np.nan)
            table[free] = arviz_adapter.diagnostics(as_rows(problem.model, run.values)[..., free])
            least_ess, r_hat = table[free, :2].min(), table[free, 2].max()
            if plan.draws or draws >= sampler.most_draws or (least_ess >= LEAST_ESS and r_hat <= MOST_R_HAT):
                return Posterior(run.values, run.log_likelihood, run.diverging, table)
            growth = np.clip(np.nan_to_num(1.2 * LEAST_ESS / least_ess), 1.5, 3)
            draws = min(100 * round(growth * draws / 100), sampler.most_draws)

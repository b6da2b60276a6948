"""Sampling a posterior until the chains have the draws that were asked for, or pass their diagnostics."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mixjax.errors import InputError
from mixjax.inference.mcmc.chain import BLOCK, Draws, Sampler
from mixjax.inference.mcmc.gibbs import GIBBS
from mixjax.inference.mcmc.modes import Mode
from mixjax.inference.mcmc.nuts import NUTS
from mixjax.inference.mcmc.running import Chain, run_chains, target_for
from mixjax.inference.mcmc.rwmh import RWMH
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.runtime import arviz_adapter
from mixjax.runtime.progress import progress_bar

SAMPLERS = {sampler.name: sampler for sampler in (NUTS, RWMH, GIBBS)}
# Vehtari et al. (2021), "Rank-normalization, folding, and localization".
MAX_R_HAT = 1.01
MIN_ESS = 400
USUAL_CHAINS = 4
# From this many vectorized chains on, they form superchains that each share a start, and R-hat is nested.
MANY_CHAINS = 32
SUPERCHAINS = 8
MIN_DRAWS = 2 * BLOCK
# An extension aims this far past the ESS that is needed, and multiplies the draws by a factor in this range.
MARGIN = 1.2
GROWTH = (1.5, 3)


@dataclass(frozen=True)
class Plan:
    """How to sample. None leaves a number to the sampler."""

    chains: int = USUAL_CHAINS
    draws: int | None = None
    warmup: int | None = None
    seed: int = 0
    vectorized: bool = False

    @property
    def nested(self) -> bool:
        return self.vectorized and self.chains >= MANY_CHAINS


class Sample(NamedTuple):
    """Arrays are (chain, draw, ...), but for the diagnostics."""

    values: np.ndarray  # the rows of the summary
    log_likelihood: np.ndarray
    diverging: np.ndarray
    effects: tuple[np.ndarray, ...]
    diagnostics: np.ndarray  # (rows, 3); NaN for a fixed value


def nested_r_hat(draws: np.ndarray, superchain: np.ndarray) -> np.ndarray:
    """For draws (chain, draw, k), rank-normalised (Margossian et al., 2024).

    It compares superchains, whose means are precise however short their chains are. A superchain's chains share a
    start, so any memory of it shows as a difference between superchains.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = flat.argsort(0).argsort(0)
    scores = ndtri((ranks + 0.5) / len(flat)).reshape(draws.shape)
    members = [scores[superchain == number] for number in np.unique(superchain)]
    between = np.var([each.mean((0, 1)) for each in members], 0, ddof=1)
    within = np.mean([each.mean(1).var(0, ddof=1) + each.var(1, ddof=1).mean(0) for each in members], 0)
    return np.sqrt(1 + between / within)


def summarise(problem: Problem, run: Draws, free: np.ndarray, superchain: np.ndarray | None = None) -> Sample:
    """`free` marks the rows of the summary that are not fixed."""
    values = problem.values(run.z[..., : problem.size])
    table = np.full((len(free), 3), np.nan)
    table[free] = arviz_adapter.diagnostics(values[..., free])
    if superchain is not None:
        table[free, 2] = nested_r_hat(values[..., free], superchain)
    pairs = zip(run.effects, problem.layout.groupings, strict=True)
    effects = tuple(effect[..., : len(grouping.levels)].swapaxes(2, 3) for effect, grouping in pairs)
    return Sample(values, run.log_kernel + problem.log_constant(), run.diverging, effects, table)


def check_modes(modes: list[Mode]) -> None:
    if not modes:
        raise InputError(
            "The posterior is zero wherever the search started. Check that the link keeps the mean in its "
            "range, and that the priors and fixed values allow the data."
        )


def _first_draws(sampler: Sampler, problem: Problem, plan: Plan) -> int:
    """With jumps or many components a draw costs far more, so the diagnostics are looked at sooner."""
    draws = sampler.draws // 2 if problem.model.jumps or problem.model.components > 4 else sampler.draws
    return max(draws * USUAL_CHAINS // plan.chains, MIN_DRAWS) if plan.nested else draws


def sample(
    sampler: Sampler, prepared: Prepared, priors: Priors, modes: list[Mode], plan: Plan, free: np.ndarray
) -> Sample:
    """Draw from the posterior of a problem that is in a sampler's coordinates."""
    check_modes(modes)
    problem = prepared.problem
    warmup = sampler.warmup if plan.warmup is None else plan.warmup
    target = target_for(sampler, prepared, priors, modes)
    origins = np.arange(plan.chains) % (SUPERCHAINS if plan.nested else plan.chains)
    chains = [
        Chain(sampler, problem, target, modes, [plan.seed], origin, i) for i, origin in enumerate(origins.tolist())
    ]
    draws = plan.draws or _first_draws(sampler, problem, plan)
    with progress_bar(0, "Sampling", "draw") as bar:
        while True:
            bar.total = plan.chains * BLOCK * -(-(warmup + draws) // BLOCK)
            run = run_chains(sampler, chains, warmup, draws, plan.vectorized, bar.update)
            found = summarise(problem, run, free, origins if plan.nested else None)
            least_ess = found.diagnostics[free, :2].min()
            passes = least_ess >= MIN_ESS and found.diagnostics[free, 2].max() <= MAX_R_HAT
            if plan.draws or passes or draws >= sampler.max_draws:
                return found
            growth = np.clip(np.nan_to_num(MARGIN * MIN_ESS / least_ess), *GROWTH)
            draws = min(100 * round(growth * draws / 100), sampler.max_draws)

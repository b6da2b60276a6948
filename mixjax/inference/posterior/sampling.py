"""Run the chains for the requested number of draws, or extend them until R-hat and ESS pass."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mixjax.errors import InputError
from mixjax.inference.method import USUAL_CHAINS, Plan
from mixjax.inference.posterior.chain import BLOCK, Sampler, Steps
from mixjax.inference.posterior.modes import Mode
from mixjax.inference.posterior.running import Chain, run_chains, target_for
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.runtime import arviz_adapter, controls
from mixjax.runtime.progress import progress_bar

# Vehtari et al. (2021), "Rank-normalization, folding, and localization".
MAX_R_HAT = 1.01
# Many vectorized chains form this many superchains, each of which shares a start.
SUPERCHAINS = 8
MIN_DRAWS = 2 * BLOCK
# An extension aims at this multiple of the required ESS, and multiplies the draws by a factor in this range.
ESS_MARGIN = 1.2
GROWTH_RANGE = (1.5, 3)


class Chains(NamedTuple):
    """The draws after warm-up. Every array but `diagnostics` has the shape (chain, draw, ...)."""

    values: np.ndarray  # the parameters on the user's scale
    log_likelihood: np.ndarray
    diverging: np.ndarray
    effects: tuple[np.ndarray, ...]
    diagnostics: np.ndarray  # (parameters, 3): bulk ESS, tail ESS and R-hat; NaN for a fixed parameter


def nested_r_hat(draws: np.ndarray, superchain: np.ndarray) -> np.ndarray:
    """The rank-normalised nested R-hat (Margossian et al., 2024) of draws (chain, draw, k).

    It compares superchains, whose means are precise however short their chains are. A superchain's chains share a
    start, so any remaining dependence on the start shows as a difference between superchains.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = flat.argsort(0).argsort(0)
    scores = ndtri((ranks + 0.5) / len(flat)).reshape(draws.shape)
    members = [scores[superchain == number] for number in np.unique(superchain)]
    between = np.var([each.mean((0, 1)) for each in members], 0, ddof=1)
    within = np.mean([each.mean(1).var(0, ddof=1) + each.var(1, ddof=1).mean(0) for each in members], 0)
    return np.sqrt(1 + between / within)


def summarise(problem: Problem, run: Steps, free: np.ndarray, superchain: np.ndarray | None = None) -> Chains:
    """Put the draws on the user's scale, and compute ESS and R-hat for the parameters that `free` marks."""
    values = problem.values(run.z[..., : problem.size])
    table = np.full((len(free), 3), np.nan)
    table[free] = arviz_adapter.diagnostics(values[..., free])
    if superchain is not None:
        table[free, 2] = nested_r_hat(values[..., free], superchain)
    pairs = zip(run.effects, problem.layout.groupings, strict=True)
    effects = tuple(effect[..., : len(grouping.levels)].swapaxes(2, 3) for effect, grouping in pairs)
    return Chains(values, run.log_kernel + problem.log_constant(), run.diverging, effects, table)


def _initial_draws(sampler: Sampler, problem: Problem, plan: Plan) -> int:
    """The draws per chain before the first check, halved where jumps or many components make a draw expensive."""
    draws = sampler.draws // 2 if problem.model.jumps or problem.model.components > 4 else sampler.draws
    return max(draws * USUAL_CHAINS // plan.chains, MIN_DRAWS) if plan.nested else draws


def sample(
    sampler: Sampler, prepared: Prepared, priors: Priors, modes: list[Mode], plan: Plan, free: np.ndarray
) -> Chains:
    """Draw from the posterior. `prepared` must come from `under_priors`."""
    if not modes:
        raise InputError(
            "The posterior is zero wherever the search started. Check that the link keeps the mean in its "
            "range, and that the priors and fixed values allow the data."
        )
    problem = prepared.problem
    warmup = sampler.warmup if plan.warmup is None else plan.warmup
    target = target_for(sampler, prepared, priors, modes)
    starts = np.arange(plan.chains) % (SUPERCHAINS if plan.nested else plan.chains)
    chains = [Chain(sampler, problem, target, modes, [plan.seed], start, i) for i, start in enumerate(starts.tolist())]
    wanted = controls.current().min_ess
    draws = plan.draws or _initial_draws(sampler, problem, plan)
    with progress_bar(0, "Sampling", "draw") as bar:
        while True:
            bar.total = plan.chains * BLOCK * -(-(warmup + draws) // BLOCK)
            run = run_chains(sampler, chains, warmup, draws, plan.vectorized, bar.update)
            found = summarise(problem, run, free, starts if plan.nested else None)
            min_ess = found.diagnostics[free, :2].min()
            passes = min_ess >= wanted and found.diagnostics[free, 2].max() <= MAX_R_HAT
            if plan.draws or passes or draws >= sampler.max_draws:
                return found
            growth = np.clip(np.nan_to_num(ESS_MARGIN * wanted / min_ess), *GROWTH_RANGE)
            draws = min(100 * round(growth * draws / 100), sampler.max_draws)

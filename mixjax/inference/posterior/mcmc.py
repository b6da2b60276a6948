"""Run the chains for the requested number of draws, or extend them until R-hat and ESS pass."""

from typing import Any

import numpy as np

from mixjax.inference.method import USUAL_CHAINS, Plan
from mixjax.inference.posterior.chain import BLOCK, Sampler, Steps
from mixjax.inference.posterior.convergence import nested_r_hat, traced_diagnostics
from mixjax.inference.posterior.effects import approximate
from mixjax.inference.posterior.geometry import Adaptation
from mixjax.inference.posterior.running import Chain, run_chains, scan_chains
from mixjax.inference.posterior.sample import Posed, Sample
from mixjax.inference.posterior.target import build_target
from mixjax.model.problem import Problem
from mixjax.numerics.control_flow import put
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


def _summarised(posed: Posed, run: Steps, superchain: np.ndarray | None = None) -> Sample:
    """Put the draws on the user's scale, and compute ESS and R-hat for the free parameters."""
    problem = posed.prepared.problem
    values = problem.values(posed.priors.arrays.inside(run.z[..., : problem.size]))
    table = (arviz_adapter.diagnostics if problem.xp is np else traced_diagnostics)(values[..., ~problem.is_fixed])
    if superchain is not None:
        table[:, 2] = nested_r_hat(values[..., ~problem.is_fixed], superchain)
    pairs = zip(run.effects, problem.layout.groupings, strict=True)
    effects = tuple(effect[..., : len(grouping.levels)].swapaxes(2, 3) for effect, grouping in pairs)
    table = put(np.full((values.shape[-1], 3), np.nan), ~problem.is_fixed, table)
    constant = problem.log_constant()
    statistics = run.statistics | {"lp": run.statistics["lp"] + constant}
    return Sample(values, run.log_kernel + constant, run.diverging, effects, statistics, table)


def _initial_draws(sampler: Sampler, problem: Problem, plan: Plan) -> int:
    """The draws per chain before the first check, halved where jumps or many components make a draw expensive."""
    draws = sampler.draws // 2 if problem.model.jumps or problem.model.components > 4 else sampler.draws
    return max(draws * USUAL_CHAINS // plan.chains, MIN_DRAWS) if plan.nested else draws


def sample_chains(sampler: Sampler, posed: Posed, plan: Plan, seed: Any) -> Sample:
    """Traced chains have the length that was planned. Others go on until they pass, unless that was given."""
    problem, likelihood = posed.prepared.problem, posed.prepared.likelihood
    mode = posed.priors.arrays.inside(posed.modes.centres[0])
    groups, order = approximate(likelihood, mode) if problem.rows.groups else ((), ())  # type: ignore[arg-type]
    target = build_target(problem, posed.priors, groups, order, tight=sampler.latent is not None)
    adaptation = Adaptation(problem, target, posed.modes, sampler.draws_per_effective, plan.target_accept or 0.0)
    warmup = sampler.warmup if plan.warmup is None else plan.warmup
    draws = plan.draws or _initial_draws(sampler, problem, plan)
    if problem.xp is not np:
        return _summarised(posed, scan_chains(sampler, adaptation, seed, plan.chains, warmup, draws))
    starts = np.arange(plan.chains) % (SUPERCHAINS if plan.nested else plan.chains)
    chains = [Chain(sampler, adaptation, seed, start, i) for i, start in enumerate(starts.tolist())]
    wanted, free = controls.current().min_ess, ~problem.is_fixed
    with progress_bar(0, "Sampling", "draw") as bar:
        while True:
            bar.total = plan.chains * BLOCK * -(-(warmup + draws) // BLOCK)
            run = run_chains(sampler, chains, warmup, draws, plan.vectorized, bar.update)
            found = _summarised(posed, run, starts if plan.nested else None)
            least = found.diagnostics[free, :2].min()
            passes = least >= wanted and found.diagnostics[free, 2].max() <= MAX_R_HAT
            if plan.draws or passes or draws >= sampler.max_draws:
                return found
            growth = np.clip(np.nan_to_num(ESS_MARGIN * wanted / least), *GROWTH_RANGE)
            draws = min(100 * round(growth * draws / 100), sampler.max_draws)

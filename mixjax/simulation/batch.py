"""One batch of replicates: the unit of work that goes to a thread or a worker, and into a checkpoint."""

from dataclasses import dataclass

import jax
import numpy as np

from mixjax.inference.mcmc.modes import find_modes, under_priors
from mixjax.inference.mcmc.running import Chain, run_chains, target_for
from mixjax.inference.mcmc.sampling import SAMPLERS, summarise
from mixjax.inference.objective import value_at
from mixjax.inference.point import ESTIMATORS
from mixjax.inference.shape_checks import ShapeChecks, check_point_fit, check_shape
from mixjax.inference.task import Task
from mixjax.results.summaries import COLUMNS, posterior_columns, wald_columns
from mixjax.runtime.devices import in_float64, on_accelerator
from mixjax.runtime.progress import showing
from mixjax.simulation.scenario import Scenario

# A replicate's chains are short, so its bar is lower than a single fit's.
MAX_R_HAT = 1.05
MIN_ESS = 100
# Rows of all the replicates that are fitted in step. More would only take memory, or on a CPU leave its cache.
ROWS_ON_CPU = 2**14
ROWS_ON_ACCELERATOR = 2**20

Results = dict[str, np.ndarray]


@dataclass(frozen=True)
class Settings:
    """What, with a scenario and an index, determines a replicate's result."""

    method: str
    seed: int
    level: float
    sampling: tuple[int, int, int] | None  # chains, warm-up and draws


def width(scenario: Scenario) -> int:
    """How many replicates this process fits in step. Each is computed as it would be alone, so this changes none."""
    return max(1, (ROWS_ON_ACCELERATOR if on_accelerator() else ROWS_ON_CPU) // len(scenario.rows.y))


def _results(table: np.ndarray, converged: np.ndarray, log_likelihood: np.ndarray, checks: ShapeChecks) -> Results:
    """`table` is (COLUMNS, replicates, parameters)."""
    return {
        "table": table.swapaxes(0, 1),
        "converged": converged,
        "log_likelihood": log_likelihood,
        "far_from_glm": np.asarray(checks.drifted.any(1)),
        "shape_warning": checks.wrong,
    }


def _point_estimates(task: Task, settings: Settings) -> Results:
    fit = ESTIMATORS[settings.method](task)
    is_maximum = settings.method == "mle"
    table = wald_columns(task.problem.layout, fit.values, fit.std_errors, settings.level, fit.degrees_of_freedom)
    converged = fit.converged & ~(fit.maximum.vanishing & is_maximum) & ~task.baseline.separated.any(1)
    return _results(table, converged, fit.maximum.value, check_point_fit(task, fit, is_maximum))


def _posteriors(task: Task, scenario: Scenario, settings: Settings, indices: np.ndarray) -> Results:
    assert settings.sampling is not None
    n_chains, warmup, n_draws = settings.sampling
    sampler = SAMPLERS[settings.method]
    priors = scenario.resolved_priors()
    sampling = under_priors(task, priors)
    modes = find_modes(sampling, priors)
    started = [data for data, found in enumerate(modes) if found]
    chains = []
    for data in started:
        target = target_for(sampler, sampling, priors, modes[data], data)
        seed = [settings.seed, indices[data]]
        chains += [Chain(sampler, sampling.problem, target, modes[data], seed, i, i) for i in range(n_chains)]
    run = run_chains(sampler, chains, warmup, n_draws, on_accelerator(), lambda _: None) if chains else None

    layout = task.problem.layout
    free = ~layout.is_fixed(scenario.fixed)
    table = np.full((len(COLUMNS), len(indices), len(free)), np.nan)
    converged = np.zeros(len(indices), bool)
    log_likelihood = np.full(len(indices), np.nan)
    z = task.starts()[:, 0]
    for place, data in enumerate(started):
        own = jax.tree.map(lambda x, first=place * n_chains: x[first : first + n_chains], run)
        found = summarise(sampling.problem, own, data, free)
        table[:, data] = posterior_columns(found.values.reshape(-1, len(free)), settings.level)
        ess, _, r_hat = found.diagnostics[free].T
        converged[data] = ess.min() >= MIN_ESS and r_hat.max() <= MAX_R_HAT
        log_likelihood[data] = found.log_likelihood.mean()
        z[data] = task.problem.coordinates(table[0, data])
    beta = layout.slices["beta"]
    checks = check_shape(task, z, value_at(task.likelihood, z, np.arange(len(z))), table[1, :, beta])
    return _results(table, converged & ~task.baseline.separated[:, beta].any(1), log_likelihood, checks)


@in_float64
def run_batch(scenario: Scenario, settings: Settings, indices: np.ndarray, shown: bool) -> Results:
    """Simulate and fit these replicates. `shown` allows a notice if something compiles."""
    parts = []
    with showing(shown), np.errstate(all="ignore"):
        for members in np.array_split(indices, -(-len(indices) // width(scenario))):
            y = np.stack([scenario.simulate(settings.seed, index) for index in members])
            units = (scenario.scale, scenario.eta_unit)
            task = Task.of(scenario.model, scenario.layout, scenario.rows, scenario.held, y, units)
            task.prepare()
            sampled = settings.sampling is not None
            results = _posteriors(task, scenario, settings, members) if sampled else _point_estimates(task, settings)
            parts.append({"replicate": members, **results})
    return joined(parts)


def joined(parts: list[Results]) -> Results:
    """Batches end to end, in order of replicate and with each replicate once."""
    order = np.unique(np.concatenate([part["replicate"] for part in parts]), return_index=True)[1]
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

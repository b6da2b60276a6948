"""One batch of replicates: the unit of work that goes to a thread or a worker, and into a checkpoint."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from mixjax.analysis.intervals import COLUMNS, posterior_columns, wald_columns
from mixjax.inference.objective import value_at
from mixjax.inference.point.covariance.pipeline import CovarianceKind, residual_freedom
from mixjax.inference.point.estimators import Status
from mixjax.inference.posterior.modes import find_modes, under_priors
from mixjax.inference.posterior.running import Chain, run_chains, target_for
from mixjax.inference.posterior.sampling import summarise
from mixjax.inference.prepared import Prepared, preload
from mixjax.inference.registry import METHODS
from mixjax.inference.replicates import fit_replicates
from mixjax.inference.shape_checks import ShapeChecks, check_shape, gather_evidence
from mixjax.model.kernel import bytes_per_row
from mixjax.runtime.devices import batch_bytes, in_float64, on_accelerator
from mixjax.runtime.programs import stacked
from mixjax.runtime.progress import showing
from mixjax.simulation.scenario import Scenario

# A replicate's chains are short, so its bar is lower than a single fit's.
MAX_R_HAT = 1.05
MIN_ESS = 100

Results = dict[str, np.ndarray]


@dataclass(frozen=True)
class Settings:
    """What, with a scenario and an index, determines a replicate's result. Checkpoints are known by its repr."""

    method: str
    seed: int
    level: float
    sampling: tuple[int, int, int] | None  # chains, warm-up and draws
    covariance: CovarianceKind = field(default="model", repr=False)

    @property
    def estimator(self) -> Any:
        return METHODS[self.method]


def _results(table: np.ndarray, converged: np.ndarray, log_likelihood: np.ndarray, checks: ShapeChecks) -> Results:
    """`table` is (COLUMNS, replicates, parameters)."""
    return {
        "table": table.swapaxes(0, 1),
        "converged": converged,
        "log_likelihood": log_likelihood,
        "far_from_glm": checks.drifted.any(1),
        "shape_warning": checks.drifted.any(1) | checks.beaten,
    }


def _point_estimates(scenario: Scenario, settings: Settings, y: np.ndarray) -> Results:
    fits, checks = fit_replicates(settings.estimator, settings.covariance, scenario.problem, scenario.units, y)
    table = wald_columns(scenario.layout, fits.values, fits.std_errors, settings.level, fits.degrees_of_freedom)
    return _results(table, fits.status == Status.CONVERGED, fits.log_likelihood, checks)


def with_current_limits(scenario: Scenario, settings: Settings, stored: Results) -> Results:
    """A stored batch, with t limits for a Normal GLM. Version 0.3 stored the Normal's, which cover too seldom."""
    freedom = residual_freedom(scenario.problem)
    if not settings.estimator.maximizes or scenario.problem.n_clusters or np.isinf(freedom):
        return stored
    estimate, error = stored["table"].swapaxes(0, 1)[:2]
    return stored | {"table": wald_columns(scenario.layout, estimate, error, settings.level, freedom).swapaxes(0, 1)}


def _posteriors(scenario: Scenario, settings: Settings, y: np.ndarray, indices: np.ndarray) -> Results:
    """On an accelerator, the chains of all the replicates are one vmapped program."""
    assert settings.sampling is not None
    n_chains, warmup, n_draws = settings.sampling
    sampler = settings.estimator
    priors = scenario.priors
    preload(scenario.problem)
    replicates = [Prepared.of(scenario.problem.with_y(each), scenario.units) for each in y]
    chains: list[Chain] = []
    started = {}
    for number, (prepared, index) in enumerate(zip(replicates, indices, strict=True)):
        sampling = under_priors(prepared, priors)
        if modes := find_modes(sampling, priors):
            started[number] = sampling.problem, slice(len(chains), len(chains) + n_chains)
            target = target_for(sampler, sampling, priors, modes)
            chains += [
                Chain(sampler, sampling.problem, target, modes, [settings.seed, index], i, i) for i in range(n_chains)
            ]
    run = run_chains(sampler, chains, warmup, n_draws, on_accelerator(), lambda _: None) if chains else None

    free, beta = ~scenario.layout.is_fixed(list(scenario.regression._call.fixed)), scenario.layout.slices["beta"]
    table = np.full((len(COLUMNS), len(y), len(free)), np.nan)
    converged = np.zeros(len(y), bool)
    log_likelihood = np.full(len(y), np.nan)
    checks = []
    for number, prepared in enumerate(replicates):
        if number in started:
            problem, own = started[number]
            found = summarise(problem, jax.tree.map(lambda x, own=own: x[own], run), free)
            table[:, number] = posterior_columns(found.values.reshape(-1, len(free)), settings.level)
            ess, _, r_hat = found.diagnostics[free].T
            passes = ess.min() >= MIN_ESS and r_hat.max() <= MAX_R_HAT
            converged[number] = passes and not prepared.baseline.separated[beta].any()
            log_likelihood[number] = found.log_likelihood.mean()
        z = prepared.problem.coordinates(table[0, number]) if number in started else prepared.starts()[0]
        evidence = gather_evidence(prepared, z, table[1, number, beta])
        checks.append(check_shape(prepared, evidence, value_at(prepared.likelihood, z), is_maximum=False))
    return _results(table, converged, log_likelihood, stacked(checks))


@in_float64
def run_batch(scenario: Scenario, settings: Settings, indices: np.ndarray, shown: bool) -> Results:
    """Simulate and fit these replicates. `shown` allows a notice if something compiles."""
    with showing(shown), np.errstate(all="ignore"):
        positions = scenario.regression._frozen.positions
        if settings.sampling is None:
            y = scenario.simulate(settings.seed, indices)[:, positions]
            return {"replicate": indices, **_point_estimates(scenario, settings, y)}
        each = settings.sampling[0] * len(scenario.rows.y) * bytes_per_row(scenario.model)
        parts = np.array_split(indices, min(-(-2 * len(indices) * each // batch_bytes()), len(indices)))
        return joined(
            [
                {
                    "replicate": p,
                    **_posteriors(scenario, settings, scenario.simulate(settings.seed, p)[:, positions], p),
                }
                for p in parts
            ]
        )


def joined(parts: list[Results]) -> Results:
    """Batches end to end, in order of replicate and with each replicate once."""
    order = np.unique(np.concatenate([part["replicate"] for part in parts]), return_index=True)[1]
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

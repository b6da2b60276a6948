"""One batch of replicates: the unit of work that goes to a thread or a worker, and into a checkpoint."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mixjax.inference.mcmc.sampling import SAMPLERS
from mixjax.inference.problem import Problem
from mixjax.inference.replicates import Sampling, Truth, fit_replicates
from mixjax.model.packing import pack
from mixjax.model.priors import normal_penalty
from mixjax.results.diagnosis import drifted
from mixjax.results.estimation import standard_errors
from mixjax.results.record import as_rows
from mixjax.results.summaries import posterior_columns, wald_columns
from mixjax.runtime import arviz_adapter
from mixjax.runtime.devices import Program, in_float64, on_device
from mixjax.simulation.scenario import Scenario

# A replicate's chains are short, so its bar is lower than a single fit's.
MOST_R_HAT = 1.05
LEAST_ESS = 100

Results = dict[str, np.ndarray]


@dataclass(frozen=True)
class Settings:
    """What, with a scenario and an index, determines a replicate's result."""

    method: str
    seed: int
    level: float
    sampling: tuple[int, int, int] | None  # chains, warm-up and draws


def vmap_width(scenario: Scenario, settings: Settings) -> int:
    """Replicates in one call of the compiled program.

    It does not follow the batch size, and a replicate always has the same place in its group. Otherwise rounding
    would depend on the batching, and NUTS would magnify the difference. A CPU gains little from a wide group,
    which waits for its slowest member, and loses by one when each fit is costly.
    """
    if jax.default_backend() != "cpu":
        return 256 if settings.sampling is None else 32
    return 4 if settings.sampling is None and scenario.fitted[1] <= 2 else 1


def program_inputs(scenario: Scenario, settings: Settings) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The static arguments of `fit_replicates`, and its arrays other than the seed and indices."""
    problem = pack(scenario.model(scenario.fitted), scenario.rows, {}, {}, collapse=False)
    size = problem.coefficients
    penalty = normal_penalty(problem, scenario.priors) if scenario.priors else (np.zeros((size, size)), np.zeros(size))
    if "sigma" in scenario.truth:
        penalty = (penalty[0] * scenario.truth["sigma"] ** 2, penalty[1])
    eta = problem.chunks.X @ np.linalg.solve(problem.basis, scenario.truth["beta"]) + problem.chunks.offset
    sampling = settings.sampling and Sampling(SAMPLERS[settings.method], *settings.sampling)
    arrays = replace(problem, priors=scenario.priors), penalty, Truth(eta, scenario.shape)
    return (scenario.model(scenario.source), sampling), arrays


def _summarise(problem: Problem, settings: Settings, glm: Any, fit: Any) -> Results:
    """A group's fits as arrays (replicates, ...). `table` is (replicates, COLUMNS, parameters)."""
    model = problem.model
    if settings.sampling is None:
        errors = standard_errors(model, fit.loadings, fit.flat)
        table = wald_columns(model, as_rows(model, fit.values), errors, settings.level)
        converged, log_likelihood = fit.converged & ~fit.vanishing, fit.log_likelihood
    else:
        draws = as_rows(model, fit.values)
        table = posterior_columns(draws.reshape(len(draws), -1, draws.shape[-1]).swapaxes(0, 1), settings.level)
        checks = np.array([arviz_adapter.diagnostics(x) for x in draws])
        converged = ((checks[..., 0] >= LEAST_ESS) & (checks[..., 2] <= MOST_R_HAT)).all(1) & ~glm.separated.any(1)
        log_likelihood = fit.log_likelihood.mean((1, 2))
    far = drifted(problem, glm, *table[:2, :, : problem.coefficients])[0].any(1) & (model.components > 1)
    return {
        "table": table.swapaxes(0, 1),
        "converged": converged,
        "log_likelihood": log_likelihood,
        "far_from_glm": far,
    }


@in_float64
def run_batch(scenario: Scenario, settings: Settings, indices: np.ndarray, number: int) -> Results:
    """Simulate and fit these replicates, on the device whose turn `number` is."""
    static, arrays = program_inputs(scenario, settings)
    placed, width = on_device(arrays, number), vmap_width(scenario, settings)
    fit_group, parts = Program(fit_replicates, *static, long_running=scenario.fitted[1] > 2), []
    for group in np.unique(indices // width):
        members = group * width + np.arange(width)
        fits = jax.device_get(fit_group(*placed, settings.seed, members))
        with np.errstate(all="ignore"):
            results = {"replicate": members, **_summarise(arrays[0], settings, *fits)}
        parts.append({name: x[np.isin(members, indices)] for name, x in results.items()})
    return joined(parts)


def joined(parts: list[Results]) -> Results:
    """Batches end to end, in order of replicate and with each replicate once."""
    order = np.unique(np.concatenate([part["replicate"] for part in parts]), return_index=True)[1]
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

"""One batch of replicates: the unit of work that goes to a thread or a worker, and into a checkpoint."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixjax.analysis.intervals import wald_columns
from mixjax.errors import check_level
from mixjax.inference.method import Plan
from mixjax.inference.point.covariance.pipeline import CovarianceKind, residual_freedom
from mixjax.inference.registry import METHODS
from mixjax.inference.replicates import Batch, fit_replicates
from mixjax.runtime.devices import in_float64
from mixjax.runtime.progress import showing
from mixjax.simulation.scenario import Scenario
from mixjax.simulation.truths import ranks_among, wald_ranks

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


def with_current_limits(scenario: Scenario, settings: Settings, stored: Results) -> Results:
    """A stored batch, with t limits for a Normal GLM. Version 0.3 stored the Normal's, which cover too seldom."""
    freedom = residual_freedom(scenario.problem)
    if not settings.estimator.maximizes or scenario.problem.n_clusters or np.isinf(freedom):
        return stored
    estimate, error = stored["table"].swapaxes(0, 1)[:2]
    return stored | {"table": wald_columns(scenario.layout, estimate, error, settings.level, freedom).swapaxes(0, 1)}


@in_float64
def run_batch(scenario: Scenario, settings: Settings, indices: np.ndarray, shown: bool) -> Results:
    """Simulate and fit these replicates. `shown` allows a notice if something compiles."""
    method, plan, priors = settings.estimator, Plan(), None
    if settings.sampling is not None:
        chains, warmup, draws = settings.sampling
        plan, priors = Plan(chains, draws, warmup), scenario.priors
    with showing(shown), np.errstate(all="ignore"):
        y, truths = scenario.simulate(settings.seed, indices)
        if (is_lost := np.isnan(y).any(1) & bool(scenario.source.truths)).any():
            # Harmless outcomes keep such a replicate from holding up its batch.
            typical = replace(scenario, source=replace(scenario.source, truths=None))
            y[is_lost] = typical.simulate(settings.seed, indices[is_lost])[0]
        y = y[:, scenario.regression._frozen.positions]
        seeds = np.array([np.random.SeedSequence([settings.seed, index, 1]).generate_state(2) for index in indices])
        batch = Batch(scenario.problem, scenario.units, priors, y, seeds)
        fits, checks = fit_replicates(method, settings.covariance, plan, check_level(settings.level), batch)
        if method.uses_priors:
            table = np.stack([fits.values, fits.std_errors, *fits.spread.swapaxes(0, 1)])
        else:
            table = wald_columns(scenario.layout, fits.values, fits.std_errors, settings.level, fits.spread)
        drawn = {}
        if scenario.source.truths:
            if method.uses_priors:
                ranks = ranks_among(fits.draws, truths, settings.seed, indices)
            else:
                ranks = wald_ranks(scenario.layout, fits.values, fits.std_errors, fits.spread, truths)
            drawn = {"truth": truths, "rank": np.where(is_lost[:, None], np.nan, ranks)}
    return drawn | {
        "replicate": indices,
        "table": np.where(is_lost[:, None, None], np.nan, table.swapaxes(0, 1)),
        "converged": fits.converged & ~is_lost,
        "log_likelihood": np.where(is_lost, np.nan, fits.log_likelihood),
        "far_from_glm": checks.drifted.any(1) & ~is_lost,
        "shape_warning": (checks.drifted.any(1) | checks.beaten) & ~is_lost,
    }


def joined(parts: list[Results]) -> Results:
    """Batches end to end, in order of replicate and with each replicate once."""
    order = np.unique(np.concatenate([part["replicate"] for part in parts]), return_index=True)[1]
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

"""Fits of many outcomes on one design, by any method, as one compiled program.

A CPU fits the replicates in turn, since in step each would wait for the slowest. An accelerator vmaps as many as its
memory holds. Either way a replicate's result does not depend on the others, or on their number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.execute import is_compiled, working_bytes
from mixjax.inference.method import Plan
from mixjax.inference.objective import value_at
from mixjax.inference.point.covariance.leverage import degrees_of_freedom
from mixjax.inference.point.covariance.pipeline import CovarianceKind
from mixjax.inference.point.estimators import Estimator, Status, highest_maximum
from mixjax.inference.posterior.sample import Posed, PosteriorMethod
from mixjax.inference.prepared import Prepared, preload
from mixjax.inference.registry import METHODS
from mixjax.inference.shape_checks import Evidence, ShapeChecks, fit_with_evidence, gather_evidence, judge
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.model.tiles import padded_positions
from mixjax.numerics.control_flow import put
from mixjax.runtime import controls
from mixjax.runtime.controls import Controls
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.mapping import mapped_by_device
from mixjax.runtime.programs import WHOLE_FIT, Program, padded_size, stacked

# A call has room for this many replicates, or this many outcomes in all if that is fewer. A CPU computes no unused
# room, and a batch that would need more than MAX_CALLS takes a program with 8, 64, ... times the room. An accelerator
# computes it all, so its room is the least of 16, 64, ... that holds the batch.
ROOM = 1024
MAX_OUTCOMES = 2**22
MAX_CALLS = 16
# Smaller designs are padded to this many rows, which costs little, so that they share one program.
MIN_ROWS = 128
# A replicate's chains are short, so its bar is lower than a single fit's.
MIN_ESS = 100
# A truth is ranked among so many draws, which are few enough to be nearly independent.
RANKED_DRAWS = 99


class Work(NamedTuple):
    """What is done for each replicate. `function` takes `settings`, a prepared problem, the priors and a seed."""

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()


class Replicate(NamedTuple):
    """What a study keeps of a fit."""

    values: Any
    std_errors: Any
    spread: Any  # for each value, an estimate's degrees of freedom; or (2, values), a posterior's limits
    converged: Any
    log_likelihood: Any  # at the maximum, or its mean over the draws
    height: Any  # the log-likelihood at `values`
    evidence: Evidence
    is_provisional: Any  # a second attempt is to take its place
    draws: Any = None  # of a posterior, up to RANKED_DRAWS evenly spaced ones


class Batch(NamedTuple):
    """Outcomes y (replicates, rows) in place of a problem's own, each with two uint32 that seed its sampler."""

    problem: Problem
    units: tuple[Any, Any]
    priors: Priors | None
    y: Any
    seeds: Any

    def take(self, chosen: Any) -> "Batch":
        return self._replace(y=self.y[chosen], seeds=self.seeds[chosen])


def _estimated(method: Estimator, kind: CovarianceKind, prepared: Prepared, *_: Any) -> Replicate:
    problem = prepared.problem
    fit, evidence = fit_with_evidence(method, kind, prepared)
    freedom, value = problem.xp.full(len(fit.values), fit.degrees_of_freedom), fit.maximum.value
    if fit.leverage is not None:
        freedom = degrees_of_freedom(fit.leverage, fit.leverage.root[:, None], problem.n_clusters, freedom)
    # A traced integral over a group effect cannot be made finer, as Python's can.
    is_coarse = (fit.status == Status.STILL_RISING) & (bool(problem.rows.groups) and problem.xp is not np)
    return Replicate(fit.values, fit.std_errors, freedom, fit.status == 0, value, value, evidence, is_coarse)


@np.errstate(all="ignore")
def _sampled(
    method: PosteriorMethod, plan: Plan, tail: float, prepared: Prepared, priors: Priors, seed: Any
) -> Replicate:
    problem, xp, posed = prepared.problem, prepared.problem.xp, Posed.of(prepared, priors)
    seed = seed.tolist() if xp is np else jax.random.wrap_key_data(seed, impl="threefry2x32")
    found = method.draw(method, posed, plan, seed)
    draws = xp.where(posed.modes.n_found > 0, found.values.reshape(-1, found.values.shape[-1]), np.nan)
    # Measured from the first draw, so that a fixed value comes back exactly.
    mean, errors = draws[0] + (draws - draws[0]).mean(0), (draws - draws[0]).std(0, ddof=1)
    z = problem.coordinates(xp.nan_to_num(mean))
    return Replicate(
        mean,
        errors,
        xp.quantile(draws, xp.array([tail, 1 - tail]), 0),
        found.status(posed, prepared.is_separated, MIN_ESS, max_diverging=1.0) == 0,
        found.log_likelihood.mean(),
        value_at(prepared.likelihood, z),
        gather_evidence(prepared, z, errors[problem.layout.slices["beta"]]),
        xp.logical_not(found.is_trusted),
        draws[:: max(len(draws) // RANKED_DRAWS, 1)][:RANKED_DRAWS],
    )


def _highest(prepared: Prepared, *_: Any) -> Any:
    return highest_maximum(prepared).value


def _one(work: Work, batch: Batch) -> Any:
    """For a batch whose y and seed are those of one replicate."""
    prepared = Prepared.of(batch.problem.with_y(batch.y), batch.units)
    return work.function(*work.settings, prepared, batch.priors, batch.seeds)


def batch_program(work: Work, _: Controls, batch: Batch, count: Array) -> Any:
    """The results for the first `count` replicates, or on an accelerator for all. The controls are part of its key."""
    one: Callable[[Batch], Any] = functools.partial(_one, work)
    if on_accelerator():
        return jax.vmap(mapped_by_device(one, working_bytes(batch.problem)), (Batch(None, None, None, 0, 0),))(batch)  # type: ignore[arg-type]
    one = jax.jit(one)

    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda kept, new: kept.at[i].set(new), results, one(batch.take(i)))

    empty = jax.tree.map(lambda x: jnp.zeros((len(batch.y), *x.shape), x.dtype), jax.eval_shape(one, batch.take(0)))
    return lax.fori_loop(0, count, fill, empty)


def _driven(work: Work, batch: Batch) -> Any:
    preload(batch.problem)
    return stacked([_one(work, batch.take(i)) for i in range(len(batch.y))])


def _for_each(work: Work, batch: Batch) -> Any:
    problem, (count, n_rows) = batch.problem, batch.y.shape
    if not is_compiled(problem, replicated=True):
        return _driven(work, batch)
    (source,), (is_real,) = padded_positions(n_rows, 1, max(n_rows, MIN_ROWS))
    problem = problem.with_rows(problem.rows.take(source).with_response(weights=problem.rows.weights[source] * is_real))
    most = max(min(ROOM, MAX_OUTCOMES // len(source)), 1)
    room = min(padded_size(count, 16, 4), most) if on_accelerator() else padded_size(-(-count // MAX_CALLS), most, 8)
    program = Program(batch_program, work, controls.current(), purpose="this study's fits", options=WHOLE_FIT)
    problem, units, priors = jax.device_put((problem, tuple(map(np.float64, batch.units)), batch.priors))
    parts = []
    for own in np.split(np.arange(count), range(room, count, room)):
        filled = np.resize(own, room)
        results = program(
            Batch(problem, units, priors, batch.y[filled][:, source], batch.seeds[filled]), np.array(len(own))
        )
        parts.append(jax.tree.map(lambda x, own=own: x[: len(own)], jax.device_get(results)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def fit_replicates(
    method: Any, kind: CovarianceKind, plan: Plan, tail: float, batch: Batch
) -> tuple[Replicate, ShapeChecks]:
    """Each result has the replicates as its first axis. `tail` is the probability beyond each limit of a posterior."""
    work = Work(_sampled, (method, plan, tail)) if method.uses_priors else Work(_estimated, (method, kind))
    fits = _for_each(work, batch)
    if (again := fits.is_provisional).any():
        # As in `fit`, a posterior goes on by its method's fallback, and an estimate with a finer integral.
        work = Work(_sampled, (METHODS[method.fallback], plan, tail)) if method.uses_priors else work
        second = (_for_each if method.uses_priors and on_accelerator() else _driven)(work, batch.take(again))
        fits = jax.tree.map(lambda old, new: put(old, again, new), fits, second)
    checks = judge(batch.problem, fits.evidence, fits.height)
    if not method.maximizes and checks.beaten.any():
        highest = put(
            fits.height, checks.beaten, _for_each(Work(_highest), batch.take(checks.beaten)._replace(priors=None))
        )
        checks = judge(batch.problem, fits.evidence, np.fmax(highest, fits.height))
    return fits, checks

"""Fitting one model to one design, by any method."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mixjax.data.design import Design, Rows
from mixjax.errors import InputError
from mixjax.inference.glm import Glm, prepare
from mixjax.inference.mcmc.sampling import SAMPLERS, Plan, sample
from mixjax.inference.optimize.mle import Mle, maximise
from mixjax.inference.problem import Model, Problem
from mixjax.model.packing import pack
from mixjax.model.priors import normal_penalty, resolve_priors
from mixjax.model.specification import coefficient_labels, split_fixed
from mixjax.results import diagnosis
from mixjax.results.pointwise import total_log_likelihood
from mixjax.results.record import Maximum, Record, as_rows, is_fixed
from mixjax.runtime.devices import Program, in_float64

MOST_LATENT_ROWS = 1_000_000


def prepared(
    model: Model,
    rows: Rows,
    labels: list[str],
    fixed: Mapping[str, Any],
    collapse: bool = True,
    then: Program[Any] | None = None,
) -> tuple[Problem, Glm]:
    """The likelihood of these rows, and their GLM. `then`, a program that takes both, is compiled meanwhile."""
    problem = pack(model, rows, *split_fixed(model, labels, fixed), collapse)
    if problem.size == 0:
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    count, observations = problem.coefficients, rows.weights[rows.informative].sum()
    if observations < problem.size:
        raise InputError(
            f"There are fewer rows ({observations:.0f}) than parameters ({problem.size}). Use fewer components or "
            "terms."
        )
    arguments = problem, np.zeros((count, count)), np.zeros(count)
    with then.compiling(*Program(prepare).shapes(*arguments)) if then else nullcontext():
        return Program(prepare)(*arguments)


def standard_errors(model: Model, loadings: Mapping[str, Any], flat: Mapping[str, Any]) -> np.ndarray:
    """The norms of a maximum's loadings, as the rows of a summary, with NaN where the likelihood is flat."""
    errors = {name: np.linalg.norm(x, axis=-1) for name, x in loadings.items()}
    return np.where(as_rows(model, flat), np.nan, as_rows(model, errors))


def _judged(record: Record, *findings: Iterable[diagnosis.Finding]) -> Record:
    found = sorted((f for group in findings for f in group), key=lambda finding: not finding.fatal)
    texts = tuple(finding.text for finding in found)
    return replace(record, converged=not any(f.fatal for f in found), warnings=texts + record.design.notes)


@in_float64
def estimate(
    design: Design, model: Model, method: str, priors: Mapping[str, Any], fixed: Mapping[str, Any], plan: Plan
) -> Record:
    """The fit, with its warnings."""
    rows, labels = design.rows, coefficient_labels(model, design.columns)
    sampler = SAMPLERS.get(method)
    if sampler and sampler.latent:
        if model.family.augmentation is None:
            raise InputError(f"method={method!r} is for the binomial and poisson families. Use 'rwmh' or 'nuts'.")
        if rows.weights.sum() > MOST_LATENT_ROWS:
            raise InputError(f"method={method!r} takes at most {MOST_LATENT_ROWS:,} observations. Use 'nuts'.")
        if model.components == 1:
            sampler = SAMPLERS["rwmh"]  # with no ψ, the random-walk steps are all that is left
    collapse, climb = not (sampler and sampler.latent), Program(maximise)
    problem, glm = prepared(model, rows, labels, fixed, collapse, then=None if sampler else climb)
    size = float(np.sqrt(np.average(rows.y**2, weights=rows.weights)))
    if not model.family.outcome.discrete and not problem.unit > 1e-14 * size:
        raise InputError(f"The formula fits {design.outcome!r} exactly, which leaves no variation to model.")

    def record(described: Mapping[str, str], values: Any, result: Any, log_likelihood: Any) -> Record:
        return Record(
            design,
            model,
            method,
            plan.seed,
            described,
            tuple(fixed),
            values,
            result,
            float(log_likelihood),
            True,
            (),
        )

    if sampler is None:
        mle: Mle = jax.device_get(climb(problem, glm))
        errors = standard_errors(model, mle.loadings, mle.flat)
        fit = record({}, mle.values, Maximum(errors, np.asarray(mle.loadings["beta"])), mle.log_likelihood)
        glm = jax.device_get(glm)
        own = () if glm.separated.any() else diagnosis.of_maximum(fit, problem, mle)
        return _judged(fit, own, diagnosis.against_glm(fit, problem, glm, bool(mle.converged)))

    resolved, described = resolve_priors(model, labels, priors, tuple(fixed), size, float(problem.unit))
    precision, centre = normal_penalty(problem, resolved)
    # The GLM's objective is a sum of squares for a real outcome, so the penalty takes the variance's units.
    start = Program(prepare)(jax.device_get(problem), precision * float(problem.unit) ** 2, centre)[1]
    problem = replace(problem, priors=resolved)
    posterior = sample(sampler, problem, start, plan, ~is_fixed(model, labels, tuple(fixed)))
    # Measured from the first draw, so that a fixed value comes back exactly.
    means = {name: np.asarray(x[0, 0] + (x - x[0, 0]).mean((0, 1))) for name, x in posterior.draws.items()}
    fit = record(described, means, posterior, total_log_likelihood(model, rows, means))
    glm, start = jax.device_get((glm, start))
    driven = list(diagnosis.of_beta_prior(labels, problem, glm, start))
    return _judged(
        fit,
        diagnosis.of_posterior(fit, problem, posterior),
        driven,
        diagnosis.against_glm(fit, problem, glm, not driven),
    )

"""Fitting one model to one design, by any method, and judging the result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.mcmc.chain import Sampler
from mixjax.inference.mcmc.modes import find_modes, under_priors
from mixjax.inference.mcmc.sampling import SAMPLERS, Plan, sample
from mixjax.inference.objective import value_at
from mixjax.inference.point import ESTIMATORS, PointFit
from mixjax.inference.shape_checks import check_point_fit, check_shape
from mixjax.inference.task import Task
from mixjax.model.model import Model
from mixjax.model.packing import collapsed, expanded
from mixjax.model.priors import resolve_priors
from mixjax.model.specification import fixed_rows
from mixjax.results.diagnostics import adequacy, groups, posterior, zeros
from mixjax.results.diagnostics.estimate import of_estimate
from mixjax.results.diagnostics.finding import Finding, judged
from mixjax.results.record import Estimate, GroupEstimates, Posterior, Record, layout_of
from mixjax.runtime.devices import in_float64

METHODS = (*ESTIMATORS, *SAMPLERS)
MAX_LATENT_ROWS = 1_000_000
# Every draw of every effect is kept.
MAX_SAMPLED_EFFECTS = 50_000
# The effects' dependence on the parameters comes from differences over this share of a standard error.
SENSITIVITY_STEP = 0.1
ONLY = np.zeros(1, int)  # a single fit's one data set


def check_method(design: Design, model: Model, method: str) -> None:
    """Refuse a method that cannot fit this model, and say why."""
    if design.groupings and method == "quasi":
        raise InputError(
            "method='quasi' has no group effects: their variance cannot be had from a row's mean and variance. Use "
            f"method='mle', or drop the group terms and pass cluster={design.groupings[0].factor!r}."
        )
    if design.groupings and method in ("rwmh", "gibbs"):
        raise InputError(f"method={method!r} moves too slowly among so many effects as groups have. Use method='nuts'.")
    if design.cluster is not None and (method in SAMPLERS or design.groupings):
        why = "the group terms already model that dependence" if design.groupings else "a posterior has no sandwich"
        raise InputError(
            f"`cluster` is for method='mle' or 'quasi' without group terms: {why}. Leave it out, and give the "
            f"clusters an effect in the formula, as in (1 | {design.cluster})."
        )
    effects = sum(len(grouping.levels) * len(grouping.columns) for grouping in design.groupings)
    if method in SAMPLERS and effects > MAX_SAMPLED_EFFECTS:
        raise InputError(
            f"NUTS takes at most {MAX_SAMPLED_EFFECTS:,} group effects, not {effects:,}. Use method='mle'."
        )
    if method == "gibbs":
        if model.family.augmentation is None:
            raise InputError("method='gibbs' is for the binomial and poisson families. Use 'rwmh' or 'nuts'.")
        if model != model.plain:
            raise InputError(
                "method='gibbs' samples the paper's model alone: its latent variables allow for neither a model of "
                "the zeros nor a dispersion formula. Use 'rwmh' or 'nuts'."
            )
        if design.rows.weights.sum() > MAX_LATENT_ROWS:
            raise InputError(f"method='gibbs' takes at most {MAX_LATENT_ROWS:,} observations. Use 'nuts'.")


def _root_mean_square(design: Design) -> float:
    return float(np.sqrt(np.average(design.rows.y**2, weights=design.rows.weights)))


def build_task(design: Design, model: Model, fixed: Mapping[str, Any], collapse: bool = True) -> Task:
    layout = layout_of(model, design)
    rows = collapsed(design.rows) if collapse else expanded(design.rows)
    task = Task.of(model, layout, rows, fixed_rows(model, layout, fixed))
    count = task.problem.free.sum()
    if task.problem.n_obs < count:
        raise InputError(
            f"There are fewer rows ({task.problem.n_obs:.0f}) than parameters ({count}). Use fewer components or terms."
        )
    if model.family.outcome.has_units and not task.scale > 1e-14 * _root_mean_square(design):
        raise InputError(f"The formula fits {design.outcome!r} exactly, which leaves no variation to model.")
    return task


def as_estimate(fit: PointFit, effects: tuple[GroupEstimates, ...] = ()) -> Estimate:
    return Estimate(fit.std_errors[0], fit.factor[0], fit.degrees_of_freedom, fit.intervals, effects)


def _group_estimates(marginal: MarginalLikelihood, fit: PointFit) -> tuple[GroupEstimates, ...]:
    z = fit.maximum.z[0]
    effects = marginal.effects(z)
    moved = [
        marginal.effects(z + SENSITIVITY_STEP * column) if column.any() else effects for column in fit.z_factor[0].T
    ]
    return tuple(
        GroupEstimates(
            own.mean, own.covariance, np.stack([each[k].mean - own.mean for each in moved], -1) / SENSITIVITY_STEP
        )
        for k, own in enumerate(effects)
    )


def _about_the_model(record: Record, task: Task) -> Iterator[Finding]:
    """The findings that every method shares."""
    separation = list(adequacy.of_separation(record, task.baseline))
    yield from separation
    yield from zeros.of_zero_part(record, task.baseline)
    yield from groups.of_groups(record)
    if not separation:
        yield from adequacy.against_glm(record, task.baseline)
        yield from zeros.of_zero_count(record)


def _point_estimate(blank: Record, task: Task) -> Record:
    fit = ESTIMATORS[blank.method](task)
    record = replace(
        blank,
        values=blank.layout.unflatten(fit.values[0]),
        result=as_estimate(fit),
        log_likelihood=float(fit.maximum.value[0]),
    )
    findings: list[Finding] = []
    if isinstance(task.likelihood, MarginalLikelihood):
        checked = task.likelihood.checked(fit.maximum.z[0])
        result = as_estimate(fit, _group_estimates(task.likelihood, fit))
        record = replace(
            record, result=result, log_likelihood=float(checked.value), integration=groups.describe_integral(checked)
        )
        findings += groups.of_integral(record, checked)
    if not task.baseline.separated[0, blank.layout.slices["beta"]].any():
        findings += of_estimate(record, task, fit)
        if fit.converged[0]:
            findings += adequacy.of_shape(record, check_point_fit(task, fit, blank.method == "mle"))
    return judged(record, findings, _about_the_model(record, task))


def _posterior(blank: Record, task: Task, sampler: Sampler, given: Mapping[str, Any], plan: Plan) -> Record:
    layout = blank.layout
    priors = resolve_priors(task.problem, blank.design.rows, given, blank.fixed, _root_mean_square(blank.design))
    sampling = under_priors(task, priors)
    found = sample(sampler, sampling, priors, find_modes(sampling, priors)[0], plan, ~blank.is_fixed)
    result = Posterior(
        layout.unflatten(found.values), found.log_likelihood, found.diverging, found.diagnostics, found.effects
    )
    # Measured from the first draw, so that a fixed value comes back exactly.
    first = found.values[0, 0]
    mean = first + (found.values - first).mean((0, 1))
    z = task.problem.coordinates(mean)[None]
    record = replace(blank, priors=priors.described, values=layout.unflatten(mean), result=result)
    if isinstance(task.likelihood, MarginalLikelihood):
        checked = task.likelihood.checked(z[0])
        record = replace(record, log_likelihood=float(checked.value), integration=groups.describe_integral(checked))
    else:
        record = replace(record, log_likelihood=float(value_at(task.likelihood, z, ONLY)[0]))

    driven = list(posterior.of_beta_prior(task, sampling.baseline))
    findings = [*posterior.of_chains(record, result), *posterior.of_bounded_priors(record, priors), *driven]
    if not task.baseline.separated[0, layout.slices["beta"]].any():
        error = None if driven else result.draws["beta"].std((0, 1))[None]
        findings += adequacy.of_shape(record, check_shape(task, z, np.array([record.log_likelihood]), error))
    return judged(record, findings, _about_the_model(record, task))


@in_float64
def estimate(
    design: Design, model: Model, method: str, priors: Mapping[str, Any], fixed: Mapping[str, Any], plan: Plan
) -> Record:
    """The fit, with its warnings."""
    check_method(design, model, method)
    # With one component there are no latent variables, and the random-walk steps are all that is left of Gibbs.
    sampler = SAMPLERS.get("rwmh" if method == "gibbs" and model.components == 1 else method)
    task = build_task(design, model, fixed, collapse=not (sampler and sampler.latent))
    if not task.problem.free.any():
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    task.prepare()
    nothing = Estimate(np.empty(0), np.empty((0, 0)), np.inf, "")
    blank = Record(design, model, method, plan.seed, {}, tuple(fixed), {}, nothing, np.nan, False, ())
    return _posterior(blank, task, sampler, priors, plan) if sampler else _point_estimate(blank, task)

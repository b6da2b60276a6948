"""Fitting one model to one design, by any method, and judging the result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.covariance.pipeline import Kind, describe
from mixjax.inference.estimators import ESTIMATORS, PointFit, Status, run, with_covariance
from mixjax.inference.integrate.integral import Effects
from mixjax.inference.integrate.marginal import Checked, MarginalLikelihood
from mixjax.inference.mcmc.chain import Sampler
from mixjax.inference.mcmc.modes import find_modes, under_priors
from mixjax.inference.mcmc.sampling import SAMPLERS, Plan, sample
from mixjax.inference.objective import value_at
from mixjax.inference.prepared import Prepared, preload
from mixjax.inference.shape_checks import Evidence, check_shape, fit_with_evidence, gather_evidence, with_evidence
from mixjax.model import kernel
from mixjax.model.model import Model
from mixjax.model.packing import check_enough_rows, collapsed, expanded, pack
from mixjax.model.priors import resolve_priors, root_mean_square
from mixjax.model.specification import fixed_rows
from mixjax.regression.specification import layout_of
from mixjax.results import smooths
from mixjax.results.allowed_methods import check_method
from mixjax.results.diagnostics import adequacy, clusters, groups, posterior, wald, zeros
from mixjax.results.diagnostics.estimate import of_estimate
from mixjax.results.diagnostics.finding import Finding, judged
from mixjax.results.diagnostics.smooths import of_smooths
from mixjax.results.diagnostics.ties import of_ties
from mixjax.results.record import Estimate, GroupEstimates, Posterior, Record
from mixjax.runtime.devices import in_float64

METHODS = (*ESTIMATORS, *SAMPLERS)
# If every contrast has more degrees of freedom than this, they all take the least, and no leverage is kept.
AMPLE_FREEDOM = 200


def prepare(design: Design, model: Model, fixed: Mapping[str, Any], collapse: bool = True) -> Prepared:
    """The design's problem, with equal rows collapsed or else with one row for each observation."""
    layout = layout_of(model, design)
    kernel.prepare(model)
    rows = collapsed(design.rows) if collapse else expanded(design.rows)
    problem = pack(model, layout, rows, fixed_rows(model, layout, fixed))
    check_enough_rows(problem)
    preload(problem)
    prepared = Prepared.of(problem)
    if prepared.fits_exactly:
        raise InputError(f"The formula fits {design.outcome!r} exactly, which leaves no variation to model.")
    return prepared


def as_estimate(fit: PointFit, intervals: str) -> Estimate:
    freedom, leverage = float(fit.degrees_of_freedom), fit.leverage
    if leverage is not None:
        # No contrast has fewer than (1 - λ)²/λ degrees of freedom, where λ is the largest leverage.
        largest = leverage.values.max()
        if (1 - largest) ** 2 > AMPLE_FREEDOM * largest > 0:
            freedom, leverage = min(freedom, float(np.floor((1 - largest) ** 2 / largest))), None
    return Estimate(fit.std_errors, fit.factor, freedom, intervals, (), leverage)


def with_effects(result: Estimate, marginal: MarginalLikelihood, fit: PointFit, effects: list[Effects]) -> Estimate:
    """The estimate with its groupings' effects, and how they move with the parameters."""
    extra = max(own.joint_root.shape[1] if own.joint_root is not None else 0 for own in effects)
    groups = []
    for grouping, own, slopes in zip(
        marginal.problem.layout.groupings, effects, marginal.effect_slopes(fit.maximum.z), strict=True
    ):
        alone = (
            own.joint_root[None]
            if own.joint_root is not None and grouping.is_smooth
            else np.zeros((*own.mean.shape, extra))
        )
        groups.append(GroupEstimates(own.mean, own.covariance, np.concatenate([slopes @ fit.z_factor, alone], -1)))
    return replace(result, covariance_factor=np.pad(fit.factor, ((0, 0), (0, extra))), groups=tuple(groups))


def _integrated(record: Record, marginal: MarginalLikelihood, z: np.ndarray) -> tuple[Record, Checked]:
    """The record with what the integral over its effects gives at z."""
    checked = marginal.checked(z)
    record = replace(record, log_likelihood=float(checked.value), integration=groups.describe_integral(checked))
    return replace(record, smoothness=smooths.degrees_of_freedom(record, checked.effects)), checked


def _about_the_model(record: Record, prepared: Prepared) -> Iterator[Finding]:
    """The findings that every method shares."""
    separation = list(adequacy.of_separation(record, prepared.baseline))
    yield from separation
    yield from zeros.of_zero_part(record, prepared.baseline)
    yield from groups.of_groups(record)
    yield from of_smooths(record)
    yield from of_ties(record)
    if not separation:
        yield from adequacy.against_glm(record, prepared.baseline)
        yield from zeros.of_zero_count(record)


def blank_record(design: Design, model: Model, method: str, seed: int = 0, fixed: tuple[str, ...] = ()) -> Record:
    """The record of a fit that has yet to be made."""
    nothing = Estimate(np.empty(0), np.empty((0, 0)), np.inf, "")
    return Record(design, model, method, seed, {}, fixed, {}, nothing, np.nan, False, ())


def with_estimate(blank: Record, prepared: Prepared, fit: PointFit, kind: Kind) -> tuple[Record, list[Finding]]:
    """A record that can predict but has not been checked, and any findings about the integral over its groups."""
    result = as_estimate(fit, describe(prepared.problem, blank.method, kind))
    record = replace(
        blank,
        values=blank.layout.unflatten(fit.values),
        result=result,
        log_likelihood=float(fit.maximum.value),
    )
    findings: list[Finding] = []
    if isinstance(prepared.likelihood, MarginalLikelihood):
        record, checked = _integrated(record, prepared.likelihood, fit.maximum.z)
        record = replace(record, result=with_effects(result, prepared.likelihood, fit, checked.effects))
        findings += groups.of_integral(record, checked)
    return record, findings


def _point_estimate(blank: Record, prepared: Prepared, fit: PointFit, evidence: Evidence) -> Record:
    record, findings = with_estimate(blank, prepared, fit, "model")
    if not prepared.baseline.separated[blank.layout.slices["beta"]].any():
        findings += [*of_estimate(record, prepared, fit), *clusters.of_clusters(record, fit)]
        if fit.status not in (Status.STILL_RISING, Status.NOT_IDENTIFIED):
            checks = check_shape(prepared, evidence, fit.maximum.value, is_maximum=blank.method == "mle")
            findings += [*adequacy.of_shape(record, checks), *wald.of_wald_intervals(record, prepared, fit)]
    return judged(record, findings, _about_the_model(record, prepared))


def _posterior(blank: Record, prepared: Prepared, sampler: Sampler, given: Mapping[str, Any], plan: Plan) -> Record:
    layout = blank.layout
    priors = resolve_priors(
        prepared.problem, blank.design.rows, given, blank.fixed, root_mean_square(blank.design.rows)
    )
    sampling = under_priors(prepared, priors)
    found = sample(sampler, sampling, priors, find_modes(sampling, priors), plan, ~blank.is_fixed)
    result = Posterior(
        layout.unflatten(found.values), found.log_likelihood, found.diverging, found.diagnostics, found.effects
    )
    # Measured from the first draw, so that a fixed value comes back exactly.
    first = found.values[0, 0]
    mean = first + (found.values - first).mean((0, 1))
    z = prepared.problem.coordinates(mean)
    record = replace(blank, priors=priors.described, given_priors=given, values=layout.unflatten(mean), result=result)
    if isinstance(prepared.likelihood, MarginalLikelihood):
        record = _integrated(record, prepared.likelihood, z)[0]
    else:
        record = replace(record, log_likelihood=float(value_at(prepared.likelihood, z)))

    driven = list(posterior.of_beta_prior(prepared, sampling.baseline))
    findings = [*posterior.of_chains(record, result), *posterior.of_bounded_priors(record, priors), *driven]
    if not prepared.baseline.separated[layout.slices["beta"]].any():
        error = None if driven else result.draws["beta"].std((0, 1))
        checks = check_shape(prepared, gather_evidence(prepared, z, error), record.log_likelihood, is_maximum=False)
        findings += adequacy.of_shape(record, checks)
    return judged(record, findings, _about_the_model(record, prepared))


@in_float64
def estimate(
    design: Design,
    model: Model,
    method: str,
    priors: Mapping[str, Any],
    fixed: Mapping[str, Any],
    plan: Plan,
    automatic: bool = False,
) -> Record:
    """The fit, with its warnings. `automatic` says that it is one step of a search over the number of components."""
    check_method(design, model, method)
    # With one component there are no latent variables, and the random-walk steps are all that is left of Gibbs.
    sampler = SAMPLERS.get("rwmh" if method == "gibbs" and model.components == 1 else method)
    prepared = prepare(design, model, fixed, collapse=not (sampler and sampler.latent))
    if not prepared.problem.free.any():
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    blank = replace(blank_record(design, model, method, plan.seed, tuple(fixed)), automatic=automatic)
    if sampler:
        return _posterior(blank, prepared, sampler, priors, plan)
    return _point_estimate(blank, prepared, *run(fit_with_evidence, (method, "model"), prepared))


@in_float64
def completed(record: Record) -> Record:
    """A maximum from `with_estimate`, with the intervals and the warnings that `estimate` gives. It is not moved."""
    prepared = prepare(record.design, record.model, {})
    fit = with_covariance("model", prepared, prepared.problem.coordinates(record.layout.flatten(record.values)))
    return _point_estimate(record, prepared, *with_evidence("mle", prepared, fit))

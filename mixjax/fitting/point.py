"""The record of a point estimate, with its warnings."""

from dataclasses import replace

import numpy as np

from mixjax.analysis.point.estimate import Estimate, GroupEstimates
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.fitting.checks import about_the_model, integrated
from mixjax.fitting.diagnostics import adequacy, clusters, groups, wald
from mixjax.fitting.diagnostics.estimate import of_estimate
from mixjax.fitting.diagnostics.finding import Finding, judged
from mixjax.fitting.diagnostics.ties import of_ties
from mixjax.inference.execute import execute
from mixjax.inference.integrate.integral import Effects
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.point import estimators
from mixjax.inference.point.covariance.pipeline import CovarianceKind, describe
from mixjax.inference.point.estimators import MLE, Estimator, PointFit, Status, check_covariance
from mixjax.inference.prepared import Prepared
from mixjax.inference.shape_checks import Evidence, check_shape, fit_with_evidence, with_evidence
from mixjax.regression.regression import Regression
from mixjax.runtime.devices import in_float64

# If every contrast has more degrees of freedom than this, they all take the least, and no leverage is kept.
AMPLE_FREEDOM = 200
FAILURES = {
    Status.STILL_RISING: "Its likelihood was still rising when the search ended.",
    Status.VANISHING_WEIGHT: "A component's weight went to 0, so its mean is not that of the data.",
}


def _as_estimate(fit: PointFit, intervals: str) -> Estimate:
    freedom, leverage = float(fit.degrees_of_freedom), fit.leverage
    if leverage is not None:
        # No contrast has fewer than (1 - λ)²/λ degrees of freedom, where λ is the largest leverage.
        largest = leverage.values.max()
        if (1 - largest) ** 2 > AMPLE_FREEDOM * largest > 0:
            freedom, leverage = min(freedom, float(np.floor((1 - largest) ** 2 / largest))), None
    return Estimate(fit.std_errors, fit.factor, freedom, intervals, (), leverage)


def _with_effects(result: Estimate, marginal: MarginalLikelihood, fit: PointFit, effects: list[Effects]) -> Estimate:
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
        groups.append(
            GroupEstimates(own.mean, own.covariance, np.concatenate([slopes @ fit.z_factor, alone], -1), own.following)
        )
    return replace(result, covariance_factor=np.pad(fit.factor, ((0, 0), (0, extra))), groups=tuple(groups))


def _unchecked(
    regression: Regression, prepared: Prepared, fit: PointFit, kind: CovarianceKind
) -> tuple[Record, Estimate, list[Finding]]:
    """A record that can predict, its result, and any findings about the integral over its groups."""
    call, values = regression._call, regression._layout.unflatten(fit.values)
    result = _as_estimate(fit, describe(prepared.problem, call.method, kind))
    record = Record(call, regression._design, regression._model, call.method, values, result, float(fit.maximum.value))
    if not isinstance(prepared.likelihood, MarginalLikelihood):
        return record, result, []
    record, checked = integrated(record, prepared.likelihood, fit.maximum.z)
    result = _with_effects(result, prepared.likelihood, fit, checked.effects)
    record = replace(record, result=result)
    return record, result, list(groups.of_integral(record, checked))


def _checked(regression: Regression, prepared: Prepared, fit: PointFit, evidence: Evidence) -> Record:
    record, result, findings = _unchecked(regression, prepared, fit, "model")
    if not prepared.is_separated:
        findings += [*of_estimate(record, prepared, fit), *clusters.of_clusters(record, result, fit)]
        if fit.status not in (Status.STILL_RISING, Status.NOT_IDENTIFIED):
            checks = check_shape(prepared, evidence, fit.maximum.value, is_maximum=record.method.maximizes)
            findings += [*adequacy.of_shape(record, checks), *wald.of_wald_intervals(record, result, prepared, fit)]
    return judged(record, findings, about_the_model(record, prepared))


def point_record(regression: Regression, method: Estimator, prepared: Prepared) -> Record:
    """A quick fit has only its maximum and the curvature there, and an InputError gives the reason if it has none."""
    if not prepared.controls.quick:
        return _checked(regression, prepared, *execute(fit_with_evidence, (method, "model"), prepared))
    kind: CovarianceKind = "hessian" if regression._design.cluster is None else "sandwich"
    fit = execute(method.fit, (kind,), prepared)
    if not np.isfinite(fit.maximum.value):
        raise InputError("Its likelihood is not finite at any start.")
    if (status := Status(int(fit.status))) in FAILURES:
        raise InputError(FAILURES[status])
    if isinstance(prepared.likelihood, MarginalLikelihood):
        prepared.likelihood.history.has_finished = True
    record, _, findings = _unchecked(regression, prepared, fit, kind)
    for finding in (*findings, *of_ties(record)):
        if finding.fatal:
            raise InputError(finding.text)
    return replace(record, converged=not prepared.is_separated)


def _examined(record: Record, kind: CovarianceKind) -> tuple[Prepared, PointFit]:
    """The record's maximum, with this kind of covariance."""
    prepared = record.regression()._prepared()
    z = prepared.problem.coordinates(record.layout.flatten(record.values))
    return prepared, execute(estimators.with_covariance, (kind,), prepared, z)


@in_float64
def completed(record: Record) -> Record:
    """A quick fit, with the intervals and the warnings of a whole one. Its maximum is not moved."""
    prepared, fit = _examined(record, "model")
    return _checked(record.regression(), prepared, *with_evidence(MLE, prepared, fit))


@in_float64
def with_covariance(record: Record, covariance: str) -> Record:
    """The record, with its standard errors recomputed from the named kind of covariance."""
    kind = check_covariance(covariance, record.method, bool(record.design.groupings))
    if kind == "model" or (kind == "sandwich" and record.design.rows.cluster is not None):
        return record
    prepared, fit = _examined(record, kind)
    found = _as_estimate(fit, describe(prepared.problem, MLE, kind))
    if isinstance(prepared.likelihood, MarginalLikelihood):
        found = _with_effects(found, prepared.likelihood, fit, prepared.likelihood.effects(fit.maximum.z))
    errors = np.where(np.isnan(np.diag(record.result.covariance(record))), np.nan, found.std_errors)
    return replace(record, result=replace(found, std_errors=errors))

"""Other standard errors for a point estimate: from the sandwich, or the inverse Hessian."""

from dataclasses import replace

import numpy as np

from mixjax.inference import estimators
from mixjax.inference.covariance.pipeline import describe
from mixjax.inference.estimators import check_covariance, run
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.results.estimation import as_estimate, prepare, with_effects
from mixjax.results.record import Estimate, Record, fixed_values
from mixjax.runtime.devices import in_float64


@in_float64
def with_covariance(record: Record, covariance: str) -> Record:
    """The record, with its standard errors recomputed from the named kind of covariance."""
    kind = check_covariance(covariance, record.method, bool(record.design.groupings))
    if kind == "model" or (kind == "sandwich" and record.design.rows.cluster is not None):
        return record
    assert isinstance(record.result, Estimate)
    prepared = prepare(record.design, record.model, fixed_values(record))
    z = prepared.problem.coordinates(record.layout.flatten(record.values))
    fit = run(estimators.with_covariance, (kind,), prepared, z)
    found = as_estimate(fit, describe(prepared.problem, "mle", kind))
    if isinstance(prepared.likelihood, MarginalLikelihood):
        found = with_effects(found, prepared.likelihood, fit, prepared.likelihood.effects(z))
    errors = np.where(np.isnan(record.result.std_errors), np.nan, found.std_errors)
    return replace(record, result=replace(found, std_errors=errors))

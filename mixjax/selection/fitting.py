"""Fit one candidate quickly: its maximum and the curvature there, without the checks that `mixjax.fit` makes."""

from dataclasses import replace

import numpy as np

from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.covariance.pipeline import Kind
from mixjax.inference.estimators import Status, at_maximum
from mixjax.inference.optimize.refine import Maximum, refine
from mixjax.inference.prepared import Prepared
from mixjax.model.model import Model
from mixjax.results.diagnostics.ties import of_ties
from mixjax.results.estimation import blank_record, prepare, with_estimate
from mixjax.results.record import Record

# A mixture is tried from this many of `mixjax.fit`'s starts, and has none of its random restarts.
MIXTURE_STARTS = 3
FAILURES = {
    Status.STILL_RISING: "Its likelihood was still rising when the search ended.",
    Status.VANISHING_WEIGHT: "A component's weight went to 0, so its mean is not that of the data.",
}


def _quick_maximum(prepared: Prepared) -> Maximum:
    search = prepared.search()
    if prepared.problem.model.n_weights:
        origins = prepared.starts()
        origins = origins[np.unique(np.linspace(0, len(origins) - 1, MIXTURE_STARTS).astype(int))]
    else:
        origins = prepared.few_starts()
    if len(origins) == 1:
        return refine(search, origins[0])
    plan, _ = search.plan_for(origins)
    return refine(search, search.best_of(search.explore(plan, len(origins), len(origins))).z)


def fit_quickly(design: Design, model: Model) -> Record:
    """A record that can predict. An InputError gives the reason why there is none."""
    prepared = prepare(design, model, {})
    prepared = replace(prepared, controls=replace(prepared.controls, compiles_ascents=False))
    found = _quick_maximum(prepared)
    if not np.isfinite(found.value):
        raise InputError("Its likelihood is not finite at any start.")
    kind: Kind = "hessian" if design.cluster is None else "sandwich"
    fit = at_maximum(kind, prepared, found)
    if (status := Status(int(fit.status))) in FAILURES:
        raise InputError(FAILURES[status])
    record, findings = with_estimate(blank_record(design, model, "mle"), prepared, fit, kind)
    for finding in (*findings, *of_ties(record)):
        if finding.fatal:
            raise InputError(finding.text)
    return replace(record, converged=not prepared.baseline.separated[record.layout.slices["beta"]].any())

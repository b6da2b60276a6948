"""The one estimator: `fit`, `select` and cross-validation each build a `Regression`, and hand it to `estimate`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.fitting.allowed_methods import check_method
from mixjax.fitting.components import choose_components
from mixjax.fitting.point import point_record
from mixjax.fitting.prior_only import prior_record
from mixjax.fitting.sampled import posterior_record
from mixjax.inference.point.estimators import Estimator
from mixjax.inference.posterior.chain import Sampler
from mixjax.inference.posterior.sample import PosteriorMethod
from mixjax.inference.registry import METHODS
from mixjax.model.packing import collapsed, expanded
from mixjax.regression.regression import Regression
from mixjax.runtime.blas import blas_threads_for
from mixjax.runtime.devices import in_float64


class Quick(NamedTuple):
    """Asks for a fit with a short search and no warnings. With random terms, it may be stopped."""

    goal: float = -np.inf  # as in `Controls`
    comparison: Record | None = None  # for a mixture, the same regression's fit in the family that it starts from


def _one_model(regression: Regression, quick: Quick | None) -> Record:
    method = regression._call.method
    check_method(regression._design, regression._model, method)
    if isinstance(method, Sampler) and method.latent and regression._model.components == 1:
        method = METHODS[method.simpler]  # one component has no latent variables
    prepared = regression._prepared(expanded if isinstance(method, Sampler) and method.latent else collapsed)
    if not prepared.problem.free.any():
        raise InputError("Every parameter is fixed, so there is nothing to fit.")
    if quick:
        known = quick.comparison and quick.comparison.layout.flatten(quick.comparison.values)
        controls = replace(prepared.controls, quick=True, goal=quick.goal)
        prepared = replace(prepared, controls=controls, comparison_values=known)
    # The effects of all but the largest grouping share one dense matrix.
    effects = sorted(len(each.levels) * len(each.columns) for each in regression._layout.groupings)
    with blas_threads_for(prepared.problem.size + sum(effects[:-1])):
        if isinstance(method, Estimator):
            return point_record(regression, method, prepared)
        assert isinstance(method, PosteriorMethod)
        return posterior_record(regression, method, prepared)


@in_float64
def estimate(regression: Regression, quick: Quick | None = None) -> Record:
    """The fit that the regression's call asks for, with its warnings."""
    call, design, model = regression._call, regression._design, regression._model
    if call.plan.prior_only:
        if call.is_automatic:
            raise InputError('components="auto" chooses by the data, which prior_only=True leaves out. Give a number.')
        check_method(design, model, call.method)
        return prior_record(regression)
    if not call.is_automatic:
        return _one_model(regression, quick)
    return choose_components(
        lambda count: _one_model(Regression._on(call, design, replace(model, components=count)), quick),
        model.family,
        first=2 if model.dispersion_replaces_scalar else 1,
    )

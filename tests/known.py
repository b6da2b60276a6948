"""Fits whose parameters and uncertainty are given, so that what follows a fit is tested apart from any fitter."""

from dataclasses import replace

import numpy as np

from mixjax.analysis.point.estimate import Estimate, GroupEstimates
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.families.registry import FAMILIES
from mixjax.formula.design import build_design
from mixjax.inference.registry import METHODS
from mixjax.model.specification import build_model
from mixjax.regression.specification import call_of, layout_of
from mixjax.results.fit import Fit


def fit_at(formula, data, family, values, *, errors=0.0, freedom=np.inf, zeros=None, link=None, groups=None, **design):
    """An estimate with independent errors. `values["beta"]` may be a function of the number of columns."""
    family = FAMILIES[family]
    design = build_design(formula, data, kind=family.outcome.name, **design)
    dispersion = "dispersion" in design.predictors, design.recipe.formulas.dispersion_slope
    model = build_model(family, len(values.get("pi", [1])), link, zeros, *dispersion)
    layout = layout_of(model, design)
    values = {name: np.array(x(len(layout[name].labels)) if callable(x) else x, float) for name, x in values.items()}
    errors = np.broadcast_to(np.array(errors, float), len(layout.labels))
    sizes = [(len(grouping.levels), len(grouping.columns)) for grouping in design.groupings]
    groups = groups or [
        GroupEstimates(np.zeros((levels, q)), np.zeros((levels, q, q)), np.zeros((levels, q, len(errors))))
        for levels, q in sizes
    ]
    result = Estimate(errors, np.diag(errors), freedom, "given", tuple(groups))
    return Fit(Record(call_of(design, model), design, model, METHODS["mle"], values, result, -100.0, converged=True))


def with_draws(fit, rows, effects=()):
    """The same model, with draws (chain, draw, rows of the summary)."""
    record = fit._record
    layout = record.layout
    run = rows.shape[:2]
    effects = tuple(x.astype(np.float32) for x in effects)
    result = Posterior(
        layout.unflatten(rows), np.full(run, -101.0), np.zeros(run, bool), np.ones((rows.shape[2], 3)), effects
    )
    nuts, values = METHODS["nuts"], layout.unflatten(rows.mean((0, 1)))
    return Fit(replace(record, call=replace(record.call, method=nuts), method=nuts, values=values, result=result))


def without_directions(summary):
    """The columns that a summary had up to mixjax 0.4."""
    return summary.drop(columns=["p_positive", "p_negative"], errors="ignore")

"""Fits whose parameters and uncertainty are given, so that what follows a fit is tested apart from any fitter."""

import numpy as np

from mixjax.families.registry import FAMILIES
from mixjax.formula.design import build_design
from mixjax.model.specification import build_model
from mixjax.regression.specification import layout_of
from mixjax.results.fit import Fit
from mixjax.results.record import Estimate, GroupEstimates, Posterior, Record


def fit_at(formula, data, family, values, *, errors=0.0, freedom=np.inf, zeros=None, link=None, groups=None, **design):
    """An estimate with independent errors. `values["beta"]` may be a function of the number of columns."""
    family = FAMILIES[family]
    design = build_design(formula, data, kind=family.outcome.kind, **design)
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
    return Fit(Record(design, model, "mle", 0, {}, (), values, result, -100.0, True, ()))


def with_draws(fit, rows, effects=()):
    """The same model, with draws (chain, draw, rows of the summary)."""
    record = fit._record
    layout = record.layout
    run = rows.shape[:2]
    effects = tuple(x.astype(np.float32) for x in effects)
    result = Posterior(
        layout.unflatten(rows), np.full(run, -101.0), np.zeros(run, bool), np.ones((rows.shape[2], 3)), effects
    )
    values = layout.unflatten(rows.mean((0, 1)))
    return Fit(Record(record.design, record.model, "nuts", 0, {}, (), values, result, -100.0, True, ()))

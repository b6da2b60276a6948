"""Fit the simpler models that a fit is compared with, and format the comparison."""

from dataclasses import replace

import pandas as pd

from mixjax.analysis.record import Record
from mixjax.families.registry import FAMILIES
from mixjax.fitting.estimation import estimate
from mixjax.formula.design import Design
from mixjax.inference.method import Plan
from mixjax.inference.registry import METHODS
from mixjax.model.model import Model
from mixjax.regression.regression import Regression
from mixjax.regression.specification import call_of
from mixjax.results.fit import Fit


def _simpler_models(record: Record) -> list[Model]:
    """The GLM's family and the usual overdispersed one, with the fit's link, zeros and, if possible, dispersion."""
    original = record.model
    outcome = original.family.outcome
    names = [outcome.glm]
    if outcome.overdispersed not in (None, outcome.glm) and not record.design.is_binary:
        names.append(str(outcome.overdispersed))
    constant = replace(original.unmodified, zeros=original.zeros)
    models = [
        replace(original if family.parameters(1) else constant, family=family, components=1)
        for family in map(FAMILIES.__getitem__, names)
    ]
    return [model for model in models if model != original]


def _design_for(design: Design, model: Model) -> Design:
    """The design, with only the predictors that this model has."""
    rows = replace(design.rows, predictors={name: design.rows.predictors[name] for name in model.predictors})
    predictors = {name: design.predictors[name] for name in model.predictors}
    groupings = tuple(grouping for grouping in design.groupings if grouping.predictor in predictors)
    return replace(design, rows=rows, predictors=predictors, groupings=groupings)


def name_of(model: Model, design: Design) -> str:
    """Such as "Hurdle negative-binomial with groups and a dispersion formula"."""
    family = model.family.name
    if family == model.family.outcome.glm:
        family = f"Mixture Link {family.title()}" if model.components > 1 else family.title()
    name = f"{model.zeros.name} {family}" if model.zeros else family
    extras = [
        text for text, has in (("groups", design.grouping_factors), ("a dispersion formula", model.dispersion)) if has
    ]
    return name[0].upper() + name[1:] + (f" with {' and '.join(extras)}" if extras else "")


def simpler_fits(fit: Fit) -> dict[str, Fit]:
    """The simpler models by name, fitted to the same rows with default priors and nothing held fixed."""
    record = fit._record
    method = METHODS.get(record.call.method.simpler, record.call.method)
    fits = {}
    for model in () if record.call.plan.prior_only else _simpler_models(record):
        design = _design_for(record.design, model)
        call = call_of(design, model, method=method, plan=Plan(seed=record.call.plan.seed))
        fits[name_of(model, record.design)] = Fit(estimate(Regression._on(call, design, model)))
    return fits


def for_reading(comparison: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Reduce a `compare` table to the columns of its ranking criterion, and return its notes as sentences."""
    notes = [f"{name}: {note}" for name, note in comparison.note.items() if note]
    by_loo = comparison.elpd_loo.notna().all()
    criteria = ["elpd_loo", "elpd_diff", "diff_se", "dic"] if by_loo else ["log_likelihood", "aic", "bic"]
    if by_loo and comparison.dic.isna().all():
        criteria.remove("dic")
    if "log_evidence" in comparison:
        criteria.append("log_evidence")
        notes.append("log_evidence is the log marginal likelihood, which depends on the priors.")
    if comparison.scores.iloc[0] == "new groups":
        notes.append("The order is by how well each model predicts new groups.")
    return comparison[["parameters", *criteria]], notes

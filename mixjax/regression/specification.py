"""From a call and its data to a checked model and design."""

from dataclasses import replace
from typing import Any

from mixjax.errors import InputError
from mixjax.families.registry import FAMILIES, resolve_family
from mixjax.families.spellings import notes_on_default_link
from mixjax.formula.checks import NoTrialsError
from mixjax.formula.design import Design, build_design
from mixjax.formula.offsets import check_offset
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.specification import build_model, check_components, choose_modifier
from mixjax.regression.call import Call
from mixjax.tables.columns import name_rows

NO_CRITERIA = "A survey's weighted likelihood is not the probability of its sample, so it has no AIC or BIC."


def specify(call: Call, data: Any) -> tuple[Call, Design, Model]:
    """The call as a fit keeps it, with its design and its model. Without a family it is the Binomial or the Poisson."""
    try:
        return _specify(call, data, "binomial" if call.family is None else call.family)
    except NoTrialsError:
        if call.family is not None:
            raise
    call, design, model = _specify(call, data, "poisson")
    note = (
        f"No family was given, and {design.outcome!r} has whole numbers above 1, so it is taken as counts, with "
        "family='poisson'. Pass that to confirm it. If they are successes out of some number, pass `trials`."
    )
    return call, replace(design, notes=(*design.notes, note)), model


def _specify(call: Call, data: Any, name: str) -> tuple[Call, Design, Model]:
    family = resolve_family(name)
    count = check_components(family, None if call.is_automatic and family.max_components else call.components)
    inflates = call.zero_inflation is not None
    modifier = choose_modifier(inflates, call.hurdle is not None, call.truncated, call.marginalized)
    model = build_model(family, count, call.link, modifier, call.dispersion is not None)
    if call.is_automatic and "pi" in {**call.priors, **call.fixed}:
        raise InputError(
            'A prior or a value for pi suits one number of components. Give that number in place of "auto".'
        )
    design = build_design(
        call.formula,
        data,
        kind=family.outcome.name,
        zero=call.zero_inflation if inflates else call.hurdle,
        dispersion=call.dispersion,
        dispersion_intercept=not family.outcome.has_scale,
        names={"zero": "zero_inflation" if inflates else "hurdle"},
        **call.columns,
    )
    design = replace(
        design, notes=(*design.notes, *check_offset(design, model.link.name), *notes_on_default_link(name, call.link))
    )
    model = replace(model, dispersion_slope=design.recipe.formulas.dispersion_slope)
    _check_zeros(design, model)
    if call.is_automatic and design.rows.response.survey is not None:
        raise InputError(f'components="auto" chooses by BIC. {NO_CRITERIA} Give a number of components.')
    call = replace(call, family=family.name, link=model.link, columns={})
    if design.is_binary and not model.is_glm:
        return replace(call, components=count), *_as_bernoulli(design, model)
    return call, design, model


def call_of(design: Design, model: Model, **others: Any) -> Call:
    """The call that gives this model on this design."""
    formulas = {name: design.predictors[name].formula for name in model.predictors[1:]}
    truncates = bool(model.zeros and model.zeros.truncates)
    return Call(
        design.formula,
        model.family.name,
        others.pop("components", model.components),
        model.link,
        dispersion=formulas.get("dispersion"),
        zero_inflation=None if truncates else formulas.get("zero"),
        hurdle=formulas.get("zero") if truncates else None,
        truncated=truncates and "zero" not in formulas,
        marginalized=bool(model.zeros and model.zeros.marginal),
        **others,
    )


def _check_zeros(design: Design, model: Model) -> None:
    rows = design.rows
    zeros = rows.informative & (rows.y == 0)
    if design.kind.needs_hurdle and zeros.any() and model.zeros is None:
        raise InputError(
            f"The {model.family.name} family is for positive values, but {design.outcome!r} has "
            f"{name_rows(design.frame, zeros, rows.y)}. To model the zeros too, pass hurdle='~ 1', or a "
            "formula for their chance."
        )
    if model.zeros is None or not model.truncates:
        return
    if zeros.any() and not model.zeros.has_predictor:
        raise InputError(
            f"truncated=True says that zeros cannot be observed, but {design.outcome!r} has "
            f"{name_rows(design.frame, zeros, rows.y)}. Remove those rows, or use hurdle='~ 1' to model them."
        )
    if rows.y[rows.informative].max() == 1:
        raise InputError(
            f"Every positive value of {design.outcome!r} is 1, so there is no count part to estimate. Model whether it "
            "is 0 with family='binomial' alone."
        )


def _as_bernoulli(design: Design, model: Model) -> tuple[Design, Model]:
    if model != model.unmodified:
        raise InputError(
            "Every row has one trial, so the outcome has a mean and nothing more: neither extra zeros nor a dispersion "
            "can be estimated. Leave those out, or group the rows and pass `trials`."
        )
    note = (
        f"Every row has one trial, so {' and '.join(model.shape_names)} are not identified, and the fit is an "
        "ordinary Bernoulli regression. To model overdispersion, group the rows and pass `trials`."
    )
    return replace(design, notes=(*design.notes, note)), Model(FAMILIES[model.family.outcome.glm], 1, model.link)


def layout_of(model: Model, design: Design) -> Layout:
    layout = Layout.of(model, {name: each.columns for name, each in design.predictors.items()}, design.groupings)
    return layout.with_terms({name: each.terms for name, each in design.predictors.items()})

"""From the arguments that `fit` and `Regression` share to a checked model and design."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mixjax.errors import InputError
from mixjax.families.registry import FAMILIES, resolve_family
from mixjax.formula.checks import NoTrialsError
from mixjax.formula.design import Design, build_design
from mixjax.formula.offsets import check_offset
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.specification import build_model, check_components, choose_modifier
from mixjax.tables.columns import name_rows

NO_CRITERIA = "A survey's weighted likelihood is not the probability of its sample, so it has no AIC or BIC."


class Specification(NamedTuple):
    design: Design
    model: Model
    automatic: bool  # the number of components is still to be chosen
    priors: Mapping[str, Any]
    fixed: Mapping[str, Any]
    optional: tuple[str, ...]  # parameters whose priors and values are set aside if a smaller model lacks them

    def settings(self, model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
        """The priors and the fixed values for this model."""
        lacking = set(self.optional) - set(model.shape_names)
        priors, fixed = ({k: x for k, x in given.items() if k not in lacking} for given in (self.priors, self.fixed))
        return priors, fixed


def specify(formula: str, data: Any, family: str | None, *arguments: Any, **options: Any) -> Specification:
    """Without a family it is the Binomial, or the Poisson if the outcome can only be counts."""
    try:
        return _specify(formula, data, "binomial" if family is None else family, *arguments, **options)
    except NoTrialsError:
        if family is not None:
            raise
    found = _specify(formula, data, "poisson", *arguments, **options)
    note = (
        f"No family was given, and {found.design.outcome!r} has whole numbers above 1, so it is taken as counts, with "
        "family='poisson'. Pass that to confirm it. If they are successes out of some number, pass `trials`."
    )
    return found._replace(design=replace(found.design, notes=(*found.design.notes, note)))


def _specify(
    formula: str,
    data: Any,
    family: str,
    components: Any,
    link: Any,
    dispersion: str | None,
    zero_inflation: str | None,
    hurdle: str | None,
    truncated: bool,
    marginalized: bool,
    priors: Any,
    fixed: Any,
    **columns: Any,
) -> Specification:
    """`columns` are the arguments that have a value for each row, such as the trials."""
    chosen = resolve_family(family)
    automatic = isinstance(components, str) and components == "auto" and chosen.max_components > 0
    count = check_components(chosen, None if automatic else components)
    modifier = choose_modifier(zero_inflation is not None, hurdle is not None, truncated, marginalized)
    model = build_model(chosen, count, link, modifier, dispersion is not None)
    for name, mapping in (("priors", priors), ("fixed", fixed)):
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"`{name}` must be a dict with parameters' names as keys, not {mapping!r}.")
    if automatic and "pi" in {**(priors or {}), **(fixed or {})}:
        raise InputError(
            'A prior or a value for pi suits one number of components. Give that number in place of "auto".'
        )
    design = build_design(
        formula,
        data,
        kind=chosen.outcome.kind,
        zero=hurdle if zero_inflation is None else zero_inflation,
        dispersion=dispersion,
        dispersion_intercept=not chosen.outcome.has_scale,
        names={"zero": "hurdle" if zero_inflation is None else "zero_inflation"},
        **columns,
    )
    design = replace(design, notes=(*design.notes, *check_offset(design, model.link.name)))
    model = replace(model, dispersion_slope=design.recipe.formulas.dispersion_slope)
    _check_zeros(design, model)
    if automatic and design.rows.response.survey is not None:
        raise InputError(f'components="auto" chooses by BIC. {NO_CRITERIA} Give a number of components.')
    if _has_single_trials(design) and not model.is_glm:
        return Specification(*_as_bernoulli(design, model), False, priors or {}, fixed or {}, model.shape_names)
    return Specification(design, model, automatic, priors or {}, fixed or {}, model.shape_names if automatic else ())


def _check_zeros(design: Design, model: Model) -> None:
    rows = design.rows
    zeros = rows.informative & (rows.y == 0)
    if design.kind == "positive" and zeros.any() and model.zeros is None:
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


def _has_single_trials(design: Design) -> bool:
    return design.kind == "successes" and design.rows.trials[design.rows.informative].max() == 1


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
    return Layout.of(model, {name: terms.columns for name, terms in design.predictors.items()}, design.groupings)

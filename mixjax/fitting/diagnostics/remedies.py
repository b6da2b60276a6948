"""The remedies that warnings offer. Each function gives a phrase, or "" if the remedy does not apply to this fit.

A remedy applies if `fit` would accept it, by `fit`'s own checks, and the user has not taken it already. Its phrase
names any argument that must be left out with it.
"""

from dataclasses import replace
from typing import Any

from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.families import zeros
from mixjax.families.registry import FAMILIES
from mixjax.fitting.allowed_methods import check_method
from mixjax.formula.design import Design
from mixjax.inference.registry import METHODS
from mixjax.model.model import Model
from mixjax.model.specification import build_model

# A Dirichlet prior with this concentration keeps every weight away from 0.
WEIGHT_CONCENTRATION = 3
# The values of `target_accept` that answer divergences, in turn.
ACCEPTANCES = (0.99, 0.999)


def advice(*phrases: str, verb: str = "Use") -> str:
    """The remedies that apply, as a sentence with a space before it. It is empty if none does."""
    offered = [phrase for phrase in phrases if phrase]
    return f" {verb} {'; or '.join(offered)}." if offered else ""


def _allows(design: Design, model: Model, name: str) -> bool:
    try:
        check_method(design, model, METHODS[name])
    except InputError:
        return False
    return True


def allows_smooth(record: Record) -> bool:
    return not record.method.smooths_refusal and record.design.rows.cluster is None


def _without(arguments: list[str]) -> str:
    return f" (without {' or '.join(arguments)})" if arguments else ""


def method(record: Record, name: str, purpose: str = "") -> str:
    if name == record.method.name or not _allows(record.design, record.model, name):
        return ""
    needless = ["`priors`"] if record.call.priors and not METHODS[name].uses_priors else []
    needless += ["`target_accept`"] if record.call.plan.target_accept and not METHODS[name].has_step_size else []
    return f"method={name!r}{_without(needless)}{purpose and ' '}{purpose}"


def shorter_steps(record: Record) -> str:
    higher = [rate for rate in ACCEPTANCES if rate > (record.call.plan.target_accept or 0)]
    if not higher:
        return ""
    method = "" if record.call.method.has_step_size else f" with method={record.method.name!r}"
    return f"target_accept={higher[0]}{method}, for shorter steps"


def _model(record: Record, phrase: str, left_out: tuple[str, ...] = (), **changes: Any) -> str:
    """The phrase for a model with these changes, with whatever else must change for `fit` to accept it."""
    old = record.model
    new = replace(old, **changes)
    try:
        build_model(new.family, new.components, new.link, new.zeros, new.dispersion)
    except InputError:
        return ""
    if not _allows(record.design, new, record.method.name):
        phrase += " with method='nuts'"
    lost = {name for name in old.shape_names if name not in new.shape_names or name == "pi"}
    if (new.family, new.components) == (old.family, old.components):
        lost = set()
    needless = [f"`{name}`" for name in left_out]
    if (old.components > 1 or record.call.is_automatic) and not new.family.max_components:
        needless.append("`components`")
    for argument, given in (("fixed", record.fixed), ("priors", record.call.priors)):
        needless += [f"{name} in `{argument}`" for name in sorted(lost.intersection(given))]
    return phrase + _without(needless)


def components(record: Record, count: int) -> str:
    if count < 1 or not record.model.family.max_components:
        return ""
    return _model(record, f"components={count}", components=count)


def fewer_components(record: Record) -> str:
    return components(record, record.model.components - 1)


def more_components(record: Record) -> str:
    model = record.model
    if record.call.is_automatic or model.components >= min(model.family.max_components, model.family.identified_to):
        return ""
    if record.design.rows.response.survey is not None:
        return components(record, model.components + 1)
    return _model(record, "components='auto'", components=model.components + 1)


def family(record: Record, name: str | None) -> str:
    """Another family, with one component."""
    if name is None:
        return ""
    phrase = f"family={name!r}" + (" with components=1" if FAMILIES[name].max_components else "")
    return _model(record, phrase, family=FAMILIES[name], components=1)


def quasi_likelihood(record: Record) -> str:
    """It protects β from a wrong shape, unless truncation makes the mean itself depend on the shape."""
    if record.model.truncates:
        return ""
    return method(record, "quasi", "for coefficients that do not depend on the shape")


def zero_arguments(record: Record) -> tuple[str, ...]:
    """The arguments of `fit` that gave this fit its treatment of zeros."""
    modifier = record.model.zeros
    if modifier is None:
        return ()
    if modifier.truncates:
        return ("hurdle",) if modifier.has_predictor else ("truncated",)
    return ("zero_inflation", "marginalized") if modifier.marginal else ("zero_inflation",)


def zero_inflation(record: Record, with_covariates: bool) -> str:
    """Extra zeros, with a constant chance or one that has the mean's terms, if that is more than the fit has."""
    design = record.design
    modifier = record.model.zeros
    wanted = set(design.columns) if with_covariates else {"Intercept"}
    if modifier and (modifier.truncates or wanted <= set(design.predictors["zero"].columns)):
        return ""
    if with_covariates and wanted == {"Intercept"}:
        return ""
    present = [term for term in design.predictors["zero"].terms if term not in design.terms] if modifier else []
    terms = " + ".join(["." if with_covariates else "1", *(term for term in present if term != "Intercept")])
    phrase = f"zero_inflation={'~ ' + terms!r}" + (", where . stands for the mean's terms" if with_covariates else "")
    return _model(record, phrase, zeros=modifier or zeros.INFLATED)


def hurdle(record: Record) -> str:
    rows = record.design.rows
    if rows.y[rows.informative].max() == 1:
        return "family='binomial', since every outcome is 0 or 1" if record.design.kind.is_count else ""
    formula = record.design.predictors["zero"].formula if "zero" in record.design.predictors else "~ 1"
    return _model(record, f"hurdle={formula!r}", zero_arguments(record), zeros=zeros.HURDLE)


def truncation(record: Record) -> str:
    return _model(record, "truncated=True", zero_arguments(record), zeros=zeros.TRUNCATED)


def simpler_formula(record: Record, name: str) -> str:
    """A sentence that advises fewer terms in the "zero" or "dispersion" formula, or none if it has only one."""
    arguments = zero_arguments(record) if name == "zero" else (name,)
    simplify = f"Drop terms from `{arguments[0]}`, or leave" if len(record.layout[name].labels) > 1 else "Leave"
    return f"{simplify} out {' and '.join(f'`{argument}`' for argument in arguments)}."


def default_link(record: Record) -> str:
    """The default link, if the fit's own can take the mean out of its range."""
    model = record.model
    name = model.family.outcome.default_link
    if model.link.name in (name, "probit", "cloglog"):
        return ""
    return f"link={name!r}, which keeps the mean in its range"


def prior(record: Record, text: str) -> str:
    """Sampling under this prior, where the fit can be sampled."""
    if record.method.uses_priors:
        return text
    return f"method='nuts' with {text}" if method(record, "nuts") else ""


def prior_on_weights(record: Record) -> str:
    if "pi" in record.call.priors:
        return "a prior on pi that is further from 0"
    count = record.model.components
    text = f"priors={{'pi': Dirichlet(np.full({count}, {WEIGHT_CONCENTRATION}.0))}}"
    return prior(record, text + (f" and components={count}" if record.call.is_automatic else ""))


def profile(record: Record) -> str:
    return "profile_intervals()" if record.method.maximizes and record.design.rows.cluster is None else ""

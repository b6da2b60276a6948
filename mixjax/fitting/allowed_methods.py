"""Which methods can fit which models."""

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.method import Method
from mixjax.inference.posterior.chain import Sampler
from mixjax.model.model import Model


def check_method(design: Design, model: Model, method: Method) -> None:
    """Refuse a method that cannot fit this model, and say why."""
    response = design.rows.response
    if response.survey is not None and (method.uses_priors or design.groupings):
        raise InputError(
            "Sampling weights are for method='mle' or 'quasi', without group terms or smooths. A weighted likelihood "
            "is not the probability of the sample, so a posterior or a variance of effects made from it would be "
            "wrong. Name the sampling units in `cluster`, and write any curve as ns(x, df=4)."
        )
    subject = f"method={method.name!r}"
    if response.censoring is not None and method.censoring_refusal:
        raise InputError(
            f"{subject} does not hold under censoring: {method.censoring_refusal}. Use method='mle' or 'nuts'."
        )
    if design.recipe.smooths and method.smooths_refusal:
        raise InputError(f"{subject} {method.smooths_refusal}")
    if design.recipe.smooths and design.cluster is not None:
        raise InputError(
            "A smooth's penalty is estimated from the likelihood of independent rows, so it takes no `cluster`. Use a "
            "group term for any clusters; or write an unpenalised spline, such as ns(x, df=4)."
        )
    if method.groups_refusal and (series := [each.name for each in design.groupings if each.positions]):
        raise InputError(f"{subject} cannot fit the effects of {series[0]}. Use method='mle' or 'nuts'.")
    if design.grouping_factors and method.groups_refusal:
        raise InputError(f"{subject} {method.groups_refusal.format(factor=next(iter(design.grouping_factors)))}")
    if design.cluster is not None and (method.uses_priors or design.groupings):
        why = "the group terms already model that dependence" if design.groupings else "a posterior has no sandwich"
        raise InputError(
            f"`cluster` is for method='mle' or 'quasi' without group terms: {why}. Leave it out, and give the "
            f"clusters an effect in the formula, as in (1 | {design.cluster})."
        )
    effects = sum(len(grouping.levels) * len(grouping.columns) for grouping in design.groupings)
    if method.uses_priors and effects > limits.SAMPLED_EFFECTS:
        raise InputError(
            f"NUTS takes at most {limits.SAMPLED_EFFECTS:,} group effects, not {effects:,}. Use method='mle'."
        )
    if isinstance(method, Sampler) and method.latent:
        if model.family.augmentation is None:
            raise InputError(f"{subject} is for the binomial and poisson families. Use 'rwmh' or 'nuts'.")
        if model != model.unmodified:
            raise InputError(
                f"{subject} samples the paper's model alone: its latent variables allow for neither a model of "
                "the zeros nor a dispersion formula. Use 'rwmh' or 'nuts'."
            )
        if design.rows.weights.sum() > limits.LATENT_ROWS:
            raise InputError(f"{subject} takes at most {limits.LATENT_ROWS:,} observations. Use 'nuts'.")

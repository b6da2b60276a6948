"""Which methods can fit which models."""

from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.mcmc.sampling import SAMPLERS
from mixjax.model.model import Model

MAX_LATENT_ROWS = 1_000_000
# Every draw of every effect is kept.
MAX_SAMPLED_EFFECTS = 50_000


def check_method(design: Design, model: Model, method: str) -> None:
    """Refuse a method that cannot fit this model, and say why."""
    response = design.rows.response
    if response.survey is not None and (method in SAMPLERS or design.groupings):
        raise InputError(
            "Sampling weights are for method='mle' or 'quasi', without group terms or smooths. A weighted likelihood "
            "is not the probability of the sample, so a posterior or a variance of effects made from it would be "
            "wrong. Name the sampling units in `cluster`, and write any curve as ns(x, df=4)."
        )
    if response.censoring is not None and method in ("quasi", "gibbs"):
        why = (
            "a censored value's mean is not the model's"
            if method == "quasi"
            else "its latent variables need exact outcomes"
        )
        raise InputError(f"method={method!r} does not hold under censoring: {why}. Use method='mle' or 'nuts'.")
    if design.recipe.smooths and (method == "quasi" or design.cluster is not None):
        raise InputError(
            "A smooth's penalty is estimated from the likelihood of independent rows, so it takes neither "
            "method='quasi' nor `cluster`. Use method='mle', with a group term for any clusters; or write an "
            "unpenalised spline, such as ns(x, df=4)."
        )
    if design.grouping_factors and method == "quasi":
        raise InputError(
            "method='quasi' has no group effects: their variance cannot be had from a row's mean and variance. Use "
            f"method='mle', or drop the group terms and pass cluster={next(iter(design.grouping_factors))!r}."
        )
    if design.groupings and method in ("rwmh", "gibbs"):
        raise InputError(
            f"method={method!r} moves too slowly among so many effects as groups and smooths have. Use method='nuts'."
        )
    if design.cluster is not None and (method in SAMPLERS or design.groupings):
        why = "the group terms already model that dependence" if design.groupings else "a posterior has no sandwich"
        raise InputError(
            f"`cluster` is for method='mle' or 'quasi' without group terms: {why}. Leave it out, and give the "
            f"clusters an effect in the formula, as in (1 | {design.cluster})."
        )
    effects = sum(len(grouping.levels) * len(grouping.columns) for grouping in design.groupings)
    if method in SAMPLERS and effects > MAX_SAMPLED_EFFECTS:
        raise InputError(
            f"NUTS takes at most {MAX_SAMPLED_EFFECTS:,} group effects, not {effects:,}. Use method='mle'."
        )
    if method == "gibbs":
        if model.family.augmentation is None:
            raise InputError("method='gibbs' is for the binomial and poisson families. Use 'rwmh' or 'nuts'.")
        if model != model.unmodified:
            raise InputError(
                "method='gibbs' samples the paper's model alone: its latent variables allow for neither a model of "
                "the zeros nor a dispersion formula. Use 'rwmh' or 'nuts'."
            )
        if design.rows.weights.sum() > MAX_LATENT_ROWS:
            raise InputError(f"method='gibbs' takes at most {MAX_LATENT_ROWS:,} observations. Use 'nuts'.")

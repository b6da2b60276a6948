"""The simpler models that a fit is compared with, and that comparison laid out for reading."""

import pandas as pd

from mixjax.distributions.registry import FAMILIES
from mixjax.inference.mcmc.sampling import Plan
from mixjax.model.specification import build_model
from mixjax.results.estimation import estimate
from mixjax.results.fit import Fit

USUAL_FOR_OVERDISPERSION = {"successes": ["beta-binomial"], "count": ["negative-binomial"], "real": []}


def simpler_fits(fit: Fit) -> dict[str, Fit]:
    """The GLM and the usual overdispersed model, on the fit's rows and link, with default priors."""
    record = fit._record
    design, link = record.design, record.model.link
    single_trials = design.kind == "successes" and design.rows.trials.max() == 1
    names = [
        record.model.family.outcome.glm,
        *([] if single_trials else USUAL_FOR_OVERDISPERSION[design.kind]),
    ]
    # These models have no latent variables, and Gibbs without them is the random walk.
    method = "rwmh" if fit.method == "gibbs" else fit.method
    plan, fits = Plan(4, None, None, record.seed, progress=False), {}
    for name in names:
        if (name, 1) != (fit.family, fit.components):
            own = link.inverse if link.name == "custom" else link.name
            model = build_model(FAMILIES[name], 1, own, design.rows.trials)
            fits[name.capitalize()] = Fit(estimate(design, model, method, {}, {}, plan))
    return fits


def for_reading(comparison: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The columns of `compare` that tell its fits apart, and its notes as sentences."""
    notes = [f"{name}: {note}" for name, note in comparison.note.items() if note]
    by_loo = comparison.elpd_loo.notna().all()
    criteria = ["elpd_loo", "elpd_diff", "diff_se", "dic"] if by_loo else ["log_likelihood", "aic", "bic"]
    return comparison[["parameters", *criteria]], notes

"""Checks that data drawn from a fit are like its own data. If they are not, the study's power is not the design's."""

import numpy as np

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.model import moments
from mixjax.model.draws import draw_outcomes

# The data's Pearson statistic is reported if it is beyond all those of SIMULATED data sets, each of at most MAX_ROWS
# rows, and if it would change a standard error by more than about a tenth.
SIMULATED = 199
MAX_ROWS = 5000
MAX_DISPERSION = 1.25


def check_sampling(record: Record) -> None:
    """Refuse a fit whose rows came to be observed in a way that its model does not describe."""
    response = record.design.rows.response
    if response.survey is not None or response.censoring is not None:
        what = "how its rows were sampled" if response.censoring is None else "when an outcome is censored"
        raise InputError(
            f"This fit does not say {what}, so a study could not draw data like its own. Draw outcomes with "
            "sample_predictive(), treat them as yours were, and fit each."
        )


def unmodelled_clusters(record: Record) -> str:
    """Why a fit with `cluster` cannot make data, with the remedy. It is empty if no cluster has two observations."""
    design = record.design
    rows = design.rows
    if rows.cluster is None or np.bincount(rows.cluster, rows.weights * rows.informative).max() <= 1:
        return ""
    column = "" if design.recipe.request.cluster else f", with the clusters in a column {design.cluster!r} of the data"
    return (
        "A fit with `cluster` does not say how the rows of a cluster depend on each other. A study would draw them "
        f"independently, and overstate the power. Refit with (1 | {design.cluster}) in the formula in place of "
        f"`cluster`, by method='mle'{column}, and make the study from that fit."
    )


@np.errstate(all="ignore")
def unmodelled_dispersion(record: Record) -> str:
    """A warning if the data vary clearly more or less than draws from the fit do, and otherwise nothing.

    A quasi-likelihood fit's own errors allow for that, but a study has only the model to draw from.
    """
    model = record.model
    outcome = model.family.outcome
    rows = record.design.rows
    free = record.n_obs - record.layout.n_coefficients
    # A fitted scale matches the variance by construction, and with groups the residuals have absorbed part of it.
    if outcome.has_scale or rows.groups or free <= 0:
        return ""
    generator = np.random.default_rng(0)
    rows = rows.take(generator.permutation(np.flatnonzero(rows.informative))[:MAX_ROWS])
    at = at_estimate(record).at(rows)
    mean = rows.trials * moments.mean(model, rows.trials, at.etas, at.shape)
    variance = moments.variance(model, rows.trials, at.etas, at.shape)

    def dispersion(y: np.ndarray) -> np.ndarray:
        return np.where(variance > 0, (y - mean) ** 2 / variance, 1.0) @ rows.weights / rows.weights.sum()

    observed = dispersion(rows.y)[0] * record.n_obs / free
    if not (observed > MAX_DISPERSION or observed < 1 / MAX_DISPERSION):
        return ""
    # A row with a frequency weight stands for that many observations, each of which is drawn afresh.
    shares = rows.weights / rows.weights.sum()
    chosen = generator.choice(len(shares), int(min(rows.weights.sum(), MAX_ROWS)), p=shares)
    own = at.take(chosen)
    draws = np.vstack(
        [draw_outcomes(model, generator, rows.trials[chosen], own.etas, own.shape) for _ in range(SIMULATED)]
    )
    simulated = np.where(variance[:, chosen] > 0, (draws - mean[:, chosen]) ** 2 / variance[:, chosen], 1.0).mean(1)
    if simulated.min() <= observed <= simulated.max():
        return ""
    if observed < 1:
        effect = "understate"
        remedy = "Make it from a fit with family='generalized-poisson'." if outcome.is_count else ""
    else:
        family = "another family" if model.family_scalars else f"family={outcome.overdispersed!r}"
        effect, remedy = "overstate", f"Make it from a fit with {family}."
    return (
        f"The data's variance is {observed:.2g} times that of the fitted model (Pearson dispersion). The study draws "
        f"from the model, so it will {effect} the power. {remedy}"
    ).strip()

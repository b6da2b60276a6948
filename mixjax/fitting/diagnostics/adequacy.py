"""Findings about whether the model suits the data, for every method."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.fitting.diagnostics.remedies import advice
from mixjax.fitting.diagnostics.zero_counts import count_zeros
from mixjax.inference.baseline import Baseline
from mixjax.inference.shape_checks import ShapeChecks
from mixjax.model import density, moments

# The GLM fits as well if the model's log-likelihood is less than NEGLIGIBLE_GAIN higher, and the Pearson dispersion is
# less than CLEAR_DISPERSION standard errors above 1. Below NO_DISPERSION, the data show no overdispersion at all.
NEGLIGIBLE_GAIN = 3.0
CLEAR_DISPERSION = 3.0
NO_DISPERSION = 1.5
# A zero part is offered as a remedy for a wrong shape if, at this level, the zeros do not follow the covariates as the
# model says, and they are not too few.
ZEROS_LEVEL = 0.01
# It is reported if the variance exceeds κ·θ by more than the fraction RAISED_VARIANCE in this share of the rows.
RAISED_SHARE = 0.25
RAISED_VARIANCE = 0.1


def of_separation(record: Record, baseline: Baseline) -> Iterator[Finding]:
    layout = record.layout
    separated = baseline.separated[layout.slices["beta"]]
    if separated.any():
        labels = layout["beta"].labels
        extreme = "all 0 or 1" if record.model.zeros and record.model.zeros.truncates else "all 0"
        extreme += " or all successes" if record.design.kind.has_trials else ""
        if record.design.rows.response.censoring is not None:
            extreme = "all censored on one side" + f", or {extreme}" * record.model.family.outcome.discrete
        has_prior = layout.covers_beta(record.call.priors)
        prior = remedies.prior(record, "an informative prior on it")
        remedy = "Merge that level with another, or drop the term." + advice(prior, verb="Or use")
        yield Finding(
            f"The data cannot estimate {listed(labels, separated)}: the rows that determine it have outcomes that are "
            f"{extreme} (separation), so the likelihood rises for ever. "
            + ("Its estimate rests on your prior." if has_prior else remedy),
            fatal=not has_prior,
        )


def against_glm(record: Record, baseline: Baseline) -> Iterator[Finding]:
    """Warn of more components than can be identified, and of a model that fits no better than the ordinary GLM."""
    model, response = record.model, record.design.rows.response
    if model.components > model.family.identified_to:
        yield Finding(
            "pi and kappa are not identified: with one sigma, any number of Normal components gives a mixture of two. "
            "The coefficients are unaffected." + advice(remedies.components(record, int(model.family.identified_to)))
        )
    if model.family.underdispersion:
        yield from _of_underdispersion(record)
    if model.is_glm or model != model.unmodified or record.design.groupings or response.censoring is not None:
        return
    outcome = model.family.outcome
    dispersion = baseline.glm.dispersion
    excess = (dispersion - 1) / np.sqrt(2 / max(record.n_obs - record.layout.n_coefficients, 1))
    gain = (record.log_likelihood - baseline.log_likelihood) / response.weighting_effect
    if outcome.has_scale and not model.n_weights:
        # Such a family does not hold the GLM as a special case, so it can fit worse.
        if gain < -NEGLIGIBLE_GAIN:
            yield Finding(
                f"The {outcome.glm} GLM fits clearly better, by {-gain:.1f} in log-likelihood, and a wrong shape can "
                "bias these coefficients."
                + advice(remedies.family(record, outcome.glm), remedies.quasi_likelihood(record))
            )
    elif gain < NEGLIGIBLE_GAIN and (outcome.has_scale or excess < CLEAR_DISPERSION):
        name = model.scalars[0].name
        remedy = advice(remedies.family(record, outcome.glm))
        if model.family.underdispersion:
            yield Finding(
                f"The ordinary GLM fits as well: this model changes the log-likelihood by only {gain:+.1f}, so the "
                f"data show neither overdispersion nor underdispersion clearly.{remedy}"
            )
        elif not outcome.has_scale and excess < NO_DISPERSION:
            yield Finding(
                f"The data show no overdispersion (Pearson dispersion {dispersion:.2f}): they put {name} on or near "
                f"the boundary at which this model is the ordinary GLM.{remedy}"
            )
        else:
            yield Finding(
                f"The ordinary GLM fits as well: this model changes the log-likelihood by only {gain:+.1f}, so "
                f"{name} is poorly determined, and may be on its boundary.{remedy}"
            )


def _of_underdispersion(record: Record) -> Iterator[Finding]:
    """Warn where the generalized Poisson cannot have the variance κ·θ, since κ then reads differently."""
    model = record.model
    rows = record.design.rows
    at = at_estimate(record).at(rows)
    theta = moments.family_mean(model, at.shifted(model))
    shape = density.by_row(model, at.shape, at.etas)
    is_raised = model.family.variance(theta, rows.trials, shape) > (1 + RAISED_VARIANCE) * shape["kappa"] * theta
    if (share := np.average(is_raised[0], weights=rows.weights)) > RAISED_SHARE:
        yield Finding(
            f"In {share:.0%} of the rows the mean is too small for so much underdispersion, so the fitted variance "
            "there is above kappa times the mean. The counts may vary less than this family can, which can bias the "
            "coefficients."
            + advice(remedies.quasi_likelihood(record), "family='binomial' with `trials`, if they have a largest value")
        )


def _misses_zeros(record: Record) -> bool:
    count = count_zeros(record)
    if count is None or (count.observed < count.expected and count.p_value < ZEROS_LEVEL):
        return False
    return count.pattern_p_value < ZEROS_LEVEL


def of_shape(record: Record, checks: ShapeChecks) -> Iterator[Finding]:
    outcome = record.model.family.outcome
    lacks_quasi = not record.design.rows.has_quasi_estimate
    comparison = outcome.overdispersed or (outcome.glm if lacks_quasi else None)
    if not (checks.beaten or checks.drifted.any()):
        return
    remedy = advice(
        remedies.more_components(record),
        remedies.zero_inflation(record, len(record.design.columns) > 1) if _misses_zeros(record) else "",
        remedies.quasi_likelihood(record),
        remedies.family(record, comparison),
    )
    if checks.beaten:
        harm = (
            "Predictions and residuals suffer" if record.method.is_robust else "A wrong shape can bias the coefficients"
        )
        if record.design.rows.cluster is not None:
            harm += ", and allowing for clusters does not mend the intervals of pi, which are too narrow"
        yield Finding(
            f"The {comparison} family fits clearly better than {record.model.components} components: its AIC is "
            f"lower by {checks.aic_gain:.1f}. {harm}.{remedy}"
        )
    if checks.drifted.any():
        labels = record.layout["beta"].labels
        first = int(np.argmax(checks.drifted))
        reference = f"the {comparison} fit's" if lacks_quasi else "the quasi estimate"
        allowed = " Its standard error allows for the gap." if record.method.maximizes else ""
        yield Finding(
            f"The estimate of {listed(labels, checks.drifted)} is further from {reference} than chance allows "
            f"({labels[first]}: {record.values['beta'][first]:.4g} here, {checks.reference[first]:.4g} there)."
            f"{allowed} Mixture Link coefficients can be biased when the shape or the formula is wrong, and the other "
            f"is swayed by outliers. Check the residuals.{remedy}"
        )

"""Findings about a point estimate: its convergence, its boundaries and its flat directions."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.fitting.diagnostics.groups import confounded_with_sigma
from mixjax.fitting.diagnostics.remedies import advice
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.point.estimators import PointFit, Status
from mixjax.inference.prepared import Prepared
from mixjax.model import density

# A component that is expected to hold fewer rows than this is empty.
MIN_EXPECTED_ROWS = 0.05
# Relative tolerances: for two weights to be tied, and for a scalar to be at an end of its search range.
TIE_TOLERANCE = 2e-3
BOUNDARY_TOLERANCE = 0.01
# A count part has vanished if its chance of a positive count is below this.
MIN_POSITIVE = 0.01


def vanishing_weight(record: Record) -> str:
    return (
        "the smallest weight is near 0, so part of the mean belongs to a component that no row came from, and the "
        "intercept overstates the observed counts."
    ) + advice(remedies.fewer_components(record), remedies.prior_on_weights(record))


def _count_part_vanishes(record: Record) -> bool:
    """Whether a truncated model has gone to its limit, in which nearly all of the count part is zeros never seen."""
    model, rows = record.model, record.design.rows
    if not (model.truncates and model.family_scalars):
        return False
    log_zero = density.family_scores(model, 0.0, rows.trials, rows.etas(record.values), dict(record.values)).value
    return bool((log_zero[rows.informative] > -MIN_POSITIVE).any())


def of_estimate(record: Record, prepared: Prepared, fit: PointFit) -> Iterator[Finding]:
    layout = record.layout
    flat = layout.unflatten(fit.undetermined)
    subject = "Maximum likelihood" if record.method.maximizes else "The quasi-likelihood fit"
    if flat["beta"].any() and _count_part_vanishes(record):
        yield Finding(
            f"{subject} did not converge: the data do not determine {listed(layout.labels, flat['beta'])}. The "
            "positive counts are so skewed that the likelihood keeps rising as the count part's mean falls to 0, "
            "with ever more zeros truncated. Predictions and the other coefficients still hold."
            + advice(f"`fixed` to set {layout.labels[flat['beta'].argmax()]}", remedies.method(record, "nuts")),
            fatal=True,
        )
        return
    if fit.status in (Status.STILL_RISING, Status.NOT_IDENTIFIED):
        cause = "it is still rising"
        if flat["beta"].any():
            cause = f"the data do not determine {listed(layout.labels, flat['beta'])}"
        if isinstance(prepared.likelihood, MarginalLikelihood) and prepared.likelihood.is_over_budget:
            cause = f"it stopped after {prepared.controls.max_passes:,} passes over the rows"
        simpler = [remedies.fewer_components(record), "fewer terms" if layout.n_coefficients > 1 else ""]
        remedy = advice(remedies.default_link(record), *simpler, remedies.method(record, "nuts"))
        yield Finding(f"{subject} did not converge: {cause}.{remedy}", fatal=True)
    vanishing = bool(fit.maximum.vanishing)
    if vanishing:
        yield Finding(f"The maximum is on a boundary: {vanishing_weight(record)}", fatal=record.method.maximizes)

    undetermined = []
    if prepared.problem.has_free_weights and not vanishing:
        yield from _of_weights(record)
        if flat["pi"].any() and record.values["pi"][0] * record.n_obs >= MIN_EXPECTED_ROWS:
            undetermined.append("pi")
    for scalar in (scalar for scalar in record.model.scalars if flat[scalar.name]):
        value = float(record.values[scalar.name]) / float(prepared.scale) ** scalar.scale_power
        low, high = scalar.search
        if (1 + BOUNDARY_TOLERANCE) * low < value < (1 - BOUNDARY_TOLERANCE) * high:
            undetermined.append(scalar.name)
            continue
        is_upper = value > scalar.starts[0]
        if record.model.link.name != "identity" and (factor := layout.saturating_factor(record.n_obs)):
            consequence = (
                f"But the effects of {factor} are nearly one for each row, and can stand in for overdispersion, which "
                "moves the intercept. Its standard error does not allow for that, and is too small."
                + advice(remedies.method(record, "nuts"))
            )
        else:
            bound = advice(remedies.profile(record), verb="For a bound on it, use")
            consequence = f"It has no standard error, and those of the coefficients still hold.{bound}"
        yield Finding(
            f"{scalar.name} is on its boundary ({scalar.name} → {scalar.upper if is_upper else 0:g}): "
            f"{scalar.at_ends[is_upper]}. {consequence}"
        )
    if "sigma" in undetermined and confounded_with_sigma(record):
        undetermined.remove("sigma")
    if undetermined and record.model.components <= record.model.family.identified_to:
        yield Finding(
            f"The likelihood is flat in {', '.join(undetermined)}: not identified by these data, so without a standard "
            "error. Those of the coefficients still hold."
            + advice(remedies.fewer_components(record), f"`fixed` to set {undetermined[0]}")
        )
    if "dispersion" in flat and flat["dispersion"].any():
        names = listed(layout["dispersion"].labels, flat["dispersion"])
        yield Finding(
            f"The dispersion is on its boundary in some rows, so {names} has no finite estimate or standard error. "
            f"Those of beta still hold. {remedies.simpler_formula(record, 'dispersion')}"
        )


def _of_weights(record: Record) -> Iterator[Finding]:
    pi = record.values["pi"]
    if pi[0] * record.n_obs < MIN_EXPECTED_ROWS:
        remedy = remedies.fewer_components(record) or remedies.family(record, record.model.family.outcome.overdispersed)
        yield Finding(f"pi[1] is on its boundary, near 0: that component holds no rows.{advice(remedy)}")
    close = np.diff(pi) < TIE_TOLERANCE * pi[1:]
    if close.any():
        tied = listed(record.layout["pi"].labels, np.r_[close, False] | np.r_[False, close])
        yield Finding(
            f"The weights {tied} are tied, which is common at a maximum. The coefficients' standard errors hold, "
            "but those of tied weights are rough." + advice(remedies.method(record, "nuts", "for their intervals"))
        )

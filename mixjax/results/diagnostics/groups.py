"""Findings about group effects."""

from collections.abc import Iterator

import numpy as np

from mixjax.inference.integrate.marginal import Checked
from mixjax.inference.integrate.singular import EXTREME_CORRELATION, is_singular
from mixjax.results.diagnostics.finding import Finding, listed
from mixjax.results.record import Estimate, Record

FEW_LEVELS = 5
# An error of 1 in the log-likelihood can change a comparison of models, and one of 10 can change the fit. Above
# MANY_LEVELS, both limits grow as the square root of the number of levels, as the log-likelihood's own noise does.
POOR_INTEGRAL = 1.0
USELESS_INTEGRAL = 10.0
MANY_LEVELS = 25


def of_groups(record: Record) -> Iterator[Finding]:
    rows = record.design.rows.take(record.design.rows.informative)
    for grouping, group in zip(record.design.groupings, rows.groups, strict=True):
        if len(grouping.levels) < FEW_LEVELS:
            yield Finding(
                f"{grouping.factor} has only {len(grouping.levels)} levels, too few to estimate how much its groups "
                f"vary, so intervals may be too narrow. With under {FEW_LEVELS}, put it in the formula as a factor."
            )
        if np.bincount(group.codes, rows.weights).max() == 1:
            is_bernoulli = record.design.kind == "successes" and rows.trials.max() == 1
            advice = "not differences between groups. Check that this is the column that you meant"
            if record.model.family_scalars or is_bernoulli:
                advice = "which the data can hardly tell from the family's own spread. Drop that term"
            yield Finding(f"{grouping.factor} has one row for each level, so its effect is overdispersion, {advice}.")
    if not isinstance(record.result, Estimate) or not record.design.groupings:
        return

    layout = record.layout
    flat = layout.unflatten(np.isnan(record.result.std_errors))
    at_zero = flat["sd"] & (record.values["sd"] == 0)
    if at_zero.any():
        yield Finding(
            f"{listed(layout['sd'].labels, at_zero)} is on its boundary at 0: the groups differ no more than chance "
            "would make them. It has no standard error, and those of the coefficients still hold. Drop that term, or "
            "use profile_intervals() or method='nuts' for an upper limit."
        )
    if (flat["sd"] & ~at_zero).any():
        yield Finding(
            f"The data do not determine {listed(layout['sd'].labels, flat['sd'] & ~at_zero)}, so it has no standard "
            "error. Use fewer group terms, or method='nuts'."
        )
    if "cor" in flat and is_singular(layout, rows, record.values):
        extreme = np.abs(record.values["cor"]) > EXTREME_CORRELATION
        names = listed(layout["cor"].labels, extreme)
        subject = f"{names} is" if extreme.any() else "The group effects' correlations are"
        yield Finding(
            f"{subject} on the boundary, at a correlation of ±1: the data cannot tell those effects apart. The "
            "coefficients' standard errors still hold. Write (x || g) for uncorrelated effects, or use method='nuts'."
        )


def describe_integral(checked: Checked) -> str:
    check = "a rule half as fine" if "quadrature" in checked.method else "importance sampling"
    return f"{checked.method}; {check} differs by {checked.error:.2g}"


def of_integral(record: Record, checked: Checked) -> Iterator[Finding]:
    levels = max(len(grouping.levels) for grouping in record.design.groupings)
    scaled = checked.error / max(levels / MANY_LEVELS, 1) ** 0.5
    if not checked.converged:
        yield Finding(
            f"The group effects could not be integrated out: {checked.method} did not settle. Use method='nuts', "
            "which needs no such approximation.",
            fatal=True,
        )
    elif not scaled <= POOR_INTEGRAL:
        yield Finding(
            f"The group effects are integrated out poorly: a check on {checked.method} changes the log-likelihood by "
            f"{checked.error:.1f}. Use method='nuts', which needs no such approximation.",
            fatal=scaled > USELESS_INTEGRAL,
        )

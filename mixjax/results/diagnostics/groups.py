"""Findings about group effects."""

from collections.abc import Iterator

import numpy as np

from mixjax.inference.integrate.marginal import Checked
from mixjax.inference.integrate.singular import EXTREME_CORRELATION, is_singular
from mixjax.model.rows import Rows
from mixjax.results.diagnostics import remedies
from mixjax.results.diagnostics.finding import Finding, listed
from mixjax.results.diagnostics.remedies import advice
from mixjax.results.diagnostics.zero_counts import groups_that_differ
from mixjax.results.record import Estimate, Record

FEW_LEVELS = 5
# An error of 1 in the log-likelihood can change a comparison of models, and one of 10 can change the fit. Above
# MANY_LEVELS, both limits grow as the square root of the number of levels, as the log-likelihood's own noise does.
POOR_INTEGRAL = 1.0
USELESS_INTEGRAL = 10.0
MANY_LEVELS = 25
# A move of the estimates by this many standard errors matters.
POOR_SHIFT = 0.25


def _as_fixed_factor(record: Record, rows: Rows, factor: str, codes: np.ndarray) -> str:
    """Advise a fixed factor in place of the group term, unless that would absorb a column of the design."""
    first, level = np.unique(codes, return_index=True, return_inverse=True)[1:]
    absorbed = (rows.X[first[level]] == rows.X).all(0) & (np.ptp(rows.X, axis=0) > 0)
    if absorbed.any():
        names = listed(record.design.columns, absorbed)
        return f"The groups alone determine {names}, so only more groups can give it a reliable interval."
    term = factor if ":" not in factor else f"interaction({factor.replace(':', ', ')})"
    return f"With under {FEW_LEVELS}, write C({term}) in the formula in place of its group term."


def _of_differing_zeros(record: Record, factor: str, design_effect: float) -> Finding:
    """The zero part has no group effects, so it treats the rows of a group as independent."""
    design = record.design
    alone = ""
    if record.model.zeros and record.model.zeros.truncates:
        # A hurdle's likelihood is a product, so its zero part is this logistic regression.
        formula = f"I({design.outcome} == 0) {design.predictors['zero'].formula} + (1 | {factor})"
        alone = "" if "." in formula.split() else f"fit the zero part by itself, as {formula!r} with family='binomial'"
    return Finding(
        f"The levels of {factor} differ in their share of zeros, with {design_effect:.1f} times the variance that the "
        "model allows. The zero part has no group effects, so its standard errors are too small."
        + advice(f"use {remedies.clusters(record, factor)}", alone, verb="For errors that allow for this,")
    )


def confounded_with_sigma(record: Record) -> bool:
    """Whether σ and an SD are both undetermined, as when the groups have no more rows than effects."""
    if not isinstance(record.result, Estimate) or not {"sigma", "sd"} <= record.values.keys():
        return False
    flat = record.layout.unflatten(record.result.undetermined)
    return bool(flat["sigma"] and (flat["sd"] & (record.values["sd"] > 0)).any())


def of_groups(record: Record) -> Iterator[Finding]:
    rows = record.design.rows.take(record.design.rows.informative)
    differing = next(groups_that_differ(record), None)
    if differing:
        yield _of_differing_zeros(record, *differing)
    for grouping, group in zip(record.design.groupings, rows.groups, strict=True):
        if len(grouping.levels) < FEW_LEVELS:
            yield Finding(
                f"{grouping.factor} has only {len(grouping.levels)} levels, too few to estimate how much its groups "
                f"vary, so intervals may be too narrow. {_as_fixed_factor(record, rows, grouping.factor, group.codes)}"
            )
        if np.bincount(group.codes, rows.weights).max() == 1 and not confounded_with_sigma(record):
            is_bernoulli = record.design.kind == "successes" and rows.trials.max() == 1
            meaning = "not differences between groups. Check that this is the column that you meant"
            if record.model.family_scalars or is_bernoulli:
                meaning = "which the data can hardly tell from the family's own spread. Drop that term"
            yield Finding(f"{grouping.factor} has one row for each level, so its effect is overdispersion, {meaning}.")
    if not isinstance(record.result, Estimate) or not record.design.groupings:
        return

    layout = record.layout
    flat = layout.unflatten(np.isnan(record.result.std_errors))
    at_zero = flat["sd"] & (record.values["sd"] == 0)
    nuts = remedies.method(record, "nuts")
    if at_zero.any():
        subject, drop = (
            ("the groups' positive counts", "") if differing else ("the groups", " That term can be dropped.")
        )
        yield Finding(
            f"{listed(layout['sd'].labels, at_zero)} is on its boundary at 0: {subject} differ no more than chance "
            f"would make them. It has no standard error, and those of beta still hold.{drop}"
            + advice(remedies.profile(record), nuts, verb="For an upper limit, use")
        )
    if confounded_with_sigma(record):
        yield Finding(
            f"{listed(layout['sd'].labels, flat['sd'] & ~at_zero)} is confounded with sigma: the data fix only the "
            "variance that they give together, so neither has a standard error. Those of the coefficients still "
            "hold. Drop that term, or use `fixed` to set sigma."
        )
    elif (flat["sd"] & ~at_zero).any():
        yield Finding(
            f"The data do not determine {listed(layout['sd'].labels, flat['sd'] & ~at_zero)}, so it has no standard "
            "error." + advice("fewer group terms", nuts)
        )
    if "cor" in flat and is_singular(layout, rows, record.values):
        extreme = np.abs(record.values["cor"]) > EXTREME_CORRELATION
        names = listed(layout["cor"].labels, extreme)
        subject = f"{names} is" if extreme.any() else "The group effects' correlations are"
        yield Finding(
            f"{subject} on the boundary, at a correlation of ±1: the data cannot tell those effects apart. The "
            "coefficients' standard errors still hold." + advice("|| in place of | for uncorrelated effects", nuts)
        )


def describe_integral(checked: Checked) -> str:
    return f"{checked.method}; {checked.check} differs by {checked.error:.2g}"


def of_integral(record: Record, checked: Checked) -> Iterator[Finding]:
    levels = max(len(grouping.levels) for grouping in record.design.groupings)
    scaled = checked.error / max(levels / MANY_LEVELS, 1) ** 0.5
    remedy = advice(remedies.method(record, "nuts", "to avoid the approximation") or "fewer group terms")
    if not checked.converged:
        yield Finding(
            f"The group effects could not be integrated out: {checked.method} did not settle.{remedy}",
            fatal=True,
        )
    elif not scaled <= POOR_INTEGRAL:
        yield Finding(
            f"The group effects are integrated out poorly: a check on {checked.method} changes the log-likelihood by "
            f"{checked.error:.1f}.{remedy}",
            fatal=scaled > USELESS_INTEGRAL,
        )
    elif checked.shift > POOR_SHIFT:
        yield Finding(
            f"The group effects are integrated out poorly: a finer rule, which would cost too much, would move the "
            f"estimates by {checked.shift:.1f} standard errors.{remedy}"
        )

"""Findings about group effects."""

import itertools
from collections.abc import Iterator

import numpy as np

from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.fitting.diagnostics.remedies import advice
from mixjax.fitting.diagnostics.zero_counts import groups_that_differ
from mixjax.inference.integrate.marginal import MANY_EFFECTS, Checked
from mixjax.inference.integrate.singular import extreme_correlations, is_singular
from mixjax.model.rows import Rows

FEW_LEVELS = 5
# An error of 1 in the log-likelihood can change a comparison of models, and one of 10 can change the fit.
POOR_INTEGRAL = 1.0
USELESS_INTEGRAL = 10.0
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


def of_differing_zeros(record: Record) -> Iterator[Finding]:
    for factor, design_effect in itertools.islice(groups_that_differ(record), 1):
        formula = f"{record.design.predictors['zero'].formula} + (1 | {factor})"
        yield Finding(
            f"The levels of {factor} differ in their share of zeros, with {design_effect:.1f} times the variance that "
            "the model allows, so the zero part's standard errors are too small. Give it a group term: "
            f"{remedies.zero_arguments(record)[0]}={formula!r}."
        )


def confounded_with_sigma(record: Record) -> bool:
    """Whether σ and an SD are both undetermined, as when the groups have no more rows than effects."""
    if not {"sigma", "sd"} <= record.values.keys():
        return False
    flat = record.layout.unflatten(record.result.undetermined)
    return bool(flat["sigma"] and (flat["sd"] & (record.values["sd"] > 0)).any())


def of_groups(record: Record) -> Iterator[Finding]:
    rows = record.design.rows.take(record.design.rows.informative)
    differing = list(of_differing_zeros(record))
    yield from differing
    for number in record.design.grouping_factors.values():
        grouping, group = record.design.groupings[number], rows.groups[number]
        if grouping.positions:
            continue
        if len(grouping.levels) < FEW_LEVELS and not grouping.structure.shares_deviation:
            yield Finding(
                f"{grouping.factor} has only {len(grouping.levels)} levels, too few to estimate how much its groups "
                f"vary, so intervals may be too narrow. {_as_fixed_factor(record, rows, grouping.factor, group.codes)}"
            )
        if np.bincount(group.codes, rows.weights).max() == 1 and not confounded_with_sigma(record):
            meaning = "not differences between groups. Check that this is the column that you meant"
            if record.model.family_scalars or record.design.is_binary:
                meaning = "which the data can hardly tell from the family's own spread. Drop that term"
            yield Finding(f"{grouping.factor} has one row for each level, so its effect is overdispersion, {meaning}.")
    if not isinstance(record.result, Estimate) or not record.design.groupings:
        return

    layout = record.layout
    flat = layout.unflatten(np.isnan(record.result.std_errors))
    at_zero = flat["sd"] & (record.values["sd"] == 0)
    nuts = remedies.method(record, "nuts")
    is_smooth = np.array([grouping.is_smooth for grouping in layout.groupings for _ in grouping.sd_labels])
    flat["sd"] &= ~is_smooth
    if (at_zero := at_zero & ~is_smooth).any():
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
    if "cor" in flat:
        yield from _of_correlations(record, rows, flat["cor"], nuts)


def _of_correlations(record: Record, rows: Rows, flat: np.ndarray, nuts: str) -> Iterator[Finding]:
    layout = record.layout
    labels, extreme = layout["cor"].labels, extreme_correlations(layout, record.values)
    # Where an SD is 0 its correlations mean nothing, and the finding about the SD says all.
    owners = [
        (g, sd)
        for g, (sd, cor) in zip(layout.groupings, layout.group_parameters(record.values), strict=True)
        for _ in cor
    ]
    is_shared = np.array([grouping.structure.shares_correlation for grouping, _ in owners])
    is_moot = np.array(
        [
            (sd > 0).sum() < min(len(sd), 2) if shared else not sd.all()
            for (_, sd), shared in zip(owners, is_shared, strict=True)
        ]
    )
    is_singular_fit = is_singular(layout, rows, record.values)
    if (at_end := extreme & is_shared & ~is_moot).any():
        yield Finding(
            f"{listed(labels, at_end)} is on its boundary, at an end of its range, so it has no standard error. The "
            "coefficients' still hold. At 1, the times of a group move as one."
            + advice("an ordinary group term, such as (1 | g), in its place, or for one series s(t)", nuts)
        )
    elif is_singular_fit and not is_shared.all():
        subject = f"{listed(labels, extreme)} is" if extreme.any() else "The group effects' correlations are"
        yield Finding(
            f"{subject} on the boundary, at a correlation of ±1: the data cannot tell those effects apart. The "
            "coefficients' standard errors still hold." + advice("|| in place of | for uncorrelated effects", nuts)
        )
    if (unknown := flat & is_shared & ~extreme & ~is_moot).any():
        yield Finding(
            f"The data do not determine {listed(labels, unknown)}, so it has no standard error. Too few times share a "
            "group, or another term makes the same correlation. Drop one of those terms, or use `fixed` to set it."
        )


def describe_integral(checked: Checked) -> str:
    return checked.method + (f"; {checked.check} differs by {checked.error:.2g}" if checked.check else "")


def of_integral(record: Record, checked: Checked) -> Iterator[Finding]:
    effects = max(grouping.effects_per_deviation for grouping in record.design.groupings)
    scaled = checked.error / max(effects / MANY_EFFECTS, 1) ** 0.5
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

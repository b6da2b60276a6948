"""Check what fits have in common before they are compared: their rows, their groups and their specification."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.inference.integrate import quadrature
from mixjax.model.rows import distinct_rows
from mixjax.runtime import controls


def row_order(name: str, record: Record, first_name: str, first: Record) -> np.ndarray:
    """The positions in `record` of the first fit's rows. Raises an InputError if the fits have different data."""
    a = first.design
    b = record.design
    if first.model.family.outcome.discrete != record.model.family.outcome.discrete:
        raise InputError(
            f"{first_name} and {name} cannot be compared: one gives probabilities and the other densities."
        )
    # A hurdle gives a zero a probability, where the Normal gives it a density.
    if a.kind != b.kind and not first.model.family.outcome.discrete and (a.rows.y[a.rows.informative] == 0).any():
        raise InputError(
            f"{first_name} and {name} cannot be compared: one gives 0 a probability and the other a density."
        )
    orders = [np.arange(len(b.frame))]
    if a.frame.index.is_unique and b.frame.index.is_unique:
        orders.append(b.frame.index.get_indexer(a.frame.index))
    shared = [column for column in a.frame if column in b.frame]
    fault = (
        f"were fitted to different rows ({len(a.frame):,} and {len(b.frame):,} of them)",
        "Drop the rows with missing values first, and refit both.",
    )
    for order in (order for order in orders if len(a.frame) == len(b.frame) and order.min() >= 0):
        if a.frame.index.equals(b.frame.index[order]) or all(
            np.array_equal(a.frame[column], b.frame[column].iloc[order]) for column in shared
        ):
            if (found := _difference(a, b, order)) is None:
                return order
            fault = found
    raise InputError(f"{first_name} and {name} {fault[0]}, so their likelihoods cannot be compared. {fault[1]}")


def _difference(a: Design, b: Design, order: np.ndarray) -> tuple[str, str] | None:
    """How the responses of the same rows differ, and a remedy."""
    ours, theirs = a.rows.response, b.rows.take(order).response
    if not np.array_equal(ours.y, theirs.y):
        if a.outcome == b.outcome:
            return "were fitted to different rows or outcomes", "Fit both to the same data."
        remedy = "Fit both to one outcome. In place of a Normal on log(y), try family='gamma' on y."
        return f"have different outcomes, {a.outcome} and {b.outcome}", remedy
    sides = [np.zeros(len(x.y)) if x.censoring is None else x.censoring for x in (ours, theirs)]
    if (sides[0] != sides[1]).any():
        return "treat different rows as censored", "Give both the same `censored`."
    for field in ("weights", "trials") if a.kind == b.kind else ("weights",):
        if not np.array_equal(getattr(ours, field), getattr(theirs, field)):
            return f"have different {field}", f"Give both the same `{field}`."
    return None


def shared_groups(records: Mapping[Any, Record], orders: Mapping[Any, np.ndarray]) -> np.ndarray:
    """Group codes for the first fit's rows, for leave-group-out LOO. All MCMC fits with groups must share them."""
    grouped = {name: record for name, record in records.items() if record.design.grouping_factors}
    sampled = {name: record for name, record in grouped.items() if isinstance(record.result, Posterior)}
    if not grouped:
        raise InputError("leave_out='group' needs a fit with a group term, such as (1 | g). Leave that argument out.")
    partitions, columns = [], controls.current().quadrature_columns
    for name, record in (sampled or grouped).items():
        if sampled and not quadrature.serves(record.design.rows.take(record.design.rows.informative)):
            raise InputError(
                f"leave_out='group' is for one grouping factor with at most {columns} columns and no "
                f"smooth, and {name} has more. To score new groups, fit with method='mle' and compare by AIC."
            )
        rows = record.design.rows
        own = rows.groups[min(record.design.grouping_factors.values())].codes
        codes = np.where(rows.informative, own, own[rows.informative][0])
        partitions.append(distinct_rows(codes[orders[name]])[1])
    informative = next(iter(records.values())).design.rows.informative
    numbered = [distinct_rows(codes[informative])[1] for codes in partitions]
    if sampled and not all(np.array_equal(codes, numbered[0]) for codes in numbered):
        raise InputError(
            f"The fits {', '.join(map(str, sampled))} group the rows in different ways, so they have no group in "
            "common to leave out. Use leave_out='row'."
        )
    return partitions[0]


def _specification(record: Record) -> tuple[Any, ...]:
    design = record.design
    estimate = dict(zip(record.layout.labels, record.layout.flatten(record.values), strict=True))
    return (
        replace(record.model, components=1),
        record.method,
        {name: set(terms.columns) for name, terms in design.predictors.items()},
        {(grouping.name, grouping.columns, grouping.structure) for grouping in design.groupings},
        {name: estimate.get(name) for name in record.fixed},
    )


def differ_only_in_components(a: Record, a_order: np.ndarray, b: Record, b_order: np.ndarray) -> bool:
    """Whether two fits have the same model, method, columns, offsets, fixed values and priors, whatever their J."""
    if _specification(a) != _specification(b):
        return False
    same_offsets = all(
        np.allclose(predictor.offset[a_order], b.design.rows.predictors[name].offset[b_order])
        for name, predictor in a.design.rows.predictors.items()
    )
    return same_offsets and all(text == b.priors.get(name, text) for name, text in a.priors.items())

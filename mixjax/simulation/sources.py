"""Builds the model that generates a study's data, from a design matrix and true values, or from a fit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.analysis.record import Record
from mixjax.analysis.smooths import fitted_curves
from mixjax.errors import InputError, MeaningWarning, choose, whole_number
from mixjax.families.registry import resolve_family
from mixjax.formula.checks import check_rank
from mixjax.formula.language.groups import check_effect_counts
from mixjax.model.layout import Layout
from mixjax.model.predictor import Predictor
from mixjax.model.response import Response
from mixjax.model.rows import Rows
from mixjax.model.series import SPAN
from mixjax.model.specification import build_model, check_components, check_value, finite_numbers, single_names
from mixjax.simulation.scenario import Source
from mixjax.simulation.truths import Truths


def _matrix(X: Any) -> np.ndarray:
    try:
        matrix = np.array(X, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a fit, or a matrix of numbers ({error}).") from error
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= min(len(matrix), limits.DESIGN_COLUMNS):
        raise InputError(
            f"X must have shape (rows, columns), with no more columns than rows or than {limits.DESIGN_COLUMNS:,}, "
            f"not {matrix.shape}. Include a column of ones for an intercept."
        )
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"X has a missing or infinite value at row {row}, column {column}.")
    return matrix


def _for_each_row(name: str, value: Any, count: int) -> np.ndarray:
    return finite_numbers(name, np.full(count, value) if np.ndim(value) == 0 else value, (count,))


def _trials(value: Any, count: int) -> np.ndarray:
    trials = _for_each_row("trials", value, count)
    if (bad := (trials < 0) | (trials != np.floor(trials))).any() or not trials.any():
        raise InputError(
            f"trials must be whole numbers, not negative or all 0; row {bad.argmax()} has {trials[bad.argmax()]:g}."
        )
    return trials


def from_matrix(X: Any, family: str, truth: Mapping[str, Any], trials: Any, offset: Any, link: Any) -> Source:
    chosen = resolve_family(family)
    matrix = _matrix(X)
    count, width = matrix.shape
    if chosen.outcome.has_trials == (trials is None):
        raise InputError("Pass `trials`, a number or one for each row, for a Binomial family and for no other.")
    predictor = Predictor(matrix, _for_each_row("offset", 0 if offset is None else offset, count))
    row_trials = _trials(1 if trials is None else trials, count)
    rows = Rows({"beta": predictor}, Response(np.zeros(count), row_trials, np.ones(count)), pd.RangeIndex(count))
    check_rank(matrix, rows.informative, tuple(f"X[:, {i}]" for i in range(width)))

    components = check_components(chosen, np.size(truth.get("pi", 1)) if chosen.max_components else 1)
    model = build_model(chosen, components, link)
    layout = Layout.of(model, {"beta": [f"beta[{i}]" for i in range(width)]})
    layout = layout.with_terms({"beta": {"Intercept": tuple(np.flatnonzero(np.ptp(matrix, axis=0) == 0).tolist())}})
    names = [block.name for block in layout.blocks]
    if absent := [name for name in names if name not in truth]:
        raise InputError(f"truth lacks {absent[0]!r}. This model has {', '.join(names)}.")
    # A one-component model may be written with pi=[1] and a kappa, which has no effect.
    ignored = ["pi", "kappa"] if components == 1 and "pi" in truth and chosen.max_components else []
    for name in truth:
        choose("name in truth (a mixture needs pi)", name, names + ignored)
    return Source(model, layout, rows, {name: check_value(layout, name, truth[name])[1] for name in names})


def copied(source: Source, copies: Any) -> Source:
    """The design several times over, with new groups in each copy."""
    if (count := whole_number("copies", copies, 1)) == 1:
        return source
    size = len(source.rows.y)
    if count * size > limits.STUDY_ROWS:
        raise InputError(f"{count:,} copies would have {count * size:,} rows; the limit is {limits.STUDY_ROWS:,}.")
    rows, copy = source.rows.take(np.tile(np.arange(size), count)), np.repeat(np.arange(count), size)
    groupings, groups = [], []
    for grouping, group in zip(source.layout.groupings, rows.groups, strict=True):
        added = 0 if grouping.is_smooth else len(grouping.levels)
        if grouping.positions:
            span = SPAN * (grouping.positions[-1] // SPAN + 2)
            positions = (grouping.position_array + span * np.arange(count)[:, None]).ravel()
            grouping = replace(grouping, positions=tuple(positions.tolist()))
            group = replace(group, positions=group.positions + span * copy)
        groupings.append(replace(grouping, levels=tuple(range(count * added or 1))))
        groups.append(replace(group, codes=np.where(group.codes < 0, group.codes, group.codes + added * copy)))
    check_effect_counts(groupings)
    rows = replace(rows.with_groups(groups), cluster=None)
    return replace(source, rows=rows, layout=replace(source.layout, groupings=tuple(groupings)))


def truth_names(layout: Layout) -> list[str]:
    """The names under which a fit's values may be replaced: a block, or a row of the summary."""
    return list(dict.fromkeys([*(block.name for block in layout.blocks), *single_names(layout)]))


def from_fit(record: Record, truth: Mapping[str, Any], trials: Any, truths: Truths | None = None) -> Source:
    layout = record.layout
    values, overrides = layout.flatten(record.values).copy(), np.zeros(len(layout.labels), bool)
    # Blocks are set first, so that a value for a single parameter overrides its block's.
    for name in sorted(truth, key=lambda name: name in layout.labels):
        value = truth[choose("name in truth", name, truth_names(layout))]
        if name not in layout.labels and isinstance(value, Real):
            count = len(layout[name].labels)
            value = [value] * count if count == 1 or name in ("sd", "cor") else value
        rows, numbers = check_value(layout, name, value)
        values[rows], overrides[rows] = numbers, True
    if not np.isfinite(values).all():
        raise InputError("The fit did not reach finite estimates, so it cannot make data. Give them in `truth`.")
    for covariance in layout.group_covariances(layout.unflatten(values)):
        if np.linalg.eigvalsh(covariance)[0] < -1e-9 * np.trace(covariance):
            raise InputError("No effects can have all of these correlations at once. Move one of them towards 0.")
    design = record.design.rows
    if trials is not None:
        if not record.design.kind.has_trials:
            raise InputError("`trials` is for a Binomial family, and for no other.")
        design = design.with_response(trials=_trials(trials, len(design.y)) * design.informative)
    return Source(record.model, layout, design, layout.unflatten(values), fitted_curves(record), truths, overrides)


def from_priors(record: Record, given: Mapping[str, Any] | None) -> tuple[Truths, dict[str, Any]]:
    """Truths from the fit's priors, or from those `given` in their place, and the priors that are then calibrated.

    A default prior can depend on the outcome's scale, so the replicates' fits are given those of this fit's own data.
    """
    stated = dict(record.call.priors if given is None else given)
    regression = record.regression(priors=stated)._frozen_now(record.priors if given is None else None)
    if (resolved := regression._frozen.priors) is None:
        raise InputError("This fit had priors of your own, and a file holds only their descriptions. Pass `priors`.")
    if not record.layout.covers_beta(stated):
        warnings.warn(
            "The default prior on beta is so wide that most of its draws give data that nobody would observe, and "
            "their fits fail. State priors, such as priors={'beta': Normal(0, 1)}.",
            MeaningWarning,
            stacklevel=4,
        )
    defaults = {name: x for name, x in resolved.distributions.items() if name == "pi" or not x.shape()}
    return Truths(record.layout, sites=regression._sites(), described=repr(resolved.described)), defaults | stated

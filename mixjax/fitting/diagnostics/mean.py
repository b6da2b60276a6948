"""Findings about the mean: a curve that its formula lacks, an offset that the data contradict, and serial correlation.

experiments/coverage/mean_checks.py measures their false alarms and their power.
"""

import ast
from collections.abc import Generator, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies, scores
from mixjax.fitting.diagnostics.finding import Finding
from mixjax.fitting.diagnostics.scores import RowScores
from mixjax.formula.language.expressions import numbers
from mixjax.formula.language.request import columns_read
from mixjax.formula.language.syntax import label

# The checks use this many rows at most: runs of consecutive ones, spread evenly.
MAX_ROWS = 20_000
RUN = 500
# The level for all the covariates together. Once one curve is found, the scores allow for it only roughly.
CURVE_LEVEL = 0.002
LATER_CURVE_LEVEL = 1e-5
OFFSET_LEVEL = 0.01
SERIAL_LEVEL = 0.001
# With many rows any flaw is significant, so it must also be this large.
MIN_CURVE_SHARE = 0.001
MIN_CORRELATION = 0.15
# An offset is contradicted if the data would multiply it by less than this, and so are nearer to having none.
MIN_MULTIPLE = 0.5
# A curve is a natural cubic spline with knots at these quantiles, of a covariate with at least MIN_VALUES values.
KNOTS = (0.05, 0.275, 0.5, 0.725, 0.95)
MIN_VALUES = 6
# Rows count as sorted by their outcome if it, or its residual, moves the same way in over this share of its changes.
# So they do if an outcome above 1 is repeated in the next row more often than even a constant Poisson mean allows.
SORTED_SHARE = 0.7
REPEATED_SHARE = 0.35


def _chosen_rows(record: Record) -> np.ndarray:
    every = np.flatnonzero(record.design.rows.informative)
    return every[np.arange(len(every)) // RUN % -(-len(every) // MAX_ROWS) == 0]


def _straight_covariates(record: Record, name: str, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """The numbers that enter one formula by one column, and whose variables enter it in no other form, by text."""
    recipe = record.design.recipe
    coding, scope = recipe.codings[name], recipe.scope.on(record.design.frame)
    read = {factor: set(columns_read([factor], scope.table.columns)) for factor in [*coding.numeric, *coding.levels]}
    return {
        ast.unparse(factor): numbers(scope, factor)[chosen]
        for factor, names in coding.numeric.items()
        if names == [label(factor)] and not any(read[factor] & x for other, x in read.items() if other is not factor)
    }


def _bends(x: np.ndarray) -> np.ndarray:
    """The columns that a natural cubic spline adds to a straight line."""
    values = np.unique(x)
    knots = np.unique(np.quantile(x, KNOTS))
    knots = np.quantile(values, KNOTS) if len(knots) < len(KNOTS) else knots
    cubes = np.maximum((x[:, None] - knots) / np.ptp(knots), 0) ** 3
    parts = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1]) * np.ptp(knots)
    return parts[:, :-1] - parts[:, -1:]


def _of_curves(
    record: Record, found: RowScores, covariates: dict[str, np.ndarray], subject: str
) -> Generator[Finding, None, RowScores]:
    """Returns the scores as they would be with those curves."""
    bends = {name: _bends(x) for name, x in covariates.items() if len(np.unique(x)) >= MIN_VALUES}
    level = CURVE_LEVEL / max(len(bends), 1) / (1 + ("zero" in record.model.predictors))
    p_values = {name: found.test(columns).p_value for name, columns in bends.items()}
    for name in sorted((name for name in bends if p_values[name] < level), key=p_values.__getitem__):
        # A covariate that is correlated with a curved one would seem to curve too, so it is tested again.
        if (added := found.test(bends[name])).p_value < level and added.share > MIN_CURVE_SHARE:
            found, level = found.given(bends[name]), LATER_CURVE_LEVEL
            smooth = (
                f"s({name})" if remedies.allows_smooth(record) else f"ns({name}, df=4), or by method='mle' s({name}),"
            )
            yield Finding(
                f"{subject} curves in {name} (score test, p = {max(added.p_value, 1e-300):.1g}), which biases the "
                f"predictions and can bias every coefficient. Write {smooth} in its place in that formula, before you "
                "change the family."
            )
    return found


def _of_offset(record: Record, name: str, found: RowScores) -> Iterator[Finding]:
    offset, formulas = found.rows.predictors[name].offset, record.design.recipe.formulas
    added = found.test(offset[:, None])
    if added.p_value < OFFSET_LEVEL and (multiple := 1 + added.coefficients[0]) < MIN_MULTIPLE:
        nodes = formulas.sources.get("offset", []) if name == "beta" else formulas.sides[name].offsets
        text, place = " + ".join(map(ast.unparse, nodes)), "zero formula" if name == "zero" else "mean"
        negated = f"offset(-({text or '...'}))"
        remedy = "Make it an ordinary term, to estimate its coefficient."
        if name == "zero" and multiple < -MIN_MULTIPLE:
            remedy = f"That formula gives the odds of a zero, so its sign may be wrong: write {negated}."
        elif name == "beta" and record.design.kind.needs_hurdle and "zero" in record.design.predictors:
            remedy = f"If exposure changes the chance of an amount and not its size, move it: hurdle='~ . + {negated}'."
        yield Finding(
            f"The data contradict the offset {text + ' ' * bool(text)}in the {place}: they would multiply it by about "
            f"{multiple:.1f}, not 1. {remedy}"
        )


def of_offsets(record: Record) -> Iterator[Finding]:
    rows = record.design.rows.take(_chosen_rows(record))
    if "zero" in rows.predictors and np.ptp(rows.predictors["zero"].offset):
        yield from _of_offset(record, "zero", scores.of_the_zeros(record, rows))
    if np.ptp(rows.offset):
        yield from _of_offset(record, "beta", scores.of_the_mean(record, rows))


def _is_sorted(found: RowScores) -> bool:
    """Whether the rows seem to have been put in order after their outcomes were known, as many published sets were."""
    y = found.rows.y
    moves = np.sign(np.diff([y, found.residuals.round(9)]))
    is_monotone = np.abs(moves.sum(1)) > (2 * SORTED_SHARE - 1) * np.abs(moves).sum(1)
    return bool(is_monotone.any() or (moves[0, y[:-1] > 1] == 0).sum() > REPEATED_SHARE * (y[:-1] > 1).sum())


def _orders(found: RowScores, covariates: dict[str, np.ndarray], is_whole: bool) -> Iterator[tuple[str, np.ndarray]]:
    """The orders in which the rows may be a series: that of a covariate that counts them, and their own."""
    gaps = {name: np.diff(np.sort(x)) for name, x in covariates.items() if is_whole}
    times = [name for name, own in gaps.items() if own.min() > own.max() / 5]
    yield from ((f"in the order of {name}", covariates[name].argsort()) for name in times[:1])
    if not _is_sorted(found):
        yield "in the data's order", np.arange(len(found.residuals))


def _of_series(
    record: Record, found: RowScores, covariates: dict[str, np.ndarray], is_whole: bool
) -> Iterator[Finding]:
    design, rows = record.design, found.rows
    has_series = any(grouping.structure.is_serial for grouping in design.groupings)
    if has_series or rows.cluster is not None or (rows.weights != 1).any() or len(rows.y) < 3:
        return
    # A group's effect is not known exactly, so its residuals share a part, which is no fault.
    centred = pd.Series(found.residuals.copy())
    for number in design.grouping_factors.values():
        centred -= centred.groupby(rows.groups[number].codes).transform("mean")
    for description, order in _orders(found, covariates, is_whole):
        residuals = centred.to_numpy()[order]
        products = residuals[1:] * residuals[:-1]
        correlation = products.sum() / max(residuals @ residuals, np.finfo(float).tiny)
        if correlation > MIN_CORRELATION and ndtr(-products.sum() / np.linalg.norm(products)) < SERIAL_LEVEL:
            length = max(round(len(design.frame) ** 0.5), 2)
            yield Finding(
                f"Neighbouring rows are correlated: {description}, the residuals' correlation is {correlation:.2f}, so "
                "the standard errors are too small. If they share a group, add (1 | g). For one series, add ar1(time), "
                f"and for several ar1(time | g). Or give runs of about {length} rows as `cluster`, with method='mle' "
                "or 'quasi'."
            )
            return


def of_mean(record: Record) -> Iterator[Finding]:
    """A curve comes first. It would look like serial correlation, so that is tested as if it had been fitted."""
    if not np.isfinite(record.layout.flatten(record.values)).all():
        return
    chosen = _chosen_rows(record)
    rows = record.design.rows.take(chosen)
    covariates = _straight_covariates(record, "beta", chosen)
    found = yield from _of_curves(record, scores.of_the_mean(record, rows), covariates, "The mean")
    if "zero" in rows.predictors and (of_zeros := _straight_covariates(record, "zero", chosen)):
        yield from _of_curves(record, scores.of_the_zeros(record, rows), of_zeros, "The chance of a zero")
    yield from of_offsets(record)
    yield from _of_series(record, found, covariates, len(chosen) == record.design.rows.informative.sum())

"""Apply a fitted recipe to new data, or to the fitted data with some values changed."""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError, likely_meant, warn
from mixjax.families.outcomes import Outcome
from mixjax.formula.arguments import complete_rows, split_arguments
from mixjax.formula.checks import check_counts
from mixjax.formula.columns import factor_columns, is_from_file, rename_columns
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import combine
from mixjax.formula.language.request import columns_read, read_argument
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.series import SeriesCoding
from mixjax.formula.recipe import Recipe, evaluate_sum, row_values, with_defaults
from mixjax.model.predictor import NEW_LEVEL, Predictor, RandomTerm
from mixjax.model.response import Response
from mixjax.model.rows import Rows
from mixjax.model.series import NOWHERE
from mixjax.tables.columns import tidy
from mixjax.tables.labels import match_labels
from mixjax.tables.names import match_names
from mixjax.tables.reading import read_for_model

_MAX_LEVELS_SHOWN = 3
_AVERAGE = 'effects="average" (in the command, --effects average)'


def read(recipe: Recipe, data: Any) -> pd.DataFrame:
    """Read a table, and rename a column such as CLINIC as the fit's clinic."""

    def spellings(header: list[str], from_file: bool) -> dict[str, str]:
        # A column that the fitted table had too keeps its own meaning.
        spare = [name for name in header if name in recipe.formulas.used or name not in recipe.request.names]
        return match_names(recipe.formulas.used, spare, from_file)

    table = read_for_model(data, lambda header: set(recipe.variables) <= {*header, *spellings(header, True).values()})
    return rename_columns(table, spellings(list(table.columns), is_from_file(table)))


def with_fitted_labels(recipe: Recipe, table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Spell the labels in these columns as they were spelt in fitting."""
    fitted = recipe.scope.table
    factors = factor_columns(recipe.formulas, fitted)
    table = table.copy(deep=False)
    for name in dict.fromkeys(names):
        if name in table and name in factors:
            values = tidy(table[name], recipe.scope.exact_labels)
            table[name] = match_labels(values, fitted[name].array, name, table)
    return table


def new_rows(
    recipe: Recipe, kind: Outcome, table: pd.DataFrame, trials: Any, offset: Any, need_groups: bool
) -> tuple[Rows, np.ndarray]:
    """Return a row for each row of the table, and a mask of the complete ones. Incomplete rows hold zeros."""
    given, arrays = split_arguments(table, kind, trials=trials, offset=offset)
    sources, needed = _sources(recipe, given, list(table.columns))
    formulas = recipe.formulas
    nodes = [*formulas.factors(), *formulas.other_offsets(), *(formulas.grouping() if need_groups else [])]
    needed = [*columns_read(nodes, recipe.request.names), *needed]
    if need_groups:
        _require_groups(recipe, table)
    table = with_fitted_labels(recipe, table, needed)
    kept = complete_rows(table, needed, arrays, [*nodes, *sum(sources.values(), [])], recipe.scope)
    frame = kept.frame
    complete = kept.mask
    values = with_defaults({}, len(table))
    predictors = _blank_predictors(recipe, len(table))
    if complete.any():
        scope = recipe.scope.on(frame)
        matrices = recipe.matrices(scope)
        for key, column in row_values(scope, sources, kept.arrays, ["trials", "offset"]).items():
            values[key][complete] = column
        check_counts(table, values["trials"], "The trials")
        codes: Sequence[Any] = recipe.codes(scope) if need_groups else recipe.new_codes
        if need_groups:
            _report_new_groups(recipe, scope, len(table))
        for smooth in recipe.smooths.values():
            smooth.warn_of_extrapolation(scope, recipe.scope)
        for key, predictor in recipe.predictors(scope, matrices, values["offset"][complete], codes).items():
            for target, source in zip(predictors[key].arrays(), predictor.arrays(), strict=True):
                target[complete] = source
    return Rows(predictors, Response(values["y"], np.rint(values["trials"]), values["weights"]), table.index), complete


def _require_groups(recipe: Recipe, table: pd.DataFrame) -> None:
    for name in columns_read(recipe.formulas.grouping(), recipe.request.names):
        if name not in table and name not in recipe.variables:
            meant = likely_meant(name, [column for column in table if column not in recipe.formulas.used])
            raise InputError(
                f"The new data have no column {name!r}, which says what group each row is in. "
                + ("" if meant is None else f"Is it {meant!r}? ")
                + f"Add it, or average over groups with {_AVERAGE}."
            )


def _report_new_groups(recipe: Recipe, scope: Scope, n_rows: int) -> None:
    """Count the rows whose group was not fitted, since a misspelt id would otherwise pass unnoticed."""
    for series in (coding for coding in recipe.random if isinstance(coding, SeriesCoding)):
        if (new := series.new_sites(scope)).any():
            warn(
                f"{new.sum():,} of {n_rows:,} rows are in a series of {series.name} that was not fitted, such as row "
                f"{scope.table.index[new][0]}. Its effects are integrated out. If that is meant, pass {_AVERAGE}."
            )
    for group in {group.grouping.factor: group for group in recipe.groups}.values():
        if (new := group.codes(scope) == NEW_LEVEL).any():
            cells = combine([categories(scope, node)[new] for node in group.factor])[1]
            names = [cell[0] if len(cell) == 1 else ":".join(map(str, cell)) for cell in cells]
            warn(
                f"{new.sum():,} of {n_rows:,} rows are in {len(cells):,} new group(s) of {group.grouping.factor!r}: "
                f"{_first_few(names)}. The fitted ones are {_first_few(group.grouping.levels)}. A new group's effects "
                f"are integrated out. If every row is meant to be in a new group, pass {_AVERAGE}."
            )


def _first_few(levels: Sequence[Any]) -> str:
    more = len(levels) - _MAX_LEVELS_SHOWN
    return ", ".join(map(repr, levels[:_MAX_LEVELS_SHOWN])) + (f" and {more:,} more" if more > 0 else "")


def rows_in(recipe: Recipe, fitted: Rows, frame: pd.DataFrame, scope: Scope) -> Rows:
    """Recompute the predictors of the rows fitted to `frame` in another scope. An offset array is carried over."""
    nodes = recipe.formulas.sources.get("offset", [])
    offset = evaluate_sum(scope, nodes)
    if recipe.request.arguments.get("offset", "") is None:
        offset += fitted.offset - evaluate_sum(recipe.scope.on(frame), nodes)
    # Only the columns of a series could move its rows, and they are taken as in a new one.
    codes = [group.codes if group.positions is None else None for group in fitted.groups]
    matrices = recipe.matrices(scope, fitted.informative)
    return replace(fitted, predictors=recipe.predictors(scope, matrices, offset, codes))


def _sources(recipe: Recipe, given: Mapping[str, Any], names: list[str]) -> tuple[dict[str, list[ast.expr]], list[str]]:
    """The expressions for the trials and the mean's offset, from `given` or else the fit, and the columns they use."""
    sources = {key: [read_argument(value, names)] for key, value in given.items() if value is not None}
    needed = list(columns_read(sum(sources.values(), []), names))
    for key in ("trials", "offset"):
        if key in given or key not in recipe.formulas.sources:
            continue
        if recipe.request.arguments.get(key, "") is None:
            raise InputError(f"The fit took its {key} from an array, so pass `{key}` for the new data too.")
        sources[key] = recipe.formulas.sources[key]
        read = columns_read(sources[key], recipe.request.names)
        if absent := [name for name in read if name not in names]:
            raise InputError(f"The new data lack the column {absent[0]!r} for the {key}. Add it, or pass `{key}`.")
        needed += read
    return sources, needed


def _blank_predictors(recipe: Recipe, n: int) -> dict[str, Predictor]:
    def terms(key: str) -> tuple[RandomTerm, ...]:
        return tuple(
            RandomTerm(
                np.full(n, 0 if each.is_smooth else NEW_LEVEL),
                np.zeros((n, len(each.columns))),
                each.is_smooth,
                np.full(n, NOWHERE) if each.positions else None,
            )
            for each in recipe.groupings
            if each.predictor == key
        )

    return {key: Predictor(np.zeros((n, len(kept))), np.zeros(n), terms(key)) for key, kept in recipe.kept.items()}

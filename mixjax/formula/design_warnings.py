"""Warnings from building a design: dropped rows, suspect columns, the file's encoding, and aliased columns."""

import ast

import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import Complete
from mixjax.formula.columns import label_columns
from mixjax.formula.language.request import Formulas, columns_read
from mixjax.formula.language.syntax import label
from mixjax.formula.recipe import Recipe
from mixjax.tables.column_warnings import check_bare_column, check_ids, check_similar_levels
from mixjax.tables.columns import ENCODING_NOTE, MISSING_WORDS, SHEET_NOTE

_MAX_COLUMNS_SHOWN = 12


def notes_on_rows(table: pd.DataFrame, complete: Complete) -> list[str]:
    """Report how many rows were dropped for missing values. Raise an InputError if none is left."""
    weightless = f"Left out {complete.n_weightless:,} rows of weight 0, among which are values that cannot be fitted."
    notes = [weightless] if complete.n_weightless else []
    if not complete.counts:
        return notes
    hints = [
        f" If {word} in {name!r} is a level, keep it with --keep-levels {word} "
        f"(in Python, read_table(path, keep_levels={word!r}))."
        for name, word in table.attrs.get(MISSING_WORDS, {}).items()
        if name in complete.counts
    ][:1]
    if any("cut(" in name for name in complete.counts):
        hints.append(
            " A value outside the breaks of cut() is missing, and so is the lowest without include.lowest=TRUE."
        )
    hint = "".join(hints)
    if not len(complete.frame):
        raise InputError(f"There are no rows to fit: every row has a missing value ({complete.missing}).{hint}")
    dropped = len(table) - len(complete.frame) - complete.n_weightless
    return notes + [
        f"Dropped {dropped:,} of {len(table):,} rows with missing values "
        f"({complete.missing}). Fill them in, or leave those columns out, to use every row.{hint}"
    ]


def notes_on_columns(table: pd.DataFrame, frame: pd.DataFrame, formulas: Formulas) -> list[str]:
    """Warn of likely data-entry errors in the model's columns. `frame` holds the complete rows of `table`."""
    bare_columns = dict.fromkeys(label(factor) for factor in formulas.factors() if isinstance(factor, ast.Name))
    notes = [note for name in bare_columns for note in check_bare_column(frame, name, table)]
    notes += [note for name in label_columns(formulas) for note in check_ids(frame[name].array, name, table)]
    return notes + [note for name in frame for note in check_similar_levels(frame, name)]


def notes_on_file(table: pd.DataFrame, recipe: Recipe) -> list[str]:
    notes = [table.attrs[SHEET_NOTE]] if SHEET_NOTE in table.attrs else []
    if table.attrs.get(ENCODING_NOTE):
        levels = [[*coding.levels.values()] for coding in recipe.all_codings()]
        if not f"{recipe.formulas.used}{levels}{[group.grouping for group in recipe.groups]}".isascii():
            notes.append(table.attrs[ENCODING_NOTE])
    return notes


def notes_on_centring(recipe: Recipe) -> list[str]:
    return [
        f"In `{key}`, {name} is far from 0, so it is measured from its mean, {centre:.6g}. The scale parameters are "
        "those at that value. To choose another, subtract it in the formula."
        for key, centres in recipe.centres.items()
        for name, centre in zip(recipe.codings[key].columns, centres, strict=True)
        if centre
    ]


def notes_on_smooths(recipe: Recipe) -> list[str]:
    """A smooth's curves are centred, so the levels of its `by` need a term of their own to differ on average."""
    notes = {}
    for coding in recipe.smooths.values():
        side, by = recipe.formulas.sides[coding.predictor], coding.smooth.by
        factors = [*(term for term in side.terms if len(term) == 1), *(group.factor for group in side.groups)]
        present = [set(columns_read(term, recipe.request.names)) for term in factors]
        if by is not None and coding.smooth.levels and set(columns_read([by], recipe.request.names)) not in present:
            notes[label(coding.node)] = (
                f"Each curve of {label(coding.node)} averages 0, and nothing else lets the levels of {label(by)} "
                f"differ in height. Add {ast.unparse(by)} to that formula."
            )
    return list(notes.values())


def note_on_aliased(columns: list[str]) -> str:
    more = f" and {len(columns) - _MAX_COLUMNS_SHOWN:,} more" if len(columns) > _MAX_COLUMNS_SHOWN else ""
    return (
        f"Left out {len(columns):,} design column(s) that the data cannot estimate, because factors are nested or a "
        f"combination of levels has too few rows: {', '.join(map(repr, columns[:_MAX_COLUMNS_SHOWN]))}{more}. "
        "The other coefficients of those factors depend on that choice, so compare levels with marginal_means(). "
        "Combinations that do not occur cannot be predicted."
    )

"""Find a model's columns in a table, and tell which of them hold labels."""

import ast
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.functions import CONSTANTS, FACTOR_FUNCTIONS, descendants, operands
from mixjax.formula.language.options import CASTS, CONTRASTS
from mixjax.formula.language.request import Formulas, Request, can_read
from mixjax.formula.language.syntax import called, column_name, parse
from mixjax.tables.columns import FIRST_LINE, LONG_INTEGERS, NOTES_BY_COLUMN
from mixjax.tables.names import match_names


def _names_in(texts: Iterable[object]) -> list[str]:
    """The names that formulas or arguments may use as columns. An argument's whole text may be one."""
    names = []
    for text in (text for text in texts if isinstance(text, str)):
        names.append(text)
        with suppress(InputError, RecursionError):
            nodes = [node for side in parse(text.strip().removeprefix("~")) for node in ast.walk(side)]
            functions = {node.func for node in nodes if isinstance(node, ast.Call)}
            names += [column_name(node) for node in nodes if isinstance(node, ast.Name) and node not in functions]
    return [name for name in names if name not in CONSTANTS and name not in CONTRASTS]


def respellings(request: Request, header: list[str], from_file: bool) -> dict[str, str]:
    """The columns that the request spells in another way, such as CLINIC for clinic, mapped to its spellings."""
    if can_read(replace(request, names=header)):
        return {}
    texts = [request.formula, *request.arguments.values(), *request.extras.values(), request.cluster]
    return match_names(_names_in(texts), header, single_letters=from_file)


def has_columns(request: Request, header: list[str]) -> bool:
    """Whether a sheet with this header has every column that the request uses."""
    spellings = respellings(request, header, from_file=True)
    return can_read(replace(request, names=[spellings.get(name, name) for name in header]))


def is_from_file(table: pd.DataFrame) -> bool:
    return FIRST_LINE in table.attrs


def rename_columns(table: pd.DataFrame, spellings: dict[str, str]) -> pd.DataFrame:
    if not spellings:
        return table
    renamed = table.rename(columns=spellings)
    for key in set(NOTES_BY_COLUMN) & set(table.attrs):
        renamed.attrs[key] = {spellings.get(name, name): note for name, note in table.attrs[key].items()}
    return renamed


def label_columns(formulas: Formulas) -> list[str]:
    """The columns whose values are labels whatever their type: groups, clusters, and those in C() or interaction()."""
    arguments = _operands_of(formulas, lambda node: called(node) in (*FACTOR_FUNCTIONS, "interaction"))
    return _bare_names(
        [*formulas.grouping(), *formulas.cluster, *formulas.sources.get("strata", []), *arguments], formulas.used
    )


def factor_columns(formulas: Formulas, fitted: pd.DataFrame) -> set[str]:
    """The columns of labels, and the `fitted` factors that as.numeric() does not read as numbers."""
    cast = _bare_names(_operands_of(formulas, lambda node: called(node) in CASTS), formulas.used)
    return {*label_columns(formulas), *(set(fitted.select_dtypes("category")) - set(cast))}


def with_long_numbers(table: pd.DataFrame, formulas: Formulas) -> pd.DataFrame:
    """Convert a file's long integers, which were kept as text, to floats where the model does not use them as ids."""
    tests = _operands_of(
        formulas, lambda node: isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
    )
    ids = {*label_columns(formulas), *_bare_names(tests, formulas.used)}
    numbers = [name for name in table.attrs.get(LONG_INTEGERS, ()) if name in formulas.used and name not in ids]
    return table.astype(dict.fromkeys(numbers, float)) if numbers else table


def _operands_of(formulas: Formulas, is_wanted: Callable[[ast.expr], bool]) -> list[ast.expr]:
    nodes = (node for expression in formulas.expressions() for node in descendants(expression))
    return [operand for node in nodes if is_wanted(node) for operand in operands(node)]


def _bare_names(nodes: Iterable[ast.expr], used: Collection[str]) -> list[str]:
    names = (column_name(node) for node in nodes if isinstance(node, ast.Name))
    return [name for name in dict.fromkeys(names) if name in used]

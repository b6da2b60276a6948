"""Align per-row arguments (trials, offset, weights) with the table, and drop the rows with missing values."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.families.outcomes import Outcome
from mixjax.formula.language.functions import require_column
from mixjax.formula.language.missing import can_be_missing, missing_rows, tested_columns
from mixjax.formula.language.request import Formulas, columns_read
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.tables.columns import subset, tidy
from mixjax.tables.names import quote_name


@dataclass(frozen=True)
class Complete:
    """The rows of a table, and of its per-row arrays, that have no missing values. `mask` marks them in the table."""

    frame: pd.DataFrame
    arrays: dict[str, Any]
    mask: np.ndarray
    counts: dict[str, int]  # the number of missing values in each column, array or term that has any
    n_weightless: int = 0  # complete rows that were left out too, since they have weight 0

    @property
    def missing(self) -> str:
        return ", ".join(f"{count:,} in {name!r}" for name, count in self.counts.items())

    def without(self, rows: np.ndarray) -> "Complete":
        """Leave out these of the complete rows, which have weight 0."""
        mask = self.mask.copy()
        mask[np.flatnonzero(mask)[rows]] = False
        frame = subset(self.frame, {name: column.array for name, column in self.frame.items()}, ~rows)
        return Complete(
            frame, {key: array[~rows] for key, array in self.arrays.items()}, mask, self.counts, int(rows.sum())
        )


def split_arguments(table: pd.DataFrame, kind: Outcome, **given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the given arguments (text, a number, or None for an array), and the arrays aligned with the table."""
    if not kind.has_trials and given["trials"] is not None:
        raise InputError("`trials` is for Binomial families. For a count's exposure, pass offset='log(exposure)'.")
    arguments: dict[str, Any] = {}
    arrays = {}
    for key, value in given.items():
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, str | Real):
            arguments[key] = value if isinstance(value, str) else float(value)
        elif value is not None:
            arguments[key] = None
            arrays[key] = tidy(aligned(value, key, table.index))
    return arguments, arrays


def cluster_text(cluster: Any) -> str | None:
    """The cluster's name or expression, alone or in a list. None if the cluster is an array."""
    if isinstance(cluster, list | tuple | pd.Index) and len(cluster) == 1:
        cluster = cluster[0]
    return cluster if isinstance(cluster, str) else None


def cluster_array(cluster: Any, table: pd.DataFrame) -> Any:
    """Each row's cluster, from an array or a Series."""
    is_list = isinstance(cluster, list | tuple | pd.Index) and 0 < len(cluster) != len(table)
    if is_list and all(isinstance(name, str) for name in cluster) and any(name in table for name in cluster):
        raise InputError(
            f"`cluster` takes one column, not {list(cluster)!r}: there is no multi-way clustering. Pass the one whose "
            f"groups are independent of each other, such as cluster={cluster[0]!r}. For a cluster for each combination "
            f"of their levels, pass cluster={':'.join(map(quote_name, cluster))!r}."
        )
    return tidy(aligned(cluster, "cluster", table.index))


def aligned(value: Any, key: str, index: pd.Index) -> pd.Series:
    if not isinstance(value, pd.Series):
        # An object array keeps None as missing, and a masked array keeps its mask.
        array = np.asanyarray(value, object if isinstance(value, list | tuple) else None)
        if array.shape != (len(index),):
            raise InputError(f"`{key}` has shape {array.shape}, but needs one value for each of {len(index)} rows.")
        return pd.Series(array, name=key)
    if value.index.equals(index):
        return value
    is_unique = value.index.is_unique and index.is_unique
    if is_unique and value.index.nlevels == index.nlevels and index.isin(value.index).all():
        return value.reindex(index)
    raise InputError(
        f"The index of the Series `{key}` does not match the data's. Pass a column's name, or "
        f"{key}.to_numpy() if its rows are in the same order."
    )


def complete_rows(
    table: pd.DataFrame,
    names: Iterable[str],
    arrays: dict[str, Any],
    nodes: Sequence[ast.expr],
    scope: Scope | None,
    clean: bool = True,
) -> Complete:
    """Keep the rows on which the named columns, the arrays and the expressions `nodes` have values.

    `scope` holds the fitted transforms, if there are any yet. Without `clean`, levels keep their spellings.
    """
    clean = clean and (scope is None or scope.exact_labels)
    columns = {name: tidy(table[require_column(name, table.columns)], clean) for name in names}
    tested = tested_columns(nodes, columns)
    required = {name: column for name, column in columns.items() if name not in tested}
    mask = np.ones(len(table), bool)
    counts: dict[str, int] = {}
    for name, column in [*required.items(), *arrays.items()]:
        if (absent := _absent(column)).any():
            mask &= ~absent
            counts[name] = int(absent.sum())
    frame = subset(table, columns, mask)
    if len(frame) and (nullable := [node for node in nodes if can_be_missing(node, tested)]):
        tolerant = replace(scope.on(frame) if scope else Scope(frame), undefined=np.zeros(len(frame), bool))
        positions = np.flatnonzero(mask)
        for node in nullable:
            if (absent := missing_rows(tolerant, node)).any():
                mask[positions[absent]] = False
                counts[label(node)] = int(absent.sum())
        frame = subset(table, columns, mask)
    return Complete(frame, {key: array[mask] for key, array in arrays.items()}, mask, counts)


def with_declared_times(
    frame: pd.DataFrame, table: pd.DataFrame, formulas: Formulas, clean: bool = True
) -> pd.DataFrame:
    """The complete rows, in which each time of an AR(1) term keeps the table's levels that have no rows."""
    terms = (group for side in formulas.sides.values() for group in side.groups if group.structure == "ar1")
    for name in columns_read((factor for group in terms for term in group.terms for factor in term), frame.columns):
        if isinstance(table[name].dtype, pd.CategoricalDtype) and isinstance(frame[name].dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.set_categories(tidy(table[name], clean).categories)
    return frame


def _absent(column: Any) -> np.ndarray:
    # A nullable float column can hold NaN as well as NA.
    return np.isnan(column.to_numpy(float, na_value=np.nan)) if column.dtype.kind == "f" else pd.isna(column)

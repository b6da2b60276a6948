"""From a formula and a table to the checked arrays of a regression, for fitting and for new data."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from mixjax.data.checks import check_counts, check_rank, check_rows, check_variation
from mixjax.data.columns import ENCODING_NOTE, as_numbers, check_text_factor, subset, tidy
from mixjax.data.files.tables import read_table
from mixjax.data.formula.expressions import Scope
from mixjax.data.formula.functions import require_column
from mixjax.data.formula.matrix import Coding
from mixjax.data.formula.syntax import label
from mixjax.data.formula.terms import Formula, columns_read, read_argument, read_formula
from mixjax.data.stored import restore_frame, store_frame
from mixjax.errors import InputError

Kind = Literal["successes", "count", "real"]
_DEFAULTS = {"y": np.nan, "trials": 1.0, "offset": 0.0, "weights": 1.0}


@dataclass(frozen=True)
class Rows:
    """Float64 arrays: X is (n, d) and the others are (n,). `index` labels these rows in the input."""

    X: np.ndarray
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    index: pd.Index

    @property
    def informative(self) -> np.ndarray:
        """Which rows add anything to the likelihood."""
        return (self.weights > 0) & (self.trials > 0)


class _Recipe:
    """How rows were made from a table, kept to make new rows in the same way."""

    def __init__(self, parsed: Formula, frame: pd.DataFrame, names: list[str], arguments: dict[str, Any]) -> None:
        self.parsed, self.names, self.arguments = parsed, names, arguments
        self.scope = Scope(frame)
        self.coding = Coding(parsed.terms, self.scope)


@dataclass(frozen=True)
class Design:
    """A formula applied to a table. `frame` holds the columns that it uses, on the rows that were kept."""

    formula: str
    kind: Kind
    outcome: str
    columns: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]
    variables: tuple[str, ...]
    factors: Mapping[str, tuple[Any, ...]]
    frame: pd.DataFrame
    rows: Rows
    notes: tuple[str, ...]
    n_input: int
    _recipe: _Recipe = field(repr=False)

    def new_rows(self, data: Any, *, trials: Any = None, offset: Any = None) -> tuple[Rows, np.ndarray]:
        """One row for each row of `data`, and a mask of the complete ones."""
        table, recipe = read_table(data), self._recipe
        given, arrays = _split(table, self.kind, trials=trials, offset=offset)
        names = list(table.columns)
        sources = {key: [read_argument(value, names)] for key, value in given.items() if value is not None}
        needed = [*self.variables, *columns_read(sum(sources.values(), []), names)]
        for key in ("trials", "offset"):
            if key in given or key not in recipe.parsed.sources:
                continue
            sources[key] = recipe.parsed.sources[key]
            read = columns_read(sources[key], recipe.names)
            if recipe.arguments.get(key, "") is None:
                raise InputError(f"The fit took its {key} from an array, so pass `{key}` for the new data too.")
            if absent := [name for name in read if name not in names]:
                raise InputError(f"The new data lack the column {absent[0]!r} for the {key}. Add it, or pass `{key}`.")
            needed += read
        frame, arrays, complete, _ = _complete(table, needed, arrays)
        X = np.zeros((len(table), len(self.columns)))
        values = _filled({}, len(table))
        if complete.any():
            scope = Scope(frame, dict(recipe.scope.state))
            X[complete] = recipe.coding.matrix(scope)
            for key, column in _sums(scope, sources, arrays).items():
                values[key][complete] = column
            check_counts(table, values["trials"], "The trials")
            values["trials"] = np.rint(values["trials"])
        return Rows(X, index=table.index, **values), complete

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """The (n, d) design matrix of a frame that has no missing values."""
        columns = {name: tidy(frame[require_column(name, frame.columns)]) for name in self.variables}
        table = subset(frame, columns, np.ones(len(frame), bool))
        return self._recipe.coding.matrix(Scope(table, self._recipe.scope.state))

    def to_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Strict JSON, and arrays that hold no Python objects."""
        arrays = {key: getattr(self.rows, key) for key in ("X", *_DEFAULTS)}
        meta = {
            "formula": self.formula,
            "kind": self.kind,
            "names": self._recipe.names,
            "arguments": self._recipe.arguments,
            "frame": store_frame(self.frame, arrays),
            "notes": list(self.notes),
            "n_input": self.n_input,
        }
        return meta, arrays

    @classmethod
    def from_saved(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Design":
        """The inverse of `to_saved`, for input that may be damaged or hostile."""
        try:
            parsed = read_formula(meta["formula"], meta["names"], meta["arguments"])
            stored = restore_frame(meta["frame"], arrays)
            frame = _complete(stored, parsed.used, {})[0]
            recipe = _Recipe(parsed, frame, list(meta["names"]), dict(meta["arguments"]))
            X, values = arrays["X"], {key: arrays[key] for key in _DEFAULTS}
            if not (
                meta["kind"] in get_args(Kind)
                and isinstance(meta["notes"], list)
                and all(isinstance(note, str) for note in meta["notes"])
                and int(meta["n_input"]) >= len(frame)
                and X.shape == (len(frame), len(recipe.coding.columns))
                and all(column.shape == (len(frame),) for column in values.values())
                and all(a.dtype == np.float64 and np.isfinite(a).all() for a in (X, *values.values()))
                # Another machine's log or exp may differ in the last digits.
                and (np.abs(X - recipe.coding.matrix(recipe.scope)) <= 1e-8 * np.abs(X).max(axis=0)).all()
            ):
                raise ValueError("its formula, table and arrays do not agree")
            check_rows(frame, meta["kind"], dict(values), {key: key for key in values})
            rows = Rows(X, index=frame.index, **values)
            return _design(meta["formula"], meta["kind"], recipe, rows, meta["notes"], int(meta["n_input"]))
        except Exception as error:  # pandas answers malformed input with many kinds of exception.
            raise InputError(f"The saved fit's data are damaged ({type(error).__name__}: {error}).") from error


def build_design(
    formula: str, data: Any, *, kind: Kind, trials: Any = None, offset: Any = None, weights: Any = None
) -> Design:
    """Apply a formula to anything that `read_table` takes, drop incomplete rows, and check what is left.

    `trials`, `offset` and `weights` are each a column's name, an expression, an array, a Series or a number.
    """
    table = read_table(data)
    if not len(table):
        raise InputError("The data have no rows.")
    arguments, arrays = _split(table, kind, trials=trials, offset=offset, weights=weights)
    names = list(table.columns)
    parsed = read_formula(formula, names, arguments)
    if kind != "successes" and "trials" in parsed.sources:
        raise InputError("cbind(successes, failures) is for Binomial families. Put one column on the left of ~.")
    frame, arrays, complete, missing = _complete(table, parsed.used, arrays)
    if not complete.any():
        raise InputError(f"There are no rows to fit: every row has a missing value ({missing}).")
    notes = []
    if missing:
        notes.append(
            f"Dropped {len(table) - len(frame):,} of {len(table):,} rows with missing values ({missing}). "
            "Fill them in, or leave those columns out, to use every row."
        )
    for name in dict.fromkeys(label(f) for term in parsed.terms for f in term if isinstance(f, ast.Name)):
        notes += check_text_factor(frame, name, table)
    recipe = _Recipe(parsed, frame, names, arguments)
    if table.attrs.get(ENCODING_NOTE) and not f"{parsed.used}{[*recipe.coding.levels.values()]}".isascii():
        notes.append(table.attrs[ENCODING_NOTE])
    values = _sums(recipe.scope, parsed.sources, arrays)
    labels = {key: " + ".join(map(label, nodes)) or key for key, nodes in parsed.sources.items()}
    check_rows(frame, kind, values, labels)
    rows = Rows(recipe.coding.matrix(recipe.scope), index=frame.index, **_filled(values, len(frame)))
    design = _design(formula, kind, recipe, rows, notes, len(table))
    active = rows.informative
    check_variation(rows.y[active], rows.trials[active], kind, design.outcome)
    check_rank(rows.X, active, design.columns)
    return design


def _design(formula: str, kind: Kind, recipe: _Recipe, rows: Rows, notes: list[str], n_input: int) -> Design:
    parsed, coding, frame = recipe.parsed, recipe.coding, recipe.scope.table
    return Design(
        formula=formula,
        kind=kind,
        outcome=label(parsed.sources["y"][0]),
        columns=tuple(coding.columns),
        terms=coding.terms,
        variables=parsed.covariates,
        factors=coding.factors(frame, parsed.covariates),
        frame=frame,
        rows=rows,
        notes=tuple(notes),
        n_input=n_input,
        _recipe=recipe,
    )


def _split(table: pd.DataFrame, kind: Kind, **given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that were given, as text, a number, or None for an array; and those arrays, aligned."""
    if kind != "successes" and given["trials"] is not None:
        raise InputError("`trials` is for Binomial families. For a count's exposure, pass offset='log(exposure)'.")
    arguments: dict[str, Any] = {}
    arrays = {}
    for key, value in given.items():
        if getattr(value, "shape", None) == ():
            value = value.item()
        if isinstance(value, str | Real):
            arguments[key] = value if isinstance(value, str) else float(value)
        elif value is not None:
            arguments[key], arrays[key] = None, tidy(_aligned(value, key, table.index))
    return arguments, arrays


def _aligned(value: Any, key: str, index: pd.Index) -> pd.Series:
    if not isinstance(value, pd.Series):
        # An object array keeps None as missing, and a masked array keeps its mask.
        array = np.asanyarray(value, object if isinstance(value, list | tuple) else None)
        if array.shape != (len(index),):
            raise InputError(f"`{key}` has shape {array.shape}, but needs one value for each of {len(index)} rows.")
        return pd.Series(array, name=key)
    if value.index.equals(index):
        return value
    if (
        value.index.is_unique
        and index.is_unique
        and value.index.nlevels == index.nlevels
        and index.isin(value.index).all()
    ):
        return value.reindex(index)
    raise InputError(
        f"The index of the Series `{key}` does not match the data's. Pass a column's name, or "
        f"{key}.to_numpy() if its rows are in the same order."
    )


def _complete(
    table: pd.DataFrame, names: Iterable[str], arrays: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray, str]:
    """The named columns and the arrays on complete rows, those rows' mask, and what was missing."""
    columns = {name: tidy(table[require_column(name, table.columns)]) for name in names}
    complete, counts = np.ones(len(table), bool), []
    for name, column in [*columns.items(), *arrays.items()]:
        # A nullable float column can hold NaN as well as NA.
        absent = (
            np.isnan(pd.Series(column).to_numpy(float, na_value=np.nan))
            if column.dtype.kind == "f"
            else pd.isna(column)
        )
        if absent.any():
            complete &= ~absent
            counts.append(f"{absent.sum():,} in {name!r}")
    kept = {key: array[complete] for key, array in arrays.items()}
    return subset(table, columns, complete), kept, complete, ", ".join(counts)


def _sums(scope: Scope, sources: Mapping[str, list[ast.expr]], arrays: dict[str, Any]) -> dict[str, np.ndarray]:
    """Each of y, trials, offset and weights that was given, as the sum of its expressions and its array."""
    parts = {key: [scope.numbers(node) for node in nodes] for key, nodes in sources.items()}
    for key, array in arrays.items():
        parts.setdefault(key, []).append(scope.finite(as_numbers(array, key, scope.table), key))
    return {key: np.sum(columns, axis=0) for key, columns in parts.items()}


def _filled(values: dict[str, np.ndarray], n: int) -> dict[str, np.ndarray]:
    return {key: values[key] if key in values else np.full(n, default) for key, default in _DEFAULTS.items()}

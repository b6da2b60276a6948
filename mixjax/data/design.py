"""From formulas and a table to the checked arrays of a regression."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from mixjax.data import new_data
from mixjax.data.arguments import aligned, complete_rows, split_arguments
from mixjax.data.checks import check_rank, check_rows, check_variation
from mixjax.data.columns import ENCODING_NOTE, check_text_factor, tidy
from mixjax.data.files.tables import read_table
from mixjax.data.formula.expressions import Scope
from mixjax.data.formula.groups import combine
from mixjax.data.formula.request import Formulas, Request, read_request
from mixjax.data.formula.syntax import label
from mixjax.data.recipe import Recipe, Terms, row_values, with_defaults
from mixjax.data.rows import Grouping, Rows
from mixjax.data.saved import restore_rows, save_rows
from mixjax.errors import InputError

Kind = Literal["successes", "count", "real"]


@dataclass(frozen=True)
class Design:
    """Formulas applied to a table. `frame` holds the columns that they use, on the rows that were kept."""

    formula: str
    kind: Kind
    outcome: str
    predictors: Mapping[str, Terms]  # under the keys of `rows.predictors`
    groupings: tuple[Grouping, ...]  # in the order of `rows.groups`
    cluster: str | None
    variables: tuple[str, ...]
    factors: Mapping[str, tuple[Any, ...]]
    frame: pd.DataFrame
    rows: Rows
    notes: tuple[str, ...]
    n_input: int
    recipe: Recipe = field(repr=False)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the mean's fixed columns."""
        return self.predictors["beta"].columns

    @property
    def terms(self) -> Mapping[str, tuple[int, ...]]:
        """The positions in `columns` of each of the mean's fixed terms."""
        return self.predictors["beta"].terms

    def new_rows(
        self, data: Any, *, trials: Any = None, offset: Any = None, need_groups: bool = True
    ) -> tuple[Rows, np.ndarray]:
        """One row for each row of `data`, and a mask of the complete ones.

        Without `need_groups`, every row is in a new group, and the grouping columns may be absent.
        """
        return new_data.new_rows(self.recipe, self.kind, read_table(data), trials, offset, need_groups)

    def rows_at(self, frame: pd.DataFrame) -> Rows:
        """The fitted rows, with every matrix and offset expression computed from an edited copy of `self.frame`."""
        return new_data.rows_at(self.recipe, self.rows, frame)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Strict JSON, and arrays that hold no Python objects."""
        meta, arrays = save_rows(self.recipe, self.rows)
        meta |= {"kind": self.kind, "notes": list(self.notes), "n_input": self.n_input}
        if self.cluster is not None:
            meta["cluster"] = self.cluster
        return meta, arrays

    @classmethod
    def from_saved(cls, meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Design":
        """The inverse of `to_saved`, for input that may be damaged or hostile."""
        try:
            recipe, rows = restore_rows(meta, arrays)
            cluster = meta.get("cluster")
            if not (
                meta["kind"] in get_args(Kind)
                and isinstance(meta["notes"], list)
                and all(isinstance(note, str) for note in meta["notes"])
                and int(meta["n_input"]) >= len(rows.y)
                and isinstance(cluster, str) == (rows.cluster is not None)
            ):
                raise ValueError("its description and its arrays do not agree")
            return _design(recipe, meta["kind"], rows, cluster, meta["notes"], int(meta["n_input"]))
        except Exception as error:  # pandas answers malformed input with many kinds of exception.
            raise InputError(f"The saved fit's data are damaged ({type(error).__name__}: {error}).") from error


def build_design(
    formula: str,
    data: Any,
    *,
    kind: Kind,
    trials: Any = None,
    offset: Any = None,
    weights: Any = None,
    zero: str | None = None,
    dispersion: str | None = None,
    dispersion_intercept: bool = True,
    cluster: Any = None,
    names: Mapping[str, str] | None = None,
) -> Design:
    """Apply formulas to anything that `read_table` takes, drop incomplete rows, and check what is left.

    Args:
        trials, offset, weights: Each a column's name, an expression, an array, a Series or a number.
        zero, dispersion: One-sided formulas, such as "~ z".
        dispersion_intercept: If false, that formula is coded with an intercept, which is then left out.
        cluster: A column's name, "a:b", an array or a Series.
        names: The user's names for `zero` and `dispersion`, for messages.
    """
    spellings = names or {}
    table = read_table(data)
    if not len(table):
        raise InputError("The data have no rows.")
    arguments, arrays = split_arguments(table, kind, trials=trials, offset=offset, weights=weights)
    cluster_text = cluster if isinstance(cluster, str) else None
    if cluster is not None and cluster_text is None:
        arrays["cluster"] = tidy(aligned(cluster, "cluster", table.index))
    extras = {key: text for key, text in (("zero", zero), ("dispersion", dispersion)) if text is not None}
    request = Request(formula, list(table.columns), arguments, extras, dispersion_intercept, cluster_text)
    formulas = read_request(request, spellings)
    if kind != "successes" and "trials" in formulas.sources:
        raise InputError("cbind(successes, failures) is for Binomial families. Put one column on the left of ~.")

    frame, arrays, complete, missing = complete_rows(table, formulas.used, arrays)
    if not complete.any():
        raise InputError(f"There are no rows to fit: every row has a missing value ({missing}).")
    notes = []
    if missing:
        notes.append(
            f"Dropped {len(table) - len(frame):,} of {len(table):,} rows with missing values ({missing}). "
            "Fill them in, or leave those columns out, to use every row."
        )
    factors = [factor for side in formulas.sides.values() for factor in side.factors()]
    for name in dict.fromkeys(label(factor) for factor in factors if isinstance(factor, ast.Name)):
        notes += check_text_factor(frame, name, table)

    cluster_array = arrays.pop("cluster", None)
    scope, values = _checked_values(frame, formulas, arrays, kind)
    informative = (values["weights"] > 0) & (values["trials"] > 0)
    if not informative.any():
        raise InputError("There are no rows to fit: every row has 0 trials or weight 0.")
    recipe = Recipe(request, formulas, scope, informative)
    matrices = recipe.matrices(scope)
    check_variation(values["y"][informative], values["trials"][informative], kind, label(formulas.sources["y"][0]))
    for key, X in matrices.items():
        try:
            check_rank(X, informative, recipe.codings[key].columns)
        except InputError as error:
            if key == "beta":
                raise
            raise InputError(f"In `{spellings.get(key, key)}`: {error}") from None
    levels = [coding.levels.values() for coding in recipe.all_codings()]
    if table.attrs.get(ENCODING_NOTE) and not f"{formulas.used}{levels}".isascii():
        notes.append(table.attrs[ENCODING_NOTE])

    codes = None
    description = cluster_text
    if cluster_array is not None:
        description = str(getattr(cluster, "name", None) or "cluster")
        codes = _cluster_codes([pd.Categorical(cluster_array)], informative, description)
    elif cluster_text is not None:
        codes = _cluster_codes([scope.categories(node) for node in formulas.cluster], informative, cluster_text)
    predictors = recipe.predictors(scope, matrices, values["offset"], recipe.codes(scope))
    rows = Rows(predictors, values["y"], values["trials"], values["weights"], frame.index, codes)
    return _design(recipe, kind, rows, description, notes, len(table))


def _checked_values(
    frame: pd.DataFrame, formulas: Formulas, arrays: dict[str, Any], kind: Kind
) -> tuple[Scope, dict[str, np.ndarray]]:
    """y, trials, offset and weights, and the scope in which transforms learn under those weights."""
    scope = Scope(frame)
    values = row_values(scope, formulas.sources, arrays)
    labels = {key: " + ".join(map(label, nodes)) or key for key, nodes in formulas.sources.items()}
    check_rows(frame, kind, values, labels)
    return scope, with_defaults(values, len(frame))


def _cluster_codes(factors: list[pd.Categorical], informative: np.ndarray, name: str) -> np.ndarray:
    """Codes from 0 without gaps. Rows that add nothing to the likelihood join the first cluster."""
    codes = np.zeros(len(informative), np.int64)
    codes[informative] = combine([factor[informative] for factor in factors])[0]
    if not codes.any():
        raise InputError(f"The cluster {name!r} has one level, and needs at least 2. Leave `cluster` out.")
    return codes


def _design(recipe: Recipe, kind: Kind, rows: Rows, cluster: str | None, notes: list[str], n_input: int) -> Design:
    frame = recipe.scope.table
    factors: dict[str, tuple[Any, ...]] = {}
    for coding in reversed(recipe.all_codings()):
        factors |= coding.factors(frame, recipe.variables)
    return Design(
        formula=recipe.request.formula,
        kind=kind,
        outcome=label(recipe.formulas.sources["y"][0]),
        predictors={key: recipe.describe(key) for key in recipe.codings},
        groupings=tuple(group.grouping for group in recipe.groups),
        cluster=cluster,
        variables=recipe.variables,
        factors=factors,
        frame=frame,
        rows=rows,
        notes=tuple(notes),
        n_input=n_input,
        recipe=recipe,
    )

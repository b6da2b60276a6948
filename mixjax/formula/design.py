"""Build a `Design`: the checked design matrices and response that formulas make from a table."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.families.outcomes import OUTCOMES, Outcome
from mixjax.formula import new_data
from mixjax.formula.aliasing import check_precision, code_terms
from mixjax.formula.arguments import (
    Complete,
    cluster_array,
    cluster_text,
    complete_rows,
    split_arguments,
    with_declared_times,
)
from mixjax.formula.censoring import censoring_codes, note_on_none, notes_on_censoring, refuse_surv
from mixjax.formula.checks import check_rows, check_variation
from mixjax.formula.columns import has_columns, is_from_file, rename_columns, respellings, with_long_numbers
from mixjax.formula.design_warnings import (
    note_on_aliased,
    notes_on_centring,
    notes_on_columns,
    notes_on_file,
    notes_on_rows,
    notes_on_smooths,
)
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import combine
from mixjax.formula.language.request import Formulas, Request, read_request
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.outcome import in_alphabetical_order, learn_levels
from mixjax.formula.recipe import Recipe, Terms, row_values, with_defaults
from mixjax.formula.serialization import restore_rows, save_rows
from mixjax.formula.survey import SurveyColumns, read_survey
from mixjax.formula.weightless import in_unweighted_level, weightless_rows
from mixjax.model.predictor import Grouping
from mixjax.model.response import Response
from mixjax.model.rows import Rows
from mixjax.tables.column_warnings import check_ids
from mixjax.tables.names import clean_text
from mixjax.tables.reading import read_for_model


@dataclass(frozen=True)
class Design:
    """Formulas applied to a table. `frame` holds the columns that they use, on the rows that were kept."""

    formula: str
    kind: Outcome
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

    @property
    def is_binary(self) -> bool:
        """Whether every row is a single trial, which leaves nothing to estimate but its mean."""
        return self.kind.has_trials and self.rows.trials[self.rows.informative].max() == 1

    @property
    def grouping_factors(self) -> dict[str, int]:
        """Each factor of a group term, with the position of its first among `groupings`. Smooths have none."""
        first: dict[str, int] = {}
        for number, grouping in enumerate(self.groupings):
            if not grouping.is_smooth:
                first.setdefault(grouping.factor, number)
        return first

    def read(self, data: Any) -> pd.DataFrame:
        """Read new data, with the fit's names for its columns. From a workbook, take the one sheet that has them."""
        return new_data.read(self.recipe, data)

    def new_rows(
        self, data: Any, *, trials: Any = None, offset: Any = None, need_groups: bool = True
    ) -> tuple[Rows, np.ndarray]:
        """Apply the fitted formulas to `data`. Return all its rows, and a mask of those with no missing values.

        Without `need_groups`, every row is in a new group, and the grouping columns may be absent.
        """
        return new_data.new_rows(self.recipe, self.kind, self.read(data), trials, offset, need_groups)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Strict JSON, and arrays that hold no Python objects."""
        meta, arrays = save_rows(self.recipe, self.rows)
        meta |= {"kind": self.kind.name, "notes": list(self.notes), "n_input": self.n_input}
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
                meta["kind"] in OUTCOMES
                and isinstance(meta["notes"], list)
                and all(isinstance(note, str) for note in meta["notes"])
                and int(meta["n_input"]) >= len(rows.y)
                and (isinstance(cluster, str) or (cluster is None and rows.response.survey is not None))
                == (rows.cluster is not None)
            ):
                raise ValueError("its description and its arrays do not agree")
            return _design(recipe, OUTCOMES[meta["kind"]], rows, cluster, meta["notes"], int(meta["n_input"]))
        except Exception as error:  # pandas raises many kinds of exception on malformed input.
            raise InputError(f"The saved fit's data are damaged ({type(error).__name__}: {error}).") from error


def build_design(
    formula: str,
    data: Any,
    *,
    kind: str,
    trials: Any = None,
    offset: Any = None,
    weights: Any = None,
    zero: str | None = None,
    dispersion: str | None = None,
    dispersion_intercept: bool = True,
    cluster: Any = None,
    censored: Any = None,
    sampling_weights: Any = None,
    strata: Any = None,
    names: Mapping[str, str] | None = None,
) -> Design:
    """Apply formulas to anything that `read_table` takes, drop incomplete rows, and check what is left.

    Args:
        kind: The name of an `Outcome`.
        trials, offset, weights, censored, sampling_weights, strata: Each a column's name, an expression, an
            array or a number.
        zero, dispersion: One-sided formulas, such as "~ z".
        dispersion_intercept: If false, that formula is coded with an intercept, which is then left out.
        cluster: A column's name, "a:b", an array or a Series.
        names: The user's names for `zero` and `dispersion`, for messages.
    """
    outcome, argument_names = OUTCOMES[kind], names or {}
    extras = {key: _cleaned(text) for key, text in (("zero", zero), ("dispersion", dispersion)) if text is not None}
    given = {"trials": trials, "offset": offset, "weights": weights}
    given |= {"censored": censored, "sampling_weights": sampling_weights, "strata": strata}
    request = _request(formula, given, cluster, extras, dispersion_intercept)
    table = read_for_model(data, lambda header: has_columns(request, header))
    if not len(table):
        raise InputError("The data have no rows.")
    refuse_surv(formula, table)
    table = rename_columns(table, respellings(request, list(table.columns), is_from_file(table)))
    arguments, arrays = split_arguments(table, outcome, **given)
    if cluster is not None and request.cluster is None:
        arrays["cluster"] = cluster_array(cluster, table)
    request = replace(request, names=list(table.columns), arguments=arguments)
    formulas = read_request(request, argument_names)
    if not outcome.has_trials and "trials" in formulas.sources:
        raise InputError("cbind(successes, failures) is for Binomial families. Put one column on the left of ~.")

    table = with_long_numbers(table, formulas)
    sample = read_survey(table, formulas, arrays)
    complete = complete_rows(table, formulas.used, arrays, formulas.expressions(), None)
    weightless = weightless_rows(complete, formulas, sample and sample.weights)
    build = partial(_from_rows, request, formulas, outcome, table, sample, cluster, argument_names)
    if not weightless.any():
        return build(complete)
    # A row of weight 0 is kept, so that it can be predicted, unless it would make a level or fail a check.
    try:
        return build(complete.without(weightless & in_unweighted_level(complete.frame, formulas, weightless)))
    except InputError:
        return build(complete.without(weightless))


def _from_rows(
    request: Request,
    formulas: Formulas,
    outcome: Outcome,
    table: pd.DataFrame,
    sample: SurveyColumns | None,
    cluster: Any,
    argument_names: Mapping[str, str],
    complete: Complete,
) -> Design:
    frame = in_alphabetical_order(complete.frame, table, formulas.sources["y"][0])
    frame = with_declared_times(frame, table, formulas)
    clusters = complete.arrays.get("cluster")
    notes = notes_on_rows(table, complete)
    column_notes = notes_on_columns(table, frame, formulas)
    if clusters is not None:
        column_notes += check_ids(clusters, "cluster", table)
    scope, values = _checked_values(frame, formulas, complete.arrays, outcome)
    if sample is not None:
        sample = jax.tree.map(lambda array: array[complete.mask], sample)
        values["weights"] = sample.weights
    informative = (values["weights"] > 0) & (values["trials"] > 0)
    if not informative.any():
        raise InputError("There are no rows to fit: every row has 0 trials or weight 0.")
    response = Response(values["y"], values["trials"], values["weights"])
    if sample is not None:
        response = response._replace(weights=sample.weights / sample.weights[informative].mean(), survey=sample.survey)
        scope = replace(scope, weights=informative * 1.0)
    if "censored" in formulas.sources:
        sides = censoring_codes(scope, formulas.sources["censored"], complete.arrays.get("censored"))
        response = response._replace(censoring=sides if sides.any() else None)
        nodes = formulas.sources["censored"]
        notes += notes_on_censoring(response, label(formulas.sources["y"][0]), nodes)
        notes += [] if sides.any() or request.arguments["censored"] == 0 else note_on_none(scope, nodes)
    check_variation(values["y"][informative], values["trials"][informative], outcome, label(formulas.sources["y"][0]))
    codings = {}
    matrices = {}
    aliased = {}
    for key, side in formulas.sides.items():
        place = "" if key == "beta" else f"In `{argument_names.get(key, key)}`: "
        with _explained(column_notes, place):
            codings[key], matrices[key], aliased[key] = code_terms(side.terms, scope, informative)
            check_precision(codings[key], matrices[key], aliased[key], scope, informative)
        if aliased[key]:
            notes.append(place + note_on_aliased([codings[key].columns[j] for j in aliased[key]]))
    with _explained(column_notes):
        recipe = Recipe(request, formulas, scope, informative, codings)
    for key, X in matrices.items():
        recipe.leave_out(key, X, aliased[key])

    description = request.cluster
    codes = None
    with _explained(column_notes):
        if clusters is not None:
            description = str(getattr(cluster, "name", None) or "cluster")
        if sample is not None:
            codes = _cluster_codes([pd.Categorical(sample.cluster)], informative, description or "row")
        elif clusters is not None and description is not None:
            codes = _cluster_codes([pd.Categorical(clusters)], informative, description)
        elif description is not None:
            codes = _cluster_codes([categories(scope, node) for node in formulas.cluster], informative, description)
    predictors = recipe.predictors(scope, matrices, values["offset"], recipe.codes(scope))
    rows = Rows(predictors, response, frame.index, codes)
    notes += [
        *column_notes,
        *scope.warnings.values(),
        *notes_on_centring(recipe),
        *notes_on_smooths(recipe),
        *notes_on_file(table, recipe),
    ]
    return _design(recipe, outcome, rows, description, notes, len(table))


def _request(
    formula: str, given: Mapping[str, Any], cluster: Any, extras: dict[str, str], dispersion_intercept: bool = True
) -> Request:
    """The request as far as it is text, before the table is read."""
    texts = {key: value for key, value in given.items() if isinstance(value, str)}
    return Request(_cleaned(formula), [], {**texts}, extras, dispersion_intercept, cluster_text(cluster))


def read_data(formula: str, data: Any, *, cluster: Any, **given: Any) -> pd.DataFrame:
    """The table that `build_design` would read, for a caller that builds several designs from it."""
    request = _request(formula, given, cluster, {})
    return read_for_model(data, lambda header: has_columns(request, header))


def _cleaned(formula: Any) -> Any:
    """Clean a formula's text as the data's levels are cleaned, so that the levels that it quotes still match."""
    return clean_text(formula) if isinstance(formula, str) else formula


@contextmanager
def _explained(column_notes: list[str], place: str = "") -> Iterator[None]:
    """Add the column warnings to an error, since they often give its cause, such as dates that became a factor."""
    try:
        yield
    except InputError as error:
        raise InputError(" ".join([place + str(error), *column_notes])) from None


def _checked_values(
    frame: pd.DataFrame, formulas: Formulas, arrays: dict[str, Any], kind: Outcome
) -> tuple[Scope, dict[str, np.ndarray]]:
    """Return a scope that carries the frequency weights, and the validated y, trials, offset and weights."""
    labels = {key: " + ".join(map(ast.unparse, nodes)) or key for key, nodes in formulas.sources.items()}
    values = row_values(Scope(frame), formulas.sources, arrays, ["weights"])
    weights = values.get("weights")
    usable = weights is not None and weights.min() >= 0 and weights.any()
    scope = Scope(frame, np.rint(values["weights"]) if usable else None)
    if kind.has_trials and "trials" not in formulas.sources:
        learn_levels(scope, formulas.sources["y"][0])
    values |= row_values(scope, formulas.sources, arrays, ["y", "trials", "offset"])
    match formulas.sources["y"][0]:
        case ast.BinOp(op=ast.Add()) as both if kind.has_trials and "trials" not in values and values["y"].max() > 1:
            pair = f"{ast.unparse(both.left)}, {ast.unparse(both.right)}"
            raise InputError(
                f"The outcome {label(both)} is a sum. For successes and failures, write cbind({pair}) ~ x."
            )
    check_rows(frame, kind, values, labels)
    return scope, with_defaults(values, len(frame))


def _cluster_codes(factors: list[pd.Categorical], informative: np.ndarray, name: str) -> np.ndarray:
    """Consecutive cluster codes from 0. Rows that add nothing to the likelihood are put in the first cluster."""
    codes = np.zeros(len(informative), np.int64)
    codes[informative] = combine([factor[informative] for factor in factors])[0]
    if not codes.any():
        raise InputError(f"The cluster {name!r} has one level, and needs at least 2. Leave `cluster` out.")
    return codes


def _design(recipe: Recipe, kind: Outcome, rows: Rows, cluster: str | None, notes: list[str], n_input: int) -> Design:
    return Design(
        formula=recipe.request.formula,
        kind=kind,
        outcome=label(recipe.formulas.sources["y"][0]),
        predictors={key: recipe.describe(key) for key in recipe.codings},
        groupings=recipe.groupings,
        cluster=cluster,
        variables=recipe.variables,
        factors=recipe.factors(),
        frame=recipe.scope.table,
        rows=rows,
        notes=tuple(notes),
        n_input=n_input,
        recipe=recipe,
    )

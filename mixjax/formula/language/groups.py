"""Code group terms: each factor's levels, and the columns whose effects vary between them."""

import ast
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.expressions import categories, evaluate
from mixjax.formula.language.factors import CellNames, combine
from mixjax.formula.language.functions import FACTOR_FUNCTIONS
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.options import options
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.series import SeriesCoding
from mixjax.formula.language.syntax import called, label
from mixjax.formula.language.terms import GroupTerm, Term, term_label, without_wrapper
from mixjax.formula.language.times import time_steps
from mixjax.model.predictor import NEW_LEVEL, Grouping, RandomTerm
from mixjax.model.structures import Autoregressive, CompoundSymmetric, Structure, Unstructured
from mixjax.tables.columns import drop_unused, level_text


class GroupCoding:
    """The coding of one factor's unstructured terms, or of a structured one. Levels need informative rows."""

    def __init__(self, terms: Sequence[GroupTerm], scope: Scope, informative: np.ndarray, predictor: str) -> None:
        self.factor = terms[0].factor
        name = term_label(self.factor)
        for node in (node for term in terms for node in term.written if scope.honours_levels):
            _check_wrapper(scope, node)
        numbers, combinations = combine([categories(scope, node) for node in self.factor])
        seen = [combinations[number] for number in np.unique(numbers[informative])]
        self.positions = {_key(combination): position for position, combination in enumerate(seen)}
        self.codings = [Coding(term.terms, scope) for term in terms]
        columns = [column for coding in self.codings for column in coding.columns]
        _check_columns(name, columns)
        structure = self._structure(terms, scope, len(columns))
        _check_levels(name, seen, structure)
        cell_name = CellNames(seen if scope.exact_labels else [], ":")
        levels = tuple(parts[0] if len(parts) == 1 else cell_name(parts) for parts in seen)
        self.grouping = Grouping(name, tuple(columns), structure, levels, predictor)

    def _structure(self, terms: Sequence[GroupTerm], scope: Scope, size: int) -> Structure:
        name, kind = term_label(self.factor), terms[0].structure
        if kind in ("ar1", "cs") and len(terms) > 1:
            raise InputError(f"The formula has two {kind}() terms for {name}. Keep one.")
        if kind == "ar1":
            return Autoregressive(time_steps(self.codings[0], scope, name))
        if kind == "cs":
            if size < 2:
                raise InputError(f"cs() needs two columns or more to correlate, as in cs(0 + factor(time) | {name}).")
            return CompoundSymmetric(size)
        blocks: list[int] = []
        for term, coding in zip(terms, self.codings, strict=True):
            blocks += [len(coding.columns)] if term.structure == "us" else [1] * len(coding.columns)
        if max(blocks) > limits.CORRELATED_COLUMNS:
            raise InputError(
                f"A group term of {name} has {max(blocks)} columns whose correlations are all free; the limit is "
                f"{limits.CORRELATED_COLUMNS}. Use fewer slopes. For a factor f, write ar1(0 + f | {name}), "
                f"cs(0 + f | {name}) or (1 | {name}/f) in place of (f | {name})."
            )
        return Unstructured(tuple(blocks))

    def codes(self, scope: Scope) -> np.ndarray:
        numbers, combinations = combine([categories(scope, node) for node in self.factor])
        return np.array([self.positions.get(_key(parts), NEW_LEVEL) for parts in combinations], np.int64)[numbers]

    def term(self, scope: Scope, codes: np.ndarray | None) -> RandomTerm:
        """Without codes, every row is in a new group."""
        codes = np.full(len(scope.table), NEW_LEVEL) if codes is None else codes
        return RandomTerm(codes, np.hstack([coding.matrix(scope) for coding in self.codings]))


def _series_of(term: GroupTerm, scope: Scope) -> tuple[ast.expr, Term] | None:
    """The time and the sites of ar1(t | site), or of glmmTMB's spelling if it has too many times for a column each."""
    if term.structure == "series":
        return term.factor[-1], term.factor[:-1]
    match term.structure, term.terms:
        case "ar1", ((node,),) if isinstance(times := evaluate(scope, node), pd.Categorical):
            if len(drop_unused(times).categories) > limits.GROUP_COLUMNS:
                return without_wrapper(node), term.factor
    return None


def code_groups(
    terms: Sequence[GroupTerm], scope: Scope, informative: np.ndarray, predictor: str
) -> list[GroupCoding | SeriesCoding]:
    """In the order of the formula."""
    shared: dict[tuple[Any, ...], list[GroupTerm]] = {}
    for term in terms:
        key = frozenset(map(label, term.factor)), term.structure.replace("diag", "us")
        shared.setdefault(key, []).append(term)
    return [
        SeriesCoding(*series, scope, informative, predictor)
        if (series := _series_of(each[0], scope))
        else GroupCoding(each, scope, informative, predictor)
        for each in shared.values()
    ]


def _check_series(groupings: Sequence[Grouping]) -> None:
    series = [grouping for grouping in groupings if grouping.positions]
    if len(series) > 1:
        raise InputError(
            f"A model takes one series, not {series[0].name} and {series[1].name}. For a course that all the sites "
            "share, write s(t) or (1 | t) beside ar1(t | site)."
        )
    others = sum(len(each.levels) * len(each.columns) for each in groupings if not each.positions)
    if series and (others > limits.CROSSED_EFFECTS or others * len(series[0].levels) > limits.SERIES_PRODUCTS):
        raise InputError(
            f"{series[0].name} has {len(series[0].levels):,} times, and the other terms {others:,} effects. Those "
            f"may be at most {limits.CROSSED_EFFECTS:,}, and the product at most {limits.SERIES_PRODUCTS:,}. Drop "
            "a term, or merge times."
        )


def check_effect_counts(groupings: Sequence[Grouping]) -> None:
    """For the terms of all the formulas."""
    _check_series(groupings)
    if (curves := sum(grouping.is_smooth for grouping in groupings)) > limits.CURVES:
        raise InputError(
            f"The smooths have {curves:,} curves; the limit is {limits.CURVES}. For a factor f with many levels, write "
            "s(x) + (x | f) in place of s(x, by=f)."
        )
    sizes: Counter[frozenset[str]] = Counter()
    for grouping in groupings:
        factor = frozenset([] if grouping.is_smooth else grouping.factor.split(":"))
        sizes[factor] += len(grouping.levels) * len(grouping.columns)
    if (count := sum(map(bool, sizes))) > limits.GROUP_FACTORS:
        raise InputError(
            f"The model has {count} grouping factors; the limit is {limits.GROUP_FACTORS}. "
            "Add those with few levels as fixed factors: C(g)."
        )
    if (rest := sum(sorted(sizes.values())[:-1])) > limits.CROSSED_EFFECTS:
        raise InputError(
            f"The grouping factors other than the largest have {rest:,} effects (levels times columns); "
            f"the limit is {limits.CROSSED_EFFECTS:,}. Drop a factor or a slope, or merge levels."
        )


def _check_wrapper(scope: Scope, node: ast.expr) -> None:
    """A grouping factor is its column, so refuse any options of factor() that would change who shares a group."""
    if not isinstance(node, ast.Call) or called(node) not in FACTOR_FUNCTIONS:
        return
    settings, present = options(node), drop_unused(categories(scope, node.args[0])).categories
    listed = set(map(level_text, settings.get("levels", present)))
    if unlisted := [text for text in map(level_text, present) if text not in listed]:
        raise InputError(f"{label(node)} does not list the level {unlisted[0]!r}. Add it, or remove its rows.")
    if "labels" in settings:
        if len(drop_unused(categories(scope, node)).categories) < len(present):
            raise InputError(
                f"After a bar, {label(node)} cannot merge levels. Make the merged groups a column, and name that."
            )
        scope.warn(node, "the labels are not used after a bar: the groups keep the names that the data give them.")


def _key(combination: tuple[Any, ...]) -> tuple[str, ...]:
    """Convert levels to text, so that 7 in one table matches "7" in another."""
    return tuple(map(str, combination))


def _check_levels(name: str, seen: list[tuple[Any, ...]], structure: Structure) -> None:
    if len(seen) > limits.GROUP_LEVELS:
        raise InputError(
            f"The grouping factor {name} has {len(seen):,} levels; the limit is {limits.GROUP_LEVELS:,}. "
            "Fit a sample of the groups, or pass it as `cluster`."
        )
    # One series has many effects with the same SD.
    if len(seen) < 2 and not structure.shares_deviation:
        raise InputError(
            f"The grouping factor {name} has one level, {':'.join(_key(seen[0]))!r}, so the spread between "
            "groups cannot be estimated. Remove its group term."
        )


def _check_columns(name: str, columns: list[str]) -> None:
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        raise InputError(
            f"The group terms of {name} hold {repeated[0]!r} twice. Each has an intercept unless it starts "
            f"with 0, so write (1 | {name}) + (0 + x | {name}), or join them in one term."
        )
    if len(columns) > limits.GROUP_COLUMNS:
        raise InputError(
            f"The group terms of {name} have {len(columns)} columns or times; the limit is {limits.GROUP_COLUMNS}. "
            f"Use fewer slopes, or merge times. For a factor f, write (1 | {name}/f) in place of (f | {name})."
        )

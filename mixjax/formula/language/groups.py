"""Code group terms: each factor's levels, and the columns whose effects vary between them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.factors import CellNames, combine
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.formula.language.terms import GroupTerm, term_label
from mixjax.model.predictor import NEW_LEVEL, Grouping


class GroupCoding:
    """The coding of all the group terms of one grouping factor. Only levels with informative rows are kept."""

    def __init__(self, terms: Sequence[GroupTerm], scope: Scope, informative: np.ndarray) -> None:
        self.factor = terms[0].factor
        name = term_label(self.factor)
        numbers, combinations = combine([categories(scope, node) for node in self.factor])
        seen = [combinations[number] for number in np.unique(numbers[informative])]
        _check_levels(name, seen)
        self.positions = {_key(combination): position for position, combination in enumerate(seen)}
        self.codings = [Coding(term.terms, scope) for term in terms]
        columns = [column for coding in self.codings for column in coding.columns]
        _check_columns(name, columns)
        blocks: list[int] = []
        for term, coding in zip(terms, self.codings, strict=True):
            blocks += [len(coding.columns)] if term.correlated else [1] * len(coding.columns)
        cell_name = CellNames(seen if scope.exact_labels else [], ":")
        levels = tuple(parts[0] if len(parts) == 1 else cell_name(parts) for parts in seen)
        self.grouping = Grouping(name, tuple(columns), tuple(blocks), levels)

    def codes(self, scope: Scope) -> np.ndarray:
        numbers, combinations = combine([categories(scope, node) for node in self.factor])
        return np.array([self.positions.get(_key(parts), NEW_LEVEL) for parts in combinations], np.int64)[numbers]

    def matrix(self, scope: Scope) -> np.ndarray:
        """Z: (n, columns)."""
        return np.hstack([coding.matrix(scope) for coding in self.codings])


def code_groups(terms: Sequence[GroupTerm], scope: Scope, informative: np.ndarray) -> list[GroupCoding]:
    """One coding for each factor, in the order of the formula."""
    by_factor: dict[frozenset[str], list[GroupTerm]] = {}
    for term in terms:
        by_factor.setdefault(frozenset(map(label, term.factor)), []).append(term)
    if len(by_factor) > limits.GROUP_FACTORS:
        raise InputError(
            f"The formula has {len(by_factor)} grouping factors; the limit is {limits.GROUP_FACTORS}. "
            "Add those with few levels as fixed factors: C(g)."
        )
    codings = [GroupCoding(shared, scope, informative) for shared in by_factor.values()]
    sizes = sorted(len(coding.grouping.levels) * len(coding.grouping.columns) for coding in codings)
    if sum(sizes[:-1]) > limits.CROSSED_EFFECTS:
        raise InputError(
            f"The grouping factors other than the largest have {sum(sizes[:-1]):,} effects (levels times columns); "
            f"the limit is {limits.CROSSED_EFFECTS:,}. Drop a factor or a slope, or merge levels."
        )
    return codings


def _key(combination: tuple[Any, ...]) -> tuple[str, ...]:
    """Convert levels to text, so that 7 in one table matches "7" in another."""
    return tuple(map(str, combination))


def _check_levels(name: str, seen: list[tuple[Any, ...]]) -> None:
    if len(seen) > limits.GROUP_LEVELS:
        raise InputError(
            f"The grouping factor {name} has {len(seen):,} levels; the limit is {limits.GROUP_LEVELS:,}. "
            "Fit a sample of the groups, or pass it as `cluster`."
        )
    if len(seen) < 2:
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
            f"The group terms of {name} have {len(columns)} columns; the limit is {limits.GROUP_COLUMNS}. "
            f"Use fewer slopes. For a factor f, write (1 | {name}/f) in place of (f | {name})."
        )

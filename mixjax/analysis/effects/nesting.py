"""The combinations of levels that marginal means average over, and their weights, where factors may be nested."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.design import Design
from mixjax.formula.language.request import columns_read

REMEDY = "Or use marginal_effects(), which averages over the fitted rows."


def _outer_factors(design: Design, seen: pd.DataFrame, compared: Sequence[str]) -> dict[str, list[str]]:
    """For each factor, those that it is nested in. `seen` has the combinations of levels that occur.

    The data nest b in a if each level of b occurs with only one level of a. The formula does so, as in a / b, if b is
    never in a term without a. Then b's labels may recur, and comparing them across a treats the two as crossed.
    """
    recipe = design.recipe
    terms = [
        set(columns_read(term, recipe.request.names)) for side in recipe.formulas.sides.values() for term in side.terms
    ]

    def by_data(inner: str, outer: str) -> bool:
        return len(seen[[inner, outer]].drop_duplicates()) == seen[inner].nunique()

    def only_with(inner: str, outer: str) -> bool:
        together = [outer in term for term in terms if inner in term]
        return bool(together) and all(together)

    def is_nested(inner: str, outer: str) -> bool:
        if by_data(inner, outer):
            return True
        if by_data(outer, inner) or (inner in compared and outer not in compared):
            return False
        return only_with(inner, outer) and not only_with(outer, inner)

    return {inner: [outer for outer in seen if outer != inner and is_nested(inner, outer)] for inner in seen}


def level_combinations(
    design: Design, observed: Mapping[str, np.ndarray], wanted: Mapping[str, Sequence[int]], compared: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The grid's rows, as positions in each list of `wanted`, and their weights.

    Crossed factors take every combination. A nested factor takes only the levels that occur within its outer factors,
    and these share that combination's weight equally, as in emmeans.

    Args:
        observed: The fitted rows' level codes, for each factor.
        wanted: The level codes to use, for each variable of the grid.
        compared: The variables that are not averaged over.
    """
    seen = pd.DataFrame(observed, index=range(len(design.frame)))[design.rows.informative].drop_duplicates()
    nested = _outer_factors(design, seen, compared)
    outer = {name: nested.get(name, []) for name in wanted}
    grid = pd.DataFrame(index=[0])
    weights = np.ones(1)
    while outer:
        # Outer factors come first. Of two factors that determine each other, either may.
        name = min(outer, key=lambda each: sum(other in outer for other in outer[each]))
        within = [other for other in outer.pop(name) if other in grid]
        codes = np.array(wanted[name])
        allowed = np.ones((len(grid), len(codes)), bool)
        if within:
            present = pd.crosstab([seen[other] for other in within], seen[name]).reindex(columns=codes, fill_value=0)
            keys = pd.MultiIndex.from_frame(grid[within]) if len(within) > 1 else grid[within[0]]
            allowed = present.reindex(keys, fill_value=0).to_numpy() > 0
            if name not in compared:
                # An empty cell of the outer factors stays in the grid, where it makes the average not estimable.
                allowed[~keys.isin(present.index)] = True
        if allowed.sum() * len(design.columns) > limits.GRID_VALUES:
            raise InputError(
                f"The factors have {allowed.sum():,} or more combinations of levels, too many to average over. "
                f"Choose fewer levels with `at`. {REMEDY}"
            )
        row, position = np.nonzero(allowed)
        weights = weights[row] / allowed.sum(1)[row]
        grid = grid.iloc[row].reset_index(drop=True)
        grid[name] = codes[position]
    if not len(grid):
        raise InputError("The levels in `at` never occur together, since their factors are nested. Choose others.")
    return pd.DataFrame({name: pd.Index(wanted[name]).get_indexer(grid[name]) for name in wanted}), weights

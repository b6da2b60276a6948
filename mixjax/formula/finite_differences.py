"""Move the fitted rows a little way along one variable, without crossing a jump."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixjax.formula.design import Design
from mixjax.formula.language.expressions import evaluate
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.steps import is_remainder
from mixjax.formula.language.syntax import label
from mixjax.formula.new_data import rows_in
from mixjax.model.predictor import Predictor, RandomTerm
from mixjax.model.rows import Rows

# In standard deviations: near the cube root of float64's precision, which suits a central difference.
_DISTANCE = 1e-5
# A side is straight enough if a move, and one this many times shorter, give the same slope within _CURVATURE.
_SHRINK = 16
_CURVATURE = 1e-3
# A fifth round would move by 1e-11 standard deviations, and measure rounding.
_ROUNDS = 4
# Relative to a column's largest value.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Moved:
    rows: Rows
    defined: np.ndarray  # the rows on which every predictor is finite and can be estimated


class Mover:
    """Computes a design's rows with some expressions held at other values."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.scope = design.recipe.scope.on(design.frame)
        self.counted = design.rows.informative

    def holding(self, held: Mapping[str, Any]) -> Scope:
        return replace(self.scope, held=held, undefined=np.zeros(len(self.scope.table), bool))

    def at(self, held: Mapping[str, Any]) -> Moved:
        scope = self.holding(held)
        rows = rows_in(self.design.recipe, self.design.rows, self.design.frame, scope)
        assert scope.undefined is not None
        return Moved(rows, ~scope.undefined)


def slope_ends(
    mover: Mover, name: str, x: np.ndarray, steps: Sequence[ast.expr], linear: bool
) -> tuple[Moved, Moved, np.ndarray]:
    """The rows above and below x, and the distance between them. `linear` says that x enters only as itself.

    A row with a jump on one side uses the other side. With jumps on both, its steps are held as they were fitted.
    """
    distance = _DISTANCE * (np.nanstd(x) or 1.0)
    if linear:
        return mover.at({name: x + distance}), mover.at({name: x - distance}), (x + distance) - (x - distance)
    held = {label(step): evaluate(mover.scope, step) for step in steps}
    # A remainder that serves as an indicator, such as k %% 2, would otherwise rise between the whole numbers.
    indicators = {label(step): held[label(step)] for step in steps if is_remainder(step)}
    above, rise = _straight_move(mover, name, x, distance, indicators)
    below, fall = _straight_move(mover, name, x, -distance, indicators)
    stuck = (rise == 0) & (fall == 0)
    if stuck.any() and steps:
        held_above, held_rise = _straight_move(mover, name, x, distance, held)
        held_below, held_fall = _straight_move(mover, name, x, -distance, held)
        above = choose_rows(stuck, held_above, above)
        below = choose_rows(stuck, held_below, below)
        rise = np.where(stuck, held_rise, rise)
        fall = np.where(stuck, held_fall, fall)
    return Moved(above, rise > fall), Moved(below, rise > fall), rise - fall


def choose_rows(mask: np.ndarray, chosen: Rows, other: Rows) -> Rows:
    """`chosen` where the mask is true, and `other` elsewhere."""
    if mask.all():
        return chosen
    predictors = {}
    for key, first in chosen.predictors.items():
        second = other.predictors[key]
        pairs = zip(first.terms, second.terms, strict=True)
        groups = tuple(RandomTerm(a.codes, np.where(mask[:, None], a.Z, b.Z)) for a, b in pairs)
        X = np.where(mask[:, None], first.X, second.X)
        predictors[key] = Predictor(X, np.where(mask, first.offset, second.offset), groups)
    return replace(chosen, predictors=predictors)


def same_rows(first: Rows, second: Rows, fitted: Rows) -> np.ndarray:
    """Which rows are equal, up to rounding."""
    return (np.abs(_values(first) - _values(second)) <= _ROUNDING * np.abs(_values(fitted)).max(axis=0)).all(axis=1)


def _straight_move(
    mover: Mover, name: str, x: np.ndarray, distance: float, held: Mapping[str, Any]
) -> tuple[Rows, np.ndarray]:
    """The longest move, up to `distance`, over which each row is straight. A row that has none stays put."""
    rows = mover.design.rows
    start = _values(rows)
    noise = _ROUNDING * np.abs(start).max(axis=0)
    moves = np.zeros(len(x))
    far = mover.at({**held, name: x + distance})
    for _ in range(_ROUNDS):
        near = mover.at({**held, name: x + distance / _SHRINK})
        far_move = (x + distance) - x
        near_move = (x + distance / _SHRINK) - x
        change = _values(far.rows) - start
        with np.errstate(all="ignore"):
            bend = change - (_values(near.rows) - start) * (far_move / near_move)[:, None]
        straight = (np.abs(bend) <= _CURVATURE * np.abs(change) + noise).all(axis=1)
        found = straight & far.defined & near.defined & (moves == 0)
        rows = choose_rows(found, far.rows, rows)
        moves[found] = far_move[found]
        if moves.all():
            break
        far = near
        distance /= _SHRINK
    return rows, moves


def _values(rows: Rows) -> np.ndarray:
    return np.column_stack([array for predictor in rows.predictors.values() for array in predictor.arrays()])

"""Finite differences of the design matrices along one variable, with steps that never cross a discontinuity."""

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
from mixjax.model.predictor import Predictor
from mixjax.model.rows import Rows

# In standard deviations. It is near the cube root of float64's epsilon, which is best for a central difference.
_STEP_SIZE = 1e-5
# A row is linear over a step if that step, and one _SHRINK times shorter, give slopes within _CURVATURE (relative).
_SHRINK = 16
_CURVATURE = 1e-3
# A fifth round would step by 1e-11 standard deviations, and measure only rounding error.
_MAX_ROUNDS = 4
# The rounding error allowed in a column, relative to its largest value.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Perturbed:
    rows: Rows
    defined: np.ndarray  # the rows on which every predictor is finite and can be estimated


class Perturber:
    """Recomputes a design's rows with some expressions, identified by their labels, fixed at other values."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.scope = design.recipe.scope.on(design.frame)
        self.informative = design.rows.informative

    def scope_with(self, fixed: Mapping[str, Any]) -> Scope:
        return replace(self.scope, fixed=fixed, undefined=np.zeros(len(self.scope.table), bool))

    def at(self, fixed: Mapping[str, Any]) -> Perturbed:
        scope = self.scope_with(fixed)
        rows = rows_in(self.design.recipe, self.design.rows, self.design.frame, scope)
        assert scope.undefined is not None
        return Perturbed(rows, ~scope.undefined)


def difference_points(
    perturber: Perturber, name: str, x: np.ndarray, steps: Sequence[ast.expr], linear: bool
) -> tuple[Perturbed, Perturbed, np.ndarray]:
    """The rows with x stepped up and down, and the distance between them. `linear` means x is never transformed.

    A row with a jump on one side gets a one-sided difference. With jumps on both sides, the step functions in `steps`
    are fixed at their fitted values.
    """
    distance = _STEP_SIZE * (np.nanstd(x) or 1.0)
    if linear:
        return perturber.at({name: x + distance}), perturber.at({name: x - distance}), (x + distance) - (x - distance)
    fixed = {label(step): evaluate(perturber.scope, step) for step in steps}
    # Fix any remainder that acts as an indicator, such as k %% 2, or it would have a slope between whole numbers.
    indicators = {label(step): fixed[label(step)] for step in steps if is_remainder(step)}
    above, up = _linear_move(perturber, name, x, distance, indicators)
    below, down = _linear_move(perturber, name, x, -distance, indicators)
    stuck = (up == 0) & (down == 0)
    if stuck.any() and steps:
        fixed_above, fixed_up = _linear_move(perturber, name, x, distance, fixed)
        fixed_below, fixed_down = _linear_move(perturber, name, x, -distance, fixed)
        above = choose_rows(stuck, fixed_above, above)
        below = choose_rows(stuck, fixed_below, below)
        up = np.where(stuck, fixed_up, up)
        down = np.where(stuck, fixed_down, down)
    return Perturbed(above, up > down), Perturbed(below, up > down), up - down


def choose_rows(mask: np.ndarray, chosen: Rows, other: Rows) -> Rows:
    """`chosen` where the mask is true, and `other` elsewhere."""
    if mask.all():
        return chosen
    predictors = {}
    for key, first in chosen.predictors.items():
        second = other.predictors[key]
        pairs = zip(first.terms, second.terms, strict=True)
        groups = tuple(replace(a, Z=np.where(mask[:, None], a.Z, b.Z)) for a, b in pairs)
        X = np.where(mask[:, None], first.X, second.X)
        predictors[key] = Predictor(X, np.where(mask, first.offset, second.offset), groups)
    return replace(chosen, predictors=predictors)


def same_rows(first: Rows, second: Rows, fitted: Rows) -> np.ndarray:
    """Mask of the rows whose design matrices and offsets are equal, up to rounding error."""
    return (np.abs(_stacked(first) - _stacked(second)) <= _ROUNDING * np.abs(_stacked(fitted)).max(axis=0)).all(axis=1)


def _linear_move(
    perturber: Perturber, name: str, x: np.ndarray, distance: float, fixed: Mapping[str, Any]
) -> tuple[Rows, np.ndarray]:
    """Move each row by the longest step, up to `distance`, over which it is linear in x. If none, its step is 0."""
    rows = perturber.design.rows
    start = _stacked(rows)
    noise = _ROUNDING * np.abs(start).max(axis=0)
    moves = np.zeros(len(x))
    far = perturber.at({**fixed, name: x + distance})
    for _ in range(_MAX_ROUNDS):
        near = perturber.at({**fixed, name: x + distance / _SHRINK})
        far_move = (x + distance) - x
        near_move = (x + distance / _SHRINK) - x
        change = _stacked(far.rows) - start
        with np.errstate(all="ignore"):
            nonlinearity = change - (_stacked(near.rows) - start) * (far_move / near_move)[:, None]
        is_linear = (np.abs(nonlinearity) <= _CURVATURE * np.abs(change) + noise).all(axis=1)
        found = is_linear & far.defined & near.defined & (moves == 0)
        rows = choose_rows(found, far.rows, rows)
        moves[found] = far_move[found]
        if moves.all():
            break
        far = near
        distance /= _SHRINK
    return rows, moves


def _stacked(rows: Rows) -> np.ndarray:
    parts = ((each.X, each.offset, *(term.Z for term in each.terms)) for each in rows.predictors.values())
    return np.column_stack([array for part in parts for array in part])

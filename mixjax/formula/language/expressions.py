"""Evaluate formula expressions. As in R, a subexpression may be infinite or NaN if the final value is finite."""

import ast
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import Caution, InputError
from mixjax.formula.language import factors
from mixjax.formula.language.calendar import as_date, day_numbers, holds_dates
from mixjax.formula.language.cyclic import Cyclic
from mixjax.formula.language.functions import CONDITIONALS, CONSTANTS, FACTOR_FUNCTIONS, MATHS, OPERATORS, operands
from mixjax.formula.language.logic import compare, is_member, logical_operation
from mixjax.formula.language.options import CASTS, SUMMARIES, listed, literal, options, smooth_options
from mixjax.formula.language.scope import Scope, as_floats
from mixjax.formula.language.splines import BSpline, NaturalSpline, RegressionSpline
from mixjax.formula.language.surface import Surface
from mixjax.formula.language.syntax import called, column_name, label, quote_long_integers
from mixjax.formula.language.thin_plate import Basis, ThinPlate
from mixjax.formula.language.transforms import Polynomial, Scaling, summarise
from mixjax.tables.columns import drop_unused, level_text, looks_numeric, map_levels, name_rows, with_levels

ORDERED_BY = (
    "each level of the ordered factor has a curve of its own, where mgcv would give the first none. For differences "
    "from the first level's curve, add s({x}) to the formula."
)


def evaluate(scope: Scope, node: ast.expr) -> Any:
    """Evaluate a node to an array, a Categorical, a scalar, or a dict of columns for a basis such as a spline."""
    if scope.fixed and label(node) in scope.fixed and not isinstance(node, ast.Constant):
        return scope.fixed[label(node)]
    try:
        with np.errstate(all="ignore"):
            return _evaluate(scope, node)
    except InputError:
        raise
    except (ValueError, TypeError, ArithmeticError, LookupError, RuntimeError) as error:
        raise InputError(f"Cannot compute {label(node)}: {error}") from error


def floats(scope: Scope, node: ast.expr) -> np.ndarray:
    """One float64 for each row, finite or not."""
    return as_floats(scope, node, evaluate(scope, node))


def numbers(scope: Scope, node: ast.expr) -> np.ndarray:
    """One finite float64 for each row."""
    values = floats(scope, node)
    faulty = ~np.isfinite(values)
    if not faulty.any():
        return values
    scope.reject(faulty, lambda: _non_finite_message(scope, node, faulty))
    return np.where(faulty, 0.0, values)


def categories(scope: Scope, node: ast.expr) -> pd.Categorical:
    """The value as a factor."""
    value = evaluate(scope, node)
    if isinstance(value, pd.Categorical):
        return value
    numbers(scope, node)
    return pd.Categorical(np.broadcast_to(value, len(scope.table)))


class Smooth:
    """What s() learns from the fitted rows. A factor as `by` gives each level a curve, and a number multiplies it.

    Beside a smooth of the same variable for all rows, an ordered factor gives each later level its difference from it.
    """

    def __init__(self, scope: Scope, node: ast.Call, has_common_curve: bool = False) -> None:
        self.variables = node.args
        size, self.by, is_cyclic, period = smooth_options(node)
        sample = scope.sample(self.x(scope))
        kind = Surface if len(node.args) > 1 else ThinPlate
        self.basis: Basis = Cyclic(sample, size, period) if is_cyclic else kind(sample, size)
        scope.warn(node, self.basis.warning)
        value = None if self.by is None else evaluate(scope, self.by)
        self.levels = list(map(level_text, drop_unused(value).categories)) if isinstance(value, pd.Categorical) else []
        self.baseline: list[str] = []  # the level that has no curve of its own
        if isinstance(value, pd.Categorical) and value.ordered and len(self.levels) > 1:
            if has_common_curve:
                self.baseline, self.levels = self.levels[:1], self.levels[1:]
            else:
                scope.warn(node, Caution(ORDERED_BY.format(x=", ".join(map(ast.unparse, node.args)))))

    def x(self, scope: Scope) -> np.ndarray:
        """Its variable (rows,), or its two variables (rows, 2)."""
        first, *others = (numbers(scope, variable) for variable in self.variables)
        return np.column_stack([first, *others]) if others else first

    def keys(self, number: int) -> list[str]:
        """The names of one curve's unpenalised columns. A curve that multiplies a number is not centred."""
        if self.levels:
            return [f"{self.levels[number]}, {name}" for name in self.basis.names]
        return [*self.basis.names, *["level"] * (self.by is not None)]

    def multipliers(self, scope: Scope) -> list[np.ndarray]:
        """For each curve, what it is multiplied by in each row."""
        if self.by is None or not self.levels:
            return [np.ones(len(scope.table)) if self.by is None else numbers(scope, self.by)]
        values, places = categories(scope, self.by), {level: k for k, level in enumerate(self.levels + self.baseline)}
        codes = map_levels(values, [places.get(level_text(level), -1) for level in values.categories], -1)
        fault = f"{label(self.by)} has a level that was not seen in fitting"
        scope.reject(codes < 0, lambda: f"{fault}: {name_rows(scope.table, codes < 0, values)}.")
        return [(codes == k) * 1.0 for k in range(len(self.levels))]

    def straight(self, scope: Scope) -> dict[str, np.ndarray]:
        """The unpenalised columns."""
        parts, curves = [*self.basis.straight(self.x(scope)), 1.0], enumerate(self.multipliers(scope))
        return {key: by * part for k, by in curves for key, part in zip(self.keys(k), parts, strict=False)}


def smooth_of(scope: Scope, node: ast.Call, has_common_curve: bool = False) -> Smooth:
    return scope.memoize(label(node), lambda: Smooth(scope, node, has_common_curve))


def learn_smooths(scope: Scope, nodes: Iterable[ast.expr]) -> None:
    """For the factors of one formula, since what a smooth's `by` means depends on the other smooths."""
    smooths = [node for node in nodes if isinstance(node, ast.Call) and called(node) == "s"]
    common = {tuple(map(label, node.args)) for node in smooths if smooth_options(node).by is None}
    for node in smooths:
        if scope.honours_levels and tuple(map(label, node.args)) in common and smooth_options(node).by is not None:
            with suppress(ValueError, ArithmeticError):  # `evaluate` meets it again, and explains it
                smooth_of(scope, node, has_common_curve=True)


def quotient_of(remainder: ast.BinOp) -> ast.BinOp:
    """Return a %/% b for a %% b. The remainder is a - b * (a %/% b), so the quotient carries all its jumps."""
    return ast.BinOp(remainder.left, ast.FloorDiv(), remainder.right)


def _is_words(value: Any) -> bool:
    is_text = isinstance(value, pd.Categorical) and value.categories.inferred_type == "string"
    return is_text and not looks_numeric(value).any()


def _non_finite_message(scope: Scope, node: ast.expr, faulty: np.ndarray) -> str:
    """Build an error message that names the innermost subexpression that is not finite on the first faulty row."""
    row = int(np.argmax(faulty))
    parts = operands(node)
    if called(node) in CONDITIONALS:
        parts = [parts[0], parts[1] if floats(scope, parts[0])[row] else parts[2]]
    for part in parts:
        value = evaluate(scope, part)
        if isinstance(value, np.ndarray) and not np.isfinite(value[row]):
            return _non_finite_message(scope, part, faulty & ~np.isfinite(value))
    return scope.not_finite(label(node), faulty, floats(scope, node))


def _exact_ids(scope: Scope, node: ast.Compare) -> list[ast.expr]:
    """The two sides. Where ids are tested for equality, long integers become text, since a float matches several."""
    sides = [node.left, *node.comparators]
    columns = [scope.table[label(side)] for side in sides if isinstance(side, ast.Name) and label(side) in scope.table]
    is_test = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
    if scope.exact_labels and is_test and columns and columns[0].dtype.kind != "f":
        return list(map(quote_long_integers, sides))
    return sides


def _evaluate(scope: Scope, node: ast.expr) -> Any:
    match node:
        case ast.Constant():
            return node.value
        case ast.Name() if column_name(node) in scope.table:
            return scope.table[column_name(node)].values
        case ast.Name():
            return CONSTANTS[node.id]
        case ast.UnaryOp(op=ast.Invert()) | ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return logical_operation(node.op, [floats(scope, part) for part in operands(node)])
        case ast.UnaryOp():
            return OPERATORS[type(node.op)](floats(scope, node.operand))
        case ast.BinOp(op=ast.Mod()) if scope.fixed and label(quotient_of(node)) in scope.fixed:
            return floats(scope, node.left) - floats(scope, node.right) * floats(scope, quotient_of(node))
        case ast.BinOp():
            values = [evaluate(scope, part) for part in operands(node)]
            dated = isinstance(node.op, ast.Sub) and all(map(holds_dates, values))
            read = day_numbers if dated else as_floats
            return OPERATORS[type(node.op)](read(scope, node.left, values[0]), read(scope, node.right, values[1]))
        case ast.Compare(ops=[ast.In()]):
            return is_member(evaluate(scope, node.left), listed(literal(_exact_ids(scope, node)[1])))
        case ast.Compare():
            return compare(scope, node, [evaluate(scope, side) for side in _exact_ids(scope, node)])
    assert isinstance(node, ast.Call)
    return _call(scope, node, str(called(node)))


def _call(scope: Scope, node: ast.Call, function: str) -> Any:
    parts = operands(node)
    if function in CONDITIONALS:
        return _ifelse(scope, *parts)
    if function == "I" and not scope.legacy:
        value = evaluate(scope, parts[0])
        return value if _is_words(value) and not holds_dates(value) else as_floats(scope, parts[0], value)
    if function in MATHS:
        return MATHS[function][0](*(floats(scope, part) for part in parts))
    if function == "s":
        return smooth_of(scope, node).straight(scope)
    settings = options(node)
    if function in FACTOR_FUNCTIONS:
        return _factor(scope, node, settings)
    if function in CASTS:
        values = _cast(scope, node)
        return np.trunc(values) if function == "as.integer" else values
    if function in SUMMARIES:
        return scope.memoize(label(node), lambda: _summary(scope, node, settings))
    match function:
        case "is.na":
            return pd.isna(evaluate(scope, parts[0]))
        case "interaction":
            return _interaction(scope, node, str(settings.get("sep", ".")))
        case "cut":
            return _cut(scope, node, settings)
        case "as.Date":
            return as_date(scope, parts[0], evaluate(scope, parts[0]), settings.get("format"))
        case "days":
            days = day_numbers(scope, parts[0], evaluate(scope, parts[0]))
            if "origin" in settings:
                return days - day_numbers(scope, ast.Constant(settings["origin"]), settings["origin"])
            return days - scope.memoize(label(node), lambda: scope.sample(days).x.min())
    x = numbers(scope, parts[0])
    return scope.memoize(label(node), lambda: _learn_transform(scope, node, x, settings))(x)


def _summary(scope: Scope, node: ast.Call, settings: dict[str, Any]) -> float:
    x = floats(scope, node.args[0]) if settings.get("na.rm") else numbers(scope, node.args[0])
    return summarise(str(called(node)), scope.sample(x), settings)


def _learn_transform(scope: Scope, node: ast.Call, x: np.ndarray, settings: dict[str, Any]) -> Any:
    function = str(called(node))
    sample = scope.sample(x)
    spline: BSpline | NaturalSpline | RegressionSpline
    match function:
        case "center" | "scale" | "standardize":
            return Scaling(function, sample, settings)
        case "poly":
            return Polynomial(sample, settings, check_degree=not scope.legacy)
        case "bs":
            spline = BSpline(sample, settings, sort_knots=not scope.legacy)
        case "ns":
            spline = NaturalSpline(sample, settings)
        case _:
            spline = RegressionSpline(function, sample, settings)
    scope.warn(node, spline.warning)
    return spline


def _ifelse(scope: Scope, test: ast.expr, yes: ast.expr, no: ast.expr) -> Any:
    condition = floats(scope, test)
    values = [evaluate(scope, yes), evaluate(scope, no)]
    if any(isinstance(value, str) or _is_words(value) for value in values):
        chosen = np.where(numbers(scope, test), *map(factors.as_text, values))
        return pd.Categorical(chosen)
    chosen = np.where(condition, as_floats(scope, yes, values[0]), as_floats(scope, no, values[1]))
    return np.where(np.isnan(condition), np.nan, chosen)


def _factor(scope: Scope, node: ast.Call, settings: dict[str, Any]) -> pd.Categorical:
    values = categories(scope, node.args[0])
    if called(node) == "as.character":
        return factors.renamed(values, [level_text(level) for level in values.categories])
    if called(node) == "relevel":
        first = scope.memoize(label(node), lambda: factors.reference_level(drop_unused(values), settings.get("ref")))
        return factors.reordered(values, [first])
    if "levels" in settings and scope.honours_levels and "labels" in settings:
        _require_listed(scope, node, values, settings["levels"])
    if "labels" in settings:
        levels = scope.memoize(label(node), lambda: settings.get("levels", list(drop_unused(values).categories)))
        return factors.relabelled(values, levels, listed(settings["labels"]))
    return factors.reordered(values, settings["levels"]) if "levels" in settings and not scope.legacy else values


def _require_listed(scope: Scope, node: ast.Call, values: pd.Categorical, levels: list[Any]) -> None:
    """R would drop the rows of a level that is not listed, which is more often a slip than a wish."""
    known = set(map(level_text, levels))
    unlisted = map_levels(values, [level_text(level) not in known for level in values.categories], False)
    fault = f"{label(node)} does not list every level in the data"
    scope.reject(unlisted, lambda: f"{fault}: {name_rows(scope.table, unlisted, values)}. Add it, or remove its rows.")


def _interaction(scope: Scope, node: ast.Call, separator: str) -> pd.Categorical:
    """One level for each combination that occurs, with the first factor varying fastest."""
    codes, combinations = factors.combine([categories(scope, part) for part in node.args[::-1]])
    cells = [parts[::-1] for parts in combinations]
    name = scope.memoize(label(node), lambda: factors.CellNames(cells if scope.exact_labels else [], separator))
    return with_levels(codes, list(map(name, cells)))


def _cut(scope: Scope, node: ast.Call, settings: dict[str, Any]) -> Any:
    x = numbers(scope, node.args[0])
    intervals = scope.memoize(label(node), lambda: factors.Intervals(scope.sample(x), settings))
    codes = intervals.codes(x)
    scope.reject(
        codes < 0,
        lambda: (
            f"{label(node)} has no interval for {name_rows(scope.table, codes < 0, x)}. "
            "Add include.lowest=TRUE, or give breaks that start at -Inf and end at Inf."
        ),
    )
    return codes + 1.0 if intervals.numbered else pd.Categorical.from_codes(codes, intervals.labels)


def _cast(scope: Scope, node: ast.Call) -> np.ndarray:
    """R's as.numeric(): text is read, a date counts days from 1970, and a factor gives its levels' positions."""
    inner = node.args[0]
    value = evaluate(scope, inner)
    if holds_dates(value):
        return day_numbers(scope, inner, value)
    levels = scope.memoize(label(node), lambda: _numbered_levels(scope, node, value))
    if not levels:
        return as_floats(scope, inner, value)
    values = categories(scope, inner)
    found = map_levels(values, [levels.get(level_text(level), 0) for level in values.categories], np.nan)
    scope.reject(
        found == 0,
        lambda: (
            f"{label(inner)} has a level that was not seen in fitting: {name_rows(scope.table, found == 0, values)}."
        ),
    )
    return found


def _numbered_levels(scope: Scope, node: ast.Call, value: Any) -> dict[str, int]:
    """Map each level to its position from 1. Empty if the value is numeric, or is text to be parsed as numbers."""
    inner = node.args[0]
    if not isinstance(value, pd.Categorical) or called(inner) == "as.character":
        return {}
    if isinstance(inner, ast.Name) and isinstance(value.categories[0], str) and looks_numeric(value).mean() >= 0.5:
        return {}
    levels = {level_text(level): place for place, level in enumerate(value.categories, 1)}
    if isinstance(inner, ast.Name):
        order = ", ".join(f"{level} is {place}" for level, place in list(levels.items())[:5])
        scope.warn(node, f"levels count by position: {order}. Set the order with factor({inner.id}, levels=c(...)).")
    return levels

"""Parse the options that follow a function's first argument. They must be literals, and their sizes are limited."""

import ast
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.syntax import called, label

SUMMARIES = ("mean", "median", "min", "max", "std", "sd", "var", "quantile")
CASTS = ("as.numeric", "as.double", "as.integer")
_BOUNDS = ("lower_bound", "upper_bound")
# Each function's options, in positional order.
OPTIONS: dict[str, tuple[str, ...]] = {
    "C": ("contrasts", "levels"),
    "factor": ("levels", "labels"),
    "relevel": ("ref",),
    "cut": ("breaks", "labels", "include.lowest", "right"),
    "interaction": ("drop", "sep"),
    **dict.fromkeys(("as.factor", "as.character", "is.na", "center", *CASTS), ()),
    "as.Date": ("format",),
    "days": ("origin",),
    **dict.fromkeys(SUMMARIES, ("na.rm",)),
    "quantile": ("probs", "na.rm"),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "intercept", "Boundary.knots"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    **dict.fromkeys(("cr", "cs", "cc"), ("df", "knots", *_BOUNDS, "constraints")),
}
CONTRASTS = (
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_WORDS = {"T": True, "F": False, "Inf": math.inf, "np.inf": math.inf}
_QUARTILES = [0, 0.25, 0.5, 0.75, 1]
# Higher powers overflow or lose every digit, and a spline's cost grows with the square of its degree.
_MAX_DEGREE = 25
# Tolerance that lets seq(0, 0.3, 0.1) reach its end, although 0.3 / 0.1 is just under 3.
_SEQUENCE_SLACK = 1e-10


@dataclass(frozen=True)
class Quantiles:
    """Knots or breaks written as quantile(x, probabilities), for the column being transformed."""

    probabilities: list[float]


@dataclass(frozen=True)
class ContrastCall:
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


def check_width(count: float) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise InputError(
            f"The formula makes more than the limit of {limits.DESIGN_COLUMNS:,} design columns. Use fewer "
            "interactions, or factors with fewer levels. interaction(a, b) codes only the combinations that occur."
        )


def options(call: ast.Call) -> dict[str, Any]:
    """The options of a call, by name."""
    function = str(called(call))
    allowed = OPTIONS[function]
    # Every unnamed argument of interaction() is a column, and a summary's na.rm must be named.
    unnamed = [] if function == "interaction" else call.args[1:]
    given = dict(zip((name for name in allowed if name != "na.rm"), unnamed, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if len(given) != len(unnamed) + len(call.keywords) or not set(given) <= set(allowed):
        raise InputError(f"In {label(call)}, the options after the column are: {', '.join(allowed) or 'none'}.")
    values = {key: _option(key, node, call.args[0]) for key, node in given.items()}
    for key, limit in (("degree", _MAX_DEGREE), ("df", limits.DESIGN_COLUMNS)):
        if key in values and not (isinstance(values[key], int) and 0 <= values[key] <= limit):
            raise InputError(f"In {label(call)}, {key} must be a whole number within the limit of {limit:,}.")
    return values


class SmoothOptions(NamedTuple):
    size: int | None
    by: ast.expr | None
    is_cyclic: bool
    period: float | None


def smooth_options(call: ast.Call) -> SmoothOptions:
    """Those of s(x, k=, by=, bs=, period=) or s(x, z, k=, by=)."""
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    basis = literal(given.pop("bs", ast.Constant("tp")))
    if basis == "re":
        raise InputError(f"For the group effects of {label(call)}, write (1 | {ast.unparse(call.args[0])}).")
    is_known = basis in ("tp", "cc") and len(call.args) <= 1 + (basis == "tp")
    has_number = any(isinstance(argument, ast.Constant) for argument in call.args)
    if not is_known or has_number or not set(given) <= {"k", "by", "period" if basis == "cc" else "k"}:
        raise InputError(
            f"{label(call)} is not supported. A smooth is a thin plate spline, as in s(x, k=20, by=f) or s(x, z); or a "
            'cycle, as in s(month, bs="cc", period=12).'
        )
    size, period = (literal(given[name]) if name in given else None for name in ("k", "period"))
    if size is not None and not (type(size) is int and 2 + len(call.args) <= size <= limits.SMOOTH_BASIS):
        raise InputError(
            f"In {label(call)}, k must be a whole number from {2 + len(call.args)} to {limits.SMOOTH_BASIS}."
        )
    if period is not None and not (type(period) in (int, float) and 0 < period < math.inf):
        raise InputError(f"In {label(call)}, period must be a positive number, such as 12 for months.")
    return SmoothOptions(size, given.get("by"), basis == "cc", period)


def is_list(node: ast.expr) -> bool:
    """Whether the right side of %in% is a list of values. Otherwise it holds terms, as in R's site %in% region."""
    if isinstance(node, ast.BinOp):
        return is_list(node.right)
    return isinstance(node, ast.List | ast.Constant) or called(node) == "seq"


def literal(node: ast.expr) -> Any:
    """A number, text, or a list of them: c(1, 2), 1:4 or seq(0, 1, 0.25)."""
    match node:
        case ast.Constant():
            return node.value
        case ast.Name() if node.id in _WORDS:
            return _WORDS[node.id]
        case ast.UnaryOp(op=ast.USub()):
            return -_number(node.operand)
        case ast.BinOp(op=ast.Div()) if _number(node.right):
            return _number(node.left) / _number(node.right)
        case ast.List():
            items: list[Any] = []
            for item in node.elts:
                items += listed(literal(item))
                check_width(len(items))
            return items
        case ast.BinOp(op=ast.MatMult()):
            return _sequence(node, _number(node.left), _number(node.right), 1)
        case ast.Call(func=ast.Name(id="seq"), args=[start, end], keywords=[]):
            return _sequence(node, _number(start), _number(end), 1)
        case (
            ast.Call(func=ast.Name(id="seq"), args=[start, end, step], keywords=[])
            | ast.Call(func=ast.Name(id="seq"), args=[start, end], keywords=[ast.keyword(arg="by", value=step)])
        ):
            return _sequence(node, _number(start), _number(end), _number(step))
    raise InputError(f"{label(node)} is not allowed as an option: write a number, quoted text or a list.")


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _option(key: str, node: ast.expr, column: ast.expr) -> Any:
    if key == "contrasts":
        return _contrasts(node)
    if key in ("knots", "breaks") and isinstance(node, ast.Call) and called(node) == "quantile":
        if not node.args or label(node.args[0]) != label(column):
            raise InputError(f"The {key} {label(node)} must be quantiles of {label(column)}, or numbers.")
        return Quantiles(listed(options(node).get("probs", _QUARTILES)))
    return listed(literal(node)) if key in ("knots", "levels") else literal(node)


def _number(node: ast.expr) -> Any:
    value = literal(node)
    if not isinstance(value, int | float):
        raise InputError(f"{label(node)} is not allowed there: write a number.")
    return value


def _sequence(node: ast.expr, start: float, end: float, step: float) -> list[float]:
    if not (step > 0 and math.isfinite(end - start) and end >= start):
        raise InputError(f"The sequence {label(node)} must rise by a positive step between finite ends.")
    check_width((end - start) / step)
    return [start + step * place for place in range(int((end - start) / step + _SEQUENCE_SLACK) + 1)]


def _contrasts(node: ast.expr) -> ContrastCall:
    name = called(node) or label(node)
    if name not in CONTRASTS:
        raise InputError(f"{name} is not allowed as contrasts. Use one of: {', '.join(CONTRASTS)}.")
    if not isinstance(node, ast.Call):
        return ContrastCall(name, [], {})
    keywords = {str(keyword.arg): literal(keyword.value) for keyword in node.keywords}
    return ContrastCall(name, [literal(argument) for argument in node.args], keywords)

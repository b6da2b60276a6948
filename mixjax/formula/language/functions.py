"""The allow-list: every function and operator that a formula may use, and the check against it."""

import ast
import difflib
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from mixjax.errors import InputError
from mixjax.formula.language.options import OPTIONS, literal, options
from mixjax.formula.language.syntax import called, column_name, label

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_ONE_ARGUMENT = (
    "abs sign sqrt cbrt square exp exp2 expm1 log2 log10 log1p floor ceil trunc "
    "sin cos tan sinh cosh tanh asin acos atan asinh arcsin arccos arctan arcsinh"
)
_SEVERAL = tuple(range(2, 100))
# Each name maps to its function and the numbers of arguments that it accepts.
MATHS: dict[str, tuple[Callable[..., Any], tuple[int, ...]]] = {
    **{name: (getattr(np, name), (1,)) for name in _ONE_ARGUMENT.split()},
    **dict.fromkeys(("maximum", "pmax"), (lambda *parts: reduce(np.maximum, parts), _SEVERAL)),
    **dict.fromkeys(("minimum", "pmin"), (lambda *parts: reduce(np.minimum, parts), _SEVERAL)),
    **dict.fromkeys(("where", "ifelse"), (np.where, (3,))),
    **dict.fromkeys(("logit", "qlogis"), (special.logit, (1,))),
    **dict.fromkeys(("expit", "plogis"), (special.expit, (1,))),
    "log": (lambda x, base=np.e: np.log(x) / np.log(base), (1, 2)),
    "round": (lambda x, digits=0: np.round(x * 10.0**digits) / 10.0**digits, (1, 2)),
    "ceiling": (np.ceil, (1,)),
    "power": (np.power, (2,)),
    "clip": (np.clip, (3,)),
    "I": (np.asarray, (1,)),
}
_ARGUMENT_NAMES = {"log": ("x", "base"), "round": ("x", "digits"), "ifelse": ("test", "yes", "no")}
FACTOR_FUNCTIONS = ("C", "factor", "as.factor", "as.character", "relevel")
CONDITIONALS = ("ifelse", "where")
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e, "Inf": np.inf, "T": True, "F": False}
_HINTS = {
    "offset": "Add it as a term of its own: y ~ x + offset(log(t)).",
    "cbind": "It goes on the left, with two columns: cbind(y, m - y) ~ x.",
    **dict.fromkeys(("ordered", "as.ordered"), "Write C(g, contr.poly)."),
    "s": "For a natural spline, write ns(x, df=4).",
    "as.logical": "Write I(x != 0).",
}


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that suggests the closest known name, or lists a few."""
    folded = {other.casefold(): other for other in known}
    if close := difflib.get_close_matches(name.casefold(), folded, 1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, list(known)[:20]))}{', ...' if len(known) > 20 else '.'}"


def require_column(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise InputError(f"The data have no column {name!r}. {suggestion(name, names)}")
    return name


def variables(node: ast.expr, names: Collection[str]) -> list[str]:
    """Check an expression against the allow-list, and return the columns that it reads."""
    if not isinstance(node, ast.Name):
        return [name for part in operands(node) for name in variables(part, names)]
    if node.id in CONSTANTS and node.id not in names:
        return []
    return [require_column(column_name(node), names)]


def operands(node: ast.expr) -> list[ast.expr]:
    """A node's subexpressions, in order and without literal options. Raises if the node is not on the allow-list."""
    function = called(node)
    match node:
        case ast.Constant() | ast.Name():
            return []
        case ast.BinOp(op=ast.MatMult()):
            raise InputError("An interaction a:b cannot go inside a function. For a product, write I(a * b).")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("|| is for group terms such as (x || g). Inside a function, write a | b.")
        case ast.BinOp():
            return [node.left, node.right]
        case ast.UnaryOp():
            return [node.operand]
        case ast.Compare(ops=[ast.In()]):
            literal(node.comparators[0])
            return [node.left]
        case ast.Compare():
            return [node.left, *node.comparators]
        case ast.Call(args=[_, *_]) if function == "interaction":
            options(node)
            return node.args
        case ast.Call(args=[first, *_]) if function in OPTIONS:
            options(node)
            return [first]
        case ast.Call() if function in MATHS:
            return _maths_arguments(node, function)
        case ast.List():
            raise InputError(
                f"The list {label(node)} cannot stand there. For successes and failures, write cbind(s, f) ~ x. "
                "To test for several values, write I(x %in% c(1, 2))."
            )
    hint = _HINTS.get(function or "") or suggestion(function or "", [*OPTIONS, *MATHS])
    raise InputError(f"{label(node)} is not allowed there in a formula. {hint}")


def descendants(node: ast.expr) -> Iterator[ast.expr]:
    """Yield the node and, recursively, all its subexpressions."""
    yield node
    for part in operands(node):
        yield from descendants(part)


def _maths_arguments(call: ast.Call, function: str) -> list[ast.expr]:
    counts = MATHS[function][1]
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    places = _ARGUMENT_NAMES.get(function, ())[len(call.args) : len(call.args) + len(call.keywords)]
    if len(places) != len(call.keywords) or set(places) != set(named) or len(call.args) + len(named) not in counts:
        allowed = " or ".join(map(str, counts[:3]))
        names = f"called {', '.join(_ARGUMENT_NAMES[function])}" if function in _ARGUMENT_NAMES else "without names"
        raise InputError(f"In {label(call)}, {function} takes {allowed} argument(s), {names}.")
    return [*call.args, *(named[name] for name in places)]

"""The allow-list: every function and operator that a formula may use, and the check against it."""

import ast
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from mixjax.errors import InputError, likely_meant
from mixjax.formula.language.options import OPTIONS, literal, options, smooth_options
from mixjax.formula.language.syntax import called, column_name, label, package_of
from mixjax.formula.language.unsupported import nearest_term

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
_BASE_PACKAGES = ("base", "stats", "splines")


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that suggests the closest known name, or lists a few."""
    if (meant := likely_meant(name, known)) is not None:
        return f"Did you mean {meant!r}?"
    return f"The choices are {', '.join(map(repr, list(known)[:20]))}{', ...' if len(known) > 20 else '.'}"


def require_column(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise InputError(f"The data have no column {name!r}. {suggestion(name, names)}")
    return name


def variables(node: ast.expr, names: Collection[str]) -> list[str]:
    """Check an expression against the allow-list, and return the columns that it reads."""
    if (package := package_of(node)) in names and package not in _BASE_PACKAGES:
        raise InputError(f"{package}:: names a package, but {package!r} is a column. An interaction has one colon.")
    if not isinstance(node, ast.Name):
        if inner := [part for part in operands(node) if called(part) == "s"]:
            raise InputError(f"The smooth {label(inner[0])} must be a term of its own, not part of {label(node)}.")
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
        case ast.Call() if function == "linear_predictor":
            raise InputError(
                "linear_predictor() takes no arguments, and can only be a term of its own in `dispersion`, as in "
                "dispersion='~ x + linear_predictor()'. It cannot be transformed, enter an interaction or go in "
                "another formula. To hold its slope at 1, pass fixed={'dispersion[linear_predictor()]': 1}."
            )
        case ast.Call(args=[_, *_]) if function == "s":
            return [*node.args, *filter(None, [smooth_options(node).by])]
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
    raise InputError(f"{label(node)} is not allowed there in a formula. {_instead(node, function or '')}")


def _instead(node: ast.expr, function: str) -> str:
    if function in OPTIONS:
        return f"Give it a column first, as in {function}(x)."
    if isinstance(node, ast.Call) and (nearest := nearest_term(function, node)):
        return nearest
    # Many of R's functions start as one of ours does, so only a name of about the same length counts as a slip.
    meant = likely_meant(function, [name for name in (*OPTIONS, *MATHS) if abs(len(name) - len(function)) <= 1])
    if meant is not None and len(meant) > 2:
        return f"Did you mean {meant!r}?"
    return f"The function {function}() is not supported. Compute the term as a column of the data."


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

"""The allow-list: every function and operator that a formula may use, and the check against it."""

import ast
import difflib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, ContrastsRegistry
from scipy import special

from mixjax import limits
from mixjax.data.formula.syntax import called, column_name, label
from mixjax.errors import InputError

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or, ast.Invert: np.logical_not,
    ast.Eq: np.equal, ast.NotEq: np.not_equal,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_ONE_ARGUMENT = (
    "abs sign sqrt cbrt square exp exp2 expm1 log2 log10 log1p floor ceil trunc "
    "sin cos tan sinh cosh tanh asin acos atan asinh arcsin arccos arctan arcsinh"
)
# Name: the function, and the numbers of arguments that it takes.
MATHS: dict[str, tuple[Callable[..., Any], tuple[int, ...]]] = {
    **{name: (getattr(np, name), (1,)) for name in _ONE_ARGUMENT.split()},
    **dict.fromkeys(("maximum", "pmax"), (np.maximum, (2,))),
    **dict.fromkeys(("minimum", "pmin"), (np.minimum, (2,))),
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
SUMMARIES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max", "std")},
    "sd": lambda x: np.std(x, ddof=1),
}
CONTRASTS = {
    **{f"contr.{n}": getattr(ContrastsRegistry, n) for n in ("treatment", "SAS", "sum", "helmert", "diff", "poly")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}
FACTOR_FUNCTIONS = {"C": ("contrasts", "levels"), "factor": ("levels",), "as.factor": ()}
_BOUNDS = ("lower_bound", "upper_bound")
# The options that follow the column, in their positional order.
OPTIONS: dict[str, tuple[str, ...]] = {
    **FACTOR_FUNCTIONS,
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS),
    **dict.fromkeys(("cr", "cs", "cc"), ("df", "knots", *_BOUNDS, "constraints")),
}
CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "np.e": np.e}
# Higher powers overflow or lose every digit, and a spline's cost grows with the square of its degree.
_HIGHEST_DEGREE = 25
_SPELLINGS = {
    "offset": "Add it as a term of its own: y ~ x + offset(log(t)).",
    "cbind": "It goes on the left, with two columns: cbind(y, m - y) ~ x.",
    "relevel": "Write C(g, contr.treatment('level')).",
    "ordered": "Write C(g, contr.poly).",
    "interaction": "Write a:b.",
    **dict.fromkeys(("ns", "s"), "For a natural spline, write cr(x, df=4)."),
}


def nearest(name: str, known: Collection[str]) -> str:
    """A sentence that suggests the closest known name, or lists a few."""
    folded = {other.casefold(): other for other in known}
    if close := difflib.get_close_matches(name.casefold(), folded, 1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"The choices are {', '.join(map(repr, list(known)[:20]))}{', ...' if len(known) > 20 else '.'}"


def require_column(name: str, names: Collection[str]) -> str:
    if name not in names:
        raise InputError(f"The data have no column {name!r}. {nearest(name, names)}")
    return name


def check_width(count: int) -> None:
    if count > limits.DESIGN_COLUMNS:
        raise InputError(
            f"The formula makes more than the limit of {limits.DESIGN_COLUMNS:,} design columns. "
            "Use fewer interactions, or factors with fewer levels."
        )


def variables(node: ast.expr, names: Collection[str]) -> list[str]:
    """Check an expression against the allow-list, and return the columns that it reads."""
    function = called(node)
    match node:
        case ast.Constant():
            return []
        case ast.Name() if node.id in CONSTANTS and node.id not in names:
            return []
        case ast.Name():
            return [require_column(column_name(node), names)]
        case ast.BinOp(op=ast.MatMult()):
            raise InputError("An interaction a:b cannot go inside a function. For a product, write I(a * b).")
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("|| is for group terms such as (x || g). Inside a function, write a | b.")
        case ast.BinOp():
            parts = [node.left, node.right]
        case ast.UnaryOp():
            parts = [node.operand]
        case ast.Compare():
            parts = [node.left, *node.comparators]
        case ast.Call(args=[first, *_]) if function in OPTIONS:
            options(node)
            parts = [first]
        case ast.Call() if function in MATHS or function in SUMMARIES:
            counts = MATHS[function][1] if function in MATHS else (1,)
            if node.keywords or len(node.args) not in counts:
                allowed = " or ".join(map(str, counts))
                raise InputError(f"In {label(node)}, {function} takes {allowed} argument(s), without names.")
            parts = node.args
        case _:
            hint = _SPELLINGS.get(function or "") or nearest(function or "", [*OPTIONS, *MATHS, *SUMMARIES])
            raise InputError(f"{label(node)} is not allowed there in a formula. {hint}")
    return [name for part in parts for name in variables(part, names)]


def options(call: ast.Call) -> dict[str, Any]:
    """The literal options of a transform or a factor, by name, with their sizes bounded."""
    allowed = OPTIONS[str(called(call))]
    given = dict(zip(allowed, call.args[1:], strict=False)) | {str(k.arg): k.value for k in call.keywords}
    if len(given) != len(call.args) - 1 + len(call.keywords) or not set(given) <= set(allowed):
        raise InputError(f"In {label(call)}, the options after the column are: {', '.join(allowed) or 'none'}.")
    values = {key: (_contrasts if key == "contrasts" else _literal)(node) for key, node in given.items()}
    for key, most in (("degree", _HIGHEST_DEGREE), ("df", limits.DESIGN_COLUMNS)):
        if key in values and not (isinstance(values[key], int) and 0 <= values[key] <= most):
            raise InputError(f"In {label(call)}, {key} must be a whole number within the limit of {most:,}.")
    for key in {"knots", "levels"} & set(values):
        values[key] = values[key] if isinstance(values[key], list) else [values[key]]
        check_width(len(values[key]))
    return values


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant():
            return node.value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.List() if not any(isinstance(item, ast.List) for item in node.elts):
            return [_literal(item) for item in node.elts]
        case ast.Name(id="T" | "F"):
            return node.id == "T"
    raise InputError(f"{label(node)} is not allowed as an option: write a number, quoted text or a list.")


def _contrasts(node: ast.expr) -> Any:
    name = called(node) or label(node)
    if name not in CONTRASTS:
        raise InputError(f"{name} is not allowed as contrasts. {nearest(name, CONTRASTS)}")
    if not isinstance(node, ast.Call):
        return CONTRASTS[name]()
    try:
        return CONTRASTS[name](*map(_literal, node.args), **{str(k.arg): _literal(k.value) for k in node.keywords})
    except TypeError as error:
        raise InputError(f"Cannot use {label(node)}: {error}") from error

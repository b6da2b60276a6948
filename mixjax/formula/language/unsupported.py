"""Terms and functions of R's packages that a formula cannot use, each with the nearest thing that it can."""

import ast

from mixjax.errors import InputError

# The structures that are written as functions around a bar. us() and diag() are other spellings of | and ||.
STRUCTURES = ("ar1", "cs")
_STRUCTURES = {
    **dict.fromkeys(STRUCTURES, "It takes one group term with a single bar, and no options."),
    **dict.fromkeys(
        ("hetar1", "ou", "toep", "homtoep"),
        "For a correlation that falls with the gap between two times, write ar1({terms} | {g}).",
    ),
    "homcs": "For one variance that the levels of a factor f share, write (1 | {g}/f). For one each, cs(0 + f | {g}).",
    **dict.fromkeys(
        ("exp", "gau", "mat"),
        "For a smooth trend in space, write s(x, y), and for sites that differ, (1 | site).",
    ),
    "homdiag": "For one variance that the levels of a factor f share, write (1 | {g}:f). For one each, (0 + f || {g}).",
    **dict.fromkeys(("rr", "propto", "equalto"), "For any variances and correlations, write ({terms} | {g})."),
}
_FUNCTIONS = {
    "offset": "Add it as a term of its own: y ~ x + offset(log(t)).",
    "cbind": "It goes on the left, with two columns: cbind(y, m - y) ~ x.",
    **dict.fromkeys(("ordered", "as.ordered"), "Write C({x}, contr.poly)."),
    **dict.fromkeys(("pb", "ps", "lo", "loess", "pspline", "gp"), "For a penalised smooth, write s({x})."),
    **dict.fromkeys(
        ("te", "ti", "t2"),
        "For a surface over two variables on one scale, write s({x}, {z}). For a product of natural splines, write "
        "ns({x}, df=3) * ns({z}, df=3).",
    ),
    **dict.fromkeys(("rcs", "nsk", "naturalSpline"), "For a restricted cubic spline, write ns({x}, df=4)."),
    **dict.fromkeys(("pol", "polym"), "Write poly({x}, 2)."),
    **dict.fromkeys(("random", "re", "Error", "frailty", "f"), "For group effects, write (1 | {x})."),
    "cluster": "For cluster-robust errors, pass cluster={x!r}.",
    "strata": "For an intercept in each stratum, write C({x}). For a survey's strata, pass strata={x!r}.",
    **dict.fromkeys(("trials", "weights"), "Pass it as an argument: {function}={x!r}."),
    **dict.fromkeys(("ar", "ar1", "arma", "corAR1"), "For serial correlation, write ar1(time) or ar1(time | g)."),
    **dict.fromkeys(("diag", "us"), "It takes one group term, as in {function}(x | g)."),
    **dict.fromkeys(("lag", "lead", "diff", "cumsum", "rank"), "It depends on other rows, so compute it as a column."),
    **dict.fromkeys(("paste", "paste0"), "For the combinations of two columns, write interaction({x}, {z})."),
    **dict.fromkeys(("if_else", "case_when"), "Write ifelse(test, yes, no)."),
    **dict.fromkeys(
        ("Surv", "cens"),
        "Put the outcome alone on the left, and pass a test for the censored rows, such as censored='status == 0'.",
    ),
    "fct_relevel": "Write relevel({x}, ref='b').",
    "mi": "Missing values are not imputed. To keep their rows, write ifelse(is.na({x}), 0, {x}) + is.na({x}).",
    "ln": "Write log({x}).",
    "as.logical": "Write I(x != 0).",
}


def check_structure(function: str, bar: ast.BinOp) -> None:
    """Refuse one of glmmTMB's covariance structures, such as toep(0 + t | g)."""
    # exp(a | b) is also the exponential of "a or b", but a structure has a sum such as 0 + position before its bar.
    is_sum = isinstance(bar.left, ast.BinOp) and isinstance(bar.left.op, ast.Add | ast.Sub)
    if function in _STRUCTURES and (function != "exp" or is_sum):
        nearest = _STRUCTURES[function].format(terms=ast.unparse(bar.left), g=ast.unparse(bar.right))
        form = " in that form" if function in STRUCTURES else ""
        raise InputError(f"The covariance structure {function}() is not supported{form}. {nearest}")


def nearest_term(function: str, call: ast.Call) -> str | None:
    """What to write in place of a call to a function that R's users know."""
    columns = [ast.unparse(argument) for argument in call.args[:2] if not isinstance(argument, ast.Constant)]
    x, z = [*columns, *("x", "z")[len(columns) :]]
    return _FUNCTIONS[function].format(function=function, x=x, z=z) if function in _FUNCTIONS else None

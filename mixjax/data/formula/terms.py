"""Expand a formula, by R's rules, into its outcome, its offsets and its terms."""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from mixjax.data.formula.functions import check_width, variables
from mixjax.data.formula.syntax import called, column_node, label, parse
from mixjax.errors import InputError

Term = tuple[ast.expr, ...]
# Keyed by the set of its factors, since a:b and b:a are one term.
_Terms = dict[frozenset[ast.expr], Term]


@dataclass(frozen=True)
class Formula:
    """A checked formula. `sources` gives the expressions whose sum is y, trials, offset or weights."""

    terms: tuple[Term, ...]  # The intercept is the empty term.
    sources: Mapping[str, list[ast.expr]]
    covariates: tuple[str, ...]
    used: tuple[str, ...]


def read_formula(text: str, names: Sequence[str], arguments: Mapping[str, str | float | None]) -> Formula:
    """Bind a formula to a table's column names. An argument is a name, an expression, a number or None."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    try:
        return _read(text, dict.fromkeys(names), arguments)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Compute its long expressions as columns.") from None


def read_argument(value: str | float, names: Collection[str]) -> ast.expr:
    """The tree for trials, an offset or weights given as a column's name, an expression or a number."""
    if not isinstance(value, str):
        return ast.Constant(value)
    try:
        sides = [] if value in names else parse(value)
    except (InputError, RecursionError):
        # More likely a mistyped name with spaces than an expression: the caller will suggest the nearest.
        sides = []
    return sides[0] if len(sides) == 1 else column_node(value)


def columns_read(nodes: Iterable[ast.expr], names: Collection[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in nodes for name in variables(node, names)))


def _read(text: str, names: Collection[str], arguments: Mapping[str, str | float | None]) -> Formula:
    if text.count("~") == 0 or text.lstrip().startswith("~") or len(sides := parse(text)) != 2:
        raise InputError(f"The formula {text[:200]!r} needs an outcome, one ~ and terms, as in 'y ~ x'.")
    sources = {key: [] if value is None else [read_argument(value, names)] for key, value in arguments.items()}
    match sides[0]:
        case ast.Call(func=ast.Name(id="cbind"), args=[successes, failures], keywords=[]):
            if "trials" in sources:
                raise InputError("cbind(successes, failures) already gives the trials: leave `trials` out.")
            sources["y"], sources["trials"] = [successes], [successes, failures]
            match failures:
                case ast.BinOp(left=total, op=ast.Sub(), right=right) if label(right) == label(successes):
                    sources["trials"] = [total]
        case outcome:
            sources["y"] = [outcome]
    offsets = [node for node in ast.walk(sides[1]) if isinstance(node, ast.Call) and called(node) == "offset"]
    taken = columns_read(sum(sources.values(), []) + [a for node in offsets for a in node.args], names)
    expansion = _Expansion(names, [name for name in names if name not in taken])
    terms = sorted(expansion.sum(sides[1], top=True).values(), key=len)
    if any(label(factor) == label(sources["y"][0]) for term in terms for factor in term):
        raise InputError(f"The outcome {label(sources['y'][0])} is also on the right of ~. Remove it there.")
    if expansion.intercept:
        terms.insert(0, ())
    if not terms:
        raise InputError("The formula has no terms. For an intercept alone, write 'y ~ 1'.")
    if expansion.offsets:
        sources["offset"] = sources.get("offset", []) + list(expansion.offsets.values())
    covariates = columns_read((factor for term in terms for factor in term), names)
    used = {*taken, *covariates}
    return Formula(tuple(terms), sources, covariates, tuple(name for name in names if name in used))


class _Expansion:
    """The algebra of terms. It notes the intercept and the offsets as it meets them."""

    def __init__(self, names: Collection[str], dot: list[str]) -> None:
        self.names, self.dot = names, dot
        self.intercept = True
        self.offsets: dict[str, ast.expr] = {}
        self.factors: dict[str, ast.expr] = {}

    def sum(self, node: ast.expr, top: bool = False) -> _Terms:
        # A loop, since a sum of hundreds of terms is deeper than Python's stack.
        parts = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts.append((isinstance(node.op, ast.Add), node.right))
            node = node.left
        terms: _Terms = {}
        for added, part in [(True, node), *reversed(parts)]:
            while isinstance(part, ast.UnaryOp) and not isinstance(part.op, ast.Invert):
                added, part = added == isinstance(part.op, ast.UAdd), part.operand
            match part:
                case ast.Constant(value=0 | 1) if top or parts:
                    self.intercept = added == bool(part.value)
                case ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[]) if added and top:
                    self.offsets[label(inner)] = inner
                case _ if added:
                    terms |= self.product(part)
                case _:
                    removed = self.product(part)
                    terms = {key: term for key, term in terms.items() if key not in removed}
            check_width(len(terms))
        return terms

    def product(self, node: ast.expr) -> _Terms:
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.sum(node)
            case ast.BinOp(op=ast.BitOr()):
                raise InputError(
                    "Random effects such as (1 | g) are not supported. Add the group as a factor, + C(g), "
                    "or use the distributions in your own NumPyro model."
                )
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() as power)) if power > 0:
                terms = base = self.sum(node.left)
                if len(base) > 1:
                    for _ in range(min(power, len(base)) - 1):
                        terms = terms | _cross(terms, base)
                    return terms
            case ast.BinOp(op=ast.Mult() | ast.MatMult() | ast.Div()):
                left, right = self.sum(node.left), self.sum(node.right)
                if isinstance(node.op, ast.Div):
                    outer = sum(left.values(), ())
                    return left | _cross({frozenset(outer): outer}, right)
                return (left | right if isinstance(node.op, ast.Mult) else {}) | _cross(left, right)
            case ast.Name(id="."):
                return {key: term for name in self.dot for key, term in self.product(column_node(name)).items()}
            case ast.Name() | ast.Call() | ast.Compare():
                if not variables(node, self.names):
                    raise InputError(f"The term {label(node)} uses no column of the data.")
                factor = self.factors.setdefault(label(node), node)
                return {frozenset([factor]): (factor,)}
        raise InputError(
            f"{label(node)} is not a term: outside I(), signs combine terms. "
            "Put arithmetic inside I(), as in I(x^2) or I(x / 100), and a name such as `2020` in backticks."
        )


def _cross(left: _Terms, right: _Terms) -> _Terms:
    # Equal products merge, but never more than tenfold in a formula that is within the limit.
    check_width(len(left) * len(right) // 10)
    terms: _Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            terms.setdefault(first | second, tuple(dict.fromkeys(a + b)))
    check_width(len(terms))
    return terms

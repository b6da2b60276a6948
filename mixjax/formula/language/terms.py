"""The algebra of terms: expand the right side of a formula by R's rules, and lme4's for group terms."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mixjax.errors import InputError
from mixjax.formula.language.functions import FACTOR_FUNCTIONS, variables
from mixjax.formula.language.options import check_width, is_list
from mixjax.formula.language.syntax import called, label
from mixjax.formula.language.unsupported import STRUCTURES

# The intercept is the empty term.
Term = tuple[ast.expr, ...]
# Keyed by the set of its factors, since a:b and b:a are one term.
_Terms = dict[frozenset[ast.expr], Term]


@dataclass(frozen=True)
class GroupTerm:
    """(terms | factor) has the structure "us", and (terms || factor) "diag". Others are "ar1" and "cs".

    ar1(t) and ar1(t | site) have the structure "series", and their time is the last part of `factor`.
    """

    terms: tuple[Term, ...]
    factor: Term
    structure: str
    written: Term  # the factor with any C() or factor() around its parts


@dataclass(frozen=True)
class RightSide:
    terms: tuple[Term, ...]
    offsets: tuple[ast.expr, ...]
    groups: tuple[GroupTerm, ...]

    def factors(self) -> list[ast.expr]:
        """The expressions that the fixed terms and the group slopes multiply together."""
        terms = [*self.terms, *(term for group in self.groups for term in group.terms)]
        return list(dict.fromkeys(factor for term in terms for factor in term))


def term_label(term: Term) -> str:
    return ":".join(map(label, term)) or "Intercept"


def expand(node: ast.expr, names: Collection[str], dot: Sequence[Term], intercept: bool = True) -> RightSide:
    """Expand a right side. `dot` has the terms that "." stands for, and `intercept` applies unless it says 0 or 1."""
    expansion = _Expansion(names, dot, intercept)
    terms = sorted(expansion.sum(node, top=True).values(), key=len)
    for term in terms:
        if len(term) > 1 and any(called(factor) == "s" for factor in term):
            raise InputError(f"The smooth in {term_label(term)} cannot be in an interaction. Write f + s(x, by=f).")
    if expansion.intercept:
        terms.insert(0, ())
    return RightSide(tuple(terms), tuple(expansion.offsets.values()), tuple(expansion.groups))


def summands(node: ast.expr) -> list[tuple[bool, ast.expr]]:
    """The parts of a sum, and whether each is added."""
    # Loop rather than recurse, since a sum of hundreds of terms would overflow Python's stack.
    parts = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        parts.append((isinstance(node.op, ast.Add), node.right))
        node = node.left
    return [(True, node), *reversed(parts)]


def bar_of(node: ast.expr) -> tuple[ast.BinOp, str] | None:
    """If the node is a group term, its bar and its structure."""
    match node:
        case ast.BinOp(op=ast.BitOr() | ast.BitXor()):
            return node, "us" if isinstance(node.op, ast.BitOr) else "diag"
        case ast.Call(func=ast.Name(id="ar1"), args=[time], keywords=[]) if not isinstance(time, ast.BinOp):
            return ast.BinOp(ast.Constant(1), ast.BitOr(), time), "series"
        case ast.Call(func=ast.Name(id="ar1"), args=[ast.BinOp(time, ast.BitOr(), sites)], keywords=[]) if isinstance(
            time, ast.Name | ast.Call
        ):
            return ast.BinOp(ast.Constant(1), ast.BitOr(), ast.BinOp(sites, ast.MatMult(), time)), "series"
        case ast.Call(func=ast.Name(id=name), args=[ast.BinOp(op=ast.BitOr()) as bar]) if name in STRUCTURES:
            return bar, name
    return None


def _group_terms(bar: ast.BinOp, structure: str, names: Collection[str], dot: Sequence[Term]) -> list[GroupTerm]:
    """One for each factor on the right of the bar: a/b gives a and a:b."""
    slopes = expand(bar.left, names, dot)
    grouping = expand(bar.right, names, [])
    if slopes.offsets or slopes.groups or grouping.offsets or grouping.groups:
        raise InputError("A group term cannot hold an offset or another bar. Write nested factors as (1 | a/b).")
    if any(called(factor) == "s" for factor in [*slopes.factors(), *grouping.factors()]):
        raise InputError("A group term cannot hold a smooth. For a curve for each level, write g + s(x, by=g).")
    factors = [term for term in grouping.terms if term]
    if not slopes.terms or not factors:
        raise InputError("A group term needs terms before its bar and a column after it, as in (1 | g) or (x | g).")
    if structure == "series" and len(factors) > 1:
        raise InputError("ar1() takes one time, and after its bar one factor or a:b, as in ar1(t | site).")
    return [GroupTerm(slopes.terms, tuple(map(without_wrapper, term)), structure, term) for term in factors]


def without_wrapper(node: ast.expr) -> ast.expr:
    """Strip C() or factor() from a grouping factor, so that (1 | C(g)) means (1 | g)."""
    return node.args[0] if isinstance(node, ast.Call) and called(node) in FACTOR_FUNCTIONS else node


class _Expansion:
    """Expands a tree into terms, and records the intercept, the offsets and the group terms on the way."""

    def __init__(self, names: Collection[str], dot: Sequence[Term], intercept: bool) -> None:
        self.names = names
        self.dot = dot
        self.intercept = intercept
        self.offsets: dict[str, ast.expr] = {}
        self.groups: list[GroupTerm] = []
        self.factors: dict[str, ast.expr] = {}

    def sum(self, node: ast.expr, top: bool = False) -> _Terms:
        parts = summands(node)
        terms: _Terms = {}
        for added, part in parts:
            while isinstance(part, ast.UnaryOp) and not isinstance(part.op, ast.Invert):
                added = added == isinstance(part.op, ast.UAdd)
                part = part.operand
            match part:
                case ast.Constant(value=0 | 1) if top or len(parts) > 1:
                    self.intercept = added == bool(part.value)
                case ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[]) if added and top:
                    self.offsets[label(inner)] = inner
                case _ if added and top and (bar := bar_of(part)):
                    self.groups += _group_terms(*bar, self.names, self.dot)
                case _ if added:
                    terms |= self.product(part)
                case _:
                    removed = self.product(part)
                    terms = {key: term for key, term in terms.items() if key not in removed}
            check_width(len(terms))
        return terms

    def shared(self, node: ast.expr) -> ast.expr:
        """Return one shared node for all expressions with the same label, since nodes are compared by identity."""
        return self.factors.setdefault(label(node), node)

    def product(self, node: ast.expr) -> _Terms:
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.sum(node)
            case _ if bar_of(node):
                raise InputError(
                    "A group term stands alone in a sum, as in y ~ x + (1 + x | g). For a or b, write I(a | b)."
                )
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int() as power)) if power > 0:
                terms = base = self.sum(node.left)
                if len(base) > 1:
                    for _ in range(min(power, len(base)) - 1):
                        terms = terms | _cross(terms, base)
                    return terms
            case ast.BinOp(op=ast.Mult() | ast.MatMult() | ast.Div()):
                left = self.sum(node.left)
                right = self.sum(node.right)
                if isinstance(node.op, ast.Div):
                    outer = sum(left.values(), ())
                    return left | _cross({frozenset(outer): outer}, right)
                return (left | right if isinstance(node.op, ast.Mult) else {}) | _cross(left, right)
            case ast.Compare(ops=[ast.In()], comparators=[outer_node]) if not is_list(outer_node):
                within = sum(self.sum(outer_node).values(), ())
                return _cross(self.sum(node.left), {frozenset(within): within})
            case ast.Name(id="."):
                shared = [tuple(map(self.shared, term)) for term in self.dot]
                return {frozenset(term): term for term in shared}
            case ast.Name() | ast.Call() | ast.Compare():
                if not variables(node, self.names):
                    raise InputError(f"The term {label(node)} uses no column of the data.")
                factor = self.shared(node)
                return {frozenset([factor]): (factor,)}
        raise InputError(
            f"{label(node)} is not a term: outside I(), signs combine terms. "
            "Put arithmetic inside I(), as in I(x^2) or I(x / 100), and a name such as `2020` in backticks."
        )


def _cross(left: _Terms, right: _Terms) -> _Terms:
    # Fail early on a huge product. In a formula within the limit, merging duplicates shrinks it tenfold at most.
    check_width(len(left) * len(right) // 10)
    terms: _Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            terms.setdefault(first | second, tuple(dict.fromkeys(a + b)))
    check_width(len(terms))
    return terms

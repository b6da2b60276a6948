"""Parse R's or Python's spelling of a formula into a tree. No text is ever run as Python.

The tree borrows Python's node classes, so that `ast.unparse` labels terms as formulaic does.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any, NoReturn

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.unsupported import STRUCTURES, check_structure
from mixjax.tables.columns import EXACT_INTEGERS
from mixjax.tables.names import BARE_NAME, quote_name

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?|(?P<name>{BARE_NAME}|`[^`]+`)"
    r"""|(?P<text>"[^"]*"|'[^']*')|(?P<sign>:::?|\*\*|//|\|\||%%|%/%|%in%|[<>=!]=|\S)"""
)
_WORDS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
# R's precedence. MatMult stands for the interaction sign, and BitXor for the double bar.
_INFIX: dict[str, tuple[int, Any]] = {
    "|": (1, ast.BitOr), "||": (1, ast.BitXor), "&": (2, ast.BitAnd),
    "==": (3, ast.Eq), "!=": (3, ast.NotEq),
    "<": (3, ast.Lt), "<=": (3, ast.LtE), ">": (3, ast.Gt), ">=": (3, ast.GtE),
    "+": (4, ast.Add), "-": (4, ast.Sub),
    "*": (5, ast.Mult), "/": (5, ast.Div), "//": (5, ast.FloorDiv), "%": (5, ast.Mod),
    "%%": (6, ast.Mod), "%/%": (6, ast.FloorDiv), "%in%": (6, ast.In),
    ":": (7, ast.MatMult), "^": (9, ast.Pow), "**": (9, ast.Pow),
}  # fmt: skip
_PREFIX: dict[str, tuple[int, Any]] = {"-": (8, ast.USub), "+": (8, ast.UAdd), "!": (3, ast.Invert)}


def column_node(name: str) -> ast.Name:
    """The node that stands for a column, in backticks where a formula would need them."""
    return ast.Name(quote_name(name))


def column_name(node: ast.Name) -> str:
    return node.id[1:-1] if node.id.startswith("`") else node.id


def label(node: ast.expr) -> str:
    if isinstance(node, ast.Name):
        return column_name(node)
    # Cache the label on the node, since nodes never change and are labelled many times.
    if "label" not in vars(node):
        vars(node)["label"] = ast.unparse(node)
    return str(vars(node)["label"])


def called(node: ast.expr) -> str | None:
    """The name of the function that a node calls, without NumPy's prefix."""
    return re.sub(r"^(np|numpy)\.", "", label(node.func)) if isinstance(node, ast.Call) else None


def quote_long_integers(node: ast.expr) -> ast.expr:
    """A constant or a list of them, with the digits as text in place of each integer that parsing rounded."""
    if isinstance(node, ast.List):
        return ast.List(list(map(quote_long_integers, node.elts)))
    return ast.Constant(vars(node)["digits"]) if "digits" in vars(node) else node


def package_of(node: ast.expr) -> str | None:
    """The package that was written before a call, as in splines::ns(x, 5). It is no part of the call's label."""
    return vars(node).get("package")


def parse(text: str) -> list[ast.expr]:
    """One tree for each side of `~`."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}.")
    parser = _Parser(text)
    sides = [parser.expression()]
    while parser.take("~"):
        sides.append(parser.expression())
    if parser.tokens:
        parser.fail()
    return sides


def has_bare_bar(text: str) -> bool:
    """Whether a | appears outside all parentheses. This reads the text, because the tree does not keep parentheses."""
    depth = 0
    for token in _TOKEN.finditer(text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if depth == 0 and token[0] in ("|", "||"):
            return True
    return False


class _Parser:
    """Precedence climbing over a stack of tokens."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))[::-1]

    def peek(self, ahead: int = 1) -> str:
        return self.tokens[-ahead][0] if len(self.tokens) >= ahead else ""

    def take(self, sign: str) -> bool:
        return self.peek() == sign and bool(self.tokens.pop())

    def fail(self) -> NoReturn:
        if not self.tokens:
            raise InputError(f"The formula {self.text!r} ends early: a term or a closing bracket is missing.")
        hint = {
            "$": "Write a column's name alone, without its table.",
            "::": "An interaction has one colon, as in a:b.",
            "=": "Write the formula as outcome ~ terms, and compare with ==.",
        }.get(
            self.peek(),
            "Write it as outcome ~ a + b, with backticks around a name with spaces or signs: `dose (mg)`.",
        )
        place = self.tokens[-1].start() + 1
        raise InputError(f"Cannot read {self.text!r} at character {place}, {self.peek()!r}. {hint}")

    def expression(self, floor: int = 0) -> ast.expr:
        left = self.operand()
        compared = False
        while self.peek() in _INFIX and _INFIX[self.peek()][0] >= floor:
            rank, sign = _INFIX[self.tokens.pop()[0]]
            right = self.expression(rank if sign is ast.Pow else rank + 1)
            if not issubclass(sign, ast.cmpop):
                left = ast.BinOp(left, sign(), right)
            elif compared:
                raise InputError("Write a chain of comparisons as (a < x) & (x < b).")
            else:
                left = ast.Compare(left, [sign()], [right])
                compared = sign is not ast.In
        return left

    def operand(self) -> ast.expr:
        if self.peek() in _PREFIX:
            rank, sign = _PREFIX[self.tokens.pop()[0]]
            return ast.UnaryOp(sign(), self.expression(rank))
        if self.take("("):
            inner = self.expression()
            return inner if self.take(")") else self.fail()
        if self.take("["):
            return ast.List([self.expression() for _ in self.items("]")])
        if not self.tokens or self.tokens[-1]["sign"]:
            self.fail()
        token = self.tokens.pop()
        if number := token["number"]:
            constant = ast.Constant(int(number) if number.isdigit() and len(number) < 16 else float(number))
            if number.isdigit() and float(number) >= EXACT_INTEGERS:
                vars(constant)["digits"] = number
            return constant
        if token["text"]:
            return ast.Constant(token[0][1:-1])
        if token[0] in _WORDS:
            return ast.Constant(_WORDS[token[0]])
        if self.peek() in ("::", ":::") and (self.peek(3) == "(" or self.peek(2).startswith("contr.")):
            self.tokens.pop()
            node = self.operand()
            vars(node)["package"] = token[0]
            return node
        if self.take("("):
            return self.call(token[0])
        return column_node(token[0][1:-1]) if token[0].startswith("`") else ast.Name(token[0])

    def items(self, closing: str) -> Iterator[None]:
        """Yield once before each item of a list, and consume the commas and the closing bracket."""
        while not self.take(closing):
            yield
            if self.peek() != closing and not self.take(","):
                self.fail()

    def call(self, function: str) -> ast.expr:
        arguments = []
        keywords = []
        for _ in self.items(")"):
            if self.peek(2) == "=":
                name = self.tokens.pop()[0]
                self.take("=")
                keywords.append(ast.keyword(name, self.expression()))
            else:
                arguments.append(self.expression())
        if function == "c" and not keywords:
            return ast.List(arguments)
        if function == "Q" and len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
            return column_node(str(arguments[0].value))
        match arguments:
            case [ast.BinOp(op=ast.BitOr() | ast.BitXor()) as bar] if function in ("us", "diag") and not keywords:
                return bar if function == "us" else ast.BinOp(bar.left, ast.BitXor(), bar.right)
            case [ast.BinOp(op=ast.BitOr())] if function in STRUCTURES and not keywords:
                pass
            case [ast.BinOp(op=ast.BitOr() | ast.BitXor()) as bar, *_]:
                check_structure(function, bar)
        return ast.Call(ast.Name(function), arguments, keywords)

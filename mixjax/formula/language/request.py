"""Parse a model's formulas, trials, offset, weights and cluster, and check them against a table's column names."""

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

from mixjax.errors import InputError
from mixjax.formula.language.functions import variables
from mixjax.formula.language.linear_predictor import without_linear_predictor
from mixjax.formula.language.syntax import called, column_node, has_bare_bar, label, parse
from mixjax.formula.language.terms import RightSide, Term, bar_of, expand, summands


@dataclass(frozen=True)
class Request:
    """The model's text as the user wrote it. These fields are stored in saved fits."""

    formula: str
    names: list[str]  # the table's columns
    arguments: dict[str, str | float | None]  # such as the trials or the offset, where given; None is an array
    extras: dict[str, str] = field(default_factory=dict)  # the formulas for "zero" and "dispersion"
    dispersion_intercept: bool = True
    cluster: str | None = None  # None also when it is an array


@dataclass(frozen=True)
class Formulas:
    """A parsed request. `sources` maps y, and each argument such as the offset, to the expressions that sum to it."""

    sides: Mapping[str, RightSide]
    sources: Mapping[str, list[ast.expr]]
    cluster: Term
    covariates: Mapping[str, tuple[str, ...]]
    used: tuple[str, ...]
    dispersion_slope: bool  # the dispersion formula has the term linear_predictor(), which `sides` leaves out

    def factors(self) -> list[ast.expr]:
        """The expressions that appear in the terms of any formula."""
        return [factor for side in self.sides.values() for factor in side.factors()]

    def other_offsets(self) -> list[ast.expr]:
        """The offsets of the zero and dispersion formulas."""
        return [node for key, side in self.sides.items() if key != "beta" for node in side.offsets]

    def grouping(self) -> list[ast.expr]:
        return [node for side in self.sides.values() for group in side.groups for node in group.factor]

    def expressions(self) -> list[ast.expr]:
        sources = sum(self.sources.values(), [])
        return [*sources, *self.factors(), *self.other_offsets(), *self.grouping(), *self.cluster]


def read_request(request: Request, argument_names: Mapping[str, str]) -> Formulas:
    """Parse and check a request. `argument_names` has the user's name for each extra formula, for messages."""
    if not isinstance(request.formula, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(request.formula).__name__}.")
    try:
        return _read(request, argument_names)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Compute its long expressions as columns.") from None


def can_read(request: Request) -> bool:
    try:
        read_request(request, {})
    except InputError:
        return False
    return True


def read_argument(value: str | float, names: Collection[str]) -> ast.expr:
    """The tree for an argument given as a column's name, an expression or a number."""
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


def _read(request: Request, argument_names: Mapping[str, str]) -> Formulas:
    names = dict.fromkeys(request.names)
    left, right = _two_sides(request.formula)
    sources = _sources(left, request.arguments, names)
    cluster = _cluster(request.cluster, names)
    taken = columns_read([*sum(sources.values(), []), *cluster, *_excluded_from_dot(right, names)], names)
    mean = expand(right, names, [(column_node(name),) for name in names if name not in taken])
    if not mean.terms:
        raise InputError("The formula has no terms. For an intercept alone, write 'y ~ 1'.")
    if mean.offsets:
        sources["offset"] = [*sources.get("offset", []), *mean.offsets]
    sides = {"beta": mean}
    has_slope = False
    for key, text in request.extras.items():
        argument = argument_names.get(key, key)
        node = _one_side(text, argument)
        if key == "dispersion":
            node, has_slope = without_linear_predictor(node)
        force_intercept = key == "dispersion" and not request.dispersion_intercept
        sides[key] = _extra(node, argument, names, mean, force_intercept)
        if not (sides[key].terms or (key == "dispersion" and has_slope)):
            raise InputError(f"`{argument}` has no terms. For an intercept alone, write '~ 1'.")
    outcome = label(sources["y"][0])
    if any(label(factor) == outcome for side in sides.values() for factor in side.factors()):
        raise InputError(f"The outcome {outcome} is also on the right of ~. Remove it there.")
    covariates = {key: columns_read(side.factors(), names) for key, side in sides.items()}
    others = [node for side in sides.values() for node in sum((group.factor for group in side.groups), side.offsets)]
    used = {*taken, *columns_read(others, names), *sum(covariates.values(), ())}
    return Formulas(sides, sources, cluster, covariates, tuple(name for name in names if name in used), has_slope)


def _two_sides(text: str) -> list[ast.expr]:
    if text.count("~") == 0 or text.lstrip().startswith("~") or len(sides := parse(text)) != 2:
        raise InputError(f"The formula {text[:200]!r} needs an outcome, one ~ and terms, as in 'y ~ x'.")
    if has_bare_bar(text.partition("~")[2]):
        raise InputError(
            "A group term needs its brackets: y ~ x + (1 | g). For pscl's y ~ x | z, write 'y ~ x' with "
            "zero_inflation='~ z' or hurdle='~ z'."
        )
    return sides


def _sources(
    left: ast.expr, arguments: Mapping[str, str | float | None], names: Collection[str]
) -> dict[str, list[ast.expr]]:
    sources = {key: [] if value is None else [read_argument(value, names)] for key, value in arguments.items()}
    match left:
        case ast.Call(func=ast.Name(id="cbind"), args=[successes, failures], keywords=[]):
            if "trials" in sources:
                raise InputError("cbind(successes, failures) already gives the trials: leave `trials` out.")
            sources["y"] = [successes]
            sources["trials"] = [successes, failures]
            match failures:
                case ast.BinOp(left=total, op=ast.Sub(), right=right) if label(right) == label(successes):
                    sources["trials"] = [total]
        case outcome:
            sources["y"] = [outcome]
    return sources


def _cluster(text: str | None, names: Collection[str]) -> Term:
    if text is None:
        return ()
    node = read_argument(text, names)
    is_list = isinstance(node, ast.Name) and "," in label(node) and label(node) not in names
    terms = [] if is_list else [term for term in expand(node, names, []).terms if term]
    if len(terms) != 1:
        raise InputError(f"`cluster` takes one column, or a:b for the combinations of two, not {text!r}.")
    return terms[0]


def _excluded_from_dot(right: ast.expr, names: Collection[str]) -> list[ast.expr]:
    """The offsets and the grouping factors, whose columns the "." in y ~ . does not include."""
    offsets = [node for node in ast.walk(right) if isinstance(node, ast.Call) and called(node) == "offset"]
    nodes = [argument for node in offsets for argument in node.args]
    for _, part in summands(right):
        if bar := bar_of(part):
            nodes += expand(bar[0].right, names, []).factors()
    return nodes


def _one_side(text: str, argument: str) -> ast.expr:
    expected = f"`{argument}` takes a formula with nothing left of its ~, such as '~ z' or '~ 1', not {text!r}."
    if not isinstance(text, str):
        raise InputError(expected)
    terms = text.strip().removeprefix("~")
    if not terms or len(sides := parse(terms)) != 1:
        raise InputError(expected)
    return sides[0]


def _extra(node: ast.expr, argument: str, names: Collection[str], mean: RightSide, force_intercept: bool) -> RightSide:
    """Expand the one-sided zero or dispersion formula, in which "." stands for the mean's fixed terms."""
    copies_mean = any(isinstance(part, ast.Name) and part.id == "." for _, part in summands(node))
    side = expand(node, names, [term for term in mean.terms if term], () in mean.terms or not copies_mean)
    if force_intercept and () not in side.terms:
        return replace(side, terms=((), *side.terms))
    return side

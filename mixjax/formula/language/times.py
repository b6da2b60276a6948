"""Place the times of an AR(1) term in order, a whole number of steps apart."""

import ast

import numpy as np

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.language.clock import is_regular, reader_for
from mixjax.formula.language.expressions import categories
from mixjax.formula.language.functions import FACTOR_FUNCTIONS
from mixjax.formula.language.matrix import Coding
from mixjax.formula.language.options import options
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import called, label
from mixjax.tables.columns import level_text

MAX_SHOWN = 8


def _listing(texts: list[str]) -> str:
    return ", ".join(texts[:MAX_SHOWN]) + (", ..." if len(texts) > MAX_SHOWN else "")


def _declared(scope: Scope, node: ast.expr, texts: list[str]) -> list[str]:
    """The levels in their order, with any that were declared but have no rows."""
    settings = options(node) if isinstance(node, ast.Call) and called(node) in FACTOR_FUNCTIONS else {}
    levels = (
        categories(scope, node).categories if "labels" in settings or "levels" not in settings else settings["levels"]
    )
    return list(dict.fromkeys(map(level_text, levels))) if scope.honours_levels else texts


def time_steps(coding: Coding, scope: Scope, group: str) -> tuple[int, ...]:
    """Each level's number of steps from the first. A step is the least gap between two times."""
    if len(coding.levels) != 1 or coding.numeric or coding.logical or len(coding.blocks) != 1:
        raise InputError(f"ar1() takes one factor of times and no intercept: write ar1(0 + factor(time) | {group}).")
    ((node, levels),) = coding.levels.items()
    if any(coding.blocks[0].values()) or not np.array_equal(coding.contrasts[node, False], np.eye(len(levels))):
        raise InputError(f"ar1() takes a factor without contrasts: write ar1(0 + factor(time) | {group}).")
    texts = [level_text(level) for level in levels]
    term = f"ar1(0 + {label(node)} | {group})"
    column = node.args[0] if isinstance(node, ast.Call) and node.args else node
    write = f"factor({ast.unparse(column)}, levels=c(...))"
    if (reader := reader_for(texts, scope.honours_levels)) is None:
        declared = _declared(scope, node, texts)
        if not (called(node) and "levels" in label(node)):
            scope.warnings[term] = (
                f"In {term}, the times are not numbers, so they are taken one step apart in this order: "
                f"{_listing(declared)}. If that is wrong, number them; or write {write}, which also confirms it."
            )
        return tuple(declared.index(text) - declared.index(texts[0]) for text in texts)
    gaps = np.diff(positions := reader(texts))
    if not ((gaps > 0).all() or (gaps < 0).all()):
        raise InputError(
            f"In {term}, the times are out of order: {_listing(texts)}. Store them as numbers, not as text; or write "
            f"{write}."
        )
    steps = gaps / gaps[np.abs(gaps).argmin()]
    whole = steps.round().astype(int)
    if not is_regular(positions) or whole.sum() > limits.TIME_STEPS:
        raise InputError(
            f"In {term}, the spacing of the times is unclear: {_listing(texts)}. Each gap must be a whole multiple of "
            f"the least, and there may be at most {limits.TIME_STEPS:,} such steps. Round the times, or number "
            "the visits."
        )
    if whole.max() > 1:
        k = whole.argmax()
        scope.warnings[term] = (
            f"In {term}, the times are unevenly spaced, and the correlation is that across the least gap. From "
            f"{texts[k]} to {texts[k + 1]} is {whole[k]} such steps. To take each as one step, as glmmTMB does, number "
            "the visits 1, 2, 3, ..."
        )
    return (0, *np.cumsum(whole).tolist())

"""The outcome as numbers. As in R, a Binomial outcome may be a factor whose second level is the success."""

import ast

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.expressions import categories, evaluate, numbers
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.tables.columns import drop_unused, level_text, looks_numeric, map_levels, name_rows, read_number

_LEVELS = "the outcome's failure and success"


def in_alphabetical_order(frame: pd.DataFrame, source: pd.DataFrame, node: ast.expr) -> pd.DataFrame:
    """Sort the levels of an outcome of text without regard to case, so that "no" comes before "Yes" as it does in R."""
    name = label(node)
    if name not in frame or frame[name].dtype != "category" or source[name].dtype == "category":
        return frame
    levels = sorted(frame[name].cat.categories, key=str.casefold)
    return frame.assign(**{name: frame[name].cat.reorder_categories(levels)})


def learn_levels(scope: Scope, node: ast.expr) -> None:
    """If a Binomial outcome of single trials is a factor with two levels, record them and say which is which."""
    value = evaluate(scope, node)
    if not isinstance(value, pd.Categorical):
        return
    levels = [level_text(level) for level in drop_unused(value).categories]
    # 0 and 1 keep their meaning, and a number beside a word is more likely a mistake than a factor.
    if len(levels) == 2 and set(map(read_number, levels)) != {0, 1} and np.ptp(looks_numeric(value) * 1) == 0:
        scope.state[_LEVELS] = levels
        scope.warnings[_LEVELS] = (
            f"The outcome {label(node)!r} has two levels. As in R, the second, {levels[1]!r}, is the success. "
            f"To choose for yourself, write I({ast.unparse(node)} == {levels[1]!r}) or "
            f"I({ast.unparse(node)} == {levels[0]!r})."
        )


def outcome_values(scope: Scope, node: ast.expr) -> np.ndarray:
    if _LEVELS not in scope.state:
        return numbers(scope, node)
    failure, success = scope.state[_LEVELS]
    values = categories(scope, node)
    y = map_levels(values, [{failure: 0, success: 1}.get(level_text(x), np.nan) for x in values.categories], np.nan)
    if np.isnan(y).any():
        raise InputError(
            f"The outcome {label(node)!r} must be {failure!r} or {success!r}, as in fitting, but has "
            f"{name_rows(scope.table, np.isnan(y), values)}."
        )
    return y

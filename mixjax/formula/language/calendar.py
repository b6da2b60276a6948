"""Dates in formulas: days(), as.Date() and comparisons. A column of dates is held as a factor of their text."""

import ast
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.language.factors import renamed
from mixjax.formula.language.scope import Scope
from mixjax.formula.language.syntax import label
from mixjax.tables.columns import level_text, map_levels, name_rows
from mixjax.tables.dates import formats_like, is_date, possible_orders, read_date, with_format


def holds_dates(value: Any) -> bool:
    """Whether a string, or a factor's first level, is a date. Eight digits such as 20210102 count as a number."""
    if isinstance(value, pd.Categorical) and len(value.categories):
        value = value.categories[0]
    return isinstance(value, str) and not value.isdigit() and is_date(value)


def was_read_as_dates(scope: Scope, name: str) -> bool:
    return _order_key(name) in scope.state


def day_numbers(scope: Scope, node: ast.expr, value: Any) -> np.ndarray:
    """Days since 1970 on each row. The fitted rows decide whether the day or the month comes first."""
    values = _as_factor(scope, value)
    texts = [_full_date(level_text(level)) for level in values.categories]
    day_first = scope.memoize(_order_key(label(node)), lambda: _is_day_first(node, texts))
    days = [read_date(text, day_first) for text in texts]
    unread = map_levels(values, [day is None for day in days], False)
    scope.reject(unread, lambda: _not_dates(scope, node, unread, values))
    return map_levels(values, [np.nan if day is None else day for day in days], np.nan)


def as_date(scope: Scope, node: ast.expr, value: Any, form: str | None) -> pd.Categorical:
    """The dates in ISO spelling, without their times."""
    values = _as_factor(scope, value)
    if form is None:
        days = pd.Categorical(np.floor(day_numbers(scope, node, values)))
        return renamed(days, [(date(1970, 1, 1) + timedelta(day)).isoformat() for day in days.categories])
    scope.state.setdefault(_order_key(label(node)), form.find("%d") < form.find("%m"))
    dates = renamed(values, [with_format(level_text(level), form) for level in values.categories])
    unread = (dates.codes < 0) & (values.codes >= 0)
    scope.reject(
        unread, lambda: f"{label(node)} does not have the format {form!r}: {name_rows(scope.table, unread, values)}."
    )
    return dates


def _as_factor(scope: Scope, value: Any) -> pd.Categorical:
    return value if isinstance(value, pd.Categorical) else pd.Categorical(np.broadcast_to(value, len(scope.table)))


def _full_date(text: str) -> str:
    """Turn "2021", which is how a yearly period prints, into "2021-01"."""
    return f"{text}-01" if len(text) == 4 and text.isdigit() else text


def _order_key(name: str) -> str:
    return f"the day comes first in {name}"


def _is_day_first(node: ast.expr, texts: list[str]) -> bool:
    orders = possible_orders(texts) or possible_orders([text for text in texts if is_date(text)])
    if len(orders) == 2:
        text = next(text for text in texts if read_date(text, True) != read_date(text, False))
        day_first, month_first = (f'as.Date({ast.unparse(node)}, "{form}")' for form in formats_like(text))
        raise InputError(
            f"In {label(node)}, {text!r} could have the day or the month first. "
            f"Write {day_first} or {month_first} in its place."
        )
    return orders[0] if orders else True


def _not_dates(scope: Scope, node: ast.expr, unread: np.ndarray, values: pd.Categorical) -> str:
    if values.categories.dtype.kind in "iuf":
        return (
            f"{label(node)} holds numbers, not dates: {name_rows(scope.table, unread, values)}. "
            f"If they count days, as a spreadsheet's do, use {ast.unparse(node)} as it is."
        )
    return (
        f"{label(node)} must hold dates in one order of day and month, but has "
        f"{name_rows(scope.table, unread, values)}. Correct those cells, or give their format, as in "
        f'as.Date({ast.unparse(node)}, "%d/%m/%Y").'
    )

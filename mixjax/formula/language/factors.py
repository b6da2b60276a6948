"""The functions that make a factor, or change its levels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixjax.formula.language.options import check_width, listed
from mixjax.formula.language.transforms import TrainingValues
from mixjax.tables.columns import MIDNIGHT, as_scalar, level_text, map_levels

# Given a number of intervals, R's cut() moves the outer limits outwards by 0.1% of the range.
_MARGIN = 1e-3


class Intervals:
    """cut(). A value outside every interval gets the code -1."""

    def __init__(self, sample: TrainingValues, options: dict[str, Any]) -> None:
        self.right = bool(options.get("right", True))
        self.include_lowest = bool(options.get("include.lowest"))
        self.breaks = _breaks(sample, options.get("breaks"))
        self.numbered = options.get("labels") is False
        if "labels" in options and not self.numbered:
            self.labels = [level_text(name) for name in listed(options["labels"])]
        else:
            self.labels = self._notation()
        if len(set(self.labels)) != len(self.breaks) - 1:
            raise ValueError(f"it needs {len(self.breaks) - 1} distinct labels, one for each interval.")

    def codes(self, x: np.ndarray) -> np.ndarray:
        codes = np.searchsorted(self.breaks, x, "left" if self.right else "right") - 1
        if self.include_lowest:
            codes[x == self.breaks[0]] = 0
            codes[x == self.breaks[-1]] = len(self.labels) - 1
        return np.where(codes < len(self.labels), codes, -1)

    def _notation(self) -> list[str]:
        """Labels such as (0,2.5], with three digits unless more are needed to tell the breaks apart."""
        for digits in range(3, 18):
            ends = [f"{end + 0:.{digits}g}".replace("inf", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        labels = []
        for place in range(len(ends) - 1):
            opening = "(" if self.right and not (self.include_lowest and place == 0) else "["
            closing = "]" if self.right or (self.include_lowest and place == len(ends) - 2) else ")"
            labels.append(f"{opening}{ends[place]},{ends[place + 1]}{closing}")
        return labels


def _breaks(sample: TrainingValues, option: Any) -> np.ndarray:
    if option is None:
        raise ValueError("give its breaks, as in cut(x, c(0, 10, 20)), or a number of intervals.")
    if isinstance(option, int | float):
        check_width(option)
        if option < 2 or np.ptp(sample.x) == 0:
            raise ValueError("it needs at least 2 intervals, and a column that varies.")
        breaks = np.linspace(sample.x.min(), sample.x.max(), int(option) + 1)
        breaks[[0, -1]] += _MARGIN * np.ptp(sample.x) * np.array([-1, 1])
        return breaks
    breaks = np.sort(sample.cut_points(option))
    if len(breaks) < 2:
        raise ValueError("it needs at least 2 breaks.")
    if (tied := breaks[1:] == breaks[:-1]).any():
        raise ValueError(f"its breaks tie at {breaks[1:][tied][0]:g}. Give distinct ones.")
    return breaks


def renamed(values: pd.Categorical, names: Sequence[Any], order: Sequence[Any] | None = None) -> pd.Categorical:
    """Rename the levels. Equal names merge, and None becomes missing. `order` defaults to sorted."""
    return pd.Categorical([*names, None], order)[values.codes]


def reordered(values: pd.Categorical, first: Sequence[Any]) -> pd.Categorical:
    """Move the levels in `first` to the front, ignoring any that the factor does not have."""
    levels = {level_text(level): level for level in values.categories}
    order = dict.fromkeys([*(text for text in map(level_text, first) if text in levels), *levels])
    return values.reorder_categories([levels[text] for text in order])


def relabelled(values: pd.Categorical, levels: list[Any], labels: list[Any]) -> pd.Categorical:
    """factor(g, levels, labels). A level that is not listed keeps its name."""
    if len(levels) != len(labels):
        raise ValueError(f"it needs {len(levels)} labels, one for each level.")
    names = dict(zip(map(level_text, levels), map(level_text, labels), strict=True))
    new = [names.get(text, text) for text in map(level_text, values.categories)]
    return renamed(values, new, list(dict.fromkeys([*names.values(), *new])))


def reference_level(values: pd.Categorical, ref: Any) -> Any:
    """The level that relevel() puts first. As in R, text is a name and a number is a position."""
    levels = [as_scalar(level) for level in values.categories]
    if type(ref) is int and 1 <= ref <= len(levels):
        return levels[ref - 1]
    if level_text(ref) not in map(level_text, levels):
        raise ValueError(f"ref must be one of its levels: {', '.join(map(repr, map(str, levels[:20])))}.")
    return ref


class CellNames:
    """Names for combinations of levels, learnt from the fitted ones.

    A name joins the levels with a separator. Where two would be the same, as for the cells (1, 5.5) and (1.5, 5), the
    levels are quoted: '1'.'5.5' and '1.5'.'5'.
    """

    def __init__(self, fitted: Iterable[tuple[Any, ...]], separator: str) -> None:
        self.separator = separator
        self.cells: dict[str, set[tuple[str, ...]]] = {}
        for cell in fitted:
            self.cells.setdefault(separator.join(map(str, cell)), set()).add(tuple(map(str, cell)))

    def __call__(self, cell: tuple[Any, ...]) -> str:
        texts = tuple(map(str, cell))
        name = self.separator.join(texts)
        return name if self.cells.get(name, set()) <= {texts} else self.separator.join(map(repr, texts))


def combine(factors: Sequence[pd.Categorical]) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Return each row's code among the combinations of levels that occur, and those combinations in sorted order."""
    numbers = np.zeros(len(factors[0]), np.int64)
    for factor in factors:
        _, first, numbers = np.unique(numbers * len(factor.categories) + factor.codes, True, True)
    levels = [map(as_scalar, factor.categories[factor.codes[first]].tolist()) for factor in factors]
    return numbers, list(zip(*levels, strict=True))


def as_text(value: Any, whole_days: bool = False) -> np.ndarray:
    """Each row's value as text, or None where it is missing. `whole_days` strips " 00:00:00" from dates."""
    values = value if isinstance(value, pd.Categorical) else pd.Categorical(np.atleast_1d(value))
    texts = [level_text(level).removesuffix(MIDNIGHT if whole_days else "") for level in values.categories]
    return map_levels(values, texts, None)

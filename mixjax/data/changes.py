"""The changes to the fitted rows whose average effects are the marginal effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixjax.data.design import Design
from mixjax.data.rows import Rows


@dataclass(frozen=True)
class Change:
    """Its effect is the weighted average over the rows of (mean(after) - mean(before)) / size."""

    label: str
    after: Rows
    before: Rows
    size: np.ndarray  # (n,)


def changes(design: Design) -> Iterator[Change]:
    """For each variable, a slope, or a contrast of each level with the first."""
    frame = design.frame
    ones = np.ones(len(frame))

    def at(name: str, values: Any) -> Rows:
        return design.rows_at(frame.assign(**{name: values}))

    for name in design.variables:
        levels = design.factors.get(name)
        if levels is not None:
            for level in levels[1:]:
                yield Change(f"{name}: {level} vs {levels[0]}", at(name, level), at(name, levels[0]), ones)
            continue
        x = frame[name].to_numpy(float)
        if np.isin(x, (0, 1)).all():
            yield Change(f"{name}: 1 vs 0", at(name, 1), at(name, 0), ones)
            continue
        usual = 1e-5 * (x.std() or 1.0)
        step = np.where(x == 0, usual, np.minimum(usual, 1e-3 * np.abs(x)))
        high = x + step
        low = np.where(x == 0, x, x - step)
        yield Change(name, at(name, high), at(name, low), high - low)

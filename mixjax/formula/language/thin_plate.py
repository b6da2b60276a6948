"""The basis of s(): a thin plate regression spline (Wood, 2003), split into a straight line and a penalised curve."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
import scipy

from mixjax.formula.language.transforms import TrainingValues

DEFAULT_SIZE = 10
# With more distinct values than this, the knots are this many of them, evenly spaced in rank.
MAX_KNOTS = 250


class Basis(ABC):
    """The functions of one smooth: some that are not penalised, and `size` whose penalty is their sum of squares."""

    names: tuple[str, ...] = ()  # of the unpenalised ones
    size: int
    warning = ""

    @abstractmethod
    def straight(self, x: np.ndarray) -> list[np.ndarray]:
        """The unpenalised columns, which are centred."""

    @abstractmethod
    def curved(self, x: np.ndarray) -> np.ndarray:
        """The penalised columns (rows, size)."""

    def count_distinct(self, x: np.ndarray) -> int:
        return len(np.unique(x, axis=0))

    def span(self, seen: np.ndarray) -> tuple[float, float]:
        """The range to plot."""
        return seen.min(), seen.max()

    def beyond(self, seen: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, str]:
        """Which points lie outside those `seen`, and where it was fitted."""
        return (x < seen.min()) | (x > seen.max()), f"from {seen.min():g} to {seen.max():g}"


class ThinPlate(Basis):
    """`size` counts the constant, as mgcv's k does. Beyond the fitted range, every function is a straight line."""

    names = ("slope",)

    def __init__(self, sample: TrainingValues, size: int | None) -> None:
        distinct = np.unique(sample.x)
        if len(distinct) < max(size or 0, 3):
            remedy = f"Give k={len(distinct)} or less." if len(distinct) >= 3 else "Use it as an ordinary term."
            raise ValueError(f"its variable has only {len(distinct)} distinct value(s). {remedy}")
        size = size or min(DEFAULT_SIZE, len(distinct))
        self.size, self.centre, self.ends = size - 2, sample.mean(), (float(distinct[0]), float(distinct[-1]))
        knots = distinct[np.unique(np.linspace(0, len(distinct) - 1, MAX_KNOTS).round().astype(int))]
        unit = (knots - knots[0]) / np.ptp(knots)
        radial = np.abs(unit[:, None] - unit) ** 3
        values, vectors = np.linalg.eigh(radial)
        leading = vectors[:, np.argsort(-np.abs(values))[:size]]
        # The combinations of the leading vectors that are straight at both ends, scaled so that the penalty is 1.
        free = leading @ np.linalg.qr(leading.T @ np.vander(unit, 2), mode="complete")[0][:, 2:]
        penalties, axes = np.linalg.eigh(free.T @ radial @ free)
        if penalties[0] < 1e-13 * penalties[-1]:
            raise ValueError("its values are too bunched for so many functions. Lower k, or transform the variable.")
        heights = radial @ free @ (axes / np.sqrt(penalties))[:, ::-1]
        # Without their part along a straight line, so that the line's slope is the curve's average trend.
        root, line = np.sqrt(sample.weights)[:, None], np.vander((sample.x - knots[0]) / np.ptp(knots), 2)
        spline = partial(scipy.interpolate.CubicSpline, knots, bc_type="natural")
        at_rows = spline(heights)(sample.x)
        heights = heights - np.vander(unit, 2) @ np.linalg.lstsq(root * line, root * at_rows)[0]
        # An eigenvector's sign differs between machines, so each curve is made to start above 0.
        self.curves = spline(heights * np.where(heights[0] < 0, -1, 1))

    def straight(self, x: np.ndarray) -> list[np.ndarray]:
        return [x - self.centre]

    def curved(self, x: np.ndarray) -> np.ndarray:
        nearest = np.clip(x, *self.ends)
        return self.curves(nearest) + (x - nearest)[:, None] * self.curves(nearest, 1)

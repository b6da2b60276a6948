"""The basis of s(x, bs="cc"): a cyclic cubic regression spline (Wood, 2017, section 5.3.2). All of it is penalised."""

import numpy as np
import scipy

from mixjax.errors import Caution
from mixjax.formula.language.thin_plate import DEFAULT_SIZE, Basis
from mixjax.formula.language.transforms import TrainingValues

# The integral of a squared second derivative is this multiple of a thin plate spline's penalty.
PENALTY_RATIO = 12.0


def _period_of(values: np.ndarray) -> tuple[float, str]:
    """The range, with a note. Numbered times have their two ends a step apart, so theirs must be given."""
    low, high, gaps = values[0], values[-1], np.diff(values)
    if (values % 1 == 0).all() or np.allclose(gaps, gaps[0], rtol=0.02):
        raise ValueError(
            f"give the length of the cycle. If {high:g} is followed by {low:g}, as December is by January, add "
            f"period={high - low + gaps.min():.12g}. If they are the same point, add period={high - low:.12g}."
        )
    return high - low, Caution(f"the cycle is taken to run from {low:g} to {high:g}. To say its length, add period=.")


class Cyclic(Basis):
    """`size` counts the knots with both ends of the cycle, as mgcv's k does. Any x is wrapped into one cycle."""

    def __init__(self, sample: TrainingValues, size: int | None, period: float | None) -> None:
        values = np.unique(sample.x)
        if period is None and len(values) > 1:
            period, self.warning = _period_of(values)
        period = period or 1.0
        phases = np.unique(((values - values[0]) / period % 1).round(9) % 1)
        if len(phases) < max((size or 0) - 1, 3):
            remedy = f"Give k={len(phases) + 1} or less." if len(phases) >= 3 else "Check the period, or use C()."
            raise ValueError(f"its variable takes only {len(phases)} distinct value(s) within a cycle. {remedy}")
        size = size or min(DEFAULT_SIZE, len(phases) + 1)
        # The cycle is cut in the middle of the gap between its last value and its first.
        points = np.r_[(phases[-1] - 1) / 2, phases, (phases[-1] + 1) / 2]
        knots = np.interp(np.linspace(0, len(points) - 1, size), np.arange(len(points)), points)
        self.size, self._origin, self._period = size - 2, values[0], period

        # One curve for each inner knot. The constant, which has no penalty, is the intercept's.
        heights = np.eye(size)[:, 1:-1]
        bends, widths = scipy.interpolate.CubicSpline(knots, heights, bc_type="periodic")(knots, 2), np.diff(knots)
        sums = bends[1:] + bends[:-1]
        penalty = sum(x.T * widths @ x for x in (bends[1:], bends[:-1], sums)) / (6 * PENALTY_RATIO)
        heights = heights @ np.linalg.inv(np.linalg.cholesky(penalty)).T
        self._curves = scipy.interpolate.CubicSpline(knots, heights, bc_type="periodic")
        self._curves.c[-1] -= np.average(self.curved(sample.x), 0, sample.weights)

    def straight(self, x: np.ndarray) -> list[np.ndarray]:
        return []

    def curved(self, x: np.ndarray) -> np.ndarray:
        return self._curves((x - self._origin) / self._period)

    def count_distinct(self, x: np.ndarray) -> int:
        return len(np.unique(((x - self._origin) / self._period % 1).round(9) % 1))

    def beyond(self, seen: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, str]:
        return np.zeros(len(x), bool), ""

    def span(self, seen: np.ndarray) -> tuple[float, float]:
        return self._origin, self._origin + self._period

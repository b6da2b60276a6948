"""The basis of s(x, z): an isotropic thin plate regression spline (Wood, 2003), split into a plane and a surface."""

import numpy as np
import scipy
from scipy.sparse.linalg import eigsh
from scipy.special import xlogy

from mixjax.errors import Caution
from mixjax.formula.language.thin_plate import Basis
from mixjax.formula.language.transforms import TrainingValues

DEFAULT_SIZE = 30
# As in mgcv. With more distinct points, the knots are this many of them.
MAX_KNOTS = 2000
# The columns are on different scales if one's SD is over this many times the other's.
MAX_SCALE_RATIO = 5.0
ROWS_AT_ONCE = 512
GOLDEN = (5**0.5 - 1) / 2


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squares = scipy.spatial.distance.cdist(points, knots, "sqeuclidean")
    return xlogy(squares, squares) / 2


def _irregular(count: int) -> np.ndarray:
    """Numbers in (0, 1) that follow no pattern of a grid, and are the same on every machine."""
    return GOLDEN * np.arange(1, count + 1) % 1


class Surface(Basis):
    """`size` counts the constant and the two slopes, as mgcv's k does. Points are (rows, 2)."""

    names = ("slope 1", "slope 2")

    def __init__(self, sample: TrainingValues, size: int | None) -> None:
        distinct, self._centre = np.unique(sample.x, axis=0), np.average(sample.x, 0, sample.weights)
        if np.linalg.matrix_rank((distinct - distinct[0]) / np.maximum(np.ptp(distinct, axis=0), 1e-300), 1e-8) < 2:
            raise ValueError("its points lie on one straight line. Write s() of one of the variables.")
        if len(distinct) < max(size or 0, 4):
            remedy = f"Give k={len(distinct)} or less." if len(distinct) >= 4 else "Use them as ordinary terms."
            raise ValueError(f"its variables have only {len(distinct)} distinct points. {remedy}")
        size, self._scale = size or min(DEFAULT_SIZE, len(distinct)), np.ptp(distinct, axis=0).max()
        if (ratio := distinct.std(0).max() / distinct.std(0).min()) > MAX_SCALE_RATIO:
            self.warning = Caution(
                f"one variable spreads {ratio:.3g} times as widely as the other, and the surface takes a unit of each "
                "as the same distance. It will hardly bend along the narrower. Unless they share a unit, put each "
                "in scale()."
            )
        self._knots = (distinct[np.sort(_irregular(len(distinct)).argsort()[:MAX_KNOTS])] - self._centre) / self._scale
        radial, count = _radial(self._knots, self._knots), len(self._knots)
        # A symmetric grid has tied eigenvalues, among which machines would choose differently. This unties them.
        tilt = 1 + 1e-3 * _irregular(count)
        # The leading eigenvectors depend a little on the units, so they are found in the data's own, as in mgcv.
        tilted = tilt[:, None] * _radial(self._scale * self._knots, self._scale * self._knots) * tilt
        values, vectors = (
            eigsh(tilted, size, v0=np.sin(np.arange(count) ** 2)) if count > 10 * size else np.linalg.eigh(tilted)
        )
        leading = vectors[:, np.argsort(-np.abs(values))[:size]]
        free = leading @ np.linalg.qr(leading.T @ self._plane(self._knots), mode="complete")[0][:, 3:]
        penalties, axes = np.linalg.eigh(free.T @ radial @ free)
        if penalties[0] < 1e-13 * penalties[-1]:
            raise ValueError("its points are too bunched for so many functions. Lower k, or transform the variables.")
        # Any rotation keeps a penalty of 1. This one does not depend on the signs or the order of eigenvectors.
        weights = free @ axes / np.sqrt(penalties)
        rotation, triangle = np.linalg.qr(
            weights.T @ np.sin(np.outer(np.arange(1, count + 1), np.arange(1, size - 2)) ** 2)
        )
        self.size, self._weights, self._trend = size - 3, weights @ rotation * np.sign(np.diag(triangle)), None
        # Without their part along a plane, so that its slopes are the surface's average trend.
        root, plane = np.sqrt(sample.weights)[:, None], self._plane((sample.x - self._centre) / self._scale)
        self._trend = np.linalg.lstsq(root * plane, root * self.curved(sample.x))[0]

    @staticmethod
    def _plane(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), points])

    def straight(self, x: np.ndarray) -> list[np.ndarray]:
        return list((x - self._centre).T)

    def curved(self, x: np.ndarray) -> np.ndarray:
        points = (x - self._centre) / self._scale
        parts = np.split(points, range(ROWS_AT_ONCE, len(points), ROWS_AT_ONCE))
        columns = np.vstack([_radial(part, self._knots) @ self._weights for part in parts])
        return columns if self._trend is None else columns - self._plane(points) @ self._trend

    def beyond(self, seen: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, str]:
        unit = np.maximum(np.ptp(seen, axis=0), np.finfo(float).tiny)
        try:
            sides = scipy.spatial.ConvexHull((seen - seen[0]) / unit).equations
        except scipy.spatial.QhullError:  # the points of one level of `by` may lie on a line
            return np.zeros(len(x), bool), ""
        return ((x - seen[0]) / unit @ sides[:, :2].T + sides[:, 2] > 1e-6).any(1), "within the outline of its points"

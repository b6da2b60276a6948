"""The delta method: the uncertainty of any function of a point estimate, by central differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixjax.analysis.intervals import critical_value, symmetric_columns
from mixjax.analysis.parameters import ParameterSets, blocks
from mixjax.analysis.point.approximation import unbounded_factor, values_at
from mixjax.analysis.record import Record
from mixjax.families.links import Link
from mixjax.inference.point.covariance.leverage import Leverage, rests_on_one_cluster
from mixjax.model.moments import link_terms

# A step of the delta method moves no predictor, and no parameter on its unbounded scale, by more than this.
STEP = 1e-2
# A parameter with a larger standard error than this on its unbounded scale is on its boundary, and is not stepped.
BOUNDARY_ERROR = 100.0


class DeltaMethod(NamedTuple):
    """Central differences. The sets are the estimate, a step up each axis, then a step down each.

    The axes are those of the covariance, and then any of the clusters' leverage.
    """

    sets: ParameterSets
    sizes: np.ndarray  # (axes,), in standard errors
    leverage: Leverage | None
    freedom_of: Callable[[np.ndarray], np.ndarray]

    def _slopes(self, results: np.ndarray) -> list[np.ndarray]:
        up, down = np.split(results[1:], 2)
        of_leverage = 0 if self.leverage is None else self.leverage.root.shape[1]
        return np.split((up - down).T / (2 * self.sizes), [len(self.sizes) - of_leverage], 1)

    def errors(self, results: np.ndarray) -> np.ndarray:
        """The standard errors (n,) of results (sets, n). One that rests on a single cluster has none."""
        factor, contrasts = self._slopes(results)
        lacks = False if self.leverage is None else rests_on_one_cluster(self.leverage, contrasts)
        return np.where(lacks, np.nan, np.linalg.norm(factor, axis=1))

    def by_median(self, chosen: Any) -> "DeltaMethod":
        return self

    @np.errstate(divide="ignore", invalid="ignore")
    def statistics(self, results: np.ndarray) -> np.ndarray:
        return results[0] / self.errors(results)

    def directions(self, results: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def freedom(self, results: np.ndarray) -> np.ndarray:
        """The degrees of freedom (n,) of results (sets, n)."""
        return self.freedom_of(self._slopes(results)[1])

    def within(self, results: np.ndarray, critical: Any) -> np.ndarray:
        return symmetric_columns(results[0], self.errors(results), critical)

    def columns(self, results: np.ndarray, level: float, link: Link | None = None) -> np.ndarray:
        """The interval is symmetric on the link's scale."""
        columns = self.within(results, critical_value(level, self.freedom(results)))
        if link is None:
            return columns
        means, _, slopes = link_terms(link, columns[[0, 2, 3]])
        return np.stack([means[0], np.abs(slopes[0]) * columns[1], *np.sort(means[1:], 0)])  # a link may decrease


def delta_steps(
    record: Record, root: np.ndarray, errors: np.ndarray, leverage_root: np.ndarray
) -> tuple[ParameterSets, np.ndarray]:
    """The sets and the sizes. Each predictor's known groups have an extra axis, for their effects' own variance."""
    n_rows, n_axes = root.shape
    extra = len(record.design.rows.shifted)
    unbounded, factor = unbounded_factor(record, np.hstack([root, np.zeros((n_rows, extra)), leverage_root]), errors)
    is_shape = record.layout.supports != "real"
    factor[is_shape & (np.linalg.norm(factor, axis=1) > BOUNDARY_ERROR)] = 0.0
    max_move = np.abs(factor[is_shape]).max(0, initial=1.0)
    for name in record.model.predictors:
        # An identity link's predictor has the outcome's units, and its mean is linear in any step.
        if name != "beta" or record.model.link.name != "identity":
            X = record.design.rows.d_eta(name, record.values)
            for part in blocks(len(X), len(max_move)):
                max_move = np.maximum(max_move, np.abs(X[part] @ factor[record.layout.slices[name]]).max(0))
    sizes = STEP / max_move
    steps = np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)])
    values = values_at(record, unbounded, steps @ factor.T)
    sets = ParameterSets(record, values, scores=steps[:, :n_axes], effect_scores=steps[:, n_axes : n_axes + extra])
    return sets, sizes

"""Adaptive quadrature for one grouping: the trapezoid rule about each level's mean, scaled by its covariance.

A row's log-likelihood need not be concave or smooth, so the nodes follow each level's moments, not its mode. They
move only when those have drifted, and between moves the gradient is exactly that of the sum.
"""

import functools

import numpy as np
from scipy import sparse

from mixjax.inference.integrate.integral import Effects, Inputs, Integral
from mixjax.model import density
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.numerics import linalg

MAX_COLUMNS = 2
# In standard deviations, by the number of columns. The rule is exact to 1e-6 for a Normal integrand at far wider
# spacings, so these allow for skewed ones.
SPACING = {1: 0.7, 2: 0.9}
RADIUS = {1: 5.7, 2: 5.5}
# The nodes move when, in their own units, a level's mean is this far off or its variance is outside this range.
MAX_DRIFT = 0.4
VARIANCE_RANGE = (0.6, 1.3)
# A mean this far off may be only the edge of the nodes, with the level's mass beyond them.
LOST = 3.0
# In one move the variance changes by at most these factors, since a narrow peak between two nodes looks like none.
MAX_CHANGE = (0.08, 4.0)
MAX_MOVES = 40
# Rows times nodes in one block of levels, which bounds the memory.
BLOCK = 2**19


@functools.cache
def _nodes(columns: int, halvings: int) -> tuple[np.ndarray, float]:
    """Nodes (nodes, columns) within a ball, and the log of the volume that each stands for under the Normal."""
    spacing = SPACING[columns] / 2**halvings
    reach = RADIUS[columns] + 0.5 * min(halvings, 2)
    line = spacing * np.arange(-(reach // spacing), reach // spacing + 1)
    grid = np.stack(np.meshgrid(*[line] * columns), -1).reshape(-1, columns)
    return grid[np.linalg.norm(grid, axis=1) <= reach], columns * np.log(spacing / np.sqrt(2 * np.pi))


def count_nodes(columns: int, halvings: int) -> int:
    return len(_nodes(columns, halvings)[0])


class Quadrature:
    """`halvings` of the spacing make the rule finer. `by_level` holds each level's last log integral."""

    def __init__(self, model: Model, rows: Rows, halvings: int = 0) -> None:
        self.model = model
        self.rows = rows
        self.halvings = halvings
        (self.group,) = rows.groups
        self.sizes = np.bincount(self.group.codes)
        self.order = np.argsort(self.group.codes, kind="stable")
        levels, columns = len(self.sizes), self.group.Z.shape[1]
        self.centres = np.zeros((levels, columns))
        self.roots = np.tile(np.eye(columns), (levels, 1, 1))
        self.by_level = np.zeros(levels)

    def restart(self, halvings: int) -> None:
        """Take a rule of another fineness, and stop sharing the nodes' places with any copy."""
        self.halvings = halvings
        self.centres = self.centres.copy()
        self.roots = self.roots.copy()
        self.by_level = self.by_level.copy()

    def __call__(self, inputs: Inputs) -> Integral:
        levels, columns = self.centres.shape
        row_derivatives = np.zeros(
            (len(inputs.etas) + self.model.n_weights + len(self.model.scalars) + columns, len(self.rows.y))
        )
        effects = Effects(np.zeros((levels, columns)), *np.zeros((2, levels, columns, columns)))
        pending = np.ones(levels, bool)
        started = self.centres.copy(), self.roots.copy()
        for _ in range(MAX_MOVES):
            chosen = np.flatnonzero(pending)
            blocks = np.cumsum(self.sizes[chosen]) * count_nodes(columns, self.halvings) // BLOCK
            for block in np.split(chosen, np.flatnonzero(np.diff(blocks)) + 1):
                pending[block] = self._integrate(inputs, block, row_derivatives, effects)
            if not pending.any() or not np.isfinite(self.by_level).all():
                break
        if not np.isfinite(self.by_level).all():
            self.centres, self.roots = started
        d_etas, d_shape, d_u = np.split(row_derivatives, [len(inputs.etas), -columns])
        d_factor = self.group.Z.T @ d_u.T
        effects = effects._replace(conditional=effects.covariance)
        return Integral(self.by_level.sum(), d_etas, d_shape.sum(1), [d_factor], [effects], not pending.any())

    def _integrate(
        self, inputs: Inputs, levels: np.ndarray, row_derivatives: np.ndarray, effects: Effects
    ) -> np.ndarray:
        """Fill in the results for these levels, and move the nodes of those that have drifted. Returns which did."""
        nodes, log_volume = _nodes(self.centres.shape[1], self.halvings)
        is_chosen = np.zeros(len(self.sizes), bool)
        is_chosen[levels] = True
        members = self.order[is_chosen[self.group.codes[self.order]]]
        ends = np.r_[0, np.cumsum(self.sizes[levels])]
        level_of = np.repeat(np.arange(len(levels)), self.sizes[levels])
        weights = self.rows.weights[members]

        u = self.centres[levels, None] + nodes @ self.roots[levels].mT
        loadings = self.group.Z[members] @ inputs.factors[0]
        etas = {name: np.repeat(eta[members], len(nodes)) for name, eta in inputs.etas.items()}
        etas["beta"] = etas["beta"] + np.einsum("nkq,nq->nk", u[level_of], loadings).ravel()
        y, trials = (np.repeat(x[members], len(nodes)) for x in (self.rows.y, self.rows.trials))
        value, derivatives = density.scores(self.model, y, trials, etas, inputs.shape, inputs.bandwidth)
        # A node that takes the mean out of its range has no mass.
        value = np.nan_to_num(value.reshape(len(members), -1), nan=-np.inf, neginf=-np.inf)
        derivatives = np.nan_to_num(derivatives.reshape(-1, *value.shape), copy=False, posinf=0, neginf=0)

        summing = sparse.csr_array((weights, np.arange(len(members)), ends))
        heights = summing @ value - 0.5 * (u**2).sum(2)
        peak = heights.max(1, keepdims=True)
        shares = np.exp(heights - peak)
        total = shares.sum(1, keepdims=True)
        shares /= total
        self.by_level[levels] = (peak + np.log(total))[:, 0] + log_volume + np.linalg.slogdet(self.roots[levels])[1]

        row_shares = shares[level_of] * weights[:, None]
        row_derivatives[: len(derivatives), members] = np.einsum("dnk,nk->dn", derivatives, row_shares)
        row_derivatives[len(derivatives) :, members] = np.einsum("nk,nkq->qn", derivatives[0] * row_shares, u[level_of])
        drift = shares @ nodes
        spread = linalg.gram(nodes, shares) - linalg.square(drift[..., None])
        roots = self.roots[levels]
        effects.mean[levels] = self.centres[levels] + (roots @ drift[..., None])[..., 0]
        effects.covariance[levels] = roots @ spread @ roots.mT
        return self._follow(levels, effects.mean[levels], np.linalg.norm(drift, axis=1), spread)

    def _follow(self, levels: np.ndarray, mean: np.ndarray, drift: np.ndarray, spread: np.ndarray) -> np.ndarray:
        variances, axes = linalg.eigen(spread)
        off = (drift > MAX_DRIFT) | (variances.min(1) < VARIANCE_RANGE[0]) | (variances.max(1) > VARIANCE_RANGE[1])
        off &= np.isfinite(drift)
        variances = np.where(drift[:, None] > LOST, MAX_CHANGE[1], np.clip(variances, *MAX_CHANGE))
        self.centres[levels[off]] = mean[off]
        self.roots[levels[off]] = (self.roots[levels] @ (axes * np.sqrt(variances)[:, None, :]))[off]
        return off

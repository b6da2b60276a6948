"""Adaptive quadrature for one factor: the trapezoid rule about each level's mean, scaled by its covariance.

A row's log-likelihood need not be concave or smooth, so the nodes adapt to each level's moments, not its mode. They
move only when those moments have drifted. Between moves, the gradient is exactly that of the quadrature sum.
"""

import functools

import numpy as np
from scipy import sparse

from mixjax.inference.integrate.integral import (
    BEYOND_NODES,
    Effects,
    Inputs,
    Integral,
    effects_by_grouping,
    factors_of,
    matrices_by_grouping,
    shifted_scores,
)
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.numerics import linalg
from mixjax.runtime import controls

# The nodes' spacing and extent in SDs, by the number of columns. A Normal integrand would be accurate to 1e-6 at
# far wider spacings, so these allow for skewed ones.
SPACING = {1: 0.7, 2: 0.9}
RADIUS = {1: 5.7, 2: 5.5}
# A single component's integrand is smoother. In two dimensions, where nodes are costly, it starts this much coarser.
SMOOTH_HALVINGS = -0.35
# The nodes move when a level's standardised mean is this far from 0, or its variance is outside this range.
MAX_DRIFT = 0.4
VARIANCE_RANGE = (0.6, 1.3)
# A move multiplies the variance by a factor in this range, since a narrow peak between nodes shows almost no variance.
VARIANCE_FACTORS = (0.08, 4.0)
MAX_MOVES = 40
# Rows times nodes in one block of levels, which bounds the memory.
BLOCK = 2**19


@functools.cache
def grid(columns: int, halvings: float) -> tuple[np.ndarray, float]:
    """Nodes (nodes, columns) within a ball, and the log of their common weight, with the Normal density's constant."""
    spacing = SPACING[columns] / 2**halvings
    reach = RADIUS[columns] + 0.5 * min(halvings, 2)
    line = spacing * np.arange(-(reach // spacing), reach // spacing + 1)
    points = np.stack(np.meshgrid(*[line] * columns), -1).reshape(-1, columns)
    return points[np.linalg.norm(points, axis=1) <= reach], columns * np.log(spacing / np.sqrt(2 * np.pi))


def serves(rows: Rows) -> bool:
    """Whether the effects divide into levels of few enough columns."""
    factors = factors_of(rows)
    return (
        len(factors) == 1
        and factors[0].gaps is None
        and not factors[0].is_by_curve
        and factors[0].size <= controls.current().quadrature_columns
    )


class Quadrature:
    """Each of the `halvings` halves the nodes' spacing. `log_integrals` holds each level's latest result."""

    def __init__(self, model: Model, rows: Rows, halvings: int = 0) -> None:
        self.model = model
        self.rows = rows
        self.halvings = halvings
        (self.factor,) = factors_of(rows)
        self.sizes = np.bincount(self.factor.codes)
        self.order = np.argsort(self.factor.codes, kind="stable")
        levels, columns = self.factor.levels, self.factor.size
        self.Z = np.zeros((len(rows.y), len(rows.shifted), columns))
        for member, part in self.factor.columns.items():
            self.Z[:, rows.shifted.index(rows.owners[member]), part] = rows.groups[member].Z
        self.centres = np.zeros((levels, columns))
        self.roots = np.tile(np.eye(columns), (levels, 1, 1))
        self.log_integrals = np.zeros(levels)

    def count_nodes(self, halvings: int) -> int:
        return len(self._rule(halvings)[0])

    def _rule(self, halvings: int) -> tuple[np.ndarray, float]:
        is_coarse = self.factor.size > 1 and not self.model.n_weights
        return grid(self.factor.size, halvings + SMOOTH_HALVINGS * is_coarse)

    def restart(self, halvings: int) -> None:
        """Set the spacing, and copy the arrays that later calls update, so that a shallow copy does not share them."""
        self.halvings = halvings
        self.centres = self.centres.copy()
        self.roots = self.roots.copy()
        self.log_integrals = self.log_integrals.copy()

    def __call__(self, inputs: Inputs) -> Integral:
        levels, columns = self.centres.shape
        n_derivatives = len(inputs.etas) + self.model.n_weights + len(self.model.scalars) + columns**2
        d_rows = np.zeros((n_derivatives, len(self.rows.y)))
        effects = Effects(np.zeros((levels, columns)), *np.zeros((2, levels, columns, columns)))
        pending = np.ones(levels, bool)
        started = self.centres.copy(), self.roots.copy()
        passes = 0
        while passes < MAX_MOVES:
            passes += 1
            chosen = np.flatnonzero(pending)
            blocks = np.cumsum(self.sizes[chosen]) * self.count_nodes(self.halvings) // BLOCK
            for block in np.split(chosen, np.flatnonzero(np.diff(blocks)) + 1):
                pending[block] = self._integrate(inputs, block, d_rows, effects)
            if not pending.any() or not np.isfinite(self.log_integrals).all():
                break
        if not np.isfinite(self.log_integrals).all():
            self.centres, self.roots = started
        d_etas, d_shape, d_u = np.split(d_rows, [len(inputs.etas), -(columns**2)])
        d_factors = matrices_by_grouping([self.factor], [d_u.sum(1).reshape(columns, columns)])
        L = self.factor.joined(inputs.factors)

        def of_groupings() -> list[Effects]:
            covariance = L @ effects.covariance @ L.T
            return effects_by_grouping([self.factor], [Effects(effects.mean @ L.T, covariance, covariance)])

        value = self.log_integrals.sum()
        return Integral(value, d_etas, d_shape.sum(1), d_factors, of_groupings, not pending.any(), passes)

    def _integrate(self, inputs: Inputs, levels: np.ndarray, d_rows: np.ndarray, effects: Effects) -> np.ndarray:
        """Fill in the results for these levels, and move the nodes of those that have drifted. Returns which did."""
        nodes, log_weight = self._rule(self.halvings)
        is_chosen = np.zeros(len(self.sizes), bool)
        is_chosen[levels] = True
        members = self.order[is_chosen[self.factor.codes[self.order]]]
        ends = np.r_[0, np.cumsum(self.sizes[levels])]
        level_of = np.repeat(np.arange(len(levels)), self.sizes[levels])
        weights = self.rows.weights[members]

        u = self.centres[levels, None] + nodes @ self.roots[levels].mT
        # u is linear in the nodes, so each row's shifts are a matrix times the nodes with a 1 appended.
        Z, affine = self.Z[members], np.concatenate([self.roots[levels], self.centres[levels, :, None]], 2)[level_of]
        with_one = np.c_[nodes, np.ones(len(nodes))]
        loadings = np.dot(Z, self.factor.joined(inputs.factors)) @ affine
        shifts = (loadings.reshape(-1, with_one.shape[1]) @ with_one.T).reshape(len(members), -1, len(nodes))
        value, derivatives = shifted_scores(self.model, self.rows, inputs, members, shifts)

        summing = sparse.csr_array((weights, np.arange(len(members)), ends))
        log_integrand = summing @ value - 0.5 * (u**2).sum(2)
        peak = log_integrand.max(1, keepdims=True)
        masses = np.exp(log_integrand - peak)
        total = masses.sum(1, keepdims=True)
        masses /= total
        roots = self.roots[levels]
        self.log_integrals[levels] = (peak + np.log(total))[:, 0] + log_weight + np.linalg.slogdet(roots)[1]

        row_masses = masses[level_of] * weights[:, None]
        d_rows[: len(derivatives), members] = np.einsum("dnk,nk->dn", derivatives, row_masses)
        d_shifts = derivatives[[list(inputs.etas).index(name) for name in self.rows.shifted]]
        d_factor = Z.mT @ ((d_shifts * row_masses) @ with_one).swapaxes(0, 1) @ affine.mT
        d_rows[len(derivatives) :, members] = d_factor.reshape(len(members), -1).T
        drift = masses @ nodes
        covariance = linalg.gram(nodes, masses) - linalg.square(drift[..., None])
        effects.mean[levels] = self.centres[levels] + (roots @ drift[..., None])[..., 0]
        effects.covariance[levels] = roots @ covariance @ roots.mT
        return self._recentre(levels, effects.mean[levels], np.linalg.norm(drift, axis=1), covariance)

    def _recentre(self, levels: np.ndarray, mean: np.ndarray, drift: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        variances, axes = linalg.eigen(covariance)
        drifted = (drift > MAX_DRIFT) | (variances.min(1) < VARIANCE_RANGE[0]) | (variances.max(1) > VARIANCE_RANGE[1])
        drifted &= np.isfinite(drift)
        variances = np.where(drift[:, None] > BEYOND_NODES, VARIANCE_FACTORS[1], np.clip(variances, *VARIANCE_FACTORS))
        self.centres[levels[drifted]] = mean[drifted]
        self.roots[levels[drifted]] = (self.roots[levels] @ (axes * np.sqrt(variances)[:, None, :]))[drifted]
        return drifted

"""Expectation propagation (Minka, 2001), for nested and crossed groupings and for many columns.

A row's shift is the group effects' part of its η. Each row's likelihood is replaced by the Normal "site" that matches
the shift's mean and variance. Laplace's method would use the curvature at one point, which a kink or a jump makes
meaningless. Moments need no smoothness, and are more accurate for small groups. The result is exact for a Normal GLM.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixjax.inference.integrate.gaussian import Gaussian, Structure
from mixjax.inference.integrate.integral import BEYOND_NODES, Inputs, Integral, shifted_scores
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.numerics.control_flow import segment_sum

# The trapezoid rule for each row's integral spans this many SDs of its shift on each side, in this many intervals.
RADIUS = 5.6
INTERVALS = 14
# The sites have converged when no row's standardised mean or variance would change by more than this.
TOLERANCE = 1e-5
# A looser tolerance, which is enough to tell modes apart.
ROUGH_TOLERANCE = 2e-3
# Sites that are still changing by this much give a value that could be anything, which no search may believe.
LOST = 0.1
# In one sweep a row's variance is multiplied by a factor in this range.
VARIANCE_FACTORS = (0.08, 3.0)
# The floor on a shift's variance, which is 0 when the effects' SDs are.
MIN_VARIANCE = 1e-10
# Anderson (1965) acceleration uses this many earlier sweeps, once the largest change is below the next constant.
HISTORY = 6
ACCELERATE_BELOW = 0.3
MAX_STEP_HALVINGS = 12
# After a sweep in which the change grows, later updates are multiplied by this factor, down to MIN_DAMPING in all.
DAMPING = 0.7
MIN_DAMPING = 0.2
# Rows times nodes in one block, which bounds the memory.
BLOCK = 2**19
MIN_EFFECTIVE_DRAWS = 50


class _Tilted(NamedTuple):
    """Each row's tilted distribution: its true likelihood times the prior and the other rows' sites."""

    log_ratio: np.ndarray  # the log of its normalising constant over that of the Normal approximation
    drift: np.ndarray  # its mean, standardised by the Normal approximation, as is `variance`
    variance: np.ndarray
    derivatives: np.ndarray  # the expected derivatives of the row's log-likelihood


class Propagation:
    """Each of the `halvings` halves the spacing of the nodes for each row's integral."""

    def __init__(self, model: Model, rows: Rows, max_sweeps: int) -> None:
        self.model = model
        self.rows = rows
        self.structure = Structure(rows.groups)
        # A site is exp(h·η - ½·w·η²) in the row's whole η, not its shift, so it remains a good start when β moves.
        self.sites = np.zeros((2, len(rows.y)))
        self.tolerance = TOLERANCE
        self.max_sweeps = max_sweeps
        self.halvings = 0

    def count_nodes(self, halvings: int) -> int:
        return INTERVALS * 2**halvings + 1

    def restart(self, halvings: int) -> None:
        self.halvings = halvings

    def _gaussian(self, inputs: Inputs, sites: np.ndarray) -> Gaussian:
        w, h = sites
        return Gaussian(self.structure, inputs.factors, w, h - w * inputs.etas["beta"])

    def _log_ratios(self, inputs: Inputs, sites: np.ndarray, shifts: np.ndarray, part: slice) -> tuple[np.ndarray, ...]:
        """log(likelihood / site) for each row at `shifts` (rows, k), and the derivatives of the log-likelihood."""
        value, derivatives = shifted_scores(self.model, self.rows, inputs, part, shifts)
        w, h = sites[:, part, None]
        weights = self.rows.weights[part, None]
        site = (h - w * (inputs.etas["beta"][part, None] + shifts / 2)) * shifts
        return weights * value - site, weights * derivatives

    def _tilt(self, inputs: Inputs, sites: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> _Tilted:
        parts = []
        nodes = np.linspace(-RADIUS, RADIUS, self.count_nodes(self.halvings))
        for start in range(0, len(mean), BLOCK // len(nodes)):
            part = slice(start, start + BLOCK // len(nodes))
            log_ratios, derivatives = self._log_ratios(inputs, sites, mean[part, None] + sd[part, None] * nodes, part)
            log_integrand = log_ratios - nodes**2 / 2
            peak = log_integrand.max(1)
            masses = np.exp(log_integrand - peak[:, None])
            total = masses.sum(1)
            masses /= total[:, None]
            drift = masses @ nodes
            log_ratio = peak + np.log(total / np.exp(-(nodes**2) / 2).sum())
            parts.append((log_ratio, drift, masses @ nodes**2 - drift**2, np.einsum("dnk,nk->dn", derivatives, masses)))
        return _Tilted(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))

    def _damped(self, inputs: Inputs, sites: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, Gaussian]:
        """Damp the update from `sites` to `target` so that the precision matrix stays positive definite."""
        for _ in range(MAX_STEP_HALVINGS):
            try:
                return target, self._gaussian(inputs, target)
            except np.linalg.LinAlgError:
                target = (sites + target) / 2
        target = target * (target[0] > 0)
        return target, self._gaussian(inputs, target)

    def __call__(self, inputs: Inputs) -> Integral:
        sites, gaussian = self._damped(inputs, 0 * self.sites, self.sites)
        history: list[tuple[np.ndarray, np.ndarray]] = []
        damping = 1.0
        last_change = np.inf
        passes = 0
        while passes < self.max_sweeps:
            passes += 1
            variance = np.maximum(gaussian.shift_variance, MIN_VARIANCE)
            sd = np.sqrt(variance)
            tilted = self._tilt(inputs, sites, gaussian.shift_mean, sd)
            change = np.hypot(tilted.drift, tilted.variance - 1).max()
            if not change > self.tolerance:
                break
            if change > last_change:
                damping = max(damping * DAMPING, MIN_DAMPING)
            last_change = change
            ratio = np.where(np.abs(tilted.drift) > BEYOND_NODES, 1.0, np.clip(tilted.variance, *VARIANCE_FACTORS))
            centre = inputs.etas["beta"] + gaussian.shift_mean
            added_precision = (1 / ratio - 1) / variance
            step = np.stack([added_precision, added_precision * centre + tilted.drift / (ratio * sd)])
            history = [*history[-HISTORY:], (sites + damping * step, np.r_[tilted.drift, 1 - ratio])]
            if change > ACCELERATE_BELOW:
                history = history[-1:]
            sites, gaussian = self._damped(inputs, sites, _extrapolated(history))
        converged = bool(change < 2 * ROUGH_TOLERANCE)
        if converged:
            self.sites = sites
        w, h = sites
        h = h - w * inputs.etas["beta"]
        d_etas, d_shape = np.split(tilted.derivatives, [len(inputs.etas)])
        d_etas[0] = h - w * gaussian.shift_mean
        value = gaussian.log_normaliser + tilted.log_ratio.sum() if change < LOST else np.nan
        return Integral(value, d_etas, d_shape.sum(1), gaussian.d_factors(w, h), gaussian.effects(), converged, passes)

    def correction(self, inputs: Inputs, count: int) -> tuple[float, bool]:
        """Importance sampling's correction to the latest log integral, and whether it weighed all the effects at once.

        With thousands of effects, one draw takes all the weight. Each level of the largest grouping is then weighted
        separately, which ignores only the weaker dependence between rows of different levels.
        """
        gaussian = self._gaussian(inputs, self.sites)
        codes = self.rows.groups[self.structure.main].codes
        generator = np.random.default_rng(0)
        step = max(1, BLOCK // len(self.rows.y))
        per_row = np.full(len(codes), -np.inf)
        per_level = np.full(codes.max() + 1, -np.inf)
        totals: list[float] = []
        for done in range(0, count, step):
            shifts = gaussian.draw_shifts(generator, min(step, count - done))
            log_ratios = self._log_ratios(inputs, self.sites, shifts.T, slice(None))[0]
            per_row = np.logaddexp(per_row, logsumexp(log_ratios, 1, 1 / count))
            per_level = np.logaddexp(per_level, logsumexp(segment_sum(log_ratios, codes, len(per_level)), 1, 1 / count))
            totals += log_ratios.sum(0).tolist()
        at_once = 2 * logsumexp(totals) - logsumexp(2 * np.array(totals)) >= np.log(MIN_EFFECTIVE_DRAWS)
        joint = logsumexp(totals, b=1 / count) if at_once else per_level.sum()
        return float(joint - per_row.sum()), at_once


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson acceleration: the affine combination of recent sweeps' sites whose residuals have the least norm."""
    results, residuals = (np.array(arrays) for arrays in zip(*history, strict=True))
    if len(history) == 1:
        return results[0]
    differences = residuals[:-1] - residuals[-1]
    coefficients = np.linalg.lstsq(differences @ differences.T, -differences @ residuals[-1], rcond=1e-10)[0]
    return results[-1] + np.tensordot(coefficients, results[:-1] - results[-1], 1)

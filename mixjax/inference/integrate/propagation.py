"""Expectation propagation (Minka, 2001), for nested and crossed groupings and for many columns.

Each row's likelihood is replaced by the Normal "site" that gives its shift the right mean and variance. Laplace's
method would take that site from the curvature at one point, which a kink or a jump makes meaningless. This takes it
from an integral, so it needs no smoothness, and is closer for small groups too. It is exact for a Normal GLM.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from mixjax.inference.integrate.gaussian import Gaussian, Structure
from mixjax.inference.integrate.integral import Inputs, Integral
from mixjax.model import density
from mixjax.model.model import Model
from mixjax.model.rows import Rows

# Each row's integral is a trapezoid rule, in SDs of its shift.
NODES = np.linspace(-5.6, 5.6, 15)
# The sites have settled when no row's mean or variance would change by more than this, in those units.
SETTLED = 1e-5
# That much is enough to tell modes apart.
ROUGHLY_SETTLED = 2e-3
# In one sweep a row's variance changes by at most these factors. A mean this far off lies beyond the nodes.
MAX_CHANGE = (0.08, 3.0)
LOST = 3.0
# A shift with less variance than this is as good as known.
MIN_VARIANCE = 1e-10
# Sweeps are extrapolated from this many earlier ones (Anderson, 1965), once their changes are below NEAR.
HISTORY = 6
NEAR = 0.3
MAX_RETREATS = 12
# After a sweep that makes matters worse, later ones are shortened by this factor, down to the next.
DAMPING = 0.7
MIN_DAMPING = 0.2
BLOCK = 2**15
MIN_EFFECTIVE_DRAWS = 50


class _Tilted(NamedTuple):
    """For each row, the true likelihood times the other rows' sites."""

    log_ratio: np.ndarray  # of its integral to that with the row's own site
    drift: np.ndarray  # its mean and its variance, in the units of the approximation
    variance: np.ndarray
    derivatives: np.ndarray  # the mean of each of the row's derivatives


class Propagation:
    def __init__(self, model: Model, rows: Rows, max_sweeps: int) -> None:
        self.model = model
        self.rows = rows
        self.structure = Structure(rows.groups)
        # A site is exp(h·η - ½·w·η²) in the row's whole η, so it stays near its place as the parameters move.
        self.sites = np.zeros((2, len(rows.y)))
        self.tolerance = SETTLED
        self.max_sweeps = max_sweeps

    def _gaussian(self, inputs: Inputs, sites: np.ndarray) -> Gaussian:
        w, h = sites
        return Gaussian(self.structure, inputs.factors, w, h - w * inputs.etas["beta"])

    def _excess(
        self, inputs: Inputs, sites: np.ndarray, shifts: np.ndarray, part: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood less its site's log, and its derivatives, at shifts (rows, k)."""
        count = shifts.shape[1]
        etas = {name: np.repeat(eta[part], count) for name, eta in inputs.etas.items()}
        etas["beta"] = etas["beta"] + shifts.ravel()
        y, trials = (np.repeat(x[part], count) for x in (self.rows.y, self.rows.trials))
        value, derivatives = density.scores(self.model, y, trials, etas, inputs.shape, inputs.bandwidth)
        w, h = sites[:, part, None]
        weights = self.rows.weights[part, None]
        value = np.nan_to_num(value.reshape(shifts.shape), nan=-np.inf, neginf=-np.inf)
        site = (h - w * (inputs.etas["beta"][part, None] + shifts / 2)) * shifts
        derivatives = np.nan_to_num(derivatives.reshape(-1, *shifts.shape), copy=False, posinf=0, neginf=0)
        return weights * value - site, weights * derivatives

    def _tilt(self, inputs: Inputs, sites: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> _Tilted:
        parts = []
        for start in range(0, len(mean), BLOCK):
            part = slice(start, start + BLOCK)
            excess, derivatives = self._excess(inputs, sites, mean[part, None] + sd[part, None] * NODES, part)
            heights = excess - NODES**2 / 2
            peak = heights.max(1)
            shares = np.exp(heights - peak[:, None])
            total = shares.sum(1)
            shares /= total[:, None]
            drift = shares @ NODES
            log_ratio = peak + np.log(total / np.exp(-(NODES**2) / 2).sum())
            parts.append((log_ratio, drift, shares @ NODES**2 - drift**2, np.einsum("dnk,nk->dn", derivatives, shares)))
        return _Tilted(*(np.concatenate(arrays, -1) for arrays in zip(*parts, strict=True)))

    def _damped(self, inputs: Inputs, sites: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, Gaussian]:
        """Damp the update from `sites` to `target` so that the precision matrix stays positive definite."""
        for _ in range(MAX_RETREATS):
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
        before = np.inf
        for _ in range(self.max_sweeps):
            variance = np.maximum(gaussian.shift_variance, MIN_VARIANCE)
            sd = np.sqrt(variance)
            tilted = self._tilt(inputs, sites, gaussian.shift_mean, sd)
            change = np.hypot(tilted.drift, tilted.variance - 1).max()
            if not change > self.tolerance:
                break
            if change > before:
                damping = max(damping * DAMPING, MIN_DAMPING)
            before = change
            ratio = np.where(np.abs(tilted.drift) > LOST, 1.0, np.clip(tilted.variance, *MAX_CHANGE))
            centre = inputs.etas["beta"] + gaussian.shift_mean
            more = (1 / ratio - 1) / variance
            step = np.stack([more, more * centre + tilted.drift / (ratio * sd)])
            history = [*history[-HISTORY:], (sites + damping * step, np.r_[tilted.drift, 1 - ratio])]
            if change > NEAR:
                history = history[-1:]
            sites, gaussian = self._damped(inputs, sites, _extrapolated(history))
        settled = bool(change < 2 * ROUGHLY_SETTLED)
        if settled:
            self.sites = sites
        w, h = sites
        h = h - w * inputs.etas["beta"]
        d_etas, d_shape = np.split(tilted.derivatives, [len(inputs.etas)])
        d_etas[0] = h - w * gaussian.shift_mean
        value = gaussian.log_normaliser + tilted.log_ratio.sum()
        return Integral(value, d_etas, d_shape.sum(1), gaussian.d_factors(w, h), gaussian.effects(), settled)

    def correction(self, inputs: Inputs, count: int) -> float:
        """What importance sampling from the last approximation would add to the log integral.

        Among thousands of effects one draw takes all the weight. Each level of the largest grouping is then sampled
        by itself, which leaves out only the weaker dependence between rows of different levels.
        """
        gaussian = self._gaussian(inputs, self.sites)
        codes = self.rows.groups[self.structure.main].codes
        summing = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        generator = np.random.default_rng(0)
        at_once = max(1, len(NODES) * BLOCK // len(self.rows.y))
        by_row = np.full(len(codes), -np.inf)
        by_level = np.full(summing.shape[0], -np.inf)
        totals: list[float] = []
        for done in range(0, count, at_once):
            shifts = gaussian.draw_shifts(generator, min(at_once, count - done))
            excess = self._excess(inputs, self.sites, shifts.T, slice(None))[0]
            by_row = np.logaddexp(by_row, logsumexp(excess, 1, 1 / count))
            by_level = np.logaddexp(by_level, logsumexp(summing @ excess, 1, 1 / count))
            totals += excess.sum(0).tolist()
        effective = np.exp(2 * logsumexp(totals) - logsumexp(2 * np.array(totals)))
        together = logsumexp(totals, b=1 / count) if effective >= MIN_EFFECTIVE_DRAWS else by_level.sum()
        return float(together - by_row.sum())


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mix of some sweeps' results whose changes come nearest to cancelling."""
    results, changes = (np.array(arrays) for arrays in zip(*history, strict=True))
    if len(history) == 1:
        return results[0]
    differences = changes[:-1] - changes[-1]
    shares = np.linalg.lstsq(differences @ differences.T, -differences @ changes[-1], rcond=1e-10)[0]
    return results[-1] + np.tensordot(shares, results[:-1] - results[-1], 1)

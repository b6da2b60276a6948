"""Expectation propagation (Minka, 2001), for nested and crossed factors, many columns, and smooths.

Each row's likelihood is replaced by the Normal "site" that matches the mean and covariance of its shifts. Laplace's
method would use the curvature at one point, which a kink or a jump makes meaningless. Moments need no smoothness, and
are more accurate for small groups. The result is exact for a Normal GLM.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mixjax.inference.integrate.effects_design import EffectsDesign
from mixjax.inference.integrate.gaussian import Gaussian
from mixjax.inference.integrate.integral import (
    BEYOND_NODES,
    Effects,
    Inputs,
    Integral,
    effects_by_grouping,
    matrices_by_grouping,
    shifted_scores,
)
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import segment_sum
from mixjax.runtime.blas import blas_threads_for

# A single component with one shift starts with a Gauss-Hermite rule of this many nodes for each row's integral.
HERMITE_NODES = 7
# Otherwise it is the trapezoid rule, with this spacing and extent in SDs, by the number of shifts.
SPACING = {1: 0.8, 2: 1.0, 3: 1.3}
RADIUS = {1: 5.6, 2: 5.0, 3: 4.6}
# The sites have converged when no row's standardised mean or covariance would change by more than this.
TOLERANCE = 1e-5
# A looser tolerance, which is enough to tell modes apart.
ROUGH_TOLERANCE = 2e-3
# Sites that are still changing by this much give a value that could be anything, which no search may believe.
LOST = 0.1
# In one sweep a row's variance is multiplied by a factor in this range.
VARIANCE_FACTORS = (0.08, 3.0)
# The floor on a shift's variance, in its predictor's units. It would be 0 when the effects' SDs are.
MIN_VARIANCE = 1e-10
# A Normal row's precision, in those units, can be this large before rounding error swamps the closed form's gradient.
MAX_PRECISION = 1e12
# Anderson (1965) acceleration uses this many earlier sweeps, once the largest change is below the next constant.
HISTORY = 6
ACCELERATE_BELOW = 0.3
MAX_STEP_HALVINGS = 12
# The last sites get this many sweeps to settle, and a fresh start twice as many. The nodes double at most so often.
PATIENCE = 20
MAX_REFINEMENTS = 2
# After a sweep in which the change grows, later updates are multiplied by this factor, down to MIN_DAMPING in all.
DAMPING = 0.7
MIN_DAMPING = 0.2
# Rows times nodes in one block, which bounds the memory.
BLOCK = 2**19
MIN_EFFECTIVE_DRAWS = 50
# In the check on a series, runs of so many times stand for the levels of a factor.
TIMES_TOGETHER = 16


class _SiteRule(NamedTuple):
    """For expectations under a standard Normal in d dimensions. Its first two moments are exact."""

    nodes: np.ndarray  # (d, nodes)
    log_weights: np.ndarray
    powers: np.ndarray  # (d·(d + 1), nodes): for each axis, its coordinate's products with each other and with 1

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray) -> "_SiteRule":
        weights = weights / weights.sum()
        nodes = nodes / np.sqrt(nodes[0] ** 2 @ weights)
        powers = nodes[:, None] * np.vstack([nodes, np.ones(len(weights))])
        return cls(nodes, np.log(weights), powers.reshape(-1, len(weights)))


@functools.cache
def _hermite(count: int) -> _SiteRule:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return _SiteRule.of(nodes[None], weights)


@functools.cache
def _trapezoid(d: int, doublings: int) -> _SiteRule:
    spacing = SPACING[d] / 2 ** (doublings / d)
    reach = round(RADIUS[d] / spacing)
    nodes = np.stack(np.meshgrid(*[spacing * np.arange(-reach, reach + 1)] * d)).reshape(d, -1)
    nodes = nodes[:, np.linalg.norm(nodes, axis=0) <= reach * spacing * (1 + 1e-9)]
    return _SiteRule.of(nodes, np.exp(-(nodes**2).sum(0) / 2))


class _Tilted(NamedTuple):
    """Each row's tilted distribution: its true likelihood times the prior and the other rows' sites."""

    log_ratio: np.ndarray  # the log of the Normal approximation's mean of the likelihood over the scaled site
    drift: np.ndarray  # (rows, d): its mean, standardised by the Normal approximation
    covariance: np.ndarray  # (rows, d, d): the same
    derivatives: np.ndarray  # (rows, k): the expected derivatives of the row's log-likelihood


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class Propagation:
    """Each of the `halvings` doubles the nodes for each row's integral. `eta_unit` is a large change in η."""

    def __init__(self, model: Model, rows: Rows, eta_unit: float, max_sweeps: int) -> None:
        self.model = model
        self.rows = rows
        self.design = EffectsDesign(rows)
        self.units = np.array([eta_unit if name == "beta" else 1.0 for name in rows.shifted])
        # A site [w, h] is exp(h·η - ½·ηᵀ·w·η) in the row's whole η, so it remains a good start when β moves.
        self.sites = np.zeros((len(rows.y), len(self.units), len(self.units) + 1))
        self.is_exact = is_exact(model, rows)
        self.tolerance = TOLERANCE
        self.max_sweeps = max_sweeps
        self.halvings = 0
        self.refinements = 0  # further doublings, without which the sites would not settle

    def _rule(self, halvings: int) -> _SiteRule:
        if self.is_exact:
            return _hermite(2)
        doublings = halvings + self.refinements - (len(self.units) == 1 and not self.model.n_weights)
        return _hermite(HERMITE_NODES) if doublings < 0 else _trapezoid(len(self.units), doublings)

    def count_nodes(self, halvings: int) -> int:
        return len(self._rule(halvings).log_weights)

    def restart(self, halvings: int) -> None:
        self.halvings = halvings

    def _etas(self, inputs: Inputs) -> np.ndarray:
        return np.stack([inputs.etas[name] for name in self.rows.shifted], 1)

    def _in_shifts(self, inputs: Inputs, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites' w and h, as functions of the shifts."""
        return sites[..., :-1], sites[..., -1] - _times(sites[..., :-1], self._etas(inputs))

    def _gaussian(self, inputs: Inputs, sites: np.ndarray) -> Gaussian:
        with blas_threads_for(self.design.width):
            return Gaussian(self.design, inputs.factors, *self._in_shifts(inputs, sites))

    def _exact_sites(self, inputs: Inputs) -> np.ndarray:
        """A quadratic log-likelihood is its own site, and its slopes at two points determine it."""
        shifts = np.broadcast_to(self.units[:, None] * [0, 1], (len(self.rows.y), 1, 2))
        here, further = shifted_scores(self.model, self.rows, inputs, slice(None), shifts).derivatives[0].T
        w = (here - further) / self.units
        return (self.rows.weights * np.array([w, here + w * inputs.etas["beta"]])).T[:, None]

    def _tilt(self, inputs: Inputs, sites: np.ndarray, mean: np.ndarray, root: np.ndarray) -> _Tilted:
        rule, (count, d) = self._rule(self.halvings), mean.shape
        w, h = self._in_shifts(inputs, sites)
        pull = _times(w, mean)
        # The log of each site over its value at the mean, as coefficients of `rule.powers`.
        coefficients = (root.mT @ np.concatenate([-w @ root / 2, (h - pull)[..., None]], 2)).reshape(count, -1)
        parts, step = [], max(BLOCK // len(rule.log_weights), 1)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            shifts = mean[part, :, None] + np.dot(root[part].reshape(-1, d), rule.nodes).reshape(
                -1, d, len(rule.nodes.T)
            )
            value, derivatives = shifted_scores(self.model, self.rows, inputs, part, shifts)
            weights = self.rows.weights[part, None]
            log_integrand = weights * value - coefficients[part] @ rule.powers + rule.log_weights
            peak = log_integrand.max(1)
            masses = np.exp(log_integrand - peak[:, None])
            total = masses.sum(1)
            masses /= total[:, None]
            moments = (masses @ rule.powers.T).reshape(-1, d, d + 1)
            drift, covariance = moments[..., -1], moments[..., :-1] - linalg.square(moments[..., -1:])
            expected = weights * np.einsum("dnk,nk->nd", derivatives, masses)
            parts.append((peak + np.log(total), drift, covariance, expected))
        return _Tilted(*parts[0]) if len(parts) == 1 else _Tilted(*map(np.concatenate, zip(*parts, strict=True)))

    def _damped(self, inputs: Inputs, sites: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, Gaussian]:
        """Damp the update from `sites` to `target` so that the precision matrix stays positive definite."""
        for _ in range(MAX_STEP_HALVINGS):
            try:
                return target, self._gaussian(inputs, target)
            except np.linalg.LinAlgError:
                target = (sites + target) / 2
        target = np.nan_to_num(target) * (linalg.eigen(target[..., :-1])[0][:, :1, None] > 0)
        return target, self._gaussian(inputs, target)

    def __call__(self, inputs: Inputs) -> Integral:
        """From the last sites and, if they do not settle, from none, and then with more nodes.

        Sites from a very different SD can be a worse start than none. And a rule's small error in each row adds up over
        a level, which can keep the sites from settling at all.
        """
        if self.is_exact:
            sites = self._exact_sites(inputs)
            integral = self._settle(inputs, sites, 1)
            is_precise = (sites[:, 0, 0] / self.rows.weights).max() * self.units[0] ** 2 < MAX_PRECISION
            return integral._replace(converged=True) if is_precise else integral._replace(value=np.nan)
        if self.model.n_weights and len(self.units) == 1:
            return self._settle(inputs, self.sites, self.max_sweeps)
        known, passes = self.refinements, 0
        attempts = [(known, self.sites)] if self.sites.any() else []
        attempts += [(refinements, 0 * self.sites) for refinements in range(known, MAX_REFINEMENTS + 1)]
        for refinements, sites in attempts:
            self.refinements = refinements
            integral = self._settle(inputs, sites, min(PATIENCE * (1 + (not sites.any())), self.max_sweeps))
            passes += integral.passes
            if integral.converged:
                return integral._replace(passes=passes)
        self.refinements = known
        return integral._replace(value=np.nan, passes=passes)

    def _settle(self, inputs: Inputs, sites: np.ndarray, max_sweeps: int) -> Integral:
        sites, gaussian = self._damped(inputs, 0 * sites, sites)
        history: list[tuple[np.ndarray, np.ndarray]] = []
        damping = 1.0
        last_change = np.inf
        passes = 0
        identity, floor = np.eye(len(self.units)), np.diag(MIN_VARIANCE * self.units**2 * (not self.is_exact))
        while passes < max_sweeps:
            passes += 1
            variances, axes = linalg.eigen(gaussian.shift_covariance + floor)
            sd = np.sqrt(np.maximum(variances, np.diag(floor).min()))[:, None, :]
            root, whitening = axes * sd @ axes.mT, axes / sd @ axes.mT
            tilted = self._tilt(inputs, sites, gaussian.shift_mean, root)
            change = np.sqrt(((tilted.drift**2).sum(1) + ((tilted.covariance - identity) ** 2).sum((1, 2))).max())
            if self.is_exact or not change > self.tolerance:
                break
            if change > last_change:
                damping = max(damping * DAMPING, MIN_DAMPING)
            last_change = change
            ratios, axes = linalg.eigen(tilted.covariance)
            is_beyond = (tilted.drift**2).sum(1, keepdims=True) > BEYOND_NODES**2
            precision = axes / np.where(is_beyond, 1.0, np.clip(ratios, *VARIANCE_FACTORS))[:, None, :] @ axes.mT
            added = whitening @ (precision - identity) @ whitening
            pull = _times(added, self._etas(inputs) + gaussian.shift_mean) + _times(whitening @ precision, tilted.drift)
            step = np.concatenate([added, pull[..., None]], 2)
            residuals = np.concatenate([tilted.drift.ravel(), (precision - identity).ravel()])
            history = [*history[-HISTORY:], (sites + damping * step, residuals)]
            if change > ACCELERATE_BELOW:
                history = history[-1:]
            sites, gaussian = self._damped(inputs, sites, _extrapolated(history))
        converged = bool(change < 2 * ROUGH_TOLERANCE)
        if converged:
            self.sites = sites
        d_etas, d_shape = np.split(tilted.derivatives.T, [len(inputs.etas)])
        d_etas[[list(inputs.etas).index(name) for name in self.rows.shifted]] = gaussian.shift_scores.T
        value = gaussian.log_volume + tilted.log_ratio.sum() if change < LOST else np.nan
        factors = self.design.factors
        d_factors = matrices_by_grouping(factors, gaussian.d_factors())

        def effects() -> list[Effects]:
            return effects_by_grouping(factors, gaussian.effects())

        return Integral(value, d_etas, d_shape.sum(1), d_factors, effects, converged, passes)

    def correction(self, inputs: Inputs, count: int) -> tuple[float, bool]:
        """Importance sampling's correction to the latest log integral, and whether it weighed all the effects at once.

        With thousands of effects, one draw takes all the weight. Each level of the largest factor that joins any rows
        is then weighted separately, which ignores only the weaker dependence between rows of different levels.
        """
        sites, gaussian = self._damped(inputs, 0 * self.sites, self.sites)
        w, h = self._in_shifts(inputs, sites)
        codes = next((f.codes for f in self.design.factors if f.levels < len(f.codes)), self.design.main.codes)
        if self.design.main.gaps is not None:
            codes = self.design.main.codes // TIMES_TOGETHER
        generator = np.random.default_rng(0)
        step = max(1, BLOCK // len(self.rows.y))
        per_row = np.full(len(codes), -np.inf)
        per_level = np.full(codes.max() + 1, -np.inf)
        totals: list[float] = []
        for done in range(0, count, step):
            shifts = gaussian.draw_shifts(generator, min(step, count - done))
            value = shifted_scores(self.model, self.rows, inputs, slice(None), shifts).value
            log_ratios = self.rows.weights[:, None] * value - ((h[..., None] - w @ shifts / 2) * shifts).sum(1)
            per_row = np.logaddexp(per_row, _log_sums(log_ratios) - np.log(count))
            by_level = segment_sum(log_ratios, codes, len(per_level))
            per_level = np.logaddexp(per_level, _log_sums(by_level) - np.log(count))
            totals += log_ratios.sum(0).tolist()
        at_once = 2 * logsumexp(totals) - logsumexp(2 * np.array(totals)) >= np.log(MIN_EFFECTIVE_DRAWS)
        joint = logsumexp(totals, b=1 / count) if at_once else per_level.sum()
        return float(joint - per_row.sum()), at_once


def is_exact(model: Model, rows: Rows) -> bool:
    """Whether each row's log-likelihood is a quadratic in its shifts, which gives the integral a closed form."""
    return model.is_least_squares and rows.shifted == ("beta",)


def _log_sums(logs: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` along the rows, at a fraction of its cost."""
    peak = np.maximum(logs.max(1), np.finfo(float).min)
    return peak + np.log(np.exp(logs - peak[:, None]).sum(1))


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Anderson acceleration: the affine combination of recent sweeps' sites whose residuals have the least norm."""
    results, residuals = (np.array(arrays) for arrays in zip(*history, strict=True))
    if len(history) == 1:
        return results[0]
    differences = residuals[:-1] - residuals[-1]
    coefficients = np.linalg.lstsq(differences @ differences.T, -differences @ residuals[-1], rcond=1e-10)[0]
    return results[-1] + np.tensordot(coefficients, results[:-1] - results[-1], 1)

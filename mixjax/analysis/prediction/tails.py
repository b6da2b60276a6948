"""Log probabilities below, at and above a value, with good relative accuracy even when they are tiny.

For a count, the tail with fewer terms is summed, and the other is its complement. If the complement is too small to be
accurate, that tail is summed directly too.
"""

from typing import NamedTuple

import numpy as np

from mixjax.analysis.parameters import VALUES_AT_ONCE
from mixjax.analysis.prediction import compiled_tails
from mixjax.families.family import Shape
from mixjax.model import density, moments
from mixjax.model.model import Etas, Model

# The masses are good to about 1e-9, so a complement above this keeps five digits or more.
MIN_COMPLEMENT = 1e-4
# A sum of more masses than this takes longer than the compiled tails do.
LONG_SUM = 256
# Long sums are still used while they total fewer masses than this, since that is quicker than compiling.
MAX_LONG_MASSES = 2**21
# An infinite tail is summed in runs that double from this length, until a run adds less than e^-25 of the total.
FIRST_RUN = 16
LOG_TOLERANCE = -25.0


class Split(NamedTuple):
    """log P(Y < y), log P(Y = y) and log P(Y > y), each (sets, rows)."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray


class _CountRows(NamedTuple):
    """Some rows' distributions under the family itself, before any treatment of zeros."""

    model: Model
    trials: np.ndarray
    etas: Etas
    shape: Shape

    def take(self, rows: np.ndarray) -> "_CountRows":
        return self._replace(trials=self.trials[rows], etas={name: eta[:, rows] for name, eta in self.etas.items()})

    @property
    def n_sets(self) -> int:
        return len(self.etas["beta"])

    def log_mass(self, y: np.ndarray) -> np.ndarray:
        kernel = density.family_scores(self.model, y, self.trials, self.etas, self.shape).value
        return kernel + self.model.family.outcome.log_constant(y, self.trials)

    def log_sum(self, first: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """log P(first ≤ Y < first + length) for each row."""
        total = np.full((self.n_sets, len(first)), -np.inf)
        filled = np.flatnonzero(lengths > 0)
        block = np.cumsum(lengths[filled]) * self.n_sets // VALUES_AT_ONCE
        for rows in np.split(filled, np.flatnonzero(np.diff(block)) + 1) if len(filled) else ():
            counts = lengths[rows].astype(int)
            starts = np.cumsum(counts) - counts
            y = np.repeat(first[rows] - starts, counts) + np.arange(counts.sum())
            masses = self.take(np.repeat(rows, counts)).log_mass(y)
            peak = np.maximum(np.maximum.reduceat(masses, starts, 1), np.finfo(float).min)
            total[:, rows] = peak + np.log(np.add.reduceat(np.exp(masses - np.repeat(peak, counts, 1)), starts, 1))
        return total

    def too_long(self, lengths: np.ndarray) -> np.ndarray:
        """Mask of the sums that are slower than calling the compiled tails."""
        long = lengths > LONG_SUM
        return long & (lengths[long].sum() * self.n_sets > MAX_LONG_MASSES)

    def log_upper_tail(self, y: np.ndarray) -> np.ndarray:
        """log P(Y > y) for an unbounded count, or NaN where that would take too many masses."""
        # A rare component can put a mode far out in the tail. Its mean is below θ/π_j, beyond which masses only fall.
        min_weight = self.shape["pi"].min(1, keepdims=True) if self.model.n_weights else 1.0
        last_mode = (moments.family_mean(self.model, self.etas) / min_weight).max(0)
        total = np.full((self.n_sets, len(y)), -np.inf)
        first = y + 1
        lengths = np.ceil(np.maximum(last_mode - first, FIRST_RUN))
        active = np.arange(len(y))
        while len(active):
            abandoned = self.too_long(2 * lengths[active])
            total[:, active[abandoned]] = np.nan
            active = active[~abandoned]
            run = self.take(active).log_sum(first[active], lengths[active])
            total[:, active] = np.logaddexp(total[:, active], run)
            first = first + lengths
            lengths = first - y
            active = active[(run > total[:, active] + LOG_TOLERANCE).any(0)]
        return total


def log_complement(log_p: np.ndarray) -> np.ndarray:
    """log(1 - p)."""
    return np.log(-np.expm1(np.minimum(log_p, 0.0)))


def _family_split(counts: _CountRows, y: np.ndarray) -> Split:
    bounded = counts.model.family.outcome.has_trials
    n_above = counts.trials - y if bounded else np.full(len(y), np.inf)
    from_below = y <= n_above
    lengths = np.minimum(y, n_above)
    compiled = counts.too_long(lengths)
    at = counts.log_mass(y)
    near = counts.log_sum(np.where(from_below, 0, y + 1), np.where(compiled, 0, lengths))
    far = log_complement(np.logaddexp(near, at))

    inaccurate = np.flatnonzero((far < np.log(MIN_COMPLEMENT)).any(0) & ~compiled)
    if bounded:
        lengths = np.maximum(y, n_above)[inaccurate]
        abandoned = counts.too_long(lengths)
        summed = counts.take(inaccurate).log_sum(np.where(from_below, y + 1, 0)[inaccurate], lengths * ~abandoned)
        far[:, inaccurate] = np.where(abandoned, np.nan, summed)
    else:
        far[:, inaccurate] = counts.take(inaccurate).log_upper_tail(y[inaccurate])
    below = np.where(from_below, near, far)
    above = np.where(from_below, far, near)

    remaining = np.flatnonzero(compiled | np.isnan(far).any(0))
    if len(remaining):
        own = counts.take(remaining)
        below[:, remaining] = compiled_tails.log_tails(own.model, y[remaining] - 1, own.trials, own.etas, own.shape)[0]
        above[:, remaining] = compiled_tails.log_tails(own.model, y[remaining], own.trials, own.etas, own.shape)[1]
    return Split(below, at, above)


def _with_zeros(counts: _CountRows, y: np.ndarray, family: Split) -> Split:
    zeros = counts.model.zeros
    assert zeros is not None
    family_zero = counts.log_mass(np.zeros(len(y)))
    log_zero, log_factor = zeros.terms(family_zero, counts.etas.get("zero"), np)
    at = np.where(y == 0, log_zero, log_factor + family.at)
    above = log_factor + family.above
    positive_below = np.where(y > 1, family.below + log_complement(family_zero - family.below), -np.inf)
    summed = np.logaddexp(log_zero, log_factor + np.nan_to_num(positive_below, nan=-np.inf, neginf=-np.inf))
    # If the family's P(0) is near 1, `summed` suffers cancellation. P(Y ≥ y) is then small and accurate, so use it.
    rest = np.logaddexp(at, above)
    below = np.where(rest < np.log(0.5), log_complement(rest), summed)
    return Split(np.where(y == 0, -np.inf, below), at, above)


def split(model: Model, y: np.ndarray, trials: np.ndarray, etas: Etas, shape: Shape) -> Split:
    """log P(Y < y), P(Y = y) and P(Y > y), for y (rows,) in the outcome's range. A density gives P(Y = y) = 0."""
    if not model.family.outcome.discrete:
        below, above = compiled_tails.log_tails(model, y, trials, etas, shape)
        if model.zeros is None:
            return Split(below, np.full(below.shape, -np.inf), above)
        log_zero, log_factor = density.zero_terms(model, trials, etas, shape)
        below = np.logaddexp(np.where(y > 0, log_zero, -np.inf), log_factor + below)
        return Split(below, np.where(y == 0, log_zero, -np.inf), np.where(y < 0, 0.0, log_factor + above))
    counts = _CountRows(model, np.maximum(trials, 1), etas, shape)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        parts = _family_split(counts, y)
        if model.zeros:
            parts = _with_zeros(counts, y, parts)
    # With no trials, the outcome is certain to be 0.
    certain = (-np.inf, 0.0, -np.inf)
    return Split(*(np.where(trials == 0, value, part) for value, part in zip(certain, parts, strict=True)))

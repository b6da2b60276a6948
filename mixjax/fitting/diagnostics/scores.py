"""Score tests of a fit's mean. They rest on the rows' own spread, so a wrong shape does not set them off."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, expit

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.prediction.means import expected
from mixjax.analysis.record import Record
from mixjax.model import density, moments
from mixjax.model.rows import Rows

# The step of a central difference in a predictor.
STEP = 1e-4
# A logit at which no outcome is 0.
NO_ZEROS = -50.0


class Added(NamedTuple):
    """What some further columns would do, by one step of Fisher scoring."""

    p_value: float
    coefficients: np.ndarray
    share: float  # of the variance of the standardised residuals that they would explain


class RowScores(NamedTuple):
    """Each row's score for one predictor is residual × slope, and its information is slope²."""

    rows: Rows
    residuals: np.ndarray
    slopes: np.ndarray
    # Orthonormal columns that span slopes × the predictor's own columns, those of its smooths included.
    basis: np.ndarray

    @classmethod
    def of(cls, rows: Rows, name: str, residuals: np.ndarray, slopes: np.ndarray) -> "RowScores":
        is_usable = np.isfinite(residuals) & np.isfinite(slopes)
        residuals, slopes = (np.where(is_usable, x * rows.weights**0.5, 0.0) for x in (residuals, slopes))
        # What a smooth's penalty leaves unfitted must not be put down to another covariate.
        predictor = rows.predictors[name]
        columns = np.hstack([predictor.X, *(term.Z for term in predictor.terms if term.is_smooth)])
        basis = np.linalg.qr(slopes[:, None] * columns)[0]
        return cls(rows, residuals - basis @ (residuals @ basis), slopes, basis)

    def _beyond(self, columns: np.ndarray) -> np.ndarray:
        """The part of slopes × columns that the predictor does not span."""
        weighted = self.slopes[:, None] * columns
        left = weighted - self.basis @ (self.basis.T @ weighted)
        return left * (np.linalg.norm(left, axis=0) > 1e-7 * np.linalg.norm(weighted, axis=0))

    def test(self, columns: np.ndarray) -> Added:
        """The weaker of Rao's tests with a sandwich, over any clusters, and with Pearson's dispersion.

        The sandwich alone is too small where an event is rare, since there most residuals are tiny and of one sign.
        """
        rows, added = self.rows, self._beyond(columns)
        coefficients = np.linalg.lstsq(added, self.residuals)[0]
        share = np.sum((added @ coefficients) ** 2) / max(self.residuals @ self.residuals, np.finfo(float).tiny)
        each, counts = added * self.residuals[:, None], rows.weights**0.5
        if rows.cluster is not None:
            each = np.column_stack([np.bincount(rows.cluster, column) for column in each.T])
            counts = np.ones(len(each))
        fitted, _, rank, _ = np.linalg.lstsq(each / counts[:, None], counts, 1e-8)
        statistic = min(each.sum(0) @ fitted, share * (rows.weights @ (self.slopes != 0)))
        return Added(float(chdtrc(rank, statistic)) if rank else 1.0, coefficients, float(share))

    def given(self, columns: np.ndarray) -> "RowScores":
        """As if the predictor had these columns too."""
        added = self._beyond(columns)
        return self._replace(residuals=self.residuals - added @ np.linalg.lstsq(added, self.residuals)[0])


@np.errstate(all="ignore")
def of_the_mean(record: Record, rows: Rows) -> RowScores:
    """Those of quasi-likelihood or, where rows are censored and have no residual, those of the likelihood."""
    model = record.model
    at = replace(at_estimate(record), integrates_known=True).at(rows)
    # Under a hurdle the formula is for the positive outcomes, so it is judged by them alone.
    counts = np.ones(len(rows.y))
    if model.zeros and model.zeros.truncates and model.zeros.has_predictor:
        at.etas["zero"], counts = np.full_like(at.etas["zero"], NO_ZEROS), np.where(rows.y > 0, 1.0, np.nan)
    step = STEP * (rows.y.std() / rows.trials.mean() if model.link.name == "identity" else 1.0)
    below, here, above = (at.shifted(model, shift) for shift in (-step, 0.0, step))
    sd = moments.variance(model, rows.trials, here, at.shape)[0] ** 0.5 * counts
    rise = moments.mean(model, rows.trials, above, at.shape) - moments.mean(model, rows.trials, below, at.shape)
    slopes = rows.trials * rise[0] / (2 * step) / sd
    if rows.response.censoring is None:
        return RowScores.of(rows, "beta", (rows.y - rows.trials * expected(model, rows.trials, at)[0]) / sd, slopes)
    low, high = (density.log_observed(model, rows.response, etas, at.shape)[0] for etas in (below, above))
    scores = (high - low) / (2 * step) * counts
    return RowScores.of(rows, "beta", np.sign(scores), np.abs(scores))


@np.errstate(all="ignore")
def of_the_zeros(record: Record, rows: Rows) -> RowScores:
    """Those of whether each outcome is 0, for the zero formula's predictor."""
    at = at_estimate(record).at(rows)
    etas = at.shifted(record.model)
    p_zero, p_extra = (
        np.exp(density.zero_terms(record.model, rows.trials, etas, at.shape).log_zero[0]),
        expit(etas["zero"][0]),
    )
    sd = np.where(rows.response.may_be_zero, np.nan, (p_zero * (1 - p_zero)) ** 0.5)
    return RowScores.of(rows, "zero", ((rows.y == 0) - p_zero) / sd, p_extra * (1 - p_zero) / sd)

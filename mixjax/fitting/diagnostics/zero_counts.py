"""How many zeros a fit expects, in all and in each group, against how many the data have."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, chdtrc

from mixjax.analysis.parameters import row_blocks
from mixjax.analysis.record import Record
from mixjax.model import density
from mixjax.model.predictor import NEW_LEVEL
from mixjax.model.rows import Rows

# The expected number of zeros comes from this many of the rows at most, and this many draws of their group effects.
MAX_ROWS = 20_000
EFFECT_DRAWS = 20
# Groups differ in their zeros if the p-value is below GROUP_LEVEL, and the variance is MIN_DESIGN_EFFECT times too big.
GROUP_LEVEL = 0.01
MIN_DESIGN_EFFECT = 1.3


class ZeroCount(NamedTuple):
    observed: float
    expected: float
    p_value: float  # one-sided, in the direction in which they differ
    pattern_p_value: float  # for zeros that follow the mean's columns otherwise than the model says


@np.errstate(all="ignore")
def _probabilities_of_zero(record: Record, rows: Rows) -> np.ndarray:
    # The effects' means alone vary too little, and would predict too few zeros.
    effects = record.result.sample_effects(np.random.default_rng(0), EFFECT_DRAWS, evenly=True)
    n_sets = EFFECT_DRAWS if effects else 1
    values = {name: np.repeat(x[None], n_sets, 0) for name, x in record.values.items()}
    logs = (
        density.zero_terms(record.model, block.trials, block.etas(values, effects), values).log_zero
        for block in row_blocks(rows, n_sets)
    )
    return np.concatenate([np.exp(log).mean(0) for log in logs])


def _pattern_p_value(rows: Rows, p_zero: np.ndarray) -> float:
    """A score test for adding the mean's columns to the logit of P(Y = 0)."""
    sd = np.sqrt(rows.weights * np.clip(np.nan_to_num(p_zero * (1 - p_zero)), 1e-12, None))
    columns = sd[:, None] * rows.X / np.maximum(np.abs(rows.X).max(0), 1e-300)
    coefficients, _, rank, _ = np.linalg.lstsq(columns, rows.weights * np.nan_to_num((rows.y == 0) - p_zero) / sd)
    return float(chdtrc(rank, np.sum((columns @ coefficients) ** 2)))


def count_zeros(record: Record) -> ZeroCount | None:
    """The number of zeros, or None if the model cannot get it wrong: it fits that number, or has no such thing."""
    model = record.model
    rows = record.design.rows.take(record.design.rows.informative)
    if not model.family.outcome.discrete or (model.zeros and model.zeros.truncates):
        return None
    if rows.response.survey is not None or rows.response.may_be_zero.any() or record.design.is_binary:
        return None
    observed = rows.weights @ (rows.y == 0)
    sample = rows.take(np.random.default_rng(0).permutation(len(rows.y))[:MAX_ROWS])
    p_zero = _probabilities_of_zero(record, sample)
    weights = sample.weights * rows.weights.sum() / sample.weights.sum()
    expected = weights @ p_zero
    # The count of zeros is Poisson-binomial. A Binomial of equal mean and variance is close, even in the tails.
    p = max(weights @ p_zero**2 / max(expected, 1e-300), 1e-12)
    n = np.ceil(expected / p)
    if not observed:
        p_value = np.exp(weights @ np.log1p(-np.minimum(p_zero, 1 - 1e-15)))
    elif observed < expected:
        p_value = betaincc(observed + 1, n - observed, p)
    else:
        p_value = betainc(observed, n - observed + 1, p) if observed <= n else 0.0
    return ZeroCount(observed, expected, p_value, _pattern_p_value(sample, p_zero))


def groups_that_differ(record: Record) -> Iterator[tuple[str, float]]:
    """Each grouping whose levels differ in their zeros by more than a fit with a zero part allows, coarsest first.

    With it comes the design effect: Q = Σ (observed - expected)² over the levels, divided by its expectation. Q is
    the score statistic for a group effect on the zeros, and is referred to a chi-squared of equal mean and variance.
    """
    if "zero" not in record.model.predictors or not record.design.grouping_factors:
        return
    rows = record.design.rows
    rows = rows.take(
        rows.informative & ~rows.response.may_be_zero & np.all([group.codes != NEW_LEVEL for group in rows.groups], 0)
    )
    p = _probabilities_of_zero(record, rows)
    variance = p * (1 - p)
    by_row = rows.weights * np.array([(rows.y == 0) - p, variance, variance * (1 - 6 * variance)])
    modelled = {
        grouping.factor for grouping in record.design.groupings if grouping.predictor == "zero" or grouping.positions
    }
    numbers = [number for factor, number in record.design.grouping_factors.items() if factor not in modelled]
    pairs = [(record.design.groupings[number], rows.groups[number]) for number in numbers]
    for grouping, group in sorted(pairs, key=lambda pair: len(pair[0].levels)):
        residuals, variances, fourth_cumulants = (np.bincount(group.codes, each) for each in by_row)
        spread = (2 * variances**2 + fourth_cumulants).sum()
        if not spread > 0:
            continue
        # Too many or too few zeros in all are no difference between groups.
        residuals -= variances * residuals.sum() / variances.sum()
        design_effect = residuals @ residuals / variances.sum()
        df = 2 * variances.sum() ** 2 / spread
        if design_effect > MIN_DESIGN_EFFECT and chdtrc(df, df * design_effect) < GROUP_LEVEL:
            yield grouping.factor, design_effect

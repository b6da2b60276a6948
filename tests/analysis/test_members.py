"""Predictions from a weighted average of fits, against mixtures written out with SciPy."""

import numpy as np
import pandas as pd
from known import fit_at
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

from mixjax.families import zeros
from mixjax.results.methods.predictions import Predictions

DATA = pd.DataFrame({"y": [0, 2, 7, 90], "x": [-1.0, 0.0, 1.0, 2.0]})
COUNTS = np.arange(3000)


class Average(Predictions):
    def __init__(self, *pairs):
        self.pairs = [(weight, fit._record) for weight, fit in pairs]

    def _map_records(self, function):
        raise NotImplementedError

    @property
    def _weighted(self):
        return self.pairs


def counts(data=DATA, errors=0.0):
    """An average of a Poisson and a zero-inflated negative Binomial, and each row's masses."""
    poisson = fit_at("y ~ x", data, "poisson", {"beta": [1.5, 0.5]}, errors=errors)
    values = {"beta": [1.0, 0.8], "zero": [0.0], "kappa": 0.5}
    inflated = fit_at("y ~ x", data, "negative-binomial", values, zeros=zeros.INFLATED, zero="~ 1")
    x = data.x.to_numpy()[:, None]
    masses = 0.7 * stats.poisson.pmf(COUNTS, np.exp(1.5 + 0.5 * x))
    masses += 0.15 * (stats.nbinom.pmf(COUNTS, 2, 2 / (2 + np.exp(1 + 0.8 * x))) + (COUNTS == 0))
    return Average((0.7, poisson), (0.3, inflated)), masses


def test_probabilities_scores_means_limits_and_draws_are_the_mixtures():
    average, masses = counts()
    values = [5, 0, 60]
    cdf = masses.cumsum(1)
    assert_allclose(average.probabilities(values, DATA), masses[:, values], rtol=1e-9)
    assert_allclose(average.probabilities(values, cumulative=True), cdf[:, values], rtol=1e-8)
    assert_allclose(average.probabilities([60], upper_tail=True)[60], masses[:, 61:].sum(1), rtol=1e-7)
    assert_allclose(average.log_score(DATA), np.log(masses[np.arange(4), DATA.y]))
    table = average.predict(level=0.8)
    assert_allclose(table["mean"], masses @ COUNTS)
    assert_allclose(table[["lower", "upper"]].T, [(cdf < 0.1).sum(1), (cdf < 0.9).sum(1)], atol=1)
    draws = average.sample_predictive(draws=40_000)
    assert_allclose([(draws <= k).mean(0) for k in (0, 5, 12)], cdf[:, [0, 5, 12]].T, atol=0.01)
    # The members take turns at random, so that the first draws are a fair sample too.
    assert_allclose((draws[:4000, 3] == 0).mean(), masses[3, 0], atol=0.02)


def test_a_residual_lies_within_its_outcomes_step_of_the_mixtures_cdf():
    average, masses = counts()
    above = np.array([row[y + 1 :].sum() for row, y in zip(masses, DATA.y, strict=True)])
    tails = stats.norm.sf([average.residuals(seed) for seed in range(5)])
    assert ((tails > above) & (tails < above + masses[np.arange(4), DATA.y])).all()


def test_a_means_interval_averages_the_members_tail_areas():
    fits = [fit_at("y ~ 1", DATA, "poisson", {"beta": [b]}, errors=e) for b, e in ((1.0, 0.1), (1.3, 0.2), (1.0, 30))]
    weights = [0.6, 0.399, 0.001]
    ends = [
        brentq(lambda x, p=p: weights @ stats.norm.cdf(x, [1, 1.3, 1], [0.1, 0.2, 30]) - p, 0, 3)
        for p in (0.025, 0.975)
    ]
    table = Average(*zip(weights, fits, strict=True)).predict({"x": [0.0]})
    assert_allclose(table[["mean_lower", "mean_upper"]].iloc[0], np.exp(ends))


def test_continuous_limits_are_the_mixtures_quantiles():
    fits = [fit_at("y ~ 1", DATA, "normal", {"beta": [mean], "sigma": sd}) for mean, sd in ((0.0, 1.0), (1.0, 3.0))]
    ends = [brentq(lambda y, p=p: [0.8, 0.2] @ stats.norm.cdf(y, [0, 1], [1, 3]) - p, -9, 9) for p in (0.025, 0.975)]
    table = Average((0.8, fits[0]), (0.2, fits[1])).predict({"x": [0.0]})
    assert_allclose(table[["lower", "upper"]].iloc[0], ends, rtol=0.01)


def test_similar_rows_share_their_draws_without_changing_their_limits(control):
    average, _ = counts(pd.DataFrame({"y": np.arange(150) % 3, "x": np.linspace(1.9, 2.1, 150)}))
    separate = average.predict()
    control(max_separate_rows=10)
    assert_allclose(average.predict(), separate, atol=1)

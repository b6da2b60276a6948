"""Log scores of a fit, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from known import fit_at, with_draws
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import mixjax
from mixjax.families import zeros

DATA = pd.DataFrame({"y": [1, 2, 7, 30], "x": [-1.0, 0.0, 1.0, 2.0], "m": [3, 10, 40, 40], "g": list("aabb")})
BETA = {"beta": [1.0, 0.8]}


def test_new_rows_keep_their_index_their_offset_and_their_missing_values():
    fit = fit_at("y ~ x + offset(log(m))", DATA, "poisson", BETA)
    new = pd.DataFrame({"y": [3, None, 0, 5000, 4], "x": [0, 0, None, 0, 0], "m": [1, 1, 1, 1, 2]}, index=list("edcba"))
    scores = fit.log_score(new)
    assert scores.index.equals(new.index)
    # The fourth is far too small a probability for a float.
    assert_allclose(scores, stats.poisson.logpmf(new.y, new.m * np.exp(1 + 0.8 * new.x)))
    assert_allclose(fit.log_score(), stats.poisson.logpmf(DATA.y, DATA.m * np.exp(1 + 0.8 * DATA.x)))
    assert fit.log_score(new.iloc[[1]]).isna().all()


def test_the_outcome_is_read_as_in_fitting():
    pairs = fit_at("cbind(y, m - y) ~ x", DATA, "binomial", BETA)
    assert_allclose(pairs.log_score(DATA[::-1]), stats.binom.logpmf(DATA.y, DATA.m, expit(1 + 0.8 * DATA.x))[::-1])
    logs = fit_at("log(y) ~ x", DATA, "normal", BETA | {"sigma": 2.0})
    assert_allclose(logs.log_score(DATA), stats.norm.logpdf(np.log(DATA.y), 1 + 0.8 * DATA.x, 2))
    truncated = fit_at("y ~ x", DATA, "poisson", BETA, zeros=zeros.TRUNCATED)
    assert truncated.log_score({"y": [0], "x": [0.0]}).tolist() == [-np.inf]


def test_a_posterior_and_a_new_group_are_averaged_before_the_log():
    draws = np.array([[[0.0, 1.0], [2.0, 0.0]]])
    posterior = with_draws(fit_at("y ~ x", DATA, "poisson", BETA), draws)
    masses = [stats.poisson.pmf(DATA.y, np.exp(a + b * DATA.x)) for a, b in draws[0]]
    assert_allclose(posterior.log_score(), np.log(np.mean(masses, 0)))

    grouped = fit_at("y ~ x + (1 | g)", DATA, "poisson", BETA | {"sd": [0.7]})
    averaged = [
        quad(lambda z, y=y: stats.poisson.pmf(y, np.exp(1 + 0.7 * z)) * stats.norm.pdf(z), -9, 9)[0] for y in (0, 9)
    ]
    scores = grouped.log_score({"y": [0, 4, 9], "x": [0.0] * 3, "g": ["new", "a", "new"]})
    assert_allclose(np.exp(scores), [averaged[0], stats.poisson.pmf(4, np.e), averaged[1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("new", "message"),
    [({}, "lack the column 'y'"), ({"y": [1.5]}, "whole numbers"), ({"y": [-1]}, "negative"), ({"y": [4]}, "exceed")],
)
def test_an_outcome_that_is_absent_or_malformed_is_refused(new, message):
    fit = fit_at("y ~ x", DATA, "binomial", BETA, trials="m")
    with pytest.raises(mixjax.InputError, match=message):
        fit.log_score({"x": [0.0], "m": [3]} | new)

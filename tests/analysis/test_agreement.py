"""Probabilities, draws, LOO, tests and ArviZ's data must agree about what is uncertain."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import logsumexp

import mixjax
from mixjax.analysis.prediction.censored_replicas import censored_alike
from mixjax.model.response import Response

POISSON = {"family": "poisson", "components": 1, "progress": False}


@functools.cache
def six_sites():
    data = pd.DataFrame({"site": np.repeat(np.arange(6), 30), "arm": np.tile(["a", "b"], 90)})
    effects = 1.3 * stats.norm.ppf((np.arange(6) + 0.5) / 6)
    data["y"] = np.random.default_rng(3).poisson(np.exp(1.5 + effects[data.site] + 0.5 * (data.arm == "b")))
    return mixjax.fit("y ~ arm + (1 | site)", data, **POISSON, priors={"arm[T.b]": dist.Normal(0.0, 2.0)})


def test_a_known_groups_probabilities_are_those_of_its_predictive_draws():
    generator, g = np.random.default_rng(0), np.arange(600) // 2
    y = generator.poisson(np.exp(2 + 0.7 * generator.normal(size=300))[g])
    fit = mixjax.fit("y ~ (1 | g)", {"y": y, "g": g}, **POISSON, method="mle")
    new, values = {"g": [0, 1, 2]}, np.arange(0, 30, 3)
    shares = (fit.sample_predictive(new, 40_000)[..., None] > values).mean(0)
    assert_allclose(fit.probabilities(values, new, upper_tail=True), shares, atol=0.01)
    assert_allclose(fit.log_score(new | {"y": [6] * 3}), np.log(fit.probabilities([6], new)[6]), atol=1e-4)


def test_a_mean_over_few_groups_is_a_posterior_median_and_says_so():
    fit = six_sites()
    median = np.median(np.exp(fit.draws["beta"][..., 0] + fit.draws["sd"][..., 0] ** 2 / 2))
    means, predicted = fit.marginal_means("arm"), fit.predict({"arm": ["a"]}, effects="average")
    assert_allclose([means.estimate["a"], predicted["mean"][0]], median, rtol=0.02)
    effects = fit.marginal_effects()
    assert effects.estimate.iloc[0] == pytest.approx(median * np.expm1(fit.params["beta"][1]), rel=0.15)
    assert {table.attrs["estimate"] for table in (means, predicted, effects)} == {"posterior median"}
    assert "posterior median" in str(means) and "estimate" not in fit.predict().attrs


def test_a_p_value_comes_from_the_draws_and_agrees_with_its_interval():
    assert six_sites().marginal_means("arm", pairwise=True, contrast="difference").p.iloc[0] < 0.001
    # With one event in a level, its coefficient's posterior has a long left tail.
    data = {"f": np.repeat(["a", "b"], 20), "y": [1] * 8 + [0] * 31 + [1]}
    fit = mixjax.fit("y ~ f", data, **POISSON)
    share = 2 * (fit.draws["beta"][..., 1] > 0).mean()
    p = fit.marginal_means("f", pairwise=True).p.iloc[0]
    assert_allclose([p, fit.test_terms().p["f"]], share, atol=1e-3)
    assert fit.marginal_means("f", pairwise=True, level=1 - p).lower.iloc[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_numpyros_predictive_honours_a_fits_draws(float64):
    fit = six_sites()
    draws = {name: x.reshape(-1, *x.shape[2:])[::4] for name, x in fit.draws.items()}
    replicas = Predictive(fit.regression.numpyro_model, draws)(jax.random.key(0))["y"]
    assert_allclose(replicas.mean(0), fit.predict()["mean"], rtol=0.2)


@pytest.mark.slow
def test_loo_integrates_out_a_rows_own_effect():
    generator = np.random.default_rng(0)
    y = generator.poisson(np.exp(2.5 + generator.normal(size=40)))
    fit = mixjax.fit("y ~ (1 | row)", {"y": y, "row": np.arange(40)}, **POISSON)
    z, (intercept, sd) = np.linspace(-6, 6, 601), (fit.draws[name].ravel()[::8, None, None] for name in ("beta", "sd"))
    each = logsumexp(stats.poisson.logpmf(y[:, None], np.exp(intercept + sd * z)) + stats.norm.logpdf(z), 2, b=0.02)
    expected = -(logsumexp(-each, 0) - np.log(len(each))).sum()
    assert mixjax.compare({"fit": fit}).elpd_loo["fit"] == pytest.approx(expected, abs=0.5)
    assert_allclose(fit.to_arviz().log_likelihood["y"].values.reshape(-1, 40)[::8], each, atol=1e-3)


@pytest.mark.slow
def test_arviz_gets_censored_replicas_and_the_datas_own_index():
    y = np.minimum(np.random.default_rng(0).negative_binomial(2, 0.25, 200), 8).astype(float)
    y[:10] = np.nan
    fit = mixjax.fit("y ~ 1", {"y": y}, "negative-binomial", censored="y >= 8", progress=False)
    found = fit.to_arviz(posterior_predictive=True)
    replicas = found.posterior_predictive["y"].values
    assert replicas.max() == 8 and 0.2 < (replicas.mean(2) <= y[10:].mean()).mean() < 0.8
    assert_array_equal(found.log_likelihood["observation"], np.arange(10, 200))
    assert_array_equal(found.constant_data["censoring"], y[10:] == 8)


@pytest.mark.parametrize("side", [1, -1])
def test_replicas_are_censored_as_often_as_the_data_when_each_row_has_its_own_limit(side):
    generator = np.random.default_rng(0)
    times, limits = generator.exponential(size=(2, 4000))
    observed = Response(side * np.minimum(times, limits), 1.0, 1.0, side * (times > limits))
    replicas = censored_alike(side * generator.exponential(size=(20, 4000)), observed, generator)
    assert replicas.mean() == pytest.approx(side * 0.5, abs=0.03)

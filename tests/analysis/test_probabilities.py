"""Probabilities, means, limits and residuals, against distributions written out with SciPy and mpmath."""

import numpy as np
import pandas as pd
import plain
import pytest
from known import fit_at, with_draws
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mixjax
from mixjax.analysis.prediction import compiled_tails, inversion
from mixjax.families import zeros

DATA = pd.DataFrame({"y": [1, 2, 7, 30], "x": [-1.0, 0.0, 1.0, 2.0], "m": [3, 10, 40, 40]})
COUNTS = np.arange(3000)
MODIFIERS = [None, *zeros.MODIFIERS.values()]


def negative_binomial(modifier, data=DATA, **options):
    """A fit, and each row's masses."""
    has_formula = bool(modifier and modifier.has_predictor)
    values = {"beta": [1.0, 0.8], "kappa": 0.5} | ({"zero": [-1.0, 0.5]} if has_formula else {})
    fit = fit_at(
        "y ~ x", data, "negative-binomial", values, zeros=modifier, zero="~ x" if has_formula else None, **options
    )
    x = data.x.to_numpy()[:, None]
    added = expit(-1 + 0.5 * x) * has_formula
    mean = np.exp(1 + 0.8 * x) / (1 - added if modifier is zeros.MARGINALIZED else 1)
    masses = stats.nbinom.pmf(COUNTS, 2, 2 / (2 + mean))
    if modifier in (zeros.HURDLE, zeros.TRUNCATED):
        masses = masses * (COUNTS > 0) / (1 - masses[:, :1])
    return fit, (1 - added) * masses + added * (COUNTS == 0)


@pytest.mark.parametrize("modifier", MODIFIERS, ids=lambda modifier: getattr(modifier, "name", "plain"))
def test_each_treatment_of_zeros_has_its_masses_tails_mean_and_limits(modifier):
    fit, masses = negative_binomial(modifier)
    values = [5, 0, 1, 2, 60, 400]
    above = masses[:, ::-1].cumsum(1)[:, ::-1][:, 1:]
    assert_allclose(fit.probabilities(values), masses[:, values], rtol=1e-9)
    assert_allclose(fit.probabilities(values, cumulative=True), masses.cumsum(1)[:, values], rtol=1e-8)
    assert_allclose(fit.probabilities(values, upper_tail=True), above[:, values], rtol=1e-8)
    table = fit.predict(level=0.8)
    assert_allclose(table["mean"], masses @ COUNTS)
    for limit, level in ((table.lower, 0.1), (table.upper, 0.9)):
        margin = 4 * np.sqrt(0.09 / 4000)
        assert (masses.cumsum(1) < level - margin).sum(1).tolist() <= limit.tolist()
        assert ((masses.cumsum(1) < level + margin).sum(1) >= limit).all()


@pytest.mark.parametrize("modifier", MODIFIERS, ids=lambda modifier: getattr(modifier, "name", "plain"))
def test_residuals_of_the_true_model_are_normal(modifier):
    rng = np.random.default_rng(0)
    masses = negative_binomial(modifier)[1]
    y = np.concatenate([rng.choice(COUNTS, 2000, p=row / row.sum()) for row in masses])
    data = pd.DataFrame({"y": y, "x": np.repeat(DATA.x, 2000)})
    has_formula = bool(modifier and modifier.has_predictor)
    values = dict(negative_binomial(modifier)[0]._record.values)
    fit = fit_at("y ~ x", data, "negative-binomial", values, zeros=modifier, zero="~ x" if has_formula else None)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.001


def test_values_outside_the_range_and_incomplete_rows():
    fit = fit_at("y ~ x", DATA, "binomial", {"beta": [0.0, 1.0]}, trials="m")
    new = pd.DataFrame({"x": [0.5, np.nan, 3.0, 1.0], "m": [4, 4, 40, 0]}, index=list("abcd"))
    values = np.array([-1, 0, 2.5, 4, 5, 39, 1000])
    expected = stats.binom(new[["m"]].to_numpy(), expit(new[["x"]].to_numpy()))
    assert_allclose(fit.probabilities(values, new), expected.pmf(values), rtol=1e-9)
    assert_allclose(fit.probabilities(values, new, True), expected.cdf(values), rtol=1e-9)
    assert_allclose(fit.probabilities(values, new, upper_tail=True), expected.sf(values), rtol=1e-9)
    assert fit.probabilities(2, new).index.equals(new.index)
    with pytest.raises(mixjax.InputError, match="New data come second"):
        fit.probabilities(new)


@pytest.mark.slow
def test_a_rare_component_beyond_a_valley_is_in_the_upper_tail():
    pi = [0.005, 0.995]
    fit = fit_at("y ~ 1", DATA, "poisson", {"beta": [np.log(2)], "pi": pi, "kappa": 60.0})
    below = np.cumsum([plain.poisson(y, 2, pi, 60.0) for y in range(331)])
    expected = [float(1 - below[y]) for y in (20, 330)]
    assert expected[1] < 1e-8
    assert_allclose(fit.probabilities([20, 330], upper_tail=True).iloc[0], expected, rtol=1e-6)


def test_small_counts_need_no_compiled_tails_and_huge_ones_are_exact(monkeypatch):
    fit = fit_at("y ~ x", DATA, "poisson", {"beta": [np.log(1e7), 0.0]})
    values = [9_980_000, 10_000_000, 10_020_000]
    assert_allclose(fit.probabilities(values, DATA[:1], True).iloc[0], stats.poisson.cdf(values, 1e7), rtol=1e-6)
    monkeypatch.delattr(compiled_tails, "log_tails")
    outlier = fit_at("y ~ x", DATA.assign(y=[1, 2, 3, 5000]), "poisson", {"beta": [1.0, 0.0]}).residuals().iloc[-1]
    mass = stats.poisson.logpmf(5000, np.e)
    assert mass - 10 < stats.norm.logsf(outlier) < mass + 0.01


def test_a_continuous_outcome_follows_its_dispersion_formula():
    values = {"beta": [1.0, 2.0], "dispersion": [0.3], "sigma": 2.0}
    fit = fit_at("y ~ x", DATA, "normal", values, dispersion="~ x", dispersion_intercept=False)
    x = DATA[["x"]].to_numpy()
    expected = stats.norm(1 + 2 * x, 2 * np.exp(0.3 * x))
    assert_allclose(fit.probabilities([0.5, 40], upper_tail=True), expected.sf([0.5, 40]))
    assert_allclose(fit.probabilities([0.5]), expected.pdf(0.5))
    assert fit.probabilities([0.5]).columns.name == "density at"
    assert_allclose(fit.predict()[["lower", "upper"]], expected.ppf([0.025, 0.975]))
    assert_allclose(fit.residuals(), ((DATA[["y"]] - expected.mean()) / expected.std()).y)


def test_posterior_probabilities_average_over_the_draws():
    rates = np.random.default_rng(0).gamma(3, 1, (2, 100, 1))
    fit = with_draws(fit_at("y ~ 1", DATA, "poisson", {"beta": [0.0]}), np.log(rates))
    assert_allclose(fit.probabilities([0, 9], upper_tail=True).iloc[0], stats.poisson.sf([0, 9], rates).mean((0, 1)))


def test_limits_allow_for_an_uncertain_shape_but_not_for_a_meaningless_error():
    def upper(error):
        return fit_at("y ~ 1", DATA, "normal", {"beta": [0.0], "sigma": 1.0}, errors=[0, error]).predict().upper[0]

    sigmas = np.exp(0.4 * stats.norm.ppf(np.arange(0.5, 10_000) / 10_000))
    assert stats.norm.sf(upper(0.4) / sigmas).mean() == pytest.approx(0.025, rel=0.01)
    assert upper(np.nan) == pytest.approx(1.959964)
    assert upper(1e9) < 6

    separated = {"beta": [3.0], "zero": [-25.0]}
    fit = fit_at("y ~ 1", DATA, "poisson", separated, errors=[0, 1e5], zeros=zeros.INFLATED, zero="~ 1")
    assert fit.predict().lower[0] == pytest.approx(stats.poisson.ppf(0.025, np.exp(3)), abs=1)


def test_limits_with_many_components_are_quantiles_of_predictive_draws():
    values = {"beta": [-0.5, 0.5], "pi": np.arange(1, 9) / 36, "kappa": 2.0}
    fit = fit_at("y ~ x", DATA.assign(m=1000), "binomial", values, errors=[0.2, 0.1, *[0.01] * 8, 0.5], trials="m")
    draws = fit.sample_predictive(draws=5000)
    assert_allclose((draws <= fit.predict(level=0.6).upper.to_numpy()).mean(0), 0.8, atol=0.035)


@pytest.mark.parametrize("mean", [0.0, 0.3, 9.9, 10.0, 19.0, 700.0])
def test_counts_drawn_by_inversion_have_their_distribution(mean):
    levels = np.arange(0.5, 20_000) / 20_000
    each = np.ones(len(levels))
    cases = [(inversion.poisson_quantile(levels, mean * each), stats.poisson.ppf(levels, mean))]
    for trials in (trials for trials in (20, 1000) if trials > mean):
        counts = inversion.binomial_quantile(levels, trials * each, mean / trials * each)
        cases.append((counts, stats.binom.ppf(levels, trials, mean / trials)))
    for ours, exact in cases:
        assert np.abs(ours - exact).max() <= 1
        assert np.bincount(exact.astype(int), ours != exact).max() / len(levels) <= 1e-3


def test_limits_rise_steadily_with_the_mean():
    fit = fit_at("y ~ x", DATA, "negative-binomial", {"beta": [4.0, 1.0], "kappa": 0.01})
    assert fit.predict({"x": np.linspace(0, 0.1, 100)}).upper.is_monotonic_increasing


def test_the_interval_of_a_zero_inflated_mean_is_the_delta_method_with_t():
    values = {"beta": [1.0], "zero": [0.4]}
    fit = fit_at("y ~ 1", DATA, "poisson", values, errors=[0.1, 0.3], freedom=7, zeros=zeros.INFLATED, zero="~ 1")
    ends = stats.t.interval(0.95, 7, 1 + np.log(expit(-0.4)), np.hypot(0.1, 0.3 * expit(0.4)))
    assert_allclose(fit.predict().loc[0, ["mean_lower", "mean_upper"]], np.exp(ends), rtol=1e-5)


def test_a_frequency_table_has_a_residual_for_each_observation():
    y, weights = np.unique(np.random.default_rng(0).poisson(2, 5000), return_counts=True)
    table = pd.DataFrame({"y": [*y, 40], "w": [*weights, 0]})
    fit = fit_at("y ~ 1", table, "poisson", {"beta": [np.log(2)]}, weights="w")
    each = fit.residuals(expand=True)
    assert each.index.value_counts(sort=False).tolist() == weights.tolist()
    assert stats.kstest(each, "norm").pvalue > 0.001
    assert (each.groupby(level=0).max() <= stats.norm.ppf(stats.poisson.cdf(y, 2))).all()
    runs = np.array([fit.residuals(seed) for seed in range(100)])
    assert_allclose([(runs**power).mean(0) @ table.w / 5000 for power in (1, 2)], [0, 1], atol=0.07)

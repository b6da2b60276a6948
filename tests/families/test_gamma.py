"""Mixture Link Gamma: its density and tails against mpmath, and its regression against statsmodels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
import statsmodels.api as sm
from compiling import quickly
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.formula.api import glm

import mixjax
from mixjax.errors import InputError

PI = (0.3, 0.7)


def costs(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    mean = np.exp(6 + 0.5 * x) * rng.beta(3, 3, n) / np.where(rng.random(n) < 0.15, 0.15, 0.85)
    y = rng.gamma(8, mean / 8)
    return pd.DataFrame({"x": x, "y": y, "paid": y * (rng.random(n) > 0.3), "g": np.arange(n) % 15})


def fit(formula="y ~ x", data=None, **options):
    return mixjax.fit(formula, costs() if data is None else data, "gamma", **{"method": "mle"} | options)


def test_the_density_and_its_gradient_are_those_of_mpmath(float64):
    points = np.array(list(itertools.product([1e-8, 0.3, 3.0, 1e3], [0.01, 1.5, 1e4], [0.1, 4.0, 1e3])))

    def log_p(point):
        theta, kappa, shape = jnp.exp(point[1:])
        return mixjax.MixLinkGamma(theta, PI, kappa, shape).log_prob(point[0])

    arguments = np.c_[points[:, 0], np.zeros(len(points)), np.log(points[:, 1:])]
    values, gradients = quickly(jax.vmap(jax.value_and_grad(log_p)))(arguments)
    expected = np.array([plain.gamma_log_and_slopes(y, PI, kappa, shape) for y, kappa, shape in points])
    assert_allclose(np.c_[values, gradients[:, 1:]], expected, rtol=1e-7, atol=1e-7)


def test_tails_keep_their_digits_and_moments_match_draws(float64):
    gamma = mixjax.MixLinkGamma(2.0, PI, 1.5, 4.0)
    y = np.array([1e-6, 0.5, 4.0, 90.0])
    lower, upper = gamma.log_tails(y)

    def tail(function, value):
        def each(w):
            return sum(p * function(value, 4, scale=2 * w / p / 4) for p in PI) * stats.beta.pdf(w, 1.5, 1.5)

        return np.log(integrate.quad(each, 0, 1, epsabs=0, epsrel=1e-11, points=[1e-7, 1e-6, 1e-5, 1e-3], limit=500)[0])

    assert_allclose(lower, [tail(stats.gamma.cdf, value) for value in y], atol=1e-7)
    assert_allclose(upper, [tail(stats.gamma.sf, value) for value in y], atol=1e-7)
    draws = np.asarray(gamma.sample(jax.random.key(0), (40_000,)))
    assert_allclose([draws.mean(), draws.var()], [2, gamma.variance], rtol=0.05)
    assert (draws < 0.5).mean() == pytest.approx(np.exp(lower[1]), abs=0.01)


def test_one_component_is_the_gamma_glm():
    found = fit(components=1)
    expected = glm("y ~ x", costs(), family=sm.families.Gamma(sm.families.links.Log())).fit(use_t=True, tol=1e-12)
    assert_allclose(found.summary()[:2], np.c_[expected.params, expected.bse, expected.conf_int()], rtol=1e-5)
    shape = stats.gamma.fit(costs().y / expected.fittedvalues, floc=0)[0]
    assert found.params["shape"] == pytest.approx(shape, rel=1e-4)
    assert_allclose(fit(method="quasi").params["beta"], expected.params, rtol=1e-5)


def test_a_mixture_finds_its_truth_and_units_move_only_the_intercept():
    found = fit()
    table = found.summary()
    truth = pd.Series([6, 0.5, 0.15, 0.85, 3, 8], table.index)
    assert found.converged and ((table.lower < truth) & (truth < table.upper)).all()
    for unit in (1e-9, 1e7):
        scaled = fit(data=costs().eval(f"y = y * {unit}"))
        shift = np.r_[np.log(unit), np.zeros(5)]
        assert_allclose(scaled.summary().estimate - shift, table.estimate, rtol=1e-3)
        assert_allclose(scaled.summary().std_error, table.std_error, rtol=1e-2)
    assert stats.kstest(found.residuals(), "norm").pvalue > 0.01
    limits = found.predict({"x": [0.0]}).iloc[0]
    assert_allclose(found.probabilities(limits[3:], {"x": [0.0]}, cumulative=True).iloc[0], [0.025, 0.975], atol=0.01)


@pytest.mark.parametrize("method", ["mle", "quasi"])
def test_a_hurdle_is_a_logistic_regression_and_a_gamma_for_the_rest(method):
    data = costs()
    both = fit("paid ~ x", components=1, hurdle="~ x", method=method)
    positive = fit("paid ~ x", data[data.paid > 0], components=1, method=method)
    zeros = mixjax.fit("I(paid == 0) ~ x", data, "binomial", components=1, method="mle")
    assert both.log_likelihood == pytest.approx(positive.log_likelihood + zeros.log_likelihood)
    assert_allclose(both.summary().std_error[:2], positive.summary().std_error[:2], rtol=1e-4)
    row, chance = {"x": [1.0]}, zeros.predict({"x": [1.0]})["mean"][0]
    assert both.predict(row)["mean"][0] == pytest.approx((1 - chance) * positive.predict(row)["mean"][0], rel=1e-4)
    below = positive.probabilities([500], row, cumulative=True).iloc[0, 0]
    expected = [0, chance, chance + (1 - chance) * below]
    assert_allclose(both.probabilities([-1, 0, 500], row, cumulative=True).iloc[0], expected, rtol=1e-4)
    assert both.predict(row).lower[0] == 0 and stats.kstest(both.residuals(), "norm").pvalue > 1e-3


def test_bad_outcomes_name_their_rows_and_the_remedy():
    with pytest.raises(InputError, match=r"'paid' has 0.*row.*hurdle='~ 1'"):
        fit("paid ~ x")
    with pytest.raises(InputError, match="cannot be negative.*row"):
        fit("I(y - 100) ~ x")
    with pytest.raises(InputError, match="hurdle='~ 1'"):
        fit("paid ~ x", zero_inflation="~ 1")
    with pytest.raises(InputError, match="gibbs"):
        fit(method="gibbs")


def test_a_fit_that_collapses_on_tied_values_says_so():
    with pytest.warns(mixjax.ConvergenceWarning, match="tied or rounded.*components=1"):
        assert not fit("y ~ 1", {"y": [10.0] * 60 + [40.0] * 20}).converged
    assert fit(data=costs().assign(y=lambda d: np.ceil(d.y / 10))).converged


def test_dispersion_groups_and_regression_work_with_it(float64):
    data = costs()
    found = fit("y ~ x + (1 | g)", components=1, dispersion="~ x")
    assert found.converged and found.log_likelihood >= fit(components=1).log_likelihood - 1e-3
    single = fit("paid ~ x", components=1, hurdle="~ 1", dispersion="~ x")
    params = single.params
    shape, mean = (
        params["shape"] * np.exp(params["dispersion"][0] * data.x),
        np.exp(np.polyval(params["beta"][::-1], data.x)),
    )
    each = np.where(data.paid > 0, stats.gamma.logpdf(data.paid, shape, scale=mean / shape), params["zero"][0])
    assert single.log_likelihood == pytest.approx((each - np.logaddexp(0, params["zero"][0])).sum())
    assert single.regression.log_likelihood(params) == pytest.approx(single.log_likelihood)
    assert (single.regression.sample(jax.random.key(0), params) == 0).mean() == pytest.approx(0.3, abs=0.1)
    assert_allclose(single.predict(part="dispersion")["shape"], shape)


@pytest.mark.slow
def test_a_value_past_the_edge_is_warned_of_in_any_units_and_the_plot_keeps_its_areas():
    rng = np.random.default_rng(1)
    y = rng.beta(2, 2, 150) / np.where(rng.random(150) < 0.3, 0.3, 0.7)
    for unit in (1e-6, 1e6):
        found = fit("y ~ 1", pd.DataFrame({"y": y * unit}), fixed={"shape": 1000})
        found.log_score({"y": [unit]})
        with pytest.warns(mixjax.errors.NewDataWarning, match="past the edge"):
            found.log_score({"y": [5 * unit]})
        with pytest.warns(mixjax.errors.NewDataWarning, match="past the edge"):
            found.probabilities([5 * unit], {"z": [0]}, upper_tail=True)
    glm = fit("y ~ 1", pd.DataFrame({"y": rng.exponential(size=150)}), components=1)
    (ax,) = mixjax.plots.distribution(glm, compare={"copy": fit("y ~ 1", pd.DataFrame({"y": y}), components=1)}).axes
    values, heights = ax.lines[0].get_data()
    assert ax.get_xscale() == "log" and np.trapezoid(heights, np.log(values)) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_mixtures_errors_are_no_less_than_the_quasi_ones_when_it_varies_less_than_an_exponential():
    rng = np.random.default_rng(2)
    x = rng.normal(size=60)
    data = pd.DataFrame({"x": x, "y": np.exp(x) * rng.beta(6, 6, 60) / np.where(rng.random(60) < 0.3, 0.3, 0.7)})
    errors = {method: fit(data=data, method=method).summary().std_error[:2] for method in ("mle", "quasi")}
    assert (errors["mle"] >= 0.999 * errors["quasi"]).all()


def test_float32_warns_of_a_shape_that_it_cannot_serve():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="shapes above 10,000"):
        mixjax.MixLinkGamma(3.0, [1.0], 2.0, 1e5).log_prob(3.0)

import compiling
import jax
import numpy as np
import pandas as pd
import plain
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mixjax

BINOMIAL, POISSON, NORMAL = plain.binomial_data(1), plain.poisson_data(1), plain.normal_data(1)


@pytest.fixture(scope="module")
def binomial():
    return mixjax.fit("y ~ scale(x)", BINOMIAL, trials="m", method="mle")


def test_new_rows_keep_their_index_transform_and_trials(binomial):
    fitted = binomial.predict()
    new = BINOMIAL.iloc[[9, 2, 5]].drop(columns="y").assign(x=[BINOMIAL.x[9], np.nan, BINOMIAL.x[5]])
    table = binomial.predict(new)
    assert table.index.tolist() == [9, 2, 5] and table.loc[2].isna().all()
    assert_allclose(table.loc[[9, 5]], fitted.loc[[9, 5]])
    assert_allclose(binomial.predict(new[:1], trials=200)["mean"], 10 * fitted["mean"][9])
    with pytest.raises(mixjax.InputError, match="'m'"):
        binomial.predict(new[["x"]])


def test_a_row_has_the_same_limits_whatever_rows_come_with_it(binomial):
    new = pd.DataFrame({"x": np.linspace(-2, 2, 150), "m": 5000})
    assert binomial.predict(new).iloc[[140, 3], 3:].equals(binomial.predict(new.iloc[[140, 3]]).iloc[:, 3:])


def test_nothing_after_a_fit_compiles(binomial, caplog):
    with jax.log_compiles(), compiling.counted() as compiled:
        binomial.predict(BINOMIAL[:77])
        binomial.sample_predictive(BINOMIAL[:5], 33)
        binomial.probabilities([3, 19], cumulative=True)
        binomial.residuals()
        binomial.marginal_effects()
    assert "Compiling" not in caplog.text
    assert not compiled


def test_limits_are_the_quantiles_of_the_fitted_distribution(binomial):
    b0, b1, *pi, kappa = binomial.summary().estimate
    table = binomial.predict({"x": [BINOMIAL.x.mean() - BINOMIAL.x.std()], "m": [20]}, level=0.8).iloc[0]
    cdf = np.cumsum([float(plain.binomial(y, 20, expit(b0 - b1), pi, kappa)) for y in range(21)])
    assert_allclose(table["mean"], 20 * expit(b0 - b1))
    assert cdf[int(table.upper) - 1] < 0.92 and cdf[int(table.upper)] > 0.88 and cdf[int(table.lower)] > 0.08


def test_normal_limits_are_exact():
    fit = mixjax.fit("y ~ x", NORMAL, "normal", components=1, method="mle")
    table = fit.predict({"x": [0.0]}).iloc[0]
    intercept, sigma = fit.summary().loc["Intercept"], fit.summary().estimate["sigma"]
    expected = stats.norm.interval(0.95, intercept.estimate, np.hypot(sigma, intercept.std_error))
    assert_allclose(table[["lower", "upper"]], expected, atol=0.01)
    assert_allclose(table[["mean_lower", "mean_upper"]], intercept[["lower", "upper"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "family"),
    [(BINOMIAL, "binomial"), (POISSON, "poisson"), (NORMAL, "normal"), (BINOMIAL, "clumped-binomial")],
)
def test_data_from_the_fitted_model_are_covered_and_give_normal_residuals(data, family):
    options = {"method": "mle", "trials": "m" if "m" in data else None}
    fit = mixjax.fit("y ~ x", data, family, **options)
    draws, table = fit.sample_predictive(draws=4000), fit.predict()
    assert 0.94 <= ((draws >= table.lower.to_numpy()) & (draws <= table.upper.to_numpy())).mean() < 0.995
    pooled = [mixjax.fit("y ~ x", data.assign(y=draws[i]), family, **options).residuals(i) for i in range(8)]
    assert stats.kstest(np.concatenate(pooled), "norm").pvalue > 0.01


def test_residuals_are_accurate_in_both_tails():
    data = pd.DataFrame({"y": np.r_[0, 1400, np.full(238, 500)], "x": np.r_[0, 0, np.linspace(-1, 1, 238)]})
    fit = mixjax.fit("y ~ x", data, "poisson", components=1, method="mle")
    rate, residuals = fit.predict()["mean"][0], fit.residuals()
    assert stats.norm.logcdf(residuals[0]) == pytest.approx(-rate - 2.5, abs=2.5)
    assert stats.poisson.logsf(1400, rate) < stats.norm.logsf(residuals[1]) < stats.poisson.logsf(1399, rate)


def test_missing_rows_are_counted_and_block_a_comparison(binomial):
    holed = mixjax.fit("y ~ x", BINOMIAL.assign(x=BINOMIAL.x.mask(BINOMIAL.index == 3)), trials="m", method="mle")
    assert holed.n_obs == 239 and "Dropped 1 of 240" in holed.warnings[-1]
    with pytest.raises(mixjax.InputError, match="different rows"):
        mixjax.compare({"all": binomial, "holed": holed})
    shuffled = mixjax.fit("y ~ x", BINOMIAL.sample(frac=1, random_state=0), trials="m", method="mle", components=1)
    assert mixjax.compare({"glm": shuffled, "mixture": binomial}).index.tolist() == ["mixture", "glm"]


def test_a_mean_outside_its_range_is_refused():
    fit = mixjax.fit("y ~ x", POISSON.assign(y=POISSON.y + 20), "poisson", components=1, method="mle", link="identity")
    with pytest.raises(mixjax.InputError, match=r"outside \[0, inf\], at rows \[1\]"):
        fit.predict({"x": [0, -100]})


def test_effects_of_a_factor_are_differences_of_means():
    data = POISSON.assign(g=np.where(POISSON.x > 0, "<b>", "$a$"))
    fit = mixjax.fit("y ~ g", data, "poisson", components=1, method="mle")
    means = data.groupby("g").y.mean()
    assert_allclose(fit.marginal_effects().estimate["g: <b> vs $a$"], means["<b>"] - means["$a$"])
    assert "g[T.&lt;b&gt;]" in fit._repr_html_() and "g[T.<b>]" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(("data", "family"), [(POISSON, "poisson"), (NORMAL, "normal")])
def test_many_rows_get_the_limits_that_a_few_do(data, family):
    fit, new = mixjax.fit("y ~ x", data, family, method="mle"), pd.DataFrame({"x": np.linspace(0, 4, 50_000)})
    many, few = fit.predict(new)[::1000], fit.predict(new[::1000])
    assert_allclose(many.iloc[:, :3], few.iloc[:, :3])
    assert_allclose(
        many[["lower", "upper"]], few[["lower", "upper"]], rtol=0.02, atol=1 if family == "poisson" else 0.01
    )

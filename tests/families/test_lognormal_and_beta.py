"""The lognormal and the Beta, against SciPy and statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

import mixjax
from mixjax import InputError
from mixjax.families.beta import Beta

GENERATOR = np.random.default_rng(2)
X = GENERATOR.normal(size=300)
MEAN = expit(0.3 + 0.8 * X)
DATA = pd.DataFrame(
    {
        "x": X,
        "cost": np.exp(5 + 0.5 * X + 1.5 * GENERATOR.normal(size=300)),
        "p": GENERATOR.beta(6 * MEAN, 6 - 6 * MEAN),
    }
)


def mle(formula, family, data=DATA, **options):
    return mixjax.fit(formula, data, family, method="mle", progress=False, **options)


def test_the_lognormal_is_least_squares_on_the_log_with_the_mean_as_its_target():
    fit, logs = mle("cost ~ x", "lognormal"), smf.ols("np.log(cost) ~ x", DATA).fit()
    sigma = np.sqrt(logs.ssr / 300)
    assert not fit.warnings
    assert_allclose(fit.summary().estimate, [*(logs.params + [sigma**2 / 2, 0]), sigma], rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(logs.llf - np.log(DATA.cost).sum())
    exact = stats.lognorm(sigma, scale=np.exp(logs.fittedvalues))
    assert_allclose(fit.probabilities([500], upper_tail=True)[500], exact.sf(500), rtol=1e-4)
    assert_allclose(fit.residuals(), logs.resid / sigma, atol=1e-4)
    assert_allclose(np.log(fit.predict(DATA[:3]).upper), np.log(exact.ppf(0.975))[:3], atol=0.2)


def test_the_beta_agrees_with_statsmodels_with_a_dispersion_formula():
    fit = mle("p ~ x", "beta_family", dispersion="~ x")
    theirs = BetaModel.from_formula("p ~ x", DATA, exog_precision_formula="~ x").fit(disp=0, method="newton")
    assert fit.log_likelihood == pytest.approx(theirs.llf)
    assert_allclose(fit.summary().std_error[:2], theirs.bse[:2], rtol=1e-3)
    assert_allclose(
        [*fit.params["beta"], np.log(fit.params["phi"]), *fit.params["dispersion"]], theirs.params, atol=1e-4
    )
    plain, theirs = mle("p ~ x", "beta"), BetaModel.from_formula("p ~ x", DATA).fit(disp=0, method="newton")
    assert_allclose(plain.summary().std_error[:2], theirs.bse[:2], rtol=1e-3)
    assert stats.kstest(plain.residuals(), "norm").pvalue > 0.001


@pytest.mark.parametrize("phi", [10.0, 7.3])
def test_the_betas_tail_has_the_right_slope_at_whole_shapes_too(phi, float64):
    slope = jax.grad(lambda phi: Beta(0.4, phi).log_tails(0.3).lower)(phi)
    near = [stats.beta.logcdf(0.3, 0.4 * each, 0.6 * each) for each in (phi - 1e-5, phi + 1e-5)]
    assert slope == pytest.approx((near[1] - near[0]) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("outcome", "family"), [("p", "beta"), ("cost", "lognormal")])
def test_exact_zeros_take_a_hurdle(outcome, family):
    data = DATA.assign(y=DATA[outcome] * (np.arange(300) % 4 > 0))
    with pytest.raises(InputError, match="pass hurdle='~ 1'"):
        mle("y ~ x", family, data)
    fit, positive = mle("y ~ x", family, data, hurdle="~ 1"), mle("y ~ x", family, data[data.y > 0])
    assert_allclose(fit.predict(DATA[:3])["mean"], 0.75 * positive.predict(DATA[:3])["mean"], rtol=1e-4)


def test_ones_and_percentages_are_refused_with_remedies_that_work():
    with pytest.raises(InputError, match=r"below 1: .*row.* write I\(y / 100\) ~ x"):
        mle("y ~ x", "beta", DATA.assign(y=100 * DATA.p))
    data = DATA.assign(y=DATA.p.mask(DATA.index == 7, 1.0))
    with pytest.raises(InputError, match=r"index 7.*I\(1 - y\) with hurdle='~ 1'.*I\(\(y \* 299 \+ 0.5\) / 300\)"):
        mle("y ~ x", "beta", data)
    assert mle("I(1 - y) ~ x", "beta", data, hurdle="~ 1").converged
    assert mle("I((y * 299 + 0.5) / 300) ~ x", "beta", data).converged


@pytest.mark.usefixtures("float64")
def test_the_betas_quantiles_are_scipys():
    q = np.array([1e-6, 0.3, 0.999])
    found = Beta(np.array(0.2), np.array(3.0)).icdf(q)
    assert_allclose(found, stats.beta(0.6, 2.4).ppf(q), rtol=1e-8)

"""`Regression.replace`, and the derivative of `maximize`, against refits, statsmodels and finite differences."""

import jax
import numpy as np
import plain
import pytest
import statsmodels.api as sm
from compiling import quickly
from numpy.testing import assert_allclose

import mixjax

pytestmark = pytest.mark.usefixtures("float64")
COUNTS = plain.poisson_data(1, n=60).assign(g=np.arange(60) % 12)
DATA = COUNTS.assign(cost=COUNTS.y + np.random.default_rng(0).gamma(2, size=60))
ONES, X = np.ones(60), np.c_[np.ones(60), COUNTS.x]


def test_traced_outcomes_weights_and_offsets_give_their_own_fits():
    regression, generator = mixjax.Regression("y ~ x", COUNTS, "poisson", components=1), np.random.default_rng(0)
    weights, offsets = generator.poisson(1.0, (5, 60)) * 0.75, generator.normal(0, 0.2, (5, 60))
    # A row of weight 0 may lack its outcome, as when it is held out.
    y = np.where(weights > 0, generator.poisson(3.0, (5, 60)), np.nan)
    weights[2, 0], offsets[3], weights[4] = -1, np.nan, 0
    refit = jax.vmap(lambda y, w, offset: regression.replace(y=y, weights=w, offset=offset).maximize())
    found = quickly(refit)(y, weights, offsets)
    assert found.status.tolist() == [0, 0, 5, 5, 5]
    for i in (0, 1):
        kept = weights[i] > 0
        glm = sm.GLM(y[i, kept], X[kept], sm.families.Poisson(), offsets[i, kept], freq_weights=weights[i, kept]).fit()
        assert_allclose(found.params["beta"][i], glm.params, atol=1e-6)
        assert_allclose(found.covariance[i], glm.cov_params(), rtol=1e-4)
        assert_allclose(found.log_likelihood[i], glm.llf)
    assert_allclose(regression.maximize().params["beta"], sm.GLM(COUNTS.y, X, sm.families.Poisson()).fit().params, 1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"family": "poisson"}),
        ("y ~ x + (1 | g)", {"family": "poisson", "components": 1}),
        ("y ~ x", {"family": "negative-binomial", "zero_inflation": "~ 1", "censored": "y >= 7", "fixed": {"x": 0.4}}),
    ],
)
def test_replaced_weights_give_the_fit_with_those_weights(formula, options):
    weights = np.random.default_rng(1).poisson(1.5, 60)
    found = mixjax.Regression(formula, COUNTS, **options).replace(weights=weights).maximize(covariance="hessian")
    fit = mixjax.fit(formula, COUNTS, **options, weights=weights, method="mle")
    assert found.converged
    assert_allclose(found.log_likelihood, fit.log_likelihood, atol=2e-3)
    assert_allclose(found.params["beta"], fit.params["beta"], atol=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": -ONES}, "not negative, but is -1 at position 0"),
        ({"weights": ONES}, "must stay 0 in a row that the regression was made without, but is 1 at position 5"),
        ({"offset": np.r_[ONES[1:], np.inf]}, "finite, but is inf at position 59"),
        ({"y": ONES[1:]}, "must have shape"),
    ],
)
def test_impossible_values_are_refused_at_once(arguments, message):
    with pytest.raises(mixjax.InputError, match=message):
        mixjax.Regression("y ~ x", COUNTS, "poisson", weights=1 * (np.arange(60) != 5)).replace(**arguments)


def test_the_influence_of_each_row_on_a_glm_has_its_closed_form():
    regression = mixjax.Regression("y ~ x", COUNTS, "poisson", components=1)
    weights = np.r_[0.0, ONES[1:]]
    glm = sm.GLM(COUNTS.y, X, sm.families.Poisson(), freq_weights=weights).fit(tol=1e-12)
    expected = glm.cov_params().to_numpy() @ X.T * (COUNTS.y - glm.predict(X)).to_numpy()

    def beta(w):
        return regression.replace(weights=w).maximize().params["beta"]

    assert_allclose(jax.grad(lambda w: beta(w)[1])(weights), expected[1], atol=1e-7)
    assert_allclose(quickly(jax.vmap(jax.jacfwd(beta)))(np.stack([weights, ONES]))[0], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("y ~ x", {"family": "poisson"}, ("weights", "offset")),
        ("y ~ x", {"family": "negative-binomial", "hurdle": "~ x", "censored": "y >= 7"}, ("weights", "offset")),
        ("cost ~ x", {"family": "gamma", "components": 1, "censored": "cost >= 9"}, ("y",)),
        ("cost ~ x", {"family": "gamma", "fixed": {"shape": 5.0}}, ("y",)),
        ("cost ~ x", {"family": "normal", "components": 1, "dispersion": "~ linear_predictor()"}, ("y", "offset")),
    ],
)
def test_derivatives_are_those_of_refits(formula, options, names):
    regression, generator = mixjax.Regression(formula, DATA, **options), np.random.default_rng(0)
    data = {name: {"weights": ONES, "offset": 0 * ONES, "y": DATA.cost.to_numpy()}[name] for name in names}
    move = {name: generator.normal(size=60) for name in names}

    def fitted(data):
        found = regression.replace(**data).maximize(covariance="hessian")
        return jax.numpy.hstack([found.log_likelihood, *found.params.values()])

    above, below = (fitted({name: data[name] + step * move[name] for name in names}) for step in (1e-3, -1e-3))
    assert_allclose(jax.jvp(fitted, (data,), (move,))[1], (above - below) / 2e-3, rtol=0.01, atol=2e-3)


def test_what_has_no_derivative_is_nan_and_spoils_nothing_else():
    """These counts vary less than the Poisson's, so κ is on its boundary."""
    data = COUNTS.assign(y=np.round(np.exp(1.5 + 0.3 * COUNTS.x)))
    regression = mixjax.Regression("y ~ x", data, "negative-binomial")

    def influence(pick, regression=regression):
        return jax.grad(lambda w: pick(regression.replace(weights=w).maximize()))(ONES)

    assert np.isnan(influence(lambda found: found.params["kappa"])).all()
    assert np.isnan(influence(lambda found: found.covariance[1, 1])).all()
    poisson = mixjax.Regression("y ~ x", data, "poisson", components=1)
    slopes = [influence(lambda found: found.params["beta"][1], each) for each in (regression, poisson)]
    assert_allclose(*slopes, atol=1e-5)
    separated = mixjax.Regression("y ~ I(y > 3)", COUNTS.assign(y=COUNTS.y * (COUNTS.y > 3)), "poisson", components=1)
    assert np.isnan(influence(lambda found: found.params["beta"][1], separated)).all()


@pytest.mark.slow
def test_at_a_kink_the_derivative_is_nan_and_elsewhere_it_is_right():
    """With an intercept alone, every row lies on a Binomial's kink at once, where θ equals a weight."""
    verdicts = []
    for seed in range(8):
        data = plain.binomial_data(seed, n=60, beta=(-0.85, 0.0), pi=(0.3, 0.7))
        regression = mixjax.Regression("y ~ 1", data, trials="m")
        found = regression.maximize(covariance="hessian")
        is_kink = abs(jax.nn.sigmoid(found.params["beta"][0]) - found.params["pi"][0]) < 1e-4

        def intercept(w, regression=regression):
            return regression.replace(weights=w).maximize(covariance="hessian").params["beta"][0]

        move = np.random.default_rng(seed).normal(size=60)
        slope = jax.jvp(intercept, (ONES,), (move,))[1]
        has_none = is_kink or np.isnan(found.covariance[0, 0])
        expected = np.nan if has_none else (intercept(ONES + 0.03 * move) - intercept(ONES - 0.03 * move)) / 0.06
        assert_allclose(slope, expected, rtol=0.1, atol=0.005)
        verdicts.append(bool(is_kink))
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize(("formula", "name"), [("y ~ x + (1 | g)", "weights"), ("y ~ x", "y")])
def test_a_derivative_that_is_not_offered_is_refused(formula, name):
    regression = mixjax.Regression(formula, COUNTS, "poisson", components=1)
    with pytest.raises(mixjax.InputError, match="take differences"):
        jax.grad(lambda x: regression.replace(**{name: x}).maximize().log_likelihood)(ONES)

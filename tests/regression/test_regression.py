"""`Regression.log_likelihood` and `sample`, against SciPy, mpmath and finite differences."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import plain
import pytest
from compiling import quickly
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime

import mixjax
from mixjax.model.kernel import rows_at_once

pytestmark = pytest.mark.usefixtures("float64")
FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = pd.DataFrame({"y": [0, 3, 1, 0, 7, 2, 9, 4], "x": np.linspace(-1, 1, 8), "w": [1, 2, 1, 0, 1, 3, 1, 1], "m": 9})
X = DATA.x.to_numpy()
BETA = np.array([0.4, 0.7])
ETA = BETA[0] + BETA[1] * X
ZERO, KAPPA = expit(-0.5 + 0.3 * X), np.exp(0.2 - 0.4 * X)
PARTS = {"beta": BETA, "zero": np.array([-0.5, 0.3]), "dispersion": np.array([0.2, -0.4])}
MIXTURE = {"pi": np.array([0.25, 0.75]), "kappa": 1.5}


def nb(y, mean, kappa=KAPPA):
    return stats.nbinom.pmf(y, 1 / kappa, 1 / (1 + kappa * mean))


def inflated(y, masses):
    return ZERO * (y == 0) + (1 - ZERO) * masses


def exact(density, y, *arguments):
    rows = zip(*np.broadcast_arrays(y, *arguments), strict=True)
    return np.array([float(density(int(k), *others)) for k, *others in rows])


def mixed_poisson(y):
    return exact(lambda k, rate, kappa: plain.poisson(k, rate, MIXTURE["pi"], kappa), y, np.exp(ETA), KAPPA)


def mixed_binomial(y):
    return exact(lambda k, p: plain.binomial(k, 9, p, [0.2, 0.3, 0.5], 1.5), y, expit(ETA))


def mixed_normal(y):
    sd = np.sqrt(0.8**2 + (1.5 * np.array([1, 1 / 3])) ** 2) * np.exp(-0.4 * X)[:, None]
    return stats.norm.pdf((y - ETA)[:, None], 0, sd) @ MIXTURE["pi"]


NB = {"family": "negative-binomial", "dispersion": "~ x"}
# The arguments, the parameters, and each row's probability of y.
CASES = {
    "inflated": (NB | {"zero_inflation": "~ x"}, PARTS, lambda y: inflated(y, nb(y, np.exp(ETA)))),
    "marginalized": (
        NB | {"zero_inflation": "~ x", "marginalized": True},
        PARTS,
        lambda y: inflated(y, nb(y, np.exp(ETA) / (1 - ZERO))),
    ),
    "hurdle": (
        NB | {"hurdle": "~ x"},
        PARTS,
        lambda y: inflated(y, (y > 0) * nb(y, np.exp(ETA)) / (1 - nb(0, np.exp(ETA)))),
    ),
    "poisson hurdle": (
        {"family": "poisson", "hurdle": "~ x", "dispersion": "~ x"},
        PARTS | {"pi": MIXTURE["pi"]},
        lambda y: inflated(y, (y > 0) * mixed_poisson(y) / (1 - mixed_poisson(0 * y))),
    ),
    "binomial with jumps": (
        {"trials": "m", "components": 3},
        {"beta": BETA, "pi": np.array([0.2, 0.3, 0.5]), "kappa": 1.5},
        mixed_binomial,
    ),
    "beta-binomial": (
        {"family": "beta-binomial", "trials": "m"},
        {"beta": BETA, "rho": 0.5},
        lambda y: stats.betabinom.pmf(y, 9, 3 * expit(ETA), 3 * expit(-ETA)),
    ),
    "normal": (
        {"family": "normal", "dispersion": "~ x"},
        MIXTURE | {"beta": BETA, "dispersion": np.array([-0.4]), "sigma": 0.8},
        mixed_normal,
    ),
}
GLM = mixjax.Regression("y ~ x", DATA, "poisson", components=1)


@pytest.mark.parametrize("name", CASES)
def test_the_log_likelihood_and_its_gradient(name):
    options, params, probability = CASES[name]
    regression = mixjax.Regression("y ~ x", DATA, weights="w", **options)
    flat, unravel = ravel_pytree(params)

    @quickly
    def evaluate(regression, flat, y):
        each, pull_back = jax.vjp(lambda flat: regression.log_likelihood(unravel(flat), y, pointwise=True), flat)
        return each, pull_back(jnp.ones(8))[0]

    y = DATA.y.to_numpy()[::-1] * 1.0
    each, gradient = evaluate(regression, flat, y)
    assert_allclose(each, DATA.w * np.log(probability(y)), rtol=1e-7)
    differences = approx_fprime(
        np.array(flat), lambda at: float(evaluate(regression, at, y)[0].sum()), 1e-6, centered=True
    )
    assert_allclose(gradient, differences, atol=1e-5)


@pytest.mark.slow
def test_a_fit_is_at_the_maximum_of_its_regression_and_has_its_hessian():
    fit = mixjax.fit("y ~ x", plain.poisson_data(1), "poisson", method="mle")

    def log_likelihood(p):
        return fit.regression.log_likelihood({"beta": p[:2], "pi": jnp.stack([p[2], 1 - p[2]]), "kappa": p[3]})

    table = fit.summary(covariance="hessian").drop("pi[2]")
    assert_allclose(table.estimate, [*fit.params["beta"], fit.params["pi"][0], fit.params["kappa"]])
    hessian = quickly(jax.hessian(log_likelihood))(table.estimate.to_numpy())
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian))), table.std_error, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["marginalized", "hurdle", "beta-binomial"])
def test_draws_follow_the_masses(name):
    options, params, probability = CASES[name]
    regression = mixjax.Regression("y ~ x", DATA, **options)
    y = quickly(jax.vmap(regression.sample, (0, None)))(jax.random.split(jax.random.key(0), 3000), params)
    cdf = np.cumsum([probability(np.full(8, k)) for k in range(9)], 0)
    # The Dvoretzky–Kiefer–Wolfowitz bound, which a correct sampler breaks once in 1e5 runs for each row.
    assert np.abs((y <= np.arange(9)[:, None, None]).mean(1) - cdf).max() < np.sqrt(np.log(2e5) / 6000)


def test_blocks_of_rows_get_their_own_random_numbers():
    count = 2 * rows_at_once(GLM._model)
    regression = mixjax.Regression("y ~ 1", {"y": np.arange(count) % 2}, "normal", components=1)
    first, second = regression.sample(jax.random.key(0), {"beta": [0.0], "sigma": 1.0}).reshape(2, -1)
    assert abs(np.corrcoef(first, second)[0, 1]) < 5 / np.sqrt(len(first))


def test_what_is_out_of_range_gets_no_number():
    y = np.array([-1, 0.5, np.nan, 1, 1, 1, 1, 1])
    each = GLM.log_likelihood({"beta": BETA}, y, pointwise=True)
    assert_allclose(each, [-np.inf, -np.inf, np.nan, *stats.poisson.logpmf(1, np.exp(ETA[3:]))])
    regression = mixjax.Regression("y ~ x", DATA, "normal", components=1)
    assert np.isnan(regression.log_likelihood({"beta": BETA, "sigma": -1.0}))
    identity = mixjax.Regression("y ~ x", DATA, "poisson", components=1, link="identity")
    assert np.isnan(identity.sample(jax.random.key(0), {"beta": [0.0, 1.0]})).tolist() == (X < 0).tolist()


def test_it_is_a_pytree_whose_data_can_be_stacked():
    other = mixjax.Regression("y ~ x", DATA.assign(x=DATA.x**3), "poisson", components=1)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), GLM, pickle.loads(pickle.dumps(other)))
    found = jax.vmap(lambda regression: regression.log_likelihood({"beta": BETA}))(both)
    assert_allclose(found, [stats.poisson.logpmf(DATA.y, np.exp(BETA[0] + BETA[1] * x)).sum() for x in (X, X**3)])


def test_groups_are_given_or_drawn_afresh():
    data = {"y": np.sin(np.arange(600.0)), "g": np.arange(600) % 300}
    regression = mixjax.Regression("y ~ 1 + (1 | g)", data, "normal", components=1)
    params = {"beta": [1.0], "sigma": 0.5, "sd": [2.0]}
    first, second = regression.sample(jax.random.key(0), params).reshape(2, 300)
    assert_allclose(np.cov(first, second), [[4.25, 4], [4, 4.25]], rtol=0.3)
    effects = np.cos(np.arange(300.0))
    given = regression.log_likelihood(params | {"effect[g]": effects[:, None]})
    assert_allclose(given, stats.norm.logpdf(data["y"], 1 + effects[data["g"]], 0.5).sum())
    with pytest.raises(mixjax.InputError, match=r"'effect\[g\]', of shape \(300, 1\)"):
        regression.log_likelihood(params)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format1-mle", "format1-nuts", "format2-quasi"])
def test_a_loaded_fit_has_its_regression(name):
    fit = mixjax.load(FIXTURES / f"{name}.mixjax")
    assert_allclose(quickly(fit.regression.log_likelihood)(fit.params), fit.log_likelihood, rtol=1e-7)


def test_a_fits_regression_may_first_be_asked_for_under_jit():
    fit = mixjax.fit("y ~ x + (x | w)", pd.concat([DATA] * 3), "normal", components=1, method="mle")
    jax.eval_shape(lambda key: fit.regression.sample(key, fit.params), jax.random.key(0))
    assert not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(fit.regression))
    assert pickle.loads(pickle.dumps(fit)).params.keys() == {"beta", "sigma", "sd", "cor"}


def test_dropped_rows_are_reported():
    with pytest.warns(UserWarning, match="missing"):
        regression = mixjax.Regression("y ~ x", DATA.assign(x=DATA.x.mask(DATA.y == 9)), "poisson", components=1)
    assert regression.log_likelihood({"beta": BETA}, pointwise=True).shape == (7,)


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({"beta": np.zeros(3)}, None, r"params\['beta'\] must have shape \(2,\), not \(3,\)"),
        ({"beta": np.zeros((5, 2))}, None, "use jax.vmap"),
        ({"beta": np.zeros(2, np.float32)}, None, "float64, not float32"),
        ({"beta": BETA, "betas": 1.0}, None, "Did you mean 'beta'"),
        ({}, None, "lacks 'beta'"),
        (BETA, None, "must be a dict"),
        ({"beta": BETA}, np.zeros((8, 1)), r"y must have shape \(8,\)"),
        ({"beta": BETA}, np.zeros(8, np.float32), "float64, not float32"),
    ],
)
def test_bad_arguments_are_refused_when_traced(params, y, message):
    with pytest.raises(mixjax.InputError, match=message):
        jax.eval_shape(GLM.log_likelihood, params, y)


def test_float32_mode_is_refused():
    params = {"beta": BETA}
    with jax.enable_x64(False):
        for call in (
            lambda: GLM.log_likelihood(params),
            lambda: GLM.sample(jax.random.key(0), params),
            GLM.maximize,
            GLM.numpyro_model,
        ):
            with pytest.raises(mixjax.InputError, match="jax_enable_x64"):
                call()

"""`Regression.sample_posterior` and `sample_prior`, traced, against conjugate posteriors and `fit`."""

import math
import re

import jax
import numpy as np
import numpyro.distributions as dist
import plain
import pytest
from compiling import lowered_for_cuda, quickly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mixjax
from mixjax.runtime.controls import Controls

pytestmark = pytest.mark.usefixtures("float64")
COUNTS = plain.poisson_data(1, n=40).assign(g=np.arange(40) % 8, rare=np.arange(40) < 3)
KEY = jax.random.PRNGKey(0)


@pytest.mark.parametrize("method", ["importance", pytest.param("nuts", marks=pytest.mark.slow)])
def test_each_replicate_has_its_conjugate_posterior_and_spoils_no_other(method):
    X, generator = np.c_[np.ones(40), COUNTS.x], np.random.default_rng(0)
    options = {"components": 1, "priors": {"beta": dist.Normal(0.0, 0.3)}, "fixed": {"sigma": 1.0}}
    regression = mixjax.Regression("y ~ x", COUNTS, "normal", **options)
    y = X @ [0.5, -0.5] + generator.normal(size=(3, 40))
    y[1, 7] = np.nan
    function = quickly(jax.vmap(lambda key, y: regression.sample_posterior(key, y, method)))
    with jax.numpy_rank_promotion("raise"):
        found = function(jax.random.split(KEY, 3), y)
    assert found.status.tolist() == [0, 5, 0]
    assert np.isnan(found.draws["beta"][1]).all()
    assert (found.draws["sigma"][0] == 1).all()
    covariance = np.linalg.inv(X.T @ X + np.eye(2) / 0.09)
    sds = np.diag(covariance) ** 0.5
    for i in (0, 2):
        assert_allclose((found.draws["beta"][i].mean(0) - covariance @ X.T @ y[i]) / sds, 0, atol=0.15)
        assert_allclose(found.draws["beta"][i].std(0), sds, rtol=0.15)
        evidence = stats.multivariate_normal(cov=np.eye(40) + 0.09 * X @ X.T).logpdf(y[i])
        assert_allclose(found.log_evidence[i], evidence if method == "importance" else np.nan, atol=0.05)
    again = function(jax.random.split(KEY, 3), np.nan_to_num(y))
    assert_array_equal(again.draws["beta"][::2], found.draws["beta"][::2])


@pytest.mark.slow
def test_separation_is_reported_under_the_default_prior():
    regression = mixjax.Regression("y ~ rare", COUNTS, "poisson", components=1)
    assert [int(regression.sample_posterior(KEY, y).status) for y in (COUNTS.y, COUNTS.y * ~COUNTS.rare)] == [0, 3]


def assert_same_posterior(found, fit):
    assert found.converged
    for name, draws in fit.draws.items():
        draws = draws.reshape(-1, *draws.shape[2:])
        assert_allclose((found.draws[name].mean(0) - draws.mean(0)) / draws.std(0), 0, atol=0.2)
        assert_allclose(found.draws[name].std(0), draws.std(0), rtol=0.2)


@pytest.mark.slow
def test_a_traced_mixture_has_the_posterior_of_fit():
    fit = mixjax.fit("y ~ x", plain.binomial_data(1), trials="m", progress=False)
    assert_same_posterior(quickly(fit.regression.sample_posterior)(KEY), fit)


@pytest.mark.slow
def test_nuts_takes_a_group_term_when_traced_and_any_when_not():
    fit = mixjax.fit("y ~ x + (1 | g)", COUNTS, "poisson", components=1, progress=False)
    found = quickly(lambda key: fit.regression.sample_posterior(key, method="nuts", draws=2000))(KEY)
    assert_same_posterior(found, fit)
    assert_allclose(found.draws["effect[g]"].mean(0)[:, 0], fit.group_effects().estimate, atol=0.05)
    sloped = mixjax.Regression("y ~ x + (x | g)", COUNTS, "poisson", components=1)
    assert sloped.sample_posterior(KEY, method="nuts", draws=42).draws["effect[g]"].shape == (42, 8, 2)
    with pytest.raises(mixjax.InputError, match="at most one group term"):
        jax.jit(lambda key: sloped.sample_posterior(key, method="nuts"))(KEY)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "nuts"])
def test_drawing_and_sampling_a_study_lowers_for_cuda_as_one_program_within_its_budget(method):
    regression = mixjax.Regression(
        "y ~ x", plain.poisson_data(1, n=200), "poisson", priors={"beta": dist.Normal(1, 0.3)}
    )

    def replicate(key):
        keys = jax.random.split(key, 3)
        y = regression.sample(keys[0], regression.sample_prior(keys[1]))
        return regression.sample_posterior(keys[2], y, method).draws

    text = lowered_for_cuda(jax.vmap(replicate), jax.random.split(KEY, 1024)).mlir_module()
    assert all(target.startswith(("cu", "AllocateBuffer")) for target in re.findall(r"custom_call @(\w+)", text))
    shapes = [list(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<([\dx]+)xf64>", text))]
    assert 8 * max(map(math.prod, shapes)) < Controls.buffer_bytes / 2
    # The rows of over a hundred replicates are there at once.
    assert any(shape[0] > 100 and shape[-1] == 200 and len(shape) > 3 for shape in shapes)


def test_prior_draws_have_the_names_of_a_fit_and_follow_their_priors():
    options = {"priors": {"x": dist.Normal(3.0, 0.1), "kappa": dist.Uniform(1.0, 2.0)}, "fixed": {"Intercept": 0.5}}
    regression = mixjax.Regression("y ~ x + (1 | g)", COUNTS, "poisson", **options)
    draws = quickly(jax.vmap(regression.sample_prior))(jax.random.split(KEY, 2000))
    assert sorted(draws) == ["beta", "kappa", "pi", "sd"]
    assert (draws["beta"][:, 0] == 0.5).all()
    references = stats.norm(3, 0.1), stats.uniform(1, 1), stats.uniform(0, 0.5), stats.expon()
    for x, reference in zip(
        (draws["beta"][:, 1], draws["kappa"], draws["pi"][:, 0], draws["sd"][:, 0]), references, strict=True
    ):
        assert stats.kstest(np.asarray(x), reference.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ({}, {"method": "gibbs"}, "importance, nuts"),
        ({}, {"draws": 10**9}, "at most 1,000,000"),
        ({}, {"y": np.ones(3)}, "must have shape"),
        ({"formula": "y ~ (1 | g)"}, {}, "Use method='nuts'"),
        ({"cluster": "g"}, {}, "no sandwich"),
        ({"sampling_weights": "1 + g"}, {}, "no valid posterior"),
    ],
)
def test_refusals(model, arguments, message):
    regression = mixjax.Regression(**{"formula": "y ~ x"} | model, data=COUNTS, family="poisson")
    with pytest.raises(mixjax.InputError, match=message):
        regression.sample_posterior(KEY, **arguments)


def test_a_posterior_has_no_derivative():
    regression = mixjax.Regression("y ~ x", COUNTS, "poisson", components=1)
    with pytest.raises(mixjax.InputError, match="no derivative"):
        jax.grad(lambda w: regression.replace(weights=w).sample_posterior(KEY).log_evidence)(np.ones(40))

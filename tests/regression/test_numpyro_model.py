"""`Regression.numpyro_model` under NumPyro's own inference."""

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import plain
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import stats

import mixjax

pytestmark = pytest.mark.usefixtures("float64")
KEY = jax.random.key(0)
rng = np.random.default_rng(0)
G = np.arange(120) % 12
DATA = plain.normal_data(1, n=120).assign(g=G, u=rng.normal(size=120), y=lambda d: d.y + 3 * rng.normal(size=12)[G])


def traced(regression):
    return handlers.trace(handlers.seed(regression.numpyro_model, 0)).get_trace()


def test_the_density_is_the_likelihood_times_the_priors():
    priors = {"beta": dist.Normal(0, 3), "pi": dist.Dirichlet(np.array([2.0, 5.0])), "kappa": dist.Exponential(0.5)}
    regression = mixjax.Regression("y ~ x", DATA, "normal", priors=priors, fixed={"sigma": 2.0})
    params = {"beta": np.array([9.0, 2.0]), "pi": np.array([0.2, 0.8]), "kappa": np.array(3.0)}
    prior = stats.norm.logpdf([9, 2], 0, 3).sum() + stats.beta.logpdf(0.2, 2, 5) + stats.expon.logpdf(3, scale=2)
    found, trace = log_density(regression.numpyro_model, (), {}, params)
    assert_allclose(found, prior + regression.log_likelihood(params | {"sigma": 2.0}))
    assert trace["sigma"]["value"] == 2


def test_the_weights_are_ordered_with_the_right_jacobian():
    transform = biject_to(traced(mixjax.Regression("y ~ x", DATA, "normal", components=4))["pi"]["fn"].support)
    z = np.array([2.0, -1.0, 0.5])
    pi = transform(z)
    assert (np.diff(pi) > 0).all() and np.isclose(pi.sum(), 1) and np.allclose(transform.inv(pi), z)
    assert_allclose(transform.log_abs_det_jacobian(z, pi), np.linalg.slogdet(jax.jacobian(transform)(z)[:3])[1])


def test_single_rows_take_their_own_priors_and_fixed_values():
    options = {"priors": {"x": dist.Normal(50, 1e-3)}, "fixed": {"u": 7.0, "sd[x | g]": 0.25}}
    trace = traced(mixjax.Regression("y ~ x + u + (x + u | g)", DATA, "normal", components=1, **options))
    assert_allclose(trace["beta"]["value"][1:], [50, 7], atol=0.01)
    assert trace["sd"]["value"][1] == 0.25 and trace["effect[g]"]["value"].shape == (12, 3)
    first, second, partial = trace["partial_cor"]["value"]
    assert_allclose(
        trace["cor"]["value"], [first, second, first * second + partial * np.sqrt((1 - first**2) * (1 - second**2))]
    )


@pytest.mark.slow
def test_mcmc_svi_and_predictive_agree_with_fit_under_groups():
    fit = mixjax.fit("y ~ x + (1 | g)", DATA, "normal", components=1, progress=False)
    model, table = fit.regression.numpyro_model, fit.summary()
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=2000, progress_bar=False)
    mcmc.run(KEY)
    draws = mcmc.get_samples()
    flat = np.column_stack([draws[name] for name in ("beta", "sigma", "sd")])
    assert (np.abs(flat.mean(0) - table.estimate) < 0.25 * table.std_error).all()
    assert_allclose(flat.std(0), table.std_error, rtol=0.2)

    new = Predictive(model, draws)(KEY)["y"]
    assert_allclose(new.mean(0), fit.predict()["mean"], atol=0.3)
    assert_allclose(new.std(0).mean(), table.estimate["sigma"], rtol=0.15)

    guide = AutoNormal(model)
    found = SVI(model, guide, optax.adam(0.02), Trace_ELBO()).run(KEY, 4000, progress_bar=False)
    assert abs(guide.median(found.params)["beta"][1] - table.estimate["x"]) < table.std_error["x"]


@pytest.mark.slow
def test_a_file_keeps_the_default_priors_and_says_that_it_lacks_the_users(tmp_path):
    for priors in (None, {"x": dist.Normal(1, 2)}):
        fit = mixjax.fit("y ~ x", DATA, "normal", components=1, method="rwmh", draws=50, warmup=50, priors=priors)
        assert ("beta[x]" in traced(fit.regression)) == bool(priors)
        fit.save(tmp_path / "fit")
        loaded = mixjax.load(tmp_path / "fit").regression
        if priors is None:
            assert traced(loaded)["sigma"]["value"] == traced(fit.regression)["sigma"]["value"]
    with pytest.raises(mixjax.InputError, match="priors=..."):
        traced(loaded)

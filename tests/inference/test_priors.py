"""Priors as people state them: for slopes and terms, with bounds, and on their own."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import logsumexp

import mixjax
from mixjax import InputError
from mixjax.model.bounds import Bounds

GENERATOR = np.random.default_rng(5)
DATA = pd.DataFrame({"x": GENERATOR.normal(2, 1, 60), "site": np.repeat(list("abc"), 20), "g": np.arange(60) % 10})
DATA["y"] = GENERATOR.poisson(np.exp(1.2 - 0.05 * DATA.x))


def prior(formula, family="poisson", **options):
    options = {"components": 1} | options
    return mixjax.fit(formula, DATA, family, prior_only=True, progress=False, **options)


def exact(log_prior, low, high):
    """The log evidence, and the means and SDs of the intercept and the slope, by the midpoint rule."""
    slopes = low + (np.arange(400) + 0.5) * (high - low) / 400
    points = np.stack(np.meshgrid(np.linspace(-1, 3, 201), slopes), -1).reshape(-1, 2)
    each = stats.poisson.logpmf(DATA.y.to_numpy(), np.exp(points @ np.vander(DATA.x, 2, True).T)).sum(1)
    each += log_prior(points[:, 1]) + stats.norm.logpdf(points[:, 0], 0, 1000**0.5) + np.log(0.02 * (high - low) / 400)
    weights = np.exp(each - logsumexp(each))
    return logsumexp(each), weights @ points, np.sqrt(weights @ (points - weights @ points) ** 2)


@pytest.mark.parametrize(
    ("method", "stated", "log_prior", "low", "high"),
    [
        pytest.param("nuts", dist.HalfNormal(1.0), stats.halfnorm.logpdf, 0, 0.5, marks=pytest.mark.slow),
        pytest.param("rwmh", dist.HalfNormal(1.0), stats.halfnorm.logpdf, 0, 0.5, marks=pytest.mark.slow),
        ("importance", dist.Uniform(-0.5, -0.15), lambda x: 0 * x - np.log(0.35), -0.5, -0.15),
    ],
)
def test_a_bounded_prior_gives_the_exact_posterior(method, stated, log_prior, low, high):
    fit = mixjax.fit("y ~ x", DATA, "poisson", components=1, method=method, priors={"x": stated}, progress=False)
    evidence, means, sds = exact(log_prior, low, high)
    slopes = fit.draws["beta"][..., 1]
    assert fit.converged
    assert fit.method == method
    assert slopes.min() >= low
    assert slopes.max() <= high
    assert_allclose((fit.summary().estimate - means) / sds, 0, atol=0.15)
    assert_allclose(fit.summary().std_error / sds, 1, atol=0.12)
    stored = fit.to_arviz(log_likelihood=False).log_prior["parameters"]
    assert_allclose(stored, log_prior(slopes) + stats.norm.logpdf(fit.draws["beta"][..., 0], 0, 1000**0.5), atol=1e-7)
    if method == "importance":
        assert fit.log_evidence == pytest.approx(evidence, abs=0.1)


def test_the_derivatives_of_the_transform(float64):
    rows = np.array([[0.0, 1.0, 0.5], [0.0, -2.0, 3.0]])
    bounds = Bounds.of(np.array([0.0, -1.0]), np.array([np.inf, 2.0]), np.array([0.2, 0.0]), rows)
    z, matrix = np.array([0.3, -0.8, 0.4]), np.array([[2.0, 0.3, 0.1], [0.3, 1.0, 0.2], [0.1, 0.2, 3.0]])
    jacobian = jax.jacfwd(bounds.inside)(z)
    assert_allclose(bounds.jacobian(z), jacobian, atol=1e-12)
    assert bounds.log_slopes(z).sum() == pytest.approx(np.linalg.slogdet(jacobian)[1])
    hessian = jax.hessian(lambda z: bounds.inside(z) @ matrix @ bounds.inside(z) / 2)(z)
    assert_allclose(bounds.curvature(z, -matrix @ bounds.inside(z), matrix), hessian, atol=1e-12)


def test_the_narrowest_name_wins(float64):
    priors = {"slopes": dist.Normal(3, 0.01), "site": dist.Normal(5, 0.01), "site[T.c]": dist.Normal(7, 0.01)}
    priors |= {"beta": dist.Normal(1, 0.01), "zero[slopes]": dist.Uniform(-2.01, -1.99)}
    fit = prior("y ~ x + site", zero_inflation="~ x", priors=priors)
    assert_allclose(fit.params["beta"], [1, 3, 5, 7], atol=0.01)
    assert fit.summary().std_error["zero[Intercept]"] > 2
    assert fit.params["zero"][1] == pytest.approx(-2, abs=0.01)

    # The samplers' density is the same one.
    arrays = fit.regression._frozen.priors.arrays
    at = np.array([1, 3, 5, 7, 0, -2.0])
    heights = [arrays.log_density(np.zeros(0), at + 0.01 * step) for step in np.eye(5, 6, -1)]
    assert_allclose(np.subtract(heights[1:], heights[0]), -0.5)
    draws = {name: x[0, :3] for name, x in fit.draws.items()}
    found = Predictive(fit.regression.numpyro_model, draws, return_sites=["beta"])(jax.random.key(0))
    assert_allclose(found["beta"], draws["beta"])


def test_a_column_called_slopes_keeps_its_own_prior():
    data, priors = DATA.assign(slopes=DATA.g), {"slopes": dist.Normal(3, 0.01)}
    layout = mixjax.Regression("y ~ x + slopes", data, "poisson", priors=priors)._layout
    assert layout.rows_named["slopes"].tolist() == [2]


@pytest.mark.parametrize(
    ("stated", "shown"),
    [(dist.Normal(0, 2), "HalfNormal(scale=2)"), (dist.StudentT(3, 0, 2.5), "FoldedDistribution(base_dist=StudentT(")],
)
def test_a_centred_prior_on_an_sd_is_folded(stated, shown):
    fit = prior("y ~ 1 + (1 | g)", priors={"sd": stated, "beta": dist.Normal(0, 1)})
    assert fit.priors["sd[Intercept | g]"].startswith(shown)
    assert fit.draws["sd"].min() > 0
    assert_allclose((fit.draws["effect[g]"][..., 0] / fit.draws["sd"]).std(), 1, atol=0.03)


def test_refusals_name_the_form_that_works():
    with pytest.raises(InputError, match=r"write TruncatedNormal\(1, 2, low=0\)"):
        prior("y ~ (1 | g)", priors={"sd": dist.Normal(1, 2)})
    mixjax.Regression("y ~ (1 | g)", DATA, "poisson", priors={"sd": dist.TruncatedNormal(1, 2, low=0)})
    for options, message in [
        ({"priors": {"x": dist.Poisson(1)}}, "must be continuous"),
        ({"priors": {"site": dist.Normal(np.zeros(2), 1), "site[T.b]": dist.Normal()}}, "one prior for all of site"),
        ({"priors": {"x": dist.ImproperUniform(dist.constraints.real, (), ())}}, "cannot be drawn from"),
        ({"method": "mle"}, "has no priors to draw from"),
        ({"components": "auto"}, "chooses by the data"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"target_accept": 0.9, "method": "rwmh"}, "sets the steps of NUTS"),
    ]:
        with pytest.raises(InputError, match=message):
            prior("y ~ x + site", **options)


def test_draws_from_the_priors_alone_are_an_ordinary_fit(tmp_path):
    fit = prior("y ~ x", priors={"beta": dist.Normal(0.5, 0.3)})
    assert fit.prior_only
    assert not fit.warnings
    assert "the outcome is not used" in str(fit)
    # log E[Y] at x = 1 is Normal(1, 0.3·√2).
    limits = fit.predict({"x": [1.0]}).loc[0, ["mean_lower", "mean_upper"]]
    assert_allclose(np.log(limits), stats.norm.ppf([0.025, 0.975], 1, 0.3 * 2**0.5), atol=0.06)
    fit.save(tmp_path / "prior")
    assert str(mixjax.load(tmp_path / "prior")) == str(fit)
    assert fit.to_arviz(posterior_predictive=True).prior_predictive["y"].shape == (4, 1000, 60)
    for use in (lambda: mixjax.compare({"a": fit}), fit.test_terms, fit.prior_sensitivity):
        with pytest.raises(InputError, match="has used no data"):
            use()


def test_draws_that_overflow_are_reported_and_not_clipped():
    fit = prior("y ~ I(20 * x)")
    eta = fit.draws["beta"].reshape(-1, 2) @ np.vander(20 * DATA.x, 2, True).T
    assert f"In {(eta > 300).any(1).sum():,} of 4,000 draws some row's mean overflows" in fit.warnings[0]
    for draws in (fit.mean_draws, lambda: fit.sample_predictive(draws=4000)):
        with pytest.warns(UserWarning, match="overflows"):
            assert (np.isinf(draws()) == (eta > 300)).all()
    assert np.isinf(fit.predict({"x": [3.0]}).loc[0, ["mean_upper", "upper"]]).all()
    fit = prior("y ~ 1", link="identity")
    with pytest.warns(UserWarning, match="leaves the outcome's range"):
        assert (np.isnan(fit.mean_draws()[:, 0]) == (fit.draws["beta"].ravel() < 0)).all()

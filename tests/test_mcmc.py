"""The samplers against exact posteriors, each other, and the paper."""

import threading

import jax
import numpy as np
import numpyro.distributions as dist
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp

import mixjax
from mixjax.distributions.links import LINKS
from mixjax.distributions.registry import FAMILIES
from mixjax.errors import ConvergenceWarning
from mixjax.inference.mcmc import sampling
from mixjax.inference.problem import Model, Priors, Problem
from mixjax.results import estimation
from mixjax.runtime import devices

BINOMIAL = plain.binomial_data(1)


def sample(data=BINOMIAL, formula="y ~ x", **options):
    return mixjax.fit(formula, data, **{"trials": "m", "progress": False} | options)


@pytest.fixture(scope="module")
def nuts():
    return sample()


def assert_moments(fit, mean, sd, other_ess=np.inf):
    """Within 4.5 Monte Carlo errors."""
    table = fit.summary().query("std_error > 0")
    error = np.sqrt(1 / table[["ess_bulk", "ess_tail"]].min(axis=1) + 1 / other_ess)
    assert fit.converged, fit.warnings
    assert (np.abs(table.estimate - mean) < 4.5 * sd * error).all(), (table, mean)
    assert (np.abs(table.std_error / sd - 1) < 4.5 * error).all(), (table, sd)


def weighted_moments(points, log_weights):
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2), 1 / (weights @ weights)


def importance_moments(fit, log_likelihood, count):
    """The posterior's moments by importance sampling, with the priors written out on the user's scale."""
    draws = np.concatenate([fit.draws["beta"], fit.draws["pi"][..., :-1], fit.draws["kappa"][..., None]], -1)
    draws = draws.reshape(-1, draws.shape[-1])
    proposal = stats.multivariate_t(draws.mean(0), 1.5 * np.cov(draws.T), df=4, seed=0)
    points = proposal.rvs(count)
    pi = np.c_[points[:, 2:-1], 1 - points[:, 2:-1].sum(1)]
    inside = (np.diff(pi, prepend=0) > 0).all(1) & (points[:, -1] > 0)
    beta, pi, kappa = points[inside, :2], pi[inside], points[inside, -1]
    with jax.enable_x64(True):
        heights = np.asarray(jax.lax.map(lambda p: log_likelihood(*p).sum(), (beta, pi, kappa)))
    log_prior = -(beta**2).sum(1) / 2000 - kappa / 2
    return weighted_moments(np.c_[beta, pi, kappa], heights + log_prior - proposal.logpdf(points[inside]))


def binomial_likelihood(data):
    x, y = data.x.to_numpy(), data.y.to_numpy()
    return lambda b, pi, kappa: mixjax.MixLinkBinomial(20, jax.nn.sigmoid(b[0] + b[1] * x), pi, kappa).log_prob(y)


def test_every_sampler_draws_from_the_posterior(nuts):
    exact = importance_moments(nuts, binomial_likelihood(BINOMIAL), 20_000)
    for fit in (nuts, sample(method="rwmh"), sample(method="gibbs")):
        assert_moments(fit, *exact)
        assert abs(fit.dic - nuts.dic) < 1.5


def test_nuts_is_exact_where_the_likelihood_jumps():
    """Two groups sit on the subset sums, so the smoothed posterior is far from the exact one."""
    data = plain.binomial_data(4, n=48, beta=(-0.85, 0.0), pi=(0.2, 0.3, 0.5), kappa=1.0).assign(x=[0, 1] * 24)
    fit = sample(data, components=3)
    assert_moments(fit, *importance_moments(fit, binomial_likelihood(data), 60_000))


def test_the_ordered_weights_map_back_and_have_the_stated_volume(float64):
    model = Model(FAMILIES["poisson"], 5, LINKS["log"])
    problem = Problem(model, None, None, np.zeros((0, 0)), None, {"kappa": 1.0}, None, Priors((), {}))
    excess = []
    for z in np.random.default_rng(0).normal(0, 2, (4, 4)):
        pi = problem.shape(z)["pi"]
        assert np.all(np.diff(pi) > 0) and np.isclose(pi.sum(), 1)
        assert_allclose(problem.weight_coordinates(pi[::-1]), z, atol=1e-9)
        jacobian = jax.jacfwd(lambda z: problem.shape(z)["pi"][:-1])(z)
        excess.append(np.linalg.slogdet(jacobian)[1] - problem.log_weight_volume(z))
    assert np.ptp(excess) < 1e-10


def test_chains_cross_between_modes():
    """With three components for data from two, most of the posterior has a weight near 0 and a higher intercept."""
    data = plain.poisson_data(1, n=48, kappa=20.0)
    x, y = data.x.to_numpy(), data.y.to_numpy()
    fit = sample(data, family="poisson", trials=None, components=3, method="rwmh")

    def log_likelihood(b, pi, kappa):
        return mixjax.MixLinkPoisson(jax.numpy.exp(b[0] + b[1] * x), pi, kappa).log_prob(y)

    assert_moments(fit, *importance_moments(fit, log_likelihood, 60_000))


def test_replaced_priors_and_fixed_values_against_a_grid():
    priors = {"x": dist.Laplace(0.0, 0.02), "rho": dist.Uniform(0.5, 0.9)}
    fit = sample(family="beta-binomial", priors=priors, fixed={"Intercept": -0.3}, method="rwmh")
    b, rho = (x.reshape(-1, 1) for x in np.meshgrid(np.linspace(0, 1.2, 90), np.linspace(0.5, 0.7, 90)[:-1] + 0.1 / 89))
    theta, total = expit(-0.3 + b * BINOMIAL.x.to_numpy()), 1 / rho**2 - 1
    heights = stats.betabinom.logpmf(BINOMIAL.y, 20, theta * total, (1 - theta) * total).sum(1) - b[:, 0] / 0.02
    assert_moments(fit, *weighted_moments(np.c_[b, rho], heights)[:2])
    assert fit.priors["x"] == "Laplace(loc=0, scale=0.02)" and (fit.draws["beta"][..., 0] == -0.3).all()
    assert any("prior on beta drives the estimate of x" in warning for warning in fit.warnings)


def test_hiroshima_matches_the_paper(shared):
    fit = sample(shared("data/hiroshima.csv"), "t ~ x + I(x**2)")
    table = fit.summary()
    mean, sd = (
        [-3.0030, 0.9989, -0.1771, 0.3336, 0.6664, 1.62],
        np.array([0.044, 0.0426, 0.0167, 0.0178, 0.0178, 0.2489]),
    )
    assert (np.abs(table.estimate - mean) < sd / 4).all() and (np.abs(table.std_error / sd - 1) < 0.15).all()
    assert table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 1000 and abs(fit.dic - 2876.64) < 3


def test_the_seed_fixes_the_draws_and_a_second_fit_compiles_nothing(nuts):
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
    try:
        other = sample(plain.binomial_data(2), seed=5, draws=300, warmup=110, chains=3)
    finally:
        jax.monitoring.clear_event_listeners()
    assert not [name for name in compiled if "compile" in name]
    assert other.draws["pi"].shape == (3, 300, 2) and (np.diff(other.draws["pi"]) >= 0).all()
    assert_array_equal(sample(draws=400).draws["beta"], nuts.draws["beta"][:, :400])


def test_a_program_compiled_ahead_is_not_compiled_again(monkeypatch):
    monkeypatch.setattr(devices, "workers", lambda: 2)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: "backend_compile" in name and compiled.append(threading.current_thread())
    )
    try:
        with jax.enable_x64(True):
            first, second = devices.Program(lambda x: x + 1), devices.Program(lambda x, k: x * k)
            with second.compiling(first.shapes(np.ones(3)), 2):
                x = first(np.ones(3))
            before = len(compiled)
            assert second(x, 2).tolist() == [4, 4, 4]
    finally:
        jax.monitoring.clear_event_listeners()
    assert len(compiled) == before and len(set(compiled)) == 2


def test_short_chains_are_reported_and_default_ones_extended(monkeypatch):
    with pytest.warns(ConvergenceWarning):
        short = sample(draws=20)
    assert not short.converged and any("Raise `draws`" in warning for warning in short.warnings)
    monkeypatch.setattr(sampling, "LEAST_ESS", 5000)
    assert sample().summary().ess_bulk.min() >= 5000


def test_a_posterior_mean_that_fits_badly_is_reported(nuts, monkeypatch):
    monkeypatch.setattr(estimation, "total_log_likelihood", lambda *_: nuts.log_likelihood - 5)
    fit = sample()
    assert fit.converged and [warning for warning in fit.warnings if "DIC" in warning] and not nuts.warnings


def test_loo_is_arvizs_and_prefers_the_true_model(nuts):
    import arviz

    table = mixjax.compare({"glm": sample(components=1, method="rwmh"), "mixture": nuts})
    theirs = arviz.loo(nuts.to_arviz())
    assert table.index.tolist() == ["mixture", "glm"] and table.elpd_diff["glm"] < -3 * table.diff_se["glm"]
    elpd = theirs.elpd_loo if arviz.__version__.startswith("0.") else theirs.elpd
    assert_allclose(table.loc["mixture", ["elpd_loo", "elpd_se"]].tolist(), [elpd, theirs.se], atol=0.05)
    assert 3 < table.p_loo["mixture"] < 5.5 and abs(nuts.dic + 2 * elpd) < 2


def test_posterior_predictions_and_residuals(nuts):
    beta, fresh = nuts.draws["beta"].reshape(-1, 2), plain.binomial_data(9, n=400)
    table, means = nuts.predict(fresh), 20 * expit(beta[:, :1] + beta[:, 1:] * fresh.x.to_numpy())
    assert_allclose(
        table[["mean", "mean_lower", "mean_upper"]].T, [means.mean(0), *np.quantile(means, [0.025, 0.975], 0)]
    )
    assert fresh.y.between(table.lower, table.upper).mean() >= 0.94
    assert stats.kstest(nuts.residuals(), "norm").pvalue > 0.01
    assert np.corrcoef(nuts.residuals(kind="averaged"), nuts.residuals())[0, 1] > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"kappa": dist.Normal(0, 1)}}, "between 0 and"),
        ({"priors": {"beta": dist.HalfNormal(1)}}, "every real number"),
        ({"priors": {"pi": dist.Dirichlet(np.ones(3))}}, "shape"),
        ({"priors": {"kappa": 2.0}}, "use `fixed`"),
        ({"family": "beta-binomial", "method": "gibbs"}, "rwmh"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mixjax.InputError, match=message):
        sample(**options)

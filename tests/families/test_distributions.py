"""One table of cases drives the contract that every distribution keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import quickly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import mixjax
from mixjax import MixLinkBinomial, MixLinkNormal, MixLinkPoisson
from mixjax.families.beta_binomial import BetaBinomial
from mixjax.families.clumped_binomial import ClumpedBinomial
from mixjax.families.negative_binomial import NegativeBinomial

pytestmark = pytest.mark.usefixtures("float64")
MEANS, SPREADS = np.array([[0.03], [0.45], [0.9]]), np.array([0.02, 1.0, 300.0])
# Each has batch shape (3, 3), and a range that holds all but a negligible part of it.
DISCRETE = {
    "binomial": (lambda: MixLinkBinomial(200, MEANS, [0.1, 0.25, 0.65], SPREADS), 200),
    "poisson": (lambda: MixLinkPoisson(40 * MEANS, [0.2, 0.8], SPREADS), 700),
    "beta-binomial": (lambda: BetaBinomial(200, MEANS, np.array([0.01, 0.3, 0.9])), 200),
    "clumped-binomial": (lambda: ClumpedBinomial(200, MEANS, np.array([0.01, 0.3, 0.9])), 200),
    "negative-binomial": (lambda: NegativeBinomial(40 * MEANS, np.array([1e-6, 0.05, 0.3])), 900),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_contract(name):
    make, top = DISCRETE[name]
    d, y = make(), np.arange(top + 1.0)[:, None, None]
    points = np.r_[0:8, 17, 60, 86:92, 150, 199]
    levels = np.array([1e-9, 0.025, 0.4, 0.975, 1 - 1e-5])[:, None, None]

    def everything(d, y, points, levels, key):
        return d.log_prob(y), d.mean, d.variance, *d.log_tails(points), d.icdf(levels), d.sample(key, (20_000,))

    results = quickly(everything)(d, y, points[:, None, None] + 0.5, levels, jax.random.key(0))
    log_p, mean, variance, lower, upper, quantiles, draws = map(np.asarray, results)
    p = np.exp(log_p)
    assert d.batch_shape == mean.shape == variance.shape == (3, 3)
    assert_allclose(p.sum(0), 1, rtol=1e-7)
    assert_allclose((p * y).sum(0), mean, rtol=1e-7)
    assert_allclose((p * (y - mean) ** 2).sum(0), variance, rtol=1e-6)

    assert_allclose(lower, [logsumexp(log_p[: k + 1], 0) for k in points], rtol=1e-7, atol=1e-7)
    assert_allclose(upper, [logsumexp(log_p[k + 1 :], 0) for k in points], rtol=1e-7, atol=1e-7)

    assert_array_equal(quantiles, (p.cumsum(0)[:, None] < levels).sum(0))

    assert draws.shape == (20_000, 3, 3) and draws.dtype.kind == "i"
    # The Dvoretzky–Kiefer–Wolfowitz bound, which a correct sampler breaks once in 1e5 runs.
    assert np.abs((draws <= points[:, None, None, None]).mean(1) - np.exp(lower)).max() < 0.02


@pytest.mark.slow
def test_edges_of_the_support():
    d = MixLinkBinomial(5, 0.4, [1.0], 1.0)
    assert_allclose(d.log_prob(np.array([-1, 0, 2.5, 5, 6])), stats.binom.logpmf([-1, 0, 2.5, 5, 6], 5, 0.4))
    assert_allclose(d.cdf(np.array([-1, 0, 2.5, 5, 6])), stats.binom.cdf([-1, 0, 2.5, 5, 6], 5, 0.4))
    assert_array_equal(d.icdf(np.array([0, 1, 2, *d.cdf(np.arange(5))])), [0, 5, np.nan, *range(5)])
    tails = MixLinkPoisson(1e6, [1.0], 1.0).log_tails(np.array([0.99e6, 1e6, 1.01e6]))
    assert_allclose(tails.lower[:2], stats.poisson.logcdf([0.99e6, 1e6], 1e6), rtol=1e-8)


def test_comparison_families_are_scipys():
    y = np.arange(21)
    total = (1 - 0.3**2) / 0.3**2
    assert_allclose(BetaBinomial(20, 0.4, 0.3).log_prob(y), stats.betabinom.logpmf(y, 20, 0.4 * total, 0.6 * total))
    assert_allclose(NegativeBinomial(4.0, 0.5).log_prob(y), stats.nbinom.logpmf(y, 2, 1 / 3))
    clumped = 0.4 * stats.binom.pmf(y, 20, 0.7 * 0.4 + 0.3) + 0.6 * stats.binom.pmf(y, 20, 0.7 * 0.4)
    assert_allclose(ClumpedBinomial(20, 0.4, 0.3).log_prob(y), np.log(clumped))


@pytest.mark.slow
def test_normal_with_a_scale_for_each_component():
    pi, scales = np.array([0.2, 0.3, 0.5]), np.array([1.0, 2.0, 0.5])
    d = MixLinkNormal(1.0, pi=pi, kappa=1.5, component_scales=scales)
    parts = stats.norm(1, np.sqrt(scales**2 + 1.5**2 * np.array([1, 1, 0.13 / 0.25])))
    y = np.array([-30, -2, 1, 4.5])
    levels = parts.cdf(y[:, None]) @ pi

    def everything(d, y, levels, key):
        quantile, slope = jax.value_and_grad(d.icdf)(0.3)
        return d.log_prob(y), d.cdf(y), d.icdf(levels), d.variance, quantile, slope, d.sample(key, (20_000,))

    log_p, cdf, quantiles, variance, quantile, slope, draws = quickly(everything)(d, y, levels, jax.random.key(0))
    assert_allclose(log_p, np.log(parts.pdf(y[:, None]) @ pi))
    assert_allclose(cdf, levels)
    assert_allclose(quantiles, y)
    assert_allclose(variance, parts.var() @ pi)
    assert_allclose(slope, 1 / (parts.pdf(quantile) @ pi))
    assert stats.kstest(draws, lambda x: parts.cdf(x[:, None]) @ pi).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_prob",
    [
        lambda p: MixLinkBinomial(100, p[0], jnp.array([p[1], 1 - p[1]]), p[2]).log_prob(30),
        lambda p: MixLinkBinomial(200, p[0], jnp.array([0.1, p[1], 0.9 - p[1]]), p[2]).log_prob(30),
        lambda p: MixLinkPoisson(9 * p[0], jnp.array([p[1], 1 - p[1]]), p[2]).log_prob(6),
    ],
)
def test_hessians_are_the_differences_of_gradients(log_prob):
    point, steps = np.array([0.37, 0.22, 1.3]), 1e-5 * np.eye(3)
    values, gradients = quickly(jax.vmap(jax.value_and_grad(log_prob)))(point + np.vstack([steps, -steps, 0 * point]))
    assert_allclose(gradients[6], (values[:3] - values[3:6]) / 2e-5, rtol=1e-5)
    assert_allclose(
        quickly(jax.jacrev(jax.grad(log_prob)))(point),
        (gradients[:3] - gradients[3:6]) / 2e-5,
        rtol=1e-4,
        atol=1e-5,
    )


@pytest.mark.slow
def test_cdf_has_a_gradient():
    def make(p):
        return MixLinkPoisson(p[0], [0.3, 0.7], p[1])

    point = np.array([5.0, 1.3])
    by_sum = quickly(jax.grad(lambda p: jnp.exp(make(p).log_prob(np.arange(7))).sum()))(point)
    assert_allclose(quickly(jax.grad(lambda p: make(p).cdf(6)))(point), by_sum, rtol=1e-6)


@pytest.mark.slow
def test_dirichlet_formulation_honours_the_link_and_shares_the_moments():
    arguments = (20, 0.43, np.array([0.2, 0.3, 0.5]), 0.7)
    d = mixjax.DirichletMixLinkBinomial(*arguments)
    means = np.asarray(quickly(lambda key: d.sample_means(key, (1000,)))(jax.random.key(0)))
    assert_allclose(means @ arguments[2], 0.43)
    assert means.min() >= 0 and means.max() <= 1
    draws = np.asarray(quickly(lambda key: d.sample(key, (50_000,)))(jax.random.key(1)))
    assert_allclose(
        [draws.mean(), draws.var()], [8.6, quickly(lambda: MixLinkBinomial(*arguments).variance)()], rtol=0.02
    )


def test_trials_may_be_a_jax_array_from_outside_the_jit():
    trials = jnp.array([5, 9])
    assert_allclose(jax.jit(lambda p: MixLinkBinomial(trials, p, [0.3, 0.7], 1.0).mean)(0.5), [2.5, 4.5])

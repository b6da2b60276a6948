"""What the fitters ask of a family: its kernel and row scores in JAX, and its variance and draws in NumPy."""

import jax.numpy as jnp
import numpy as np
import plain
import pytest
from compiling import quickly
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mixjax.families.components import component_probabilities
from mixjax.families.family import Point
from mixjax.families.registry import FAMILIES
from mixjax.families.scores import row_scores

CASES = {
    "binomial-1": ("binomial", {"pi": [1.0]}),
    "binomial-2": ("binomial", {"pi": [0.3, 0.7], "kappa": 0.8}),
    "binomial-4": ("binomial", {"pi": [0.1, 0.15, 0.2, 0.55], "kappa": 0.8}),
    "poisson-1": ("poisson", {"pi": [1.0]}),
    "poisson-3": ("poisson", {"pi": [0.1, 0.3, 0.6], "kappa": 0.8}),
    "normal-1": ("normal", {"pi": [1.0], "sigma": 1.3}),
    "normal-2": ("normal", {"pi": [0.3, 0.7], "kappa": 2.0, "sigma": 0.7}),
    "beta-binomial": ("beta-binomial", {"rho": 0.4}),
    "clumped-binomial": ("clumped-binomial", {"rho": 0.4}),
    "negative-binomial": ("negative-binomial", {"kappa": 0.8}),
    "linear-negative-binomial": ("negative-binomial-1", {"kappa": 2.5}),
    "generalized-poisson": ("generalized-poisson", {"kappa": 2.5}),
    "underdispersed": ("generalized-poisson", {"kappa": 0.3}),
}
MEANS = np.array([0.04, 0.33, 0.48, 0.87])


@pytest.mark.parametrize("case", CASES)
def test_numpy_variance_and_draws_follow_the_jax_density(case, float64):
    name, shape = CASES[case]
    family = FAMILIES[name]
    mean = MEANS if family.outcome.has_trials else 6 * MEANS
    step = 1.0 if family.outcome.discrete else 0.002
    y = np.arange(0 if family.outcome.discrete else -25, 25 if name == "normal" else 200, step)[:, None]
    mass = step * np.exp(quickly(lambda mean, y: family.distribution(mean, 12.0, shape).log_prob(y))(mean, y))
    assert_allclose(family.variance(mean, 12.0, shape), (mass * (y - (mass * y).sum(0)) ** 2).sum(0), rtol=1e-6)
    if "pi" in shape:
        for theta, column in zip(mean, mass.T, strict=True):
            parts = step * component_probabilities(name, y[:, 0], theta, 12, shape)
            assert_allclose(parts.sum(0), column, atol=1e-5)
            assert_allclose(parts.sum(1), shape["pi"])

    sample = family.draw(np.random.default_rng(0), mean, np.full((40_000, 1), 12.0), shape)
    assert sample.shape == (40_000, 4) and sample.dtype == float
    found = [np.searchsorted(np.sort(column), y[:, 0], "right") / len(sample) for column in sample.T]
    # The Dvoretzky–Kiefer–Wolfowitz bound, which a correct sampler breaks once in 1e5 runs.
    assert np.abs(np.transpose(found) - mass.cumsum(0)).max() < 0.013


@pytest.mark.parametrize("case", [case for case in CASES if "normal" not in case])
def test_certain_outcomes_in_numpy(case):
    name, shape = CASES[case]
    family, rng = FAMILIES[name], np.random.default_rng(0)
    mean, trials = ([0, 1, 0.4], [9, 9, 0]) if family.outcome.has_trials else ([0], [0])
    assert_array_equal(family.draw(rng, np.array(mean), np.array(trials), shape), np.multiply(mean, trials))
    assert_array_equal(family.variance(np.array(mean), np.array(trials), shape), 0)
    assert np.isnan(family.draw(rng, np.nan, 9, shape))


def test_poisson_draws_of_any_size():
    rate = np.array([1e9, 1e12, 1e18, 1e22])
    sample = FAMILIES["poisson"].draw(np.random.default_rng(0), rate, np.ones((4000, 1)), {})
    assert stats.kstest(((sample - rate) / np.sqrt(rate)).ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("count", [2, 3, 5, 7])
def test_numpy_binomial_variance_is_the_papers_at_ties_and_zero_weights(count):
    rng = np.random.default_rng(count)
    pi = rng.multinomial(20, np.ones(count) / count, 4) / 20
    pi[0] = np.r_[0, pi[0, 1:-1], round(pi[0, 0] + pi[0, -1], 2)]
    mean, kappa = np.arange(1, 40, 3) / 40, np.array([0.3, 1.0, 2.0, 9.0])

    def expected(theta, weights, kappa):
        betas = plain.matched_betas(plain.exact(theta), list(map(plain.exact, weights)), plain.exact(kappa))
        low, high, a, b = np.array(list(betas), float).T
        second = (high - low) ** 2 * stats.beta.var(a, b) + (low + (high - low) * a / (a + b)) ** 2
        return 10 * theta * (1 - theta) + 90 * (weights @ second - theta**2)

    got = FAMILIES["binomial"].variance(mean[:, None], 10, {"pi": pi, "kappa": kappa})
    assert_allclose(got, [[expected(t, *draw) for draw in zip(pi, kappa, strict=True)] for t in mean], rtol=1e-10)


def test_relabelling_a_batch_keeps_each_normal_variance():
    family = FAMILIES["normal"]
    shape = {"pi": np.array([[0.8, 0.2], [0.3, 0.7]]), "kappa": np.array([1.0, 2.0]), "sigma": 0.5}
    relabelled = family.relabel(shape)
    assert_allclose(relabelled["pi"], [[0.2, 0.8], [0.3, 0.7]])
    assert_allclose(family.variance(0, 1, relabelled), family.variance(0, 1, shape))


@pytest.mark.parametrize("case", [case for case in CASES if not case.endswith("-1") and case != "underdispersed"])
def test_row_scores_are_differences_of_the_kernel(case, float64):
    name, shape = CASES[case]
    family, names = FAMILIES[name], [key for key in shape if key != "pi"]
    y, pi = np.array([0.0, 7.0, 12.0, 9.0]), np.array(shape.get("pi", [1.0]))
    scalars = np.array([shape[key] for key in names])

    def kernel(etas, pi, scalars):
        """The second predictor scales each row's scalars, as a dispersion formula does."""
        values = dict(zip(names, scalars * etas[1], strict=True))
        at = Point(y, jnp.full(4, 12.0), etas[0], 1 - etas[0])
        return family.log_kernel(at, {**values, "pi": pi / pi.sum(-1, keepdims=True)}, None)

    scores = quickly(lambda *point: row_scores(kernel, *point))

    def moved(etas, step):
        by_etas, by_pi, by_scalars = np.split(step, [2, 2 + len(pi)])
        return np.asarray(scores(etas + by_etas[:, None], pi + by_pi, scalars + by_scalars)[0])

    for factors in (np.ones(4), np.linspace(1, 2, 4)):
        etas = np.stack([MEANS, factors])
        value, got = scores(etas, pi, scalars)
        differences = [(moved(etas, h) - moved(etas, -h)) / 2e-6 for h in 1e-6 * np.eye(len(got))]
        assert_allclose(got, differences, rtol=1e-5, atol=1e-6)
        if name == "binomial":
            rows = zip(y, MEANS, scalars[0] * factors, strict=True)
            exact = [float(plain.binomial(int(k), 12, theta, pi, kappa)) for k, theta, kappa in rows]
            assert_allclose(value + family.outcome.log_constant(y, 12), np.log(exact), rtol=1e-9)

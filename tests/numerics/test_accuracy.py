"""The accuracy contract: log p to 1e-7 and its derivatives to 1e-5, each relative to max(1, |value|)."""

import itertools
from functools import partial

import jax
import mpmath as mp
import numpy as np
import plain
import pytest
from compiling import as_on_cuda, quickly
from numpy.testing import assert_allclose
from scipy import stats

from mixjax import MixLinkBinomial, MixLinkNormal, MixLinkPoisson

pytestmark = pytest.mark.usefixtures("float64")
TOLERANCES = np.array([1e-7, 1e-5, 1e-5])
FAMILIES = {
    "binomial": ("probs", "total_count", lambda mean, m, pi, kappa: MixLinkBinomial(m, mean, pi, kappa)),
    "poisson": ("rate", "y", lambda mean, _, pi, kappa: MixLinkPoisson(mean, pi, kappa)),
    "normal": ("loc", "scale", MixLinkNormal),
}


def assert_contract(got, expected):
    got, expected = np.array(got, float), np.array(expected, float)
    assert np.isfinite(got).all()
    assert not (np.abs(got - expected) > TOLERANCES * np.maximum(1, np.abs(expected))).any(), (got, expected)


def with_slopes(log_prob):
    def function(*args):
        value, slopes = jax.value_and_grad(log_prob, (0, 1))(*args)
        return value, *slopes

    return function


def rowwise(family):
    return with_slopes(lambda mean, kappa, other, pi, y: FAMILIES[family][2](mean, other, pi, kappa).log_prob(y))


ROWWISE = {family: quickly(rowwise(family)) for family in FAMILIES}
ON_CUDA = {family: as_on_cuda(rowwise(family)) for family in FAMILIES}
BINOMIAL_FORMS = (ROWWISE["binomial"], ON_CUDA["binomial"])


def reference_rows(table, family):
    mean, other, _ = FAMILIES[family]
    for row in table.to_dict("records"):
        pi = np.array(str(row["pi"]).split(), float)
        arguments = (float(row[mean]), row["kappa"], float(row[other]), pi, float(row["y"]))
        yield arguments, [row["log_prob"], row[f"d_{mean}"], row["d_kappa"]]


@pytest.mark.slow
@pytest.mark.parametrize("form", [ROWWISE, ON_CUDA], ids=["cpu", "cuda"])
@pytest.mark.parametrize("family", FAMILIES)
def test_reference_tables(shared, family, form):
    for arguments, expected in reference_rows(shared(f"reference/{family}.csv"), family):
        assert_contract(form[family](*arguments), expected)


def random_case(rng, count):
    pi = (rng.multinomial(1000 - count, rng.dirichlet(np.ones(count))) + 1) / 1000
    return pi, float(10 ** rng.uniform(-2, 3))


# The trials select Gauss–Jacobi at each of its sizes, the exact series, or the centred rule.
@pytest.mark.parametrize(("count", "m"), [(2, 20), (2, 40), (2, 120), (3, 20), (4, 40), (3, 120), (2, 150), (4, 60)])
def test_binomial_rules_against_the_plain_formula(count, m):
    rng = np.random.default_rng([count, m])
    for y in (0, 1, m - 1, m, *rng.integers(m, size=8).tolist()):
        (pi, kappa), mean = random_case(rng, count), float(1 / (1 + np.exp(rng.normal(0, 2.5))))
        expected = plain.log_and_slopes(lambda t, k, y=y, pi=pi: plain.binomial(y, m, t, pi, k), mean, kappa)
        assert_contract(ROWWISE["binomial"](mean, kappa, float(m), pi, float(y)), expected)


@quickly
def lifted_rows(means, kappa, m, pi, y):
    value, pull_back = jax.vjp(lambda *moving: MixLinkBinomial(m, moving[0], pi, moving[1]).log_prob(y), means, kappa)
    return value, *pull_back(np.ones(len(y)))


@pytest.mark.parametrize("m", [20, 120])
@pytest.mark.parametrize("kappas", [np.full(6, 0.7), np.geomspace(0.1, 30, 6)], ids=["shared", "by row"])
def test_rows_on_both_sides_of_a_lifted_lower_bound(m, kappas):
    """A weight above ½ lifts its component's lower bound off 0 in some rows, and the series serves only the rest."""
    pi, means = np.array([0.1, 0.7, 0.2]), np.array([0.05, 0.25, 0.31, 0.5, 0.66, 0.85])
    y = np.round(m * np.array([0.0, 0.3, 0.1, 1.0, 0.6, 0.9]))
    for k, mean, kappa, *got in zip(y, means, kappas, *lifted_rows(means, kappas, m, pi, y), strict=True):
        assert_contract(got, plain.log_and_slopes(lambda t, s, k=int(k): plain.binomial(k, m, t, pi, s), mean, kappa))


@pytest.mark.parametrize(("family", "m"), [("binomial", 20), ("binomial", 100), ("poisson", 15), ("poisson", 50)])
def test_a_kappa_for_each_row_against_the_plain_formula(family, m):
    """`m` is the number of trials, or the largest rate. Each selects another size of Gauss–Jacobi rule."""
    rng, pi, kappas = np.random.default_rng(m), np.array([0.3, 0.7]), np.geomspace(1e-3, 1e4, 8)
    means = rng.uniform(0.02, 0.98, 8) * (1 if family == "binomial" else m)
    y = np.r_[0, m, rng.integers(m, size=4), m, 0].astype(float)

    @quickly
    def rows(*moving):
        value, pull_back = jax.vjp(lambda mean, kappa: FAMILIES[family][2](mean, m, pi, kappa).log_prob(y), *moving)
        return value, *pull_back(np.ones(8))

    for k, mean, kappa, *got in zip(y.astype(int).tolist(), means, kappas, *rows(means, kappas), strict=True):
        exact = partial(plain.binomial, k, m) if family == "binomial" else partial(plain.poisson, k)
        assert_contract(got, plain.log_and_slopes(lambda t, s, exact=exact: exact(t, pi, s), mean, kappa))


@pytest.mark.parametrize("count", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_poisson_against_the_plain_formula(count):
    rng = np.random.default_rng(count)
    for _ in range(25):
        (pi, kappa), rate = random_case(rng, count), float(10 ** rng.uniform(-2, 2))
        y = int(rate * 10 ** rng.uniform(-1, 1) + rng.integers(3))
        expected = plain.log_and_slopes(lambda t, k, y=y, pi=pi: plain.poisson(y, t, pi, k), rate, kappa)
        assert_contract(ROWWISE["poisson"](rate, kappa, 0.0, pi, float(y)), expected)


@pytest.mark.slow
def test_the_corners_of_the_stated_ranges_need_no_reference_table():
    pi, many = np.array([0.3, 0.7]), np.array([0.03, 0.07, 0.12, 0.19, 0.26, 0.33])

    def check(family, exact, mean, kappa, other, weights, y):
        expected = plain.log_and_slopes(exact, mean, kappa)
        for form in (ROWWISE, ON_CUDA):
            assert_contract(form[family](mean, kappa, float(other), weights, float(y)), expected)

    def normal(y, mean, kappa):
        spreads = [mp.hypot(0.5, kappa * share) for share in (1, mp.mpf(3) / 7)]
        return sum(p * mp.npdf(y, mean, spread) for p, spread in zip(pi, spreads, strict=True))

    cases = [(0, 1500, 0.2, pi), (700, 1500, 0.2, pi), (9, 60, 0.405, many), (60, 60, 0.015, many)]
    for kappa, (y, m, mean, w) in itertools.product((0.01, 1000.0), cases):
        check("binomial", lambda t, k, y=y, m=m, w=w: plain.binomial(y, m, t, w, k), mean, kappa, m, w, y)
    for kappa, y in itertools.product((0.01, 1e4), (0, 2000, 7000)):
        check("poisson", lambda t, k, y=y: plain.poisson(y, t, pi, k), 2000.0, kappa, 0, pi, y)
    for kappa, y in itertools.product((0.01, 30.0), (1.5, -400.0)):
        check("normal", partial(normal, y), 1.0, kappa, 0.5, pi, y)


def test_a_mean_on_a_subset_sum_is_a_tie():
    for mean, rule in itertools.product((0.3, 0.7, 0.9, 0.300001), BINOMIAL_FORMS):
        got = rule(mean, 1.0, 10.0, np.array([0.1, 0.2, 0.7]), 4.0)
        assert_contract(got, [mp.log(plain.binomial(4, 10, mean, [0.1, 0.2, 0.7], 1)), np.nan, np.nan])


def test_huge_counts_follow_the_latent_density():
    """The count's own noise is negligible, so p(y) is the mixture of Beta densities divided by the scale."""
    m, pi = 3e7, np.array([0.3, 0.7])
    density = sum(p * stats.beta(2, 2, scale=0.2 / p).pdf(0.1) for p in pi)
    assert_allclose(ROWWISE["binomial"](0.2, 2.0, m, pi, 0.1 * m)[0], np.log(density / m), atol=2e-6)
    density = sum(p * stats.beta(2, 2, scale=1e6 / p).pdf(8e5) for p in pi)
    assert_allclose(ROWWISE["poisson"](1e6, 2.0, 0.0, pi, 8e5)[0], np.log(density), atol=1e-5)


@pytest.mark.parametrize("kappa", [1e-3, 1e6])
@pytest.mark.parametrize("pi", [[0.3, 0.7], [1e-9, 0.999999999], [0.0, 0.4, 0.6], [0.0, 0.0, 1.0]])
def test_limits(kappa, pi):
    for y, rule in itertools.product((0, 3, 10), BINOMIAL_FORMS):
        got = rule(0.35, kappa, 10.0, np.array(pi), float(y))
        assert_contract(got, [mp.log(plain.binomial(y, 10, 0.35, pi, kappa)), np.nan, np.nan])
    # A component of weight 1e-9 has a rate of billions, and adds nothing to the chance of a 2.
    nearly = [p * (p > 1e-9) for p in pi]
    got = ROWWISE["poisson"](3.0, kappa, 0.0, np.array(pi), 2.0)
    assert_contract(got, [mp.log(plain.poisson(2, 3, nearly, kappa)), np.nan, np.nan])


@pytest.mark.parametrize("pi", [[1.0], [0.3, 0.7], [0.2, 0.3, 0.5]])
def test_certain_outcomes(pi):
    binomial, poisson, pi = ROWWISE["binomial"], ROWWISE["poisson"], np.array(pi)
    for rule in BINOMIAL_FORMS:
        assert_contract(rule(0.0, 1.0, 10.0, pi, 0.0), [0, -10, 0])
        assert_contract(rule(1.0, 1.0, 10.0, pi, 10.0), [0, 10, 0])
    assert_contract(binomial(0.4, 1.0, 0.0, pi, 0.0), [0, 0, 0])
    assert_contract(poisson(0.0, 1.0, 0.0, pi, 0.0), [0, -1, 0])
    assert binomial(0.0, 1.0, 10.0, pi, 1.0)[0] == poisson(0.0, 1.0, 0.0, pi, 1.0)[0] == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_float32_is_finite_and_close(family):
    rng = np.random.default_rng(0)
    for _ in range(100):
        (pi, kappa), m = random_case(rng, 3), float(rng.integers(1, 1500))
        mean = float(1 / (1 + np.exp(rng.normal(0, 3))) if family == "binomial" else 10 ** rng.uniform(-2, 3.3))
        arguments = (mean, kappa, m, pi, float(rng.integers(m + 1)))
        with jax.enable_x64(False):
            got = np.array(ROWWISE[family](*arguments))
        assert got.dtype == np.float32 and np.isfinite(got).all()
        assert_allclose(got[0], ROWWISE[family](*arguments)[0], rtol=2e-3)

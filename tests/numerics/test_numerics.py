import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import plain
import pytest
from compiling import quickly
from numpy.testing import assert_allclose
from scipy.special import roots_jacobi

import mixjax
from mixjax.numerics import jacobi, special
from mixjax.numerics.matching import unit_latent

pytestmark = pytest.mark.usefixtures("float64")


def twentieths(rng, count):
    """Weights in twentieths, so that a mean in twentieths is often a subset sum."""
    return [Fraction(int(k), 20) for k in rng.multinomial(20 - count, np.ones(count) / count) + 1]


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_vertices_are_those_of_exact_arithmetic(count):
    rng, compiled = np.random.default_rng(count), quickly(mixjax.vertices)
    for k in range(41):
        pi, theta = twentieths(rng, count), Fraction(k, 40)
        matrix, mask = map(np.asarray, compiled(float(theta), np.array(pi, float)))
        assert matrix.shape == (count, count * 2 ** (count - 1))
        assert_allclose(
            sorted(matrix[:, mask].T.round(12).tolist()),
            np.array(plain.vertices(theta, pi), float),
            atol=1e-11,
        )


@pytest.mark.parametrize("count", [2, 3, 5])
def test_moment_matching_is_the_papers(count):
    rng, compiled = np.random.default_rng(count), quickly(unit_latent)
    for k in range(1, 21):
        pi, theta = twentieths(rng, count), Fraction(k, 40)
        latent = compiled(float(theta), np.array(pi, float), 0.25, float(theta))
        expected = np.array(list(plain.matched_betas(theta, pi, Fraction(1, 4))), float)
        assert_allclose(np.array(np.broadcast_arrays(*latent)).T, expected, atol=1e-11)


def test_positive_and_real_sets_honour_the_link():
    pi, means = np.array([0.5, 0.3, 0.2]), np.array([2.0, 7.0])
    matrix, mask = mixjax.vertices(means, pi, "positive")
    assert_allclose(matrix[1], np.diag(7 / pi))
    basis, _ = mixjax.vertices(means, pi, "real")
    assert_allclose(basis[0], [[1, 0], [0, 1], [-2.5, -1.5]])
    assert mask.all()


def test_too_many_vertices_are_refused():
    with pytest.raises(ValueError, match="at most 10"):
        mixjax.vertices(0.5, np.ones(20) / 20)


def test_vectorized_log_is_the_logarithm():
    x = np.r_[np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 999), 0, np.inf, -1, np.nan]
    with np.errstate(all="ignore"):
        assert_allclose(jax.jit(special.log)(x), np.log(x), rtol=1e-15)


def test_quick_exp2_is_the_power_of_two():
    x = np.r_[-np.geomspace(1e-9, 1010, 999), 0, -1e30, -np.inf, np.nan]
    assert_allclose(jax.jit(special.quick_exp2)(x), np.exp2(x), rtol=2e-12)


def test_log_rising_and_its_slope():
    x, k = (
        a.ravel()
        for a in np.meshgrid([1e-8, 1e-3, 0.3, 1.0, 7.9, 40.0, 250.0, 1e4, 1e10], [0.0, 1, 2, 3, 5, 9, 70, 400])
    )
    pairs = [(mp.mpf(a), int(b)) for a, b in zip(x, k, strict=True)]
    value, slope = quickly(special.log_rising_and_slope)(x, k)
    assert_allclose(value, [float(mp.log(mp.rf(*p))) for p in pairs], rtol=1e-13, atol=1e-13)
    assert_allclose(slope, [float(mp.digamma(a + b) - mp.digamma(a)) for a, b in pairs], rtol=1e-12)


def test_log_beta_and_its_slope():
    a, b = (x.ravel() for x in np.meshgrid(*[[1e-8, 0.3, 7.9, 8.1, 250.0, 1e4]] * 2))
    pairs = [(mp.mpf(x), mp.mpf(y)) for x, y in zip(a, b, strict=True)]
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(special.log_beta)))(a, b)
    assert_allclose(value, [float(mp.log(mp.beta(*p))) for p in pairs], rtol=1e-11)
    assert_allclose(slope, [float(mp.digamma(x) - mp.digamma(x + y)) for x, y in pairs], rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize(("count", "nodes"), [(2, 12), (2, 28), (2, 32), (2, 48), (3, 28), (7, 40), (50, 40)])
@pytest.mark.parametrize("per_row", [False, True])
def test_interpolated_jacobi_rule(count, nodes, per_row):
    def rule(kappa):
        found = jacobi.rules(kappa, count)(nodes)
        return jnp.stack([found.w, found.v, jnp.exp2(found.log2_weight)])[:, :, 0].transpose(2, 0, 1)

    kappas, compiled = np.array([2.5, 1e-9, 0.01, 40.0, 1e8]), quickly(rule)
    rules = np.asarray(compiled(kappas)) if per_row else np.vstack([compiled(kappa) for kappa in kappas])
    x, weights = roots_jacobi(nodes, (count - 1) * 2.5 - 1, 1.5)
    assert_allclose(rules[0], [(1 + x) / 2, (1 - x) / 2, weights / weights.sum()], rtol=1e-10)
    for kappa, (w, v, weights) in zip(kappas, rules, strict=True):
        for i, j in ((0, 0), (2 * nodes - 1, 0), (nodes, nodes - 1)):
            a = mp.mpf(kappa)
            moment = mp.rf(a, i) * mp.rf((count - 1) * a, j) / mp.rf(count * a, i + j)
            assert math.isclose(weights @ (w**i * v**j), moment, rel_tol=1e-10)

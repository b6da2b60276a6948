"""The distributions keep the contracts that NumPyro's own do."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import plain
import pytest
from compiling import quickly
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats

import mixjax
from mixjax import MixLinkBinomial, MixLinkNormal, MixLinkPoisson
from mixjax.families.family import Point
from mixjax.families.registry import FAMILIES

pytestmark = pytest.mark.usefixtures("float64")
PI, MEANS = np.array([0.3, 0.7]), np.array([0.2, 0.45, 0.8])
# The distribution, and its density by another route.
MODELS = {
    "binomial": (lambda k: MixLinkBinomial(9, MEANS, PI, k), lambda y, t, k: plain.binomial(y, 9, t, PI, k)),
    "poisson": (lambda k: MixLinkPoisson(MEANS, PI, k), lambda y, t, k: plain.poisson(y, t, PI, k)),
    "normal": (
        lambda k: MixLinkNormal(MEANS, 1.0, PI, k),
        lambda y, t, k: PI @ stats.norm.pdf(y, t, np.hypot(1, [k, k * 3 / 7])),
    ),
}


# With three steps, a misaligned κ would broadcast silently against the three means.
@pytest.mark.slow
@pytest.mark.parametrize("steps", [3, 4])
@pytest.mark.parametrize("name", MODELS)
def test_inside_scan(name, steps):
    make, density = MODELS[name]
    kappas, y = np.geomspace(0.3, 8, steps), np.arange(3 * steps).reshape(steps, 3) % 5

    def model():
        scan(lambda _, step: (None, numpyro.sample("y", make(step[0]), obs=step[1])), None, (kappas, y))

    expected = [float(density(int(y[t, i]), MEANS[i], kappas[t])) for t in range(steps) for i in range(3)]
    assert_allclose(quickly(lambda: log_density(model, (), {}, {})[0])(), np.log(expected).sum())


@pytest.mark.parametrize(
    ("name", "count"), [(name, 2) for name in FAMILIES] + [pytest.param("binomial", 3, marks=pytest.mark.slow)]
)
def test_rank_promotion_may_be_an_error(name, count):
    family, y = FAMILIES[name], np.ones((2, 3))
    shape = {"pi": np.ones(count) / count, "kappa": 1.5, "sigma": 1.0, "rho": 0.3, "shape": 2.0, "phi": 4.0}

    def likelihood(mean, shape):
        kernel = family.log_kernel(Point(y[0], 9 * y[0], mean, 1 - mean), shape, jnp.asarray(0.1))
        return kernel.sum() + family.distribution(mean, 9, shape).log_prob(y).sum()

    def everything(mean, shape):
        d = family.distribution(mean, 9, shape)
        others = d.cdf(y), d.icdf(y / 2), d.sample(jax.random.key(0), (2,)), d.mean, d.variance
        return jax.grad(likelihood, (0, 1))(mean, shape)[0], *others

    with jax.numpy_rank_promotion("raise"):
        results = jax.eval_shape(everything, MEANS, shape)
    assert [x.shape for x in results] == [(3,), (2, 3), (2, 3), (2, 3), (3,), (3,)]


def test_vertices_and_the_dirichlet_formulation_need_no_rank_promotion():
    def everything():
        draws = mixjax.DirichletMixLinkBinomial(9, MEANS, PI, 1.0).sample(jax.random.key(0), (2,))
        return draws, *(mixjax.vertices(MEANS, PI, space)[0] for space in ("probability", "positive", "real"))

    with jax.numpy_rank_promotion("raise"):
        assert [x.shape for x in jax.eval_shape(everything)] == [(2, 3), (3, 2, 4), (3, 2, 2), (3, 2, 1)]


@pytest.mark.parametrize("expand", [False, True])
def test_enumerate_support_is_the_binomials(expand):
    got = jax.jit(lambda p: MixLinkBinomial(4, p, PI, 1.0).enumerate_support(expand))(MEANS)
    assert_array_equal(got, numpyro.distributions.Binomial(4, MEANS).enumerate_support(expand), strict=True)
    assert MixLinkBinomial.has_enumerate_support
    with pytest.raises(NotImplementedError, match="same total_count"):
        MixLinkBinomial(np.array([4, 5, 4]), MEANS, PI, 1.0).enumerate_support(expand)

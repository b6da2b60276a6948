"""The fast rules against the centred one, which shares no step with them, and the choice between the two."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import lowered_for_cuda, quickly
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, logit

from mixjax import MixLinkBinomial, MixLinkPoisson
from mixjax.families.family import Point
from mixjax.families.registry import FAMILIES
from mixjax.numerics import binomial_integral, centred, fallback, poisson_integral, polytope
from mixjax.numerics.derivatives import with_partials
from mixjax.numerics.matching import unit_latent

pytestmark = pytest.mark.usefixtures("float64")


def tile_by_tile(function, *arrays):
    return jax.tree.map(np.asarray, quickly(lambda *x: jax.lax.map(lambda tile: function(*tile), x))(*arrays))


def assert_contract(served, got, expected):
    for found, exact, tolerance in zip(got, expected, [1e-7] + [1e-5] * (len(got) - 1), strict=True):
        assert (np.abs(found - exact) <= tolerance * np.maximum(1, np.abs(exact)))[served].all()


@pytest.mark.parametrize("count", [2, 30])
@pytest.mark.parametrize(("per_row", "max_rate"), [(False, np.inf), (True, np.inf), (True, 58)])
def test_the_poisson_rule_knows_what_it_serves(count, per_row, max_rate):
    rng = np.random.default_rng(count)
    kappa = np.geomspace(1e-5, 1e6, 60)[:, None, None] * np.ones((2, 50))
    rate = 10 ** rng.uniform(-2, 4, kappa.shape)
    y = np.floor(rate * 10 ** rng.uniform(-3, 1, kappa.shape) + rng.choice([0, 0, 5, 200], kappa.shape))
    if per_row:
        kappa = kappa * 10 ** rng.uniform(-1, 1, (60, 1, 50))
    rate, y = np.minimum(rate, max_rate), np.minimum(y, max_rate)
    served, got = tile_by_tile(partial(poisson_integral._jacobi_rule, count, False), kappa, rate, y)
    expected = tile_by_tile(partial(poisson_integral._centred_rule, count, fixed=False), kappa, rate, y)
    assert_contract(served, jax.tree.leaves(got), jax.tree.leaves(expected))
    assert served[(rate < 50) & (y < 50)].all() and (max_rate < 5000 or not served[rate > 5000].all())


@pytest.mark.parametrize("max_trials", binomial_integral.NODES)
def test_the_two_component_rule_with_a_kappa_for_each_row(max_trials):
    rng = np.random.default_rng(max_trials)
    kappa = 10 ** rng.uniform(-5, 6, (40, 1, 50)) * np.ones((2, 1))
    trials = rng.choice([0, 1, 2, max_trials // 2, max_trials, max_trials], (40, 1, 50)) * np.ones((2, 1))
    y = np.floor((trials + 1) * rng.beta(0.3, 0.3, (40, 1, 50)))
    floor = rng.uniform(size=y.shape) * rng.integers(2, size=y.shape)
    arguments = (kappa, kappa, floor, np.minimum(10 ** rng.uniform(-4, 1, y.shape), 1), y, trials - y, 0 * y)

    def used(value, partials):
        """A bound at 0 or 1 does not move, so its derivative is not used."""
        d_a, d_b, d_floor, d_gap = partials
        return value, d_a + d_b, np.where(floor > 0, d_floor, 0), np.where(arguments[3] < 1, d_gap, 0)

    served, got = tile_by_tile(partial(binomial_integral._two_components, False), *arguments)
    assert_contract(served, used(*got), used(*tile_by_tile(partial(centred.binomial, fixed=False), *arguments)))
    assert served.all()


def test_the_binomial_rules_over_the_whole_search_range():
    rng = np.random.default_rng(0)
    a = np.geomspace(1e-5, 1e6, 40)[:, None, None] * np.ones((3, 30))
    trials = np.floor(np.geomspace(1, 400, 30)) * np.ones_like(a)
    y = np.floor((trials + 1) * rng.beta(0.5, 0.5, (40, 1, 30)))
    # The first component is lifted and symmetric, in half of the rows.
    floor = rng.uniform(size=a.shape) * (np.arange(3)[:, None] == 0) * rng.integers(2, size=a.shape)
    b = np.where(floor > 0, a, a * 10 ** rng.uniform(-1, 1, a.shape))
    arguments = (a, b, floor, 10 ** rng.uniform(-4, 0, a.shape), y, trials - y, 0 * a)

    def moving(value, partials):
        d_a, d_b, d_floor, d_gap = partials
        lifted = floor > 0
        return value, d_a + lifted * d_b, ~lifted * d_b, np.where(lifted, d_floor, 0), d_gap

    served, got = tile_by_tile(binomial_integral._more_components, *arguments)
    assert_contract(served, moving(*got), moving(*tile_by_tile(partial(centred.binomial, fixed=False), *arguments)))
    assert served[trials <= 40].all()


@pytest.mark.parametrize("rows", [0, 5, 700])
def test_each_integral_comes_from_the_rule_that_serves_it(rows):
    function = fallback.with_fallback(
        lambda x: (x > 0, (jnp.where(x > 0, 2 * x, jnp.nan), (jnp.full_like(x, 2.0),))),
        lambda x, fixed: (3 * x, (jnp.full_like(x, 3.0),)),
    )
    x = np.random.default_rng(0).normal(np.linspace(-4, 4, rows), size=(3, rows))
    value, slope = quickly(lambda x: jax.jvp(with_partials(function), (x,), (jnp.ones_like(x),)))(x)
    assert_array_equal(slope, np.where(x > 0, 2, 3))
    assert_array_equal(value, slope * x)


@pytest.mark.parametrize("count", [3, polytope.MAX_DENSE + 1])
def test_smoothing_changes_only_the_neighbourhood_of_a_jump(count):
    pi = np.r_[0.25, np.full(count - 1, 0.75 / (count - 1))][:, None]
    latent = quickly(lambda mean, bandwidth: unit_latent(mean, pi, 1.0, mean, bandwidth).a)
    mean = expit(logit(0.25) + np.array([-0.0501, -1e-9, 1e-9, 0.0501]))
    exact, smooth = np.asarray(latent(mean, 0.0)), np.asarray(latent(mean, 0.05))
    assert_allclose(smooth[:, [0, 3]], exact[:, [0, 3]], rtol=1e-12)
    assert_allclose(smooth[:, 1], smooth[:, 2], rtol=1e-6)
    assert not np.allclose(exact[:, 1], exact[:, 2], rtol=1e-3)


@pytest.mark.slow
def test_the_smoothed_kernel_has_the_gradient_of_its_values():
    y, mean = np.array([0.0, 5.0, 9.0, 20.0]), np.array([0.105, 0.29, 0.31, 0.69])

    def total(p):
        at = Point(y, np.full(4, 20.0), mean + p[0], 1 - mean - p[0])
        shape = {"pi": jnp.stack([p[1], p[2], 1 - p[1] - p[2]]), "kappa": p[3]}
        return FAMILIES["binomial"].log_kernel(at, shape, jnp.asarray(0.2)).sum()

    function, point = quickly(jax.value_and_grad(total)), np.array([0.0, 0.1, 0.2, 1.5])
    differences = [(function(point + h)[0] - function(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(4)]
    # The smoothed likelihood's integrals are rough.
    assert_allclose(function(point)[1], differences, rtol=1e-3)


@pytest.mark.parametrize(
    "make", [partial(MixLinkBinomial, np.arange(100, 164)), MixLinkPoisson], ids=["binomial", "poisson"]
)
def test_the_cuda_program_has_no_loop_and_takes_native_logarithms(make):
    def log_likelihood(p):
        return make(jnp.full(64, p[3]), jax.nn.softmax(p[:3]), p[4]).log_prob(np.arange(64)).sum()

    program, point = jax.value_and_grad(log_likelihood), np.full(5, 0.3)
    text, on_cpu = lowered_for_cuda(program, point).mlir_module(), jax.jit(program).lower(point).as_text()
    assert "stablehlo.log " in text and "callback" not in text
    # The CPU's own logarithm reads a float's exponent as the low bits of 2^52, and its exponential writes it so.
    for cpu_only in ("stablehlo.while", str(0x4330000000000000), "0x43300000000003FF"):
        assert cpu_only in on_cpu and cpu_only not in text

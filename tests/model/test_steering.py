"""The table that steers a search, against the exact likelihood that it is made from."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixjax
from mixjax.families.links import LINKS
from mixjax.families.registry import FAMILIES
from mixjax.model import density, steering
from mixjax.model.model import Model

pytestmark = pytest.mark.usefixtures("float64")


def table(count):
    generator = np.random.default_rng(3)
    x, g = generator.normal(size=count), np.arange(count) // 10
    mean = np.exp(0.5 + 0.3 * x) * generator.beta(3, 3, count) / generator.choice([0.3, 0.7], count, p=[0.3, 0.7])
    return pd.DataFrame(
        {
            "x": x,
            "g": g,
            "poisson": generator.poisson(mean),
            "gamma": generator.gamma(4, mean / 4),
            "grouped": generator.poisson(mean * np.exp(generator.normal(0, 0.5, count)[g])),
            "zeros": generator.poisson(mean) * (generator.random(count) < 0.7),
        }
    )


def arguments(family, **changes):
    data = table(4000)
    shape = {"pi": np.array([0.3, 0.7]), "kappa": np.array(3.0), "shape": np.array(4.0)} | changes
    model = Model(FAMILIES[family], 2, LINKS["log"])
    shape = {name: shape[name] for name in model.shape_names}
    return model, data[family].to_numpy(float), np.ones(4000), {"beta": 0.5 + 0.3 * data.x.to_numpy()}, shape


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_table_is_near_the_exact_scores(family):
    given = arguments(family)
    near, exact = steering.scores(*given), density.scores(*given)
    assert (near[0] != exact[0]).any()
    assert_allclose(near[0], exact[0], atol=1e-5)
    assert_allclose(near[1], exact[1], atol=1e-3)


def test_a_traced_table_is_near_them_too():
    model, *given = arguments("poisson")
    near, exact = jax.jit(lambda *own: steering.scores(model, *own))(*given), density.scores(model, *given)
    assert np.abs(near[0] - exact[0]).max() > 1e-12
    assert_allclose(near[0], exact[0], atol=1e-5)
    assert_allclose(near[1], exact[1], atol=1e-3)


def test_large_counts_are_exact_and_leave_the_table_to_the_rest():
    model, y, trials, etas, shape = arguments("poisson", kappa=np.array(0.7))
    y[:3], etas["beta"][:3] = 1500, np.log([400, 450, 1000])
    near, exact = steering.scores(model, y, trials, etas, shape), density.scores(model, y, trials, etas, shape)
    assert_allclose(near[0][:3], exact[0][:3], rtol=1e-9)
    assert np.abs(near[0] - exact[0])[3:].max() > 1e-12
    assert_allclose(near[0], exact[0], atol=1e-4)
    assert_allclose(near[1], exact[1], atol=1e-2)


def test_a_likelihood_too_sharp_for_the_grid_is_computed_exactly():
    given = arguments("gamma", shape=np.array(1e4), kappa=np.array(0.5))
    np.testing.assert_array_equal(steering.scores(*given)[0], density.scores(*given)[0])


@pytest.mark.parametrize(
    ("formula", "rows", "options"),
    [
        ("poisson ~ x", 4000, {}),
        ("gamma ~ x", 1000, {"family": "gamma"}),
        ("zeros ~ x", 4000, {"zero_inflation": "~ 1"}),
        ("grouped ~ x + (1 | g)", 600, {}),
    ],
)
def test_a_steered_fit_is_the_exact_one(formula, rows, options, monkeypatch):
    def fitted():
        return mixjax.fit(formula, table(rows), **{"family": "poisson", "method": "mle", "progress": False} | options)

    lookups, look_up = [], steering._in_blocks
    monkeypatch.setattr(steering, "_in_blocks", lambda *given: lookups.append(1) or look_up(*given))
    steered = fitted()
    assert lookups and steered.converged
    monkeypatch.setattr(steering, "serves", lambda *_: False)
    exact = fitted()
    assert steered.log_likelihood == pytest.approx(exact.log_likelihood, abs=2e-3 if "|" in formula else 1e-4)
    ours, theirs = steered.summary(), exact.summary()
    assert (abs(ours.estimate - theirs.estimate) < 0.03 * theirs.std_error).all()
    assert_allclose(ours.std_error, theirs.std_error, rtol=0.02)

"""What the row kernel asks of an accelerator: its memory, and its padding."""

import functools
import math
import re

import jax
import numpy as np
import pytest
from compiling import lowered_for_cuda, quickly
from numpy.testing import assert_allclose
from scipy import stats

import mixjax
from mixjax import limits
from mixjax.families.registry import FAMILIES
from mixjax.families.zeros import HURDLE
from mixjax.model import density, kernel
from mixjax.model.specification import build_model
from mixjax.runtime.controls import Controls
from mixjax.runtime.programs import Program

pytestmark = pytest.mark.usefixtures("float64")
MODELS = [
    *(build_model(FAMILIES["binomial"], count, None) for count in range(1, limits.BINOMIAL_COMPONENTS + 1)),
    *(build_model(FAMILIES["poisson"], count, None) for count in (2, 7, limits.COMPONENTS)),
    build_model(FAMILIES["poisson"], 3, None, HURDLE, dispersion=True),
    build_model(FAMILIES["normal"], limits.COMPONENTS, None),
    build_model(FAMILIES["beta-binomial"], 1, None),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=lambda model: f"{model.family.name}-{model.components}")
def test_the_buffer_plan_of_the_accelerators_largest_call_is_within_the_budget(model):
    """The program is lowered for CUDA, and planned by this machine's XLA. A study's width rests on the same bound."""
    shared, count = kernel.shared_model(model), kernel.rows_at_once(model) // kernel.TILE
    shapes = [(count, 2 + len(shared.predictors), kernel.TILE), (count, model.n_weights + len(model.scalars)), (4,)]
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    exported = lowered_for_cuda(functools.partial(kernel.tiles, shared, True), *arguments)
    planned = quickly(exported.call).lower(*arguments).compile().memory_analysis().temp_size_in_bytes
    assert 0 < planned <= count * kernel.TILE * kernel.bytes_per_row(model) <= Controls.buffer_bytes


@pytest.mark.slow
def test_no_array_of_a_whole_fit_or_draw_grows_with_the_rows_times_the_vertices():
    """At the greatest J, one such array for these rows would be larger than the whole budget."""
    count, components = 40_000, limits.BINOMIAL_COMPONENTS
    regression = mixjax.Regression("y ~ 1", {"y": np.arange(count) % 5}, trials=20, components=components)
    params = {"beta": [0.0], "pi": np.full(components, 1 / components), "kappa": 1.0}

    def everything(key):
        found = regression.maximize(regression.sample(key, params))
        return tuple(found), jax.grad(regression.log_likelihood)(found.params)

    text = lowered_for_cuda(everything, jax.random.PRNGKey(0)).mlir_module()
    sizes = [math.prod(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<([\dx]+)xf64>", text))]
    assert 8 * max(sizes) < Controls.buffer_bytes / 8


@pytest.mark.parametrize("count", [128, 257, 1025])
def test_at_least_half_of_an_accelerators_rows_are_real(monkeypatch, control, count):
    computed, call = [], Program.__call__
    control(as_accelerator=True)
    monkeypatch.setattr(
        Program, "__call__", lambda self, *given: (computed.append(given[0][:, 0].size), call(self, *given))[1]
    )
    y, eta = np.arange(count) % 7.0, np.linspace(-1, 2, count)
    found = density.log_prob(build_model(FAMILIES["poisson"], 1, None), y, 1.0, {"beta": eta}, {})
    assert_allclose(found, stats.poisson.logpmf(y, np.exp(eta)))
    assert count <= sum(computed) <= 2 * count


def test_blocks_of_rows_change_nothing(control):
    control(buffer_bytes=8 * kernel.bytes_per_row(MODELS[0]))
    assert kernel.rows_at_once(MODELS[0]) == 4
    columns = np.arange(22.0).reshape(2, 11)
    assert_allclose(kernel.in_blocks(MODELS[0], lambda block: block**2, columns), columns**2)

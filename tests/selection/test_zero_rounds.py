"""`select` tries an exposure and group effects in the zeros, and passes on what it cannot mend."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixjax
from mixjax.selection.zero_rounds import _without_offsets


def policies(n=500):
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"x": generator.integers(0, 2, n), "exposure": generator.uniform(0.02, 1, n)})
    return data.assign(cost=generator.gamma(2 * generator.poisson(0.4 * data.exposure), 500.0))


@pytest.mark.slow
def test_exposure_goes_to_the_chance_of_a_cost(tmp_path):
    mixjax.select("cost ~ x + offset(log(exposure))", policies(), "gamma", progress=False).save(tmp_path / "chosen")
    chosen, new = mixjax.load(tmp_path / "chosen"), {"x": [0, 0], "exposure": [0.1, 1.0]}
    assert "exposure in the zeros alone" in chosen.table.index[0] and "size of other" in " ".join(str(chosen).split())
    assert_allclose(chosen.predict(new, part="zero").zero, np.exp([-0.04, -0.4]), atol=0.08)
    assert_allclose(chosen.predict(new)["mean"], [40, 400], rtol=0.4)
    assert chosen.summary().estimate["Intercept"] == pytest.approx(np.log(400), abs=0.4)
    with pytest.raises(mixjax.InputError, match="cannot reach"):
        chosen.predict(new, offset=0.0)


@pytest.mark.slow
def test_an_exposure_that_no_formula_can_name_gets_a_warning():
    data = policies(1500)
    chosen = mixjax.select("cost ~ x", data, "gamma", offset=np.log(data.exposure), progress=False)
    assert any("share a fault" in text and "contradict the offset" in text for text in chosen.warnings)


@pytest.mark.slow
def test_groups_that_differ_in_their_zeros_get_their_own_chances():
    generator, g = np.random.default_rng(0), np.repeat(np.arange(10), 16)
    chances = np.linspace(0.05, 0.95, 10)
    y = generator.binomial(12, 0.6, 160) * (generator.random(160) > chances[g])
    chosen = mixjax.select("y ~ (1 | g)", {"y": y, "g": g}, "poisson", progress=False)
    assert "zeros by group" in chosen.table.index[0]
    assert_allclose(chosen.predict({"g": [0, 9]}, part="zero").zero, [0.05, 0.95], atol=0.2)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + offset(log(t + 1)) + z", "y ~ x + z"),
        ("y ~ offset(log(t)) + my_offset", "y ~ 1 + my_offset"),
        ("y ~ 0 + x + offset(a) + offset(b)", "y ~ 0 + x"),
    ],
)
def test_offsets_are_cut_from_a_formula(formula, expected):
    assert _without_offsets(formula) == expected


@pytest.mark.parametrize("outcome", ["x", "cost"])
def test_a_fault_in_the_predictors_is_not_blamed_on_the_outcome(outcome):
    with pytest.raises(mixjax.InputError, match="are collinear"):
        mixjax.select(f"I(2 * {outcome}) ~ exposure + I(2 * exposure)", policies())

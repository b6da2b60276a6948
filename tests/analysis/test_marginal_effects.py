"""Marginal effects are the slopes and contrasts of `predict`, whatever the formulas."""

import numpy as np
import pandas as pd
import pytest
from known import fit_at
from numpy.testing import assert_allclose

import mixjax
from mixjax.families import zeros

RNG = np.random.default_rng(0)
N = 24
DATA = pd.DataFrame(
    {
        "y": RNG.integers(1, 9, N),
        "x": RNG.normal(size=N),
        "t": RNG.uniform(1, 3, N),
        "f": np.tile(["a", "b", "c"], N // 3),
        "d": np.tile([0, 1], N // 2),
        "g": np.repeat(range(6), N // 6),
        "w": RNG.integers(1, 4, N),
        "m": RNG.integers(9, 20, N),
    }
)
MEAN_TERMS = ["x", "I(x**2)", "log(t)", "f", "d", "x:t", "f:x", "scale(t):d", "offset(log(t))", "(1 + x | g)"]
OTHER_FORMULAS = ["~ 1", "~ x", "~ f", "~ sqrt(t) + d"]


def generated_fit(seed):
    rng = np.random.default_rng(seed)
    terms = rng.choice(MEAN_TERMS, 3, replace=False).tolist()
    family = ["negative-binomial", "binomial"][seed % 2]
    modifier = [None, zeros.INFLATED, zeros.HURDLE, zeros.TRUNCATED, zeros.MARGINALIZED][seed % 5]
    if family == "binomial" and modifier is zeros.MARGINALIZED:
        modifier = zeros.INFLATED

    def coefficients(count):
        return rng.normal(0, 0.3, count)

    values = {"beta": coefficients}
    options = {"trials": "m"} if family == "binomial" else {"dispersion": str(rng.choice(OTHER_FORMULAS))}
    if "dispersion" in options:
        values["dispersion"] = coefficients
    if modifier and modifier.has_predictor:
        values["zero"] = coefficients
        options["zero"] = str(rng.choice(OTHER_FORMULAS))
    if "(1 + x | g)" in terms:
        values |= {"sd": [0.5, 0.2], "cor": [0.3]}
    return fit_at("y ~ " + " + ".join(terms), DATA, family, values, zeros=modifier, weights="w", **options)


@pytest.mark.parametrize("seed", range(10))
def test_effects_are_the_slopes_and_contrasts_of_predict(seed, control):
    control(min_limit_draws=1)  # only the means matter here
    fit = generated_fit(seed)

    def average(**changed):
        mean = fit.predict(DATA.assign(**changed), 0.1, effects="average")["mean"]
        return np.average(mean / (DATA.m if fit.family == "binomial" else 1), weights=DATA.w)

    expected = {
        name: (average(**{name: DATA[name] + 1e-4}) - average(**{name: DATA[name] - 1e-4})) / 2e-4 for name in "xt"
    }
    expected |= {f"f: {level} vs a": average(f=level) - average(f="a") for level in "bc"}
    expected["d: 1 vs 0"] = average(d=1) - average(d=0)
    effects = fit.marginal_effects().estimate
    # A variable that is only in an offset is an exposure, and need not be listed.
    assert {name for name, effect in expected.items() if effect != 0} - {"t"} <= set(effects.index)
    assert_allclose(effects, [expected[name] for name in effects.index], rtol=1e-5, atol=1e-9)


def test_the_error_of_an_effect_takes_in_the_zero_part():
    values = {"beta": [1.0, 0.5], "zero": [0.0]}
    fit = fit_at("y ~ d", DATA, "poisson", values, errors=[0.1, 0.2, 0.4], zeros=zeros.INFLATED, zero="~ 1")
    effect = (np.exp(1.5) - np.e) / 2
    gradient = np.array([effect, np.exp(1.5) / 2, -effect / 2])
    assert_allclose(fit.marginal_effects().iloc[0, :2], [effect, np.linalg.norm(gradient * [0.1, 0.2, 0.4])], rtol=1e-4)


MONTHS = pd.DataFrame({"month": np.tile(np.arange(1, 49), 3), "t": RNG.uniform(1, 5, 144)})
MONTHS["y"] = RNG.poisson(MONTHS.t * np.exp(1 + 0.02 * MONTHS.month - 0.5 * (MONTHS.month >= 25)))


@pytest.mark.parametrize(
    ("one", "other", "variable"),
    [
        ("month + I(month >= 25)", "month + I(month > 24.5)", "month"),
        ("log(t) + offset(log(t))", "log(t)", "t"),
        ("month + I(month**2)", "poly(month, 2)", "month"),
    ],
)
def test_two_spellings_of_one_model_agree(one, other, variable):
    fits = [mixjax.fit(f"y ~ {terms}", MONTHS, "poisson", components=1, method="mle") for terms in (one, other)]
    first, second = (fit.marginal_effects(covariance="hessian") for fit in fits)
    assert_allclose(first, second, rtol=1e-4)
    if "I(month >" in one:
        slope = fits[0].summary().estimate["month"] * MONTHS.y.mean()
        assert first.estimate[variable] == pytest.approx(slope, rel=1e-5)
        assert len(first) == 2

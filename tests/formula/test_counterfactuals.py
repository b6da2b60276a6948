"""Marginal effects are the slopes and contrasts of the predictions, however a model is spelt."""

import random

import numpy as np
import pandas as pd
import pytest

from mixjax.formula.counterfactuals import changes
from mixjax.formula.design import build_design

rng = np.random.default_rng(0)
N = 96
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, N),
        "month": np.resize(np.arange(1, 49), N),
        "k": rng.integers(0, 7, N),
        "x": rng.normal(size=N),
        "t": rng.uniform(0.5, 4, N),
        "g": rng.choice(list("abc"), N),
        "l": rng.uniform(size=N) < 0.5,
        "d": rng.integers(0, 2, N),
        "date": (pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(N), "D")).strftime("%Y-%m-%d"),
    }
)


class Model:
    """A log-linear model whose coefficients come from least squares, so that two spellings predict alike."""

    def __init__(self, terms, data=DATA, **arguments):
        self.design = build_design(f"y ~ {terms}", data, kind="count", **arguments)
        rows = self.design.rows
        target = np.log1p(rows.y) + 0.05 * data.month + 0.2 * data.k
        self.beta = np.linalg.lstsq(rows.X, target - rows.offset, rcond=None)[0]

    def mean(self, rows, shifts=None):
        return np.exp((rows.X + (shifts or {"beta": 0})["beta"]) @ self.beta + rows.offset)

    def predict(self, **edits):
        return self.mean(self.design.new_rows(DATA.assign(**edits))[0])

    def effects(self):
        return {
            c.label: np.mean((self.mean(c.after, c.shifts) - self.mean(c.before)) / c.size)
            for c in changes(self.design)
        }


def test_effects_are_those_of_the_predictions():
    pick = random.Random(0)
    for _ in range(25):
        of_x = pick.choice(
            ["x", "poly(x, 3)", "ns(x, 3)", "scale(x) + I(x > 0)", "x + round(x)", "abs(x)", "I(x %% 1)"]
        )
        of_t = pick.choice(["log(t)", "sqrt(t) + offset(log(t))", "bs(t, df=4)", "t + cut(t, 3)", "I(t * x)"])
        model = Model(pick.choice(["{} + {} + g + l", "({}) * g + {} + l", "l / ({}) + g + {}"]).format(of_x, of_t))
        effects = model.effects()
        for name in "xt":
            slope = (model.predict(**{name: DATA[name] + 1e-7}) - model.predict(**{name: DATA[name] - 1e-7})) / 2e-7
            assert effects[name] == pytest.approx(slope.mean(), rel=1e-5), model.design.formula
        assert effects["g: c vs a"] == pytest.approx(np.mean(model.predict(g="c") - model.predict(g="a")))
        assert effects["l: True vs False"] == pytest.approx(np.mean(model.predict(l=True) - model.predict(l=False)))


@pytest.mark.parametrize(
    "spellings",
    [
        ["month + I(month > 24.5)", "month + I(month >= 25)", "month + I(month > 24)", "month + C(month %/% 25)"],
        ["month + cut(month, c(0, 24, 48))", "month + floor(month / 25)", "month + sign(month - 24.5)"],
        ["k + I(k > 0.5)", "k + I(k > 0)", "k + I(k != 0)", "k + sign(k)", "k + ifelse(k > 0, 3, 1)"],
        ["k + I(k > 2.5 & k < 3.5)", "k + I(k == 3)", "k + I(k %in% c(3))"],
        ["k + I(k %% 2 == 1)", "k + I(k %% 2)", "k + C(k % 2)"],
        ["k + pmax(k - 2, 0)", "k + I((k - 2) * (k > 2))", "k + ifelse(k >= 2, k - 2, 0)", "k + I(k - 2):I(k > 2)"],
        ["log(t)", "log(t) + offset(log(t))", "log10(t) + offset(2 * log(t))"],
        ["poly(k, 2)", "k + I(k^2)", "bs(k, degree=2)"],
        ["days(date) + I(date >= '2021-02-01')", "as.numeric(date) + I(days(date) > 30)"],
    ],
    ids=lambda spellings: spellings[0],
)
def test_spellings_of_one_model_agree(spellings):
    expected = list(Model(spellings[0]).effects().values())
    for terms in spellings[1:]:
        np.testing.assert_allclose(list(Model(terms).effects().values()), expected, rtol=1e-5, err_msg=terms)


@pytest.mark.parametrize("step", ["I(k >= 3)", "I(k == 3)", "C(k % 3)", "round(k / 4)", "floor(k / 2)", "I(k > 0)"])
def test_a_step_adds_nothing_to_the_slope(step):
    model = Model(f"k + {step}")
    assert model.effects()["k"] == pytest.approx(model.beta[1] * model.predict().mean(), rel=1e-5)


def test_a_step_is_a_contrast_of_its_own():
    model = Model("month + I(month >= 25) + floor(t)")
    intercept, slope, jump, unit = model.beta
    before = np.exp(intercept + slope * DATA.month + unit * np.floor(DATA.t))
    effects = model.effects()
    assert list(effects) == ["month", "I(month >= 25): True vs False", "floor(t): +1"]
    assert effects["I(month >= 25): True vs False"] == pytest.approx(before.mean() * np.expm1(jump))
    assert effects["floor(t): +1"] == pytest.approx(model.predict().mean() * np.expm1(unit))


def test_an_infinite_slope_becomes_a_contrast():
    model = Model("sqrt(k)")
    slopes = (model.predict() * model.beta[1] / (2 * np.sqrt(DATA.k)))[DATA.k > 0]
    contrast = np.mean(model.predict(k=1) - model.predict(k=0))
    assert model.effects() == pytest.approx({"k": slopes.mean(), "k: 1 vs 0": contrast}, rel=1e-5)


def test_a_step_is_averaged_where_both_its_sides_exist():
    model = Model("ifelse(k > 0, log(k), 0)")
    contrast = (model.predict() - np.exp(model.beta[0]))[DATA.k > 0].mean()
    assert model.effects()["k > 0: True vs False"] == pytest.approx(contrast)


def test_values_near_zero_keep_their_slope():
    table = DATA.assign(x=DATA.x.mask(DATA.index < 20, 1e-17), t=DATA.t.mask(DATA.index == 0, 1e-5))
    model = Model("scale(x) + log(t)", table)
    mean = model.mean(model.design.rows)
    expected = {"x": mean.mean() * model.beta[1] / table.x.std(), "t": np.mean(mean * model.beta[2] / table.t)}
    assert model.effects() == pytest.approx(expected, rel=1e-4)


def test_empty_cells_are_left_out_of_a_contrast():
    table = DATA[~((DATA.g == "c") & DATA.l)]
    model = Model("g * l", table)
    cells = pd.Series(model.mean(model.design.rows), table.index).groupby([table.g, table.l]).first()
    effects = model.effects()
    assert effects["g: c vs a"] == pytest.approx(cells["c", False] - cells["a", False])
    gaps = [cells[level, True] - cells[level, False] for level in table.g if level != "c"]
    assert effects["l: True vs False"] == pytest.approx(np.mean(gaps))


def test_variables_count_through_every_formula():
    design = build_design(
        "y ~ d + C(k > 3) + (x | month)", DATA, kind="count", zero="g + offset(3 * x)", dispersion="x"
    )
    found = {change.label: change for change in changes(design)}
    assert list(found) == ["d: 1 vs 0", "C(k > 3): True vs False", "x", "g: b vs a", "g: c vs a"]
    after, before, size = found["x"].after, found["x"].before, found["x"].size
    np.testing.assert_allclose(after.groups[0].Z[:, 1] - before.groups[0].Z[:, 1], size)
    np.testing.assert_allclose(after.predictors["zero"].offset - before.predictors["zero"].offset, 3 * size)
    np.testing.assert_allclose((after.predictors["dispersion"].X - before.predictors["dispersion"].X)[:, 1], size)


@pytest.mark.parametrize(
    ("form", "dates"), [("%Y-%m-%d", "date"), ("%Y%m%d", "date"), ("%d/%m/%Y", "as.Date(date, '%d/%m/%Y')")]
)
def test_a_date_has_a_slope_per_day(form, dates):
    spelt = pd.to_datetime(DATA.date).dt.strftime(form)
    table = DATA.assign(date=spelt.astype(int) if form == "%Y%m%d" else spelt)
    model = Model(f"days({dates}) + I({dates} >= '2021-02-01')", table)
    slope, _ = model.effects().values()
    assert slope == pytest.approx(model.beta[1] * model.mean(model.design.rows).mean())

"""Every remedy that a message suggests works. Those for files are followed in test_tables.py."""

import numpy as np
import pandas as pd
import pytest

from mixjax.errors import InputError
from mixjax.formula.design import build_design

rng = np.random.default_rng(0)
N = 40
SUCCESSES = rng.integers(0, 8, N)
DATA = pd.DataFrame(
    {
        "y": SUCCESSES,
        "s": SUCCESSES,
        "f": 12 - SUCCESSES,
        "m": 12,
        "share": SUCCESSES / 12,
        "percent": 100 * SUCCESSES / 12,
        "whole percent": np.round(100 * SUCCESSES / 12),
        "x": rng.normal(size=N),
        "z": rng.normal(size=N),
        "t": rng.uniform(1, 2, N),
        "dose": np.where(np.arange(N) < 28, 0, np.arange(N)),
        "g": np.resize(list("abcd"), N),
        "my code": np.resize(["007", "12", "3"], N),
        "stray word": np.resize(["1", "2", "3+"], N),
        "day": pd.date_range("2021-01-01", periods=8).repeat(5),
        "uk": np.resize(["01/02/21", "03/02/21", "02/03/21"], N),
        "dose (mg)": rng.uniform(size=N),
        "2020": rng.uniform(size=N),
        "ward": np.arange(N) // 2,
    }
)
BINOMIAL = {"kind": "successes"}
TRIALS = {"kind": "successes", "trials": "m"}


def build(formula, arguments):
    return build_design(formula, DATA, **{"kind": "count"} | arguments)


def message(formula, arguments):
    try:
        return " ".join(build(formula, arguments).notes)
    except InputError as error:
        return str(error)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x^2", "I(x^2)"),
        ("y ~ x / 100", "I(x / 100)"),
        ("y ~ 2020", "`2020`"),
        ("y ~ dose mg", "`dose (mg)`"),
        ("y ~ pb(x)", "s(x)"),
        ("y ~ ordered(g)", "C(g, contr.poly)"),
        ("y ~ log(x)", "ifelse(x > 0, log(x), 0)"),
        ("y ~ log(g)", "I(g == 'a')"),
        ("y ~ I(offset(t))", "x + offset(log(t))"),
        ("y ~ `my code`", "as.numeric(`my code`)"),
        ("y ~ `stray word`", "C(`stray word`)"),
        ("y ~ day", "days(day)"),
        ("y ~ day", "C(day)"),
        ("y ~ poly(day, 2)", "days(day)"),
        ("y ~ uk", "C(uk)"),
        ("y ~ x | g", "x + (1 | g)"),
        ("y ~ x * (1 | g)", "x + (1 + x | g)"),
        ("y ~ (1 | g) + (x | g)", "(1 | g) + (0 + x | g)"),
        ("y ~ I(x || z)", "(x || g)"),
    ],
)
def test_a_suggested_term_works_as_written(formula, remedy):
    assert remedy in message(formula, {})
    assert build(f"y ~ {remedy}", {}).notes == ()


@pytest.mark.parametrize(
    ("formula", "remedy", "mended"),
    [
        ("y ~ bs(dose, df=6)", "tie at 0. Lower df, or give distinct knots", "y ~ bs(dose, df=3)"),
        ("y ~ bs(dose, df=6)", "knots=c(33)", "y ~ bs(dose, knots=c(33))"),
        ("y ~ ns(dose, df=4)", "knots=c(33)", "y ~ ns(dose, knots=c(33))"),
        ("y ~ poly(as.numeric(`my code`), 3)", "under 3", "y ~ poly(as.numeric(`my code`), 2)"),
        ("y ~ days(uk)", 'as.Date(uk, "%d/%m/%y")', 'y ~ days(as.Date(uk, "%d/%m/%y"))'),
        ("y ~ I(uk > '2021-02-02')", 'as.Date(uk, "%m/%d/%y")', "y ~ I(as.Date(uk, '%m/%d/%y') > '2021-02-02')"),
        ("y ~ cut(x, quantile(x))", "include.lowest=TRUE", "y ~ cut(x, quantile(x), include.lowest=TRUE)"),
        ("y ~ cut(dose, c(0, 33, 50))", "include.lowest=TRUE", "y ~ cut(dose, c(0, 33, 50), include.lowest=TRUE)"),
        ("y ~ as.numeric(g)", "factor(g, levels=c(...))", "y ~ as.numeric(factor(g, levels=c('d', 'c', 'b', 'a')))"),
        ("y ~ C(ward + 1, contr.treatment(20))", 'contr.treatment("20")', 'y ~ C(ward + 1, contr.treatment("20"))'),
        ("y ~ C(ward, contr.treatment(base=2))", 'contr.treatment("1")', 'y ~ C(ward, contr.treatment("1"))'),
        ("y ~ I(0 < x < 1)", "(a < x) & (x < b)", "y ~ I((0 < x) & (x < 1))"),
        ("y ~ log(x:z)", "I(a * b)", "y ~ I(x * z)"),
        ("y ~ I(dose == c(28, 29))", "%in% c(1, 2)", "y ~ I(dose %in% c(28, 29))"),
        ("y ~ C(ward):C(ward %% 10):C(ward + 1)", "interaction(a, b)", "y ~ interaction(ward, ward %% 10, ward + 1)"),
        ("y ~ (C(ward) | g)", "(1 | g/f)", "y ~ (1 | g/ward)"),
        ("y ~ x + I(2 * x)", "Remove one", "y ~ x"),
        ("y ~ days(ward)", "use ward as it is", "y ~ ward"),
        ("y ~ as.logical(dose)", "I(x != 0)", "y ~ I(dose != 0)"),
        ("y ~ 0", "'y ~ 1'", "y ~ 1"),
    ],
)
def test_a_suggested_change_works(formula, remedy, mended):
    assert remedy in message(formula, {})
    assert build(mended, {}).notes == ()


@pytest.mark.parametrize(
    ("formula", "arguments", "remedy", "mended"),
    [
        ("s + f ~ x", BINOMIAL, "cbind(s, f) ~ x", BINOMIAL),
        ("c(s, f) ~ x", BINOMIAL, "cbind(s, f) ~ x", BINOMIAL),
        ("y ~ x", BINOMIAL, "cbind(y, m - y) ~ x", BINOMIAL),
        ("share ~ x", BINOMIAL | {"weights": "m"}, "I(round(share * m)) ~ x", TRIALS),
        ("s / (s + f) ~ x", BINOMIAL, "I(round((s / (s + f)) * m)) ~ x", TRIALS),
        ("percent ~ x", TRIALS, "I(round(percent * m / 100)) ~ x", TRIALS),
        ("`whole percent` ~ x", TRIALS, "I(round(`whole percent` * m / 100)) ~ x", TRIALS),
        ("`whole percent` ~ x", BINOMIAL, "I(round(`whole percent` * m / 100)) ~ x", TRIALS),
    ],
)
def test_a_suggested_outcome_gives_the_counts(formula, arguments, remedy, mended):
    assert remedy in message(formula, arguments)
    rows = build(remedy, mended).rows
    assert rows.y.tolist() == SUCCESSES.tolist() and (rows.trials == 12).all()


@pytest.mark.parametrize(
    ("arguments", "remedy", "mended"),
    [
        ({"trials": "m"}, "offset='log(exposure)'", {"offset": "log(m)"}),
        ({"weights": DATA.m.set_axis(range(1, N + 1))}, "to_numpy()", {"weights": DATA.m.to_numpy()}),
        ({"zero": "~ 0"}, "'~ 1'", {"zero": "~ 1"}),
        ({"cluster": "g + ward"}, "a:b", {"cluster": "g:ward"}),
    ],
)
def test_a_suggested_argument_works(arguments, remedy, mended):
    assert remedy in message("y ~ x", arguments)
    assert build("y ~ x", mended).notes == ()

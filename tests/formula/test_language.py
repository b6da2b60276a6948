"""Formulas mean what they mean in R and formulaic, and run nothing outside the allow-list."""

import random

import formulaic
import numpy as np
import pandas as pd
import pytest

from mixjax.errors import InputError
from mixjax.formula.design import build_design

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.integers(0, 9, 200),
        "m": rng.integers(9, 20, 200),
        "x": rng.uniform(1, 3, 200),
        "z": rng.normal(size=200),
        "g": rng.choice(list("abc"), 200),
        "h": rng.choice(list("uv"), 200),
        "k": rng.integers(1, 4, 200),
    }
)


@pytest.mark.parametrize(
    "terms",
    [
        *("1", "x + I(x**2)", "x:z + z", "g*x", "g:h", "0 + g:h", "g - 1", "-1 + x + g", "h + g:h:C(k)"),
        *("g/x", "(g + h + x)**2", "g*h - g:h", "g*h*C(k)", "np.log(x) + exp(z)", "scale(x) + center(z)"),
        *("poly(x, 2) + bs(z, df=4)", "poly(x, 2, raw=True):g", "cr(x, df=3, constraints='center')"),
        *("C(k, contr.sum)*h", "C(g, Treatment('b'))", "C(g, contr.poly)", "C(g, levels=['c', 'a', 'b'])"),
    ],
)
def test_matches_formulaic(terms):
    design, expected = build_design(f"y ~ {terms}", DATA, kind="count"), formulaic.model_matrix(terms, DATA)
    assert design.columns == tuple(expected.columns)
    np.testing.assert_allclose(design.rows.X, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", DATA.x**2),
        ("I(-x^2 + 2^-1)", 0.5 - DATA.x**2),
        ("I(2^x^2)", 2 ** (DATA.x**2)),
        ("I(k^-1)", 1 / DATA.k),
        ("I(x > 2 & !z > 0)", (DATA.x > 2) & (DATA.z <= 0)),
        ("I(g == 'b')", DATA.g == "b"),
        ("I(x - mean(x))", DATA.x - DATA.x.mean()),
        ("ifelse(k %% 2 == 1, x, 0)", DATA.x * (DATA.k % 2)),
        ("log(x, 2)", np.log2(DATA.x)),
        ("sin(2 * pi * x)", np.sin(2 * np.pi * DATA.x)),
        ("factor(h)", DATA.h == "v"),
        ("as.factor(k > 1)", DATA.k > 1),
        ("scale(x, scale=FALSE)", DATA.x - DATA.x.mean()),
    ],
)
def test_r_spellings(term, expected):
    X = build_design(f"y ~ {term}", DATA, kind="count").rows.X
    np.testing.assert_allclose(X[:, 1:], expected.to_numpy(float)[:, None], atol=1e-13)


def test_cbind_offset_and_dot():
    design = build_design("cbind(y, m - y) ~ . - h + offset(log(x))", DATA, kind="successes", weights="k")
    assert design.columns == ("Intercept", "z", "g[T.b]", "g[T.c]")
    assert design.terms == {"Intercept": (0,), "z": (1,), "g": (2, 3)}
    assert (design.outcome, design.variables, design.factors) == ("y", ("z", "g"), {"g": ("a", "b", "c")})
    np.testing.assert_array_equal(design.rows.trials, DATA.m)
    np.testing.assert_array_equal(design.rows.offset, np.log(DATA.x))
    both = build_design("cbind(y, m) ~ (x + z)^2 + offset(x)", DATA, kind="successes", offset=1)
    assert both.columns == ("Intercept", "x", "z", "x:z")
    np.testing.assert_array_equal(both.rows.trials, DATA.y + DATA.m)
    np.testing.assert_array_equal(both.rows.offset, DATA.x + 1)


@pytest.mark.parametrize(
    "name",
    ["kappa", "pi", "C", "I", "log", "np", "class", "Sepal.Length", "âge", "`dose (mg)`", "`a~b`", "`2020`"],
)
def test_any_column_name(name):
    table = DATA.rename(columns={"x": name.strip("`")})
    design = build_design(f"y ~ {name} + I(log({name})^2) + C(k)", table, kind="count")
    assert design.columns[1:3] == (name.strip("`"), f"I(log({name}) ** 2)")
    np.testing.assert_allclose(design.rows.X[:, 2], np.log(DATA.x) ** 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ X", "no column 'X'. Did you mean 'x'"),
        ("y ~ x - zz", "Did you mean 'z'"),
        ("y ~ lgo(x)", "Did you mean 'log'"),
        ("y ~ x + 1 | g", "needs its brackets"),
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ x / 100", "inside I"),
        ("y ~ relevel(g, ref='q')", "one of its levels: 'a', 'b', 'c'"),
        ("y ~ x + y", "also on the right"),
        ("x + z", "needs an outcome"),
        ("y ~ log(x", "ends early"),
        ("y ~ dose mg", "backticks"),
        ("y ~ 0", "no terms"),
        ("y ~ C(g, Treatment('q'))", "Cannot code"),
        ("y ~ C(g, levels=['a', 'b'])", "does not list the level 'c'"),
        ("y ~ __import__('os')", "not allowed"),
        ("y ~ np.load('x')", "not allowed"),
        ("y ~ x.sum()", "not allowed"),
        ("y ~ x.__class__", "no column"),
        ("y ~ I(x[0])", "Cannot read"),
        ("y ~ np.exp(x, out=z)", "without names"),
        ("y ~ scale(x, _state=1)", "options"),
        ("y ~ I(x + 9**9**9)", "not finite"),
        ("y ~ I(x + 'a' * 999999999999)", "one number a row"),
        ("y ~ poly(x, 1e9)", "limit"),
        ("y ~ bs(x, df=99999)", "limit"),
        ("y ~ poly(x, 20):poly(z, 20):poly(m, 10)", "limit of 1,000"),
        ("y ~ (" + "+".join(f"I(x + {i})" for i in range(26)) + ")^26", "limit of 1,000"),
        ("y ~ " + ":".join(f"C(k + {i})" for i in range(40)), "limit of 1,000"),
        ("y ~ " + "(" * 4000 + "x" + ")" * 4000, "nested too deeply"),
        ("y ~ x" + " + x" * 3000, "limit is 10,000"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, DATA, kind="count")


def test_a_long_sum():
    assert build_design("y ~ x" + " + z" * 2000, DATA, kind="count").columns == ("Intercept", "x", "z")


def test_any_formula_gives_a_design_or_our_error():
    pick = random.Random(0).choice
    atoms = ["x", "z", "g", "k", "x", "g", ".", "0", "1", "2", "'a'", "TRUE", "pi", "[1, 2]", "contr.sum"]
    shapes = [f"({{}} {sign} {{}})" for sign in ["+", "-", "*", ":", "/", "^", "==", "<", "&"]]
    shapes += [f"{name}({{}})" for name in ["I", "C", "log", "offset", "scale", "mean", "-", "cr", "bs"]]
    shapes += [f"{name}({{}}, {{}})" for name in ["C", "poly", "bs", "cc", "scale", "factor", "round"]]

    def grow(depth):
        return pick(shapes).format(grow(pick(range(depth))), grow(pick(range(depth)))) if depth else pick(atoms)

    accepted = 0
    for _ in range(1000):
        formula = f"y ~ {grow(pick([1, 2, 3]))}"
        try:
            design = build_design(formula, DATA, kind="count")
        except InputError:
            continue
        accepted += 1
        np.testing.assert_allclose(design.new_rows(DATA[:1])[0].X, design.rows.X[:1], atol=1e-12, err_msg=formula)
    assert accepted > 100

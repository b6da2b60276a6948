"""Group terms, the formulas for zeros and dispersion, and clusters."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from mixjax import limits
from mixjax.errors import InputError
from mixjax.formula.design import Design, build_design
from mixjax.model.predictor import NEW_LEVEL

rng = np.random.default_rng(0)
N = 60
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, N),
        "x": rng.normal(size=N),
        "z": rng.uniform(1, 2, N),
        "f": np.resize(list("pqr"), N),
        "a": np.repeat(list("uv"), N // 2),
        "g": np.resize([10, 20, 30, 40], N),
    }
)


def build(formula, data=DATA, **arguments):
    return build_design(formula, data, kind="count", **arguments)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | g)", [("g", ("Intercept",), (1,))]),
        ("(x | C(g))", [("g", ("Intercept", "x"), (2,))]),
        ("(0 + x | g)", [("g", ("x",), (1,))]),
        ("(x || g)", [("g", ("Intercept", "x"), (1, 1))]),
        ("(1 | g) + (0 + x + z | factor(g))", [("g", ("Intercept", "x", "z"), (1, 2))]),
        ("(f | g)", [("g", ("Intercept", "f[T.q]", "f[T.r]"), (3,))]),
        ("(1 | a/g)", [("a", ("Intercept",), (1,)), ("a:g", ("Intercept",), (1,))]),
        ("(1 | g:a) + (1 | f) + (x - 1 | a:g)", [("g:a", ("Intercept", "x"), (1, 1)), ("f", ("Intercept",), (1,))]),
    ],
)
def test_group_terms(terms, expected):
    design = build(f"y ~ {terms}")
    assert design.columns == ("Intercept",)
    assert [(each.factor, each.columns, each.structure.blocks) for each in design.groupings] == expected
    for grouping, membership in zip(design.groupings, design.rows.groups, strict=True):
        cells = DATA[grouping.factor.split(":")].astype(str).agg(":".join, axis=1)
        assert [str(grouping.levels[code]) for code in membership.codes] == cells.tolist()
        columns = DATA.assign(**{"Intercept": 1, "f[T.q]": DATA.f == "q", "f[T.r]": DATA.f == "r"})
        np.testing.assert_array_equal(membership.Z, columns[list(grouping.columns)].astype(float))


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ("y ~ (1 | g) + (x | g)", {}, "'Intercept' twice"),
        ("y ~ x:(1 | g)", {}, "stands alone"),
        ("y ~ x | z", {}, "zero_inflation"),
        ("y ~ (0 | g)", {}, "needs terms before its bar"),
        ("y ~ (1 | 1)", {}, "a column after it"),
        ("y ~ (offset(z) | g)", {}, "cannot hold an offset"),
        ("y ~ I(x || z)", {}, r"write a \| b"),
        ("y ~ (y | g)", {}, "also on the right"),
        ("y ~ (1 | a)", {"weights": DATA.a == "u"}, "one level, 'u'"),
        ("y ~ (poly(x, 12) | g)", {}, "13 columns whose correlations are all free; the limit is 12"),
        ("y ~ (1 | f * a * g)", {}, "7 grouping factors; the limit is 6"),
        ("y ~ x", {"zero": "y ~ x"}, "nothing left of its ~"),
        ("y ~ x", {"zero": True}, "takes a formula"),
        ("y ~ x", {"zero": "~ 0"}, "no terms"),
        ("y ~ x", {"dispersion": "~ x + I(2 * x)"}, "In `dispersion`: .* collinear"),
        ("y ~ x", {"cluster": np.ones(N)}, "needs at least 2"),
        ("y ~ x", {"cluster": "a + g"}, "takes one column"),
    ],
)
def test_refusals(formula, arguments, message):
    with pytest.raises(InputError, match=message):
        build(formula, **arguments)


@pytest.mark.parametrize(("limit", "message"), [("GROUP_LEVELS", "4 levels"), ("CROSSED_EFFECTS", "have 4 effects")])
def test_limits_on_size(monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 4)
    build("y ~ (1 | g) + (x | f)")
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match=message):
        build("y ~ (1 | g) + (x | f)")


def test_any_column_groups_without_complaint():
    for values in (DATA.g / 2, DATA.g.astype(str), pd.Timestamp("2021-01-01") + pd.to_timedelta(DATA.g, "D")):
        design = build("y ~ (1 | g)", DATA.assign(g=values))
        assert design.notes == () and {type(level) for level in design.groupings[0].levels} <= {int, str}
        assert design.rows.groups[0].codes[:4].tolist() == [0, 1, 2, 3]
    assert design.new_rows({"g": ["2021-01-21"]})[0].groups[0].codes.tolist() == [1]


def test_new_and_uninformative_levels():
    design = build("y ~ (x | g)", weights=DATA.g != 20, cluster="a")
    assert design.groupings[0].levels == (10, 30, 40)
    assert design.rows.groups[0].codes[:3].tolist() == [0, NEW_LEVEL, 1]
    with pytest.warns(UserWarning, match="1 of 3 rows"):
        rows, complete = design.new_rows({"x": [1, 2, 3], "g": [30.0, 99, None]})
    assert (rows.groups[0].codes.tolist(), complete.tolist()) == ([1, NEW_LEVEL, NEW_LEVEL], [True, True, False])
    group = design.new_rows({"x": [5]}, need_groups=False)[0].groups[0]
    assert (group.codes.tolist(), group.Z.tolist()) == ([NEW_LEVEL], [[1, 5]])


def test_a_full_stop():
    design = build("y ~ . + offset(log(z)) + (1 | g)", zero="~ . - x", dispersion=".", cluster="a")
    assert design.columns == design.predictors["dispersion"].columns == ("Intercept", "x", "f[T.q]", "f[T.r]")
    assert design.predictors["zero"].terms == {"Intercept": (0,), "f": (1, 2)}
    assert not design.rows.predictors["zero"].offset.any()


def test_dispersion_without_its_intercept():
    for text, columns in (("~ 1", ()), ("~ 0 + a", ("a[T.v]",)), ("x + offset(z)", ("x",))):
        design = build("y ~ 1", dispersion=text, dispersion_intercept=False)
        assert design.predictors["dispersion"].columns == columns
        assert design.new_rows(DATA)[0].predictors["dispersion"].X.shape == (N, len(columns))
    assert (design.predictors["dispersion"].terms, design.variables) == ({"x": (0,)}, ("x",))


def test_a_year_in_the_normal_dispersion_is_measured_from_its_mean():
    table = DATA.assign(year=np.resize([2019, 2020, 2021], N))
    design = build("y ~ 1", table, dispersion="year + z", dispersion_intercept=False)
    assert "year is far from 0, so it is measured from its mean, 2020" in design.notes[0]
    loaded = Design.from_saved(*design.to_saved())
    assert loaded.new_rows({"year": [2025], "z": [1.5]})[0].predictors["dispersion"].X.tolist() == [[5, 1.5]]
    assert build("y ~ 1", table, dispersion="I(year - 2019)", dispersion_intercept=False).notes == ()


def test_a_missing_value_anywhere_drops_the_row_from_all():
    table = DATA.assign(z=DATA.z.mask(DATA.index == 0), g=DATA.g.mask(DATA.index == 1))
    design = build("y ~ (x | g)", table, zero="z", dispersion="C(f)", cluster=DATA.a.mask(DATA.index == 2))
    assert list(design.rows.predictors) == ["beta", "zero", "dispersion"]
    assert {len(array) for array in design.rows.covariates()} == {N - 3}
    assert (design.variables, design.factors, design.cluster) == (("x", "z", "f"), {"f": ("p", "q", "r")}, "a")
    assert design.rows.cluster.tolist() == (DATA.a[3:] == "v").tolist()


def test_saving_and_pickling():
    design = build("y ~ ns(x, 2) + (scale(z) || a/g)", zero="f + offset(z)", dispersion="x", cluster="a:f", weights="g")
    meta, arrays = design.to_saved()
    for copy in (Design.from_saved(json.loads(json.dumps(meta)), arrays), pickle.loads(pickle.dumps(design))):
        assert (copy.predictors, copy.groupings, copy.cluster) == (design.predictors, design.groupings, "a:f")
        assert copy.rows.cluster.tolist() == design.rows.cluster.tolist() and copy.rows.cluster.max() == 5
        for rows in (copy.rows, copy.new_rows(DATA)[0]):
            for found, expected in zip(rows.covariates(), design.rows.covariates(), strict=True):
                np.testing.assert_array_equal(found, expected)

"""Checked rows for fitting, rows for new data, and the saved form."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixjax
from mixjax.errors import InputError
from mixjax.formula.design import Design, build_design
from mixjax.formula.new_data import rows_in
from mixjax.formula.offsets import check_offset

DATA = pd.DataFrame(
    {
        "y": [1, 0, 3, 2, 5, 4, 0, 2],
        "m": [5, 6, 7, 8, 9, 10, 11, 12],
        "x": [0.5, 1.0, 1.5, 2.5, 3.0, 4.5, 5.0, 7.0],
        "g": list("abababab"),
    },
    index=list("pqrstuvw"),
)


def build(formula="y ~ x", data=DATA, kind="successes", **arguments):
    return build_design(formula, data, kind=kind, **({"trials": "m"} if kind == "successes" else {}) | arguments)


def first(column, value):
    return DATA.assign(**{column: [value, *DATA[column][1:]]})


def rows_with(design, **columns):
    """The fitted rows, recomputed with these columns changed."""
    return rows_in(design.recipe, design.rows, design.frame, design.recipe.scope.on(design.frame.assign(**columns)))


def reloaded(design):
    meta, arrays = design.to_saved()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return Design.from_saved(json.loads(json.dumps(meta, allow_nan=False)), arrays)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": first("y", 6)}, "'y' exceed the trials 'm': 6 at index 'p'"),
        ({"data": first("y", -1)}, "negative: -1 at index 'p'"),
        ({"data": first("y", 1.5)}, "fractional: 1.5 at index 'p'"),
        ({"data": first("m", 5.5)}, "trials 'm' must be whole"),
        ({"data": first("x", np.inf)}, "x is not finite: inf at index 'p'"),
        ({"data": first("x", "?")}, r"mostly numbers, but has '\?' at index 'p'"),
        ({"data": first("y", "three")}, "'y' must hold numbers, but has 'three'"),
        ({"data": DATA.astype({"x": str})}, "numbers as text"),
        ({"data": DATA.assign(x=pd.date_range("2020", periods=8))}, "dates"),
        ({"formula": "y ~ log(x - 1)"}, r"log\(x - 1\) is not finite: nan at index 'p', -inf at index 'q'"),
        ({"offset": "log(y)"}, r"log\(y\) is not finite"),
        ({"formula": "y / m ~ x", "trials": None, "weights": "m"}, "proportions.*weights=m"),
        ({"trials": None, "weights": "m"}, "`weights` are frequencies"),
        ({"trials": None}, "no trials were given"),
        ({"trials": "M"}, "Did you mean 'm'"),
        ({"trials": [9, 9]}, "each of 8 rows"),
        ({"trials": DATA.m.reset_index(drop=True)}, "index of the Series"),
        ({"formula": "cbind(y, m - y) ~ x"}, "already gives the trials"),
        ({"kind": "count", "trials": "m"}, "for Binomial families"),
        ({"weights": "x"}, "weights 'x' must be whole"),
        ({"weights": 0}, "no rows"),
        ({"data": DATA.assign(y=0)}, "0 in all rows"),
        ({"weights": DATA.y == 0}, "0 in all rows"),
        ({"data": DATA.assign(y=DATA.m)}, "equal to the trials"),
        ({"data": DATA.assign(y=2.5), "kind": "real"}, "constant, at 2.5"),
        ({"data": DATA[:0]}, "no rows"),
        ({"data": DATA.assign(x=None)}, "8 in 'x'"),
        ({"data": DATA[:1]}, r"fewer rows \(1\) than coefficients \(2\)"),
        ({"data": DATA.assign(x=3)}, "'x' is constant"),
        ({"formula": "y ~ g", "data": DATA.assign(g="a")}, "g is constant"),
        ({"formula": "y ~ x + g + I(1e6 * x)"}, r"columns 'x', 'I\(1000000.0 \* x\)' are collinear"),
        ({"formula": "y ~ x + m + I(m - x / 3 + 1)"}, "'Intercept', 'x', 'm', .* collinear"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        build(**arguments)


def test_raw_units_are_not_collinear():
    table = DATA.assign(year=[2016, 2017, 2018, 2019, 2020, 2016, 2017, 2018], income=1e6 + DATA.x)
    X = build("y ~ year + I(year^2) + I(year^3) + income", table).rows.X
    assert X[0].tolist() == [1, 2016, 2016**2, 2016**3, 1e6 + 0.5]


def test_missing_rows_leave_the_rest_aligned():
    table = first("x", None).assign(g=["c", *DATA.g[1:]], unused=np.nan)
    before = table.copy()
    design = build("y ~ x + g", table, weights=[1, None, 0, 2, 3, 4, 5, 6], offset=DATA.x[::-1])
    assert design.notes[0].startswith("Dropped 2 of 8 rows with missing values (1 in 'x', 1 in 'weights')")
    assert (design.n_input, list(design.rows.index), list(design.frame)) == (8, list("rstuvw"), list(DATA))
    assert design.factors == {"g": ("a", "b")}
    assert design.rows.weights.tolist() == [0, 2, 3, 4, 5, 6]
    assert design.rows.offset.tolist() == design.rows.X[:, 1].tolist() == DATA.x[2:].tolist()
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize("text", [object, "str", "string[python]", "string[pyarrow]", "category"])
@pytest.mark.parametrize("number", [object, "Int64", "Float32", "uint8", "int64[pyarrow]"])
def test_dtypes(text, number):
    design = build("y ~ I(-m) + g", DATA.astype({"g": text, "y": number, "m": number}))
    np.testing.assert_array_equal(design.rows.X, np.c_[np.ones(8), -DATA.m, DATA.g == "b"])
    assert reloaded(design).rows.y.tolist() == DATA.y.tolist()


def test_booleans_and_level_order():
    table = DATA.assign(
        y=pd.array([None, *(DATA.y[1:] > 1)], "boolean"),
        b=DATA.x > 2,
        g=pd.Categorical(DATA.g, ["z", "b", "a"], ordered=True),
    )
    design = reloaded(build("y ~ b + g", table, trials=None))
    assert design.columns == ("Intercept", "b", "g[T.a]")
    assert design.factors == {"b": (False, True), "g": ("b", "a")}
    assert (design.rows.y.tolist(), design.rows.trials.tolist()) == ([0, 1, 1, 1, 1, 0, 1], [1] * 7)


def test_codes_as_levels():
    assert build("y ~ g", DATA.assign(g=["007", "7"] * 4)).factors == {"g": ("007", "7")}
    design = build("y ~ C(g)", DATA.assign(g=[1, 2, 1, "3+"] * 2))
    assert design.new_rows({"g": [2.0], "m": [4]})[0].X.tolist() == [[1, 1, 0]]


@pytest.mark.parametrize(
    "terms", ["center(x) * g", "scale(x)", "poly(x, 3)", "bs(x, df=4)", "cr(x, df=3)", "I(x / sd(x))", "1"]
)
def test_transforms_are_reused(terms):
    design = reloaded(build(f"y ~ {terms}"))
    rows, _ = design.new_rows(DATA.drop(columns="y")[3:4])
    np.testing.assert_allclose(rows.X, design.rows.X[3:4], atol=1e-14)
    np.testing.assert_allclose(rows_with(design, x=DATA.x + 1e-7).X, design.rows.X, atol=1e-6)


def test_new_rows_follow_the_input():
    design = build("cbind(y, m - y) ~ x + g + offset(log(x))", trials=None)
    new = pd.DataFrame({"x": [2.0, None, 1.0], "g": ["b", "a", "a"], "m": [3, 4, 5]}, index=[7, 7, 2])
    rows, complete = design.new_rows(new)
    assert (complete.tolist(), list(rows.index)) == ([True, False, True], [7, 7, 2])
    assert rows.X.tolist() == [[1, 2, 1], [0, 0, 0], [1, 1, 0]]
    assert (rows.trials.tolist(), rows.offset.tolist()) == ([3, 1, 5], [np.log(2), 0, 0])
    assert np.isnan(rows.y).all()
    rows, _ = design.new_rows(new.dropna().drop(columns="m"), trials=20, offset=[0.5, 0.25])
    assert (rows.trials.tolist(), rows.offset.tolist()) == ([20, 20], [0.5, 0.25])
    assert design.new_rows(new[1:2])[1].tolist() == [False]
    with pytest.raises(InputError, match="not seen in fitting: 'B' at index 7"):
        design.new_rows(new.assign(g="B"))
    with pytest.raises(InputError, match="lack the column 'm'"):
        design.new_rows(new.drop(columns="m"))


def test_a_scalar_is_reused_but_an_array_is_not():
    assert reloaded(build(trials=20)).new_rows({"x": 1})[0].trials.tolist() == [20]
    for design in (build(offset=np.ones(8)), build("y ~ x + offset(x)", offset=np.ones(8))):
        with pytest.raises(InputError, match="pass `offset`"):
            reloaded(design).new_rows(DATA)


@pytest.mark.parametrize(
    "index",
    [
        DATA.index,
        pd.RangeIndex(8),
        pd.Index([1, "a", 2.5, "b", 5, 6, 7, 8]),
        pd.date_range("2020", periods=8, tz="Europe/Oslo", name="day"),
        pd.period_range("2020-01", periods=8, freq="M"),
        pd.MultiIndex.from_product([pd.Categorical(["b", "a"]), pd.date_range("2020", periods=4)], names=["s", 1]),
    ],
)
def test_saved_round_trip(index):
    design = build("y ~ . - unused", first("x", np.nan).assign(unused=1).set_axis(index), weights=np.arange(8))
    loaded = reloaded(design)
    pd.testing.assert_frame_equal(loaded.frame, design.frame, check_freq=False)
    for name in (
        "formula",
        "kind",
        "outcome",
        "columns",
        "terms",
        "variables",
        "factors",
        "notes",
        "n_input",
    ):
        assert getattr(loaded, name) == getattr(design, name)
    for name in ("X", "y", "trials", "offset", "weights", "index"):
        np.testing.assert_array_equal(getattr(loaded.rows, name), getattr(design.rows, name))


def test_damaged_saved_data():
    meta, arrays = build("y ~ x + g").to_saved()
    cases = [(meta | {key: None}, arrays) for key in meta]
    cases += [(meta | {"formula": text}, arrays) for text in ("y ~ exec('1') + g", "y ~ log(x) + g")]
    cases += [(meta | {"arguments": {"trials": "open('f')"}}, arrays), (meta, arrays | {"y": -arrays["y"]})]
    cases += [(meta, arrays | {key: arrays[key][:1]}) for key in arrays]
    for case in cases:
        with pytest.raises(InputError, match="damaged"):
            Design.from_saved(*case)


def test_designs_saved_by_0_2_keep_their_columns():
    with np.load(Path(__file__).parents[1] / "fixtures" / "format1-designs.npz") as file:
        stored = dict(file)
    header = json.loads(str(stored.pop("header")))
    for number, case in enumerate(header["cases"]):
        arrays = {key.partition("/")[2]: array for key, array in stored.items() if key.startswith(f"{number}/")}
        opened = Design.from_saved(case["meta"], arrays)
        for design in (opened, reloaded(opened), pickle.loads(pickle.dumps(opened))):
            rows, _ = design.new_rows(header["new"])
            assert list(design.columns) == case["columns"]
            np.testing.assert_array_equal(design.rows.X, arrays["X"])
            np.testing.assert_allclose(rows.X, case["X"], atol=1e-11)
            np.testing.assert_allclose(rows.offset, case["offset"], atol=1e-12)


def test_rows_in_recomputes_expressions_and_keeps_arrays():
    design = build("y ~ x + offset(log(x)) + (0 + x | g)", offset=np.arange(8.0), zero="~ I(x^2) + offset(x)")
    rows = rows_with(design, x=2 * DATA.x, m=1, g="b")
    np.testing.assert_allclose(rows.offset, np.arange(8) + np.log(2 * DATA.x))
    assert rows.X[:, 1].tolist() == rows.groups[0].Z[:, 0].tolist() == (2 * DATA.x).tolist()
    assert rows.predictors["zero"].offset.tolist() == (2 * DATA.x).tolist()
    assert rows.predictors["zero"].X[:, 1].tolist() == (4 * DATA.x**2).tolist()
    assert (rows.trials.tolist(), rows.groups[0].codes.tolist()) == (DATA.m.tolist(), [0, 1] * 4)


DAYS = np.linspace(30, 365, 8).round()
YEARS = np.array([0.5, 0.2, 9.5, 4.5, 12.5, 8.2, 0.3, 5.1])


@pytest.mark.parametrize(
    ("offset", "link", "remedy"),
    [
        ("days", "log", "write log(days)"),
        ("m", "log", "write log(m)"),
        ("years", "log", "write log(years)"),
        ("days", "cloglog", "write log(days)"),
        (DAYS, "log", "pass its logarithm"),
        ("days", "identity", None),
        ("log(days)", "log", None),
        (np.log(1e6 * YEARS), "log", None),
        (None, "log", None),
    ],
)
def test_an_offset_that_looks_unlogged(offset, link, remedy):
    notes = check_offset(build("y ~ 1", DATA.assign(days=DAYS, years=YEARS), "count", offset=offset), link)
    assert [remedy in note for note in notes] == ([True] if remedy else [])


def test_an_ordinary_formula_imports_no_slow_module():
    script = (
        "import mixjax, sys; mixjax.fit; from mixjax.formula.design import build_design; "
        "build_design('y ~ log(x) + g', {'y': [1, 0, 3, 2], 'x': [1, 2, 3, 5], 'g': list('abab')}, kind='count'); "
        "assert not {'formulaic', 'scipy.stats', 'scipy.interpolate', 'matplotlib', 'jinja2'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_counts_without_a_family_are_poisson_and_the_fit_says_so():
    data = {"y": [1, 4, 2, 7, 0, 3], "x": [0, 1, 0, 1, 0, 1]}
    options = {"components": 1, "method": "mle"}
    fit = mixjax.fit("y ~ x", data, **options)
    assert fit.family == "poisson" and "taken as counts" in fit.warnings[-1]
    np.testing.assert_allclose(fit.params["beta"], [0, np.log(14 / 3)], atol=1e-7)
    for formula, extra in (("y ~ x", {"trials": 9}), ("cbind(y, 9 - y) ~ x", {}), ("I(y % 2) ~ x", {})):
        fit = mixjax.fit(formula, data, **options, **extra)
        assert fit.family == "binomial" and "taken as counts" not in " ".join(fit.warnings)
    with pytest.raises(mixjax.InputError, match="no trials were given"):
        mixjax.fit("y ~ x", data, "binomial", **options)
    with pytest.raises(mixjax.InputError, match="logit"):
        mixjax.fit("y ~ x", data, link="logit", **options)

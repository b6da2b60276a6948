"""Logicals, dates, look-alike levels, weights, knots and empty cells."""

import json

import numpy as np
import pandas as pd
import pytest

from mixjax.errors import InputError
from mixjax.formula.design import Design, build_design

rng = np.random.default_rng(0)
N = 48
DATES = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(np.resize(np.arange(0, 72, 6), N), "D"))
DATA = pd.DataFrame(
    {
        "y": rng.poisson(3, N),
        "x": rng.normal(size=N),
        "l": np.resize([True, False, False], N),
        "k": np.resize([1, 2, 3, 4], N),
        "w": rng.integers(0, 5, N),
        "region": np.repeat(list("NS"), N // 2),
        "site": np.repeat(list("abcd"), N // 4),
    }
)


def build(terms, data=DATA, **arguments):
    return build_design(f"y ~ {terms}", data, kind="count", **arguments)


def reloaded(design):
    meta, arrays = design.to_saved()
    return Design.from_saved(json.loads(json.dumps(meta, allow_nan=False)), arrays)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("l * x", ("Intercept", "l", "x", "l:x")),
        ("l / x", ("Intercept", "l", "l[False]:x", "l[True]:x")),
        ("0 + l", ("l[False]", "l[True]")),
        ("0 + l + I(!l)", ("l", "I(~l)")),
        ("x + I(x - 1):I(x > 1)", ("Intercept", "x", "I(x - 1):I(x > 1)")),
        ("cut(k, c(1, 2, 4), include.lowest=T)", ("Intercept", "cut(k, [1, 2, 4], include.lowest=T)[T.(2,4]]")),
        (
            "interaction(l, region)",
            ("Intercept", *(f"interaction(l, region)[T.{c}]" for c in ("True.N", "False.S", "True.S"))),
        ),
    ],
)
def test_names(terms, columns):
    design = reloaded(build(terms))
    assert (design.columns, design.notes) == (columns, ())


@pytest.mark.parametrize(
    "terms",
    [
        *("scale(x)", "center(x)", "standardize(x)", "poly(x, 3)", "bs(x, df=6)", "ns(x, df=4)", "cr(x, df=4)"),
        *("cc(x, df=3)", "I((x - mean(x)) / sd(x))", "I(x > median(x))", "I((x - min(x)) / max(x))"),
        *("pmin(x, quantile(x, 0.8))", "x + offset(k / mean(k))"),
    ],
)
def test_weights_are_repeated_rows(terms):
    weighted = reloaded(build(terms, weights="w")).new_rows(DATA)[0]
    repeated = build(terms, DATA.loc[DATA.index.repeat(DATA.w)]).new_rows(DATA)[0]
    np.testing.assert_allclose(np.c_[weighted.X, weighted.offset], np.c_[repeated.X, repeated.offset], atol=1e-10)


@pytest.mark.parametrize("spline", ["bs", "ns", "cr"])
def test_the_order_of_knots_does_not_matter(spline):
    ordered = build(f"{spline}(x, knots=c(-0.5, 0.5))").rows.X
    np.testing.assert_array_equal(build(f"{spline}(x, knots=c(0.5, -0.5))").rows.X, ordered)


def test_tied_knots_that_can_be_fitted_get_a_warning():
    assert "its knots tie at 0.1" in build("bs(x, knots=c(0.1, 0.1))").notes[0]


@pytest.mark.parametrize(
    ("contrasts", "baseline", "warning"),
    [
        ("contr.treatment(4)", 1, "4 is the number of levels, as in R"),
        ("contr.treatment('4')", 4, None),
        ("contr.treatment(3)", 3, None),
        ("contr.treatment(4, base=2)", 2, None),
        ("contr.SAS(4)", 4, None),
        ("Treatment(4)", 4, None),
    ],
)
def test_a_number_in_treatment_contrasts(contrasts, baseline, warning):
    design = build(f"C(k, {contrasts})")
    assert set(DATA.k[~design.rows.X[:, 1:].any(axis=1)]) == {baseline}
    assert [warning in note for note in design.notes] == ([True] if warning else [])


def test_relevel_sets_the_baseline_of_contrasts_too():
    assert build("relevel(site, ref='c')").factors == {"site": ("c", "a", "b", "d")}


@pytest.mark.parametrize(
    "odd", ["treat", "TREAT.", "ＴＲＥＡＴ", "TRÉAT", "TRE AT", "<b>TREAT</b>", "ТRЕАТ", "'TREAT'"]
)
@pytest.mark.parametrize("terms", ["arm", "I(arm == 'TREAT')", "(1 | arm)"])
def test_look_alike_levels(odd, terms):
    arm = np.where(DATA.index == 7, odd, np.where(DATA.l, "TREAT", "control"))
    (note,) = build(terms, DATA.assign(arm=arm)).notes
    assert f"'TREAT' (16), {odd!r} (1); the rarest is {odd!r} at index 7" in note


def test_signs_and_numbers_tell_levels_apart():
    levels = ["A+", "A-", "A", "<5 mg", ">5 mg", "1.5 mg", "15 mg", "1-5 mg"]
    assert build("arm", DATA.assign(arm=np.resize(levels, N))).notes == ()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%m-%Y", "%d %b %Y", "%d-%b-%y"),
        *("%B %d, %Y", "%d%b%Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%a, %d %b %Y"),
    ],
)
def test_dates_as_text(form):
    table = DATA.assign(date=DATES.dt.strftime(form))
    assert "'date' holds dates" in (note := build("date", table).notes[0])
    assert "days(date)" in note and "C(date)" in note
    assert build("C(date)", table).notes == ()
    design = reloaded(build("days(date) + I(date >= '2021-02-06') + I(date == '2021-01-07')", table))
    expected = np.c_[(DATES - DATES[0]).dt.days, DATES >= "2021-02-06", DATES == "2021-01-07"]
    np.testing.assert_array_equal(design.rows.X[:, 1:], expected)
    # Alone, the second date could have its day or its month first.
    np.testing.assert_array_equal(design.new_rows(table[1:2])[0].X[:, 1:], expected[1:2])


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.dt.date,
        DATES.dt.tz_localize("Asia/Tokyo"),
        DATES.dt.to_period("D"),
        DATES.astype("date32[pyarrow]"),
        DATES.dt.strftime("%Y%m%d").astype(int),
    ],
    ids=lambda dates: str(dates.dtype),
)
def test_dates_in_frames(dates):
    design = reloaded(build("days(date, origin='2020-12-31') + I(date < '2021-02-01')", DATA.assign(date=dates)))
    np.testing.assert_array_equal(design.rows.X[:, 1:], np.c_[DATES.dt.day_of_year, DATES.dt.month == 1])
    assert design.new_rows({"date": "2021-01-10"})[0].X.tolist() == [[1, 10, 1]]


@pytest.mark.parametrize("frequency", "WMQY")
def test_periods(frequency):
    periods = pd.Series(pd.period_range("2020-01-06", periods=6, freq=frequency).repeat(N // 6))
    table = DATA.assign(period=periods)
    assert "days(period)" in build("period", table).notes[0]
    starts = periods.dt.start_time
    np.testing.assert_array_equal(build("days(period)", table).rows.X[:, 1], (starts - starts[0]).dt.days)


def test_durations():
    table = DATA.assign(start=DATES[0], end=DATES, stay=DATES - DATES[0])
    for terms in ("I(end - start)", "days(stay)", "as.numeric(stay)"):
        np.testing.assert_array_equal(build(terms, table).rows.X[:, 1], table.stay.dt.days)


def test_nested_factors_lose_columns_and_empty_cells_cannot_be_predicted():
    design = reloaded(build("region / site", zero="~ site + region"))
    assert design.columns == ("Intercept", "region[T.S]", "region[N]:site[T.b]", "region[S]:site[T.c]")
    assert design.terms["region:site"] == (2, 3) and list(design.predictors["zero"].terms) == ["Intercept", "site"]
    assert "Left out 4 design column(s)" in design.notes[0] and "'region[N]:site[T.c]'" in design.notes[0]
    assert design.notes[1].startswith("In `zero`: Left out 1")
    np.testing.assert_array_equal(design.new_rows(DATA)[0].X, design.rows.X)
    for region, site in ("Nc", "Sa", "Sb"):
        with pytest.raises(InputError, match=f"region:site is '{region}:{site}' at index 0"):
            design.new_rows({"region": region, "site": site})


def test_nesting_may_make_more_columns_than_rows():
    assert build("region / site", DATA[::8].assign(y=range(6))).rows.X.shape == (6, 4)


@pytest.mark.parametrize("terms", ["site + copy", "site + size", "site:x + site:double", "site + site:one", "l + same"])
def test_a_column_given_twice_is_still_an_error(terms):
    table = DATA.assign(copy=DATA.site + "!", size=DATA.site.map(ord), double=2 * DATA.x, one=1, same=DATA.l)
    with pytest.raises(InputError, match="collinear|constant"):
        build(terms, table)


def test_is_na_keeps_the_rows_that_it_fills():
    table = DATA.assign(x=DATA.x.mask(DATA.l), site=DATA.site.mask(DATA.index < 3))
    design = reloaded(build("ifelse(is.na(x), mean(x, na.rm=TRUE), x) + is.na(x) + is.na(site)", table))
    assert design.notes == ()
    np.testing.assert_allclose(design.rows.X[:, 1:], np.c_[table.x.fillna(table.x.mean()), DATA.l, DATA.index < 3])
    np.testing.assert_allclose(design.new_rows({"x": None, "site": None})[0].X, design.rows.X[:1])
    assert "Dropped 16 of 48" in build("x + I(k * !is.na(x))", table).notes[0]


def test_the_branch_that_is_taken_must_be_finite():
    with pytest.raises(InputError, match=r"log\(k - 2\) is not finite: -inf at index 1"):
        build("ifelse(k > 1, log(k - 2), 0)")

"""`cross_validate`, against folds that are refitted here."""

import numpy as np
import pandas as pd
import pytest
from known import fit_at, with_draws
from numpy.testing import assert_allclose
from scipy import stats

import mixjax
from mixjax.errors import InputError
from mixjax.selection.folds import divide

N = 48
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"x": RNG.normal(size=N), "t": RNG.uniform(1, 3, N), "site": np.arange(N) % 4}, np.arange(N)[::-1])
DATA["y"] = RNG.poisson(DATA.t * np.exp(1 + 0.5 * DATA.x))


def poisson(formula, data=DATA, **options):
    return mixjax.fit(formula, data, "poisson", components=1, method="mle", **options)


def test_leaving_one_out_has_its_closed_form_with_weights_as_repeated_rows():
    table = pd.DataFrame({"y": [0, 1, 4, 9], "n": [3, 2, 1, 0]})
    scores = stats.poisson.logpmf(table.y[:3], (6 - table.y[:3]) / 5)
    fit = poisson("y ~ .", table, weights="n")
    assert_allclose(mixjax.cross_validate(fit, 6, pointwise=True).Fit, [*scores, np.nan], rtol=1e-6)
    each = np.repeat(scores, table.n[:3])
    found = mixjax.cross_validate(fit, 6).iloc[0]
    assert_allclose([found.log_score, found.std_error, found.scored], [each.sum(), each.std(ddof=1) * 6**0.5, 6], 1e-6)


def test_groups_are_held_out_whole_and_differences_are_paired():
    formulas = {"flat": "y ~ 1", "spline": "y ~ ns(x, 2)"}
    fits = {"flat": poisson("y ~ 1", offset="log(t)"), "spline": poisson("y ~ ns(x, 2)", DATA[::-1], offset="log(t)")}
    by_site = pd.DataFrame(
        {
            name: [
                poisson(formula, DATA[DATA.site != k], offset="log(t)").log_score(DATA[DATA.site == k]).sum()
                for k in range(4)
            ]
            for name, formula in formulas.items()
        }
    )
    table = mixjax.cross_validate(fits, 4, by="site")
    assert table.index.tolist() == ["spline", "flat"]
    assert_allclose(table.log_score, by_site.sum()[table.index])
    assert_allclose(table.std_error, 2 * by_site.std()[table.index])
    assert_allclose(table.difference_se, [0, 2 * (by_site.flat - by_site.spline).std()])
    clustered = poisson("y ~ 1", offset="log(t)", cluster="site")
    assert mixjax.cross_validate(clustered, 4).log_score.item() == pytest.approx(by_site.flat.sum())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"offset": np.log(DATA.t.to_numpy())}),
        ("y ~ x + offset(log(t) / 2)", {"offset": np.log(DATA.t) / 2}),
        ("y ~ . - site + offset(log(t))", {}),
    ],
)
def test_every_way_to_write_a_model_gets_the_same_score(formula, options):
    expected = mixjax.cross_validate(poisson("y ~ x", offset="log(t)"), 3)
    pd.testing.assert_frame_equal(mixjax.cross_validate(poisson(formula, **options), 3), expected)


def test_fixed_values_stay_fixed():
    fit = poisson("y ~ 0 + x + t", fixed={"x": 0.0})
    assert_allclose(mixjax.cross_validate(fit, 3).log_score, mixjax.cross_validate(poisson("y ~ 0 + t"), 3).log_score)


def test_a_level_that_training_lacks_is_left_out_for_every_model():
    data = DATA.assign(g=["rare", *np.resize(["a", "b"], N - 1)])
    fits = {"with": poisson("y ~ x + g", data), "without": poisson("y ~ x", data)}
    with pytest.warns(UserWarning, match="leave out 1 of 48"):
        table = mixjax.cross_validate(fits, 3)
    assert table.unscored.tolist() == [1, 1] and "level" in table.note["with"] and table.note["without"] == ""
    alone = mixjax.cross_validate(fits["without"], 3, pointwise=True).Fit
    assert table.log_score["without"] == pytest.approx(alone.iloc[1:].sum())
    with pytest.raises(InputError, match="No held-out row could be scored"):
        mixjax.cross_validate(poisson("y ~ C(site)"), 4, by="site")


def test_folds_are_even_and_hold_every_observation_once():
    generator = np.random.default_rng(0)
    for folds in (2, 5, 7):
        weights = generator.integers(0, 3, 30) ** generator.integers(1, 30, 30)
        cells = divide(weights, None, folds, 1)
        assert (np.bincount(cells.row, cells.size, 30) == weights).all() and cells.size.min() > 0
        assert np.ptp(np.bincount(cells.fold, cells.size)) <= 1
        assert len(set(zip(cells.row, cells.fold, strict=True))) == len(cells.row)


def test_bad_requests_name_their_remedy(tmp_path):
    fit = poisson("y ~ x")
    fit.save(tmp_path / "fit")
    loaded = mixjax.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        mixjax.cross_validate(loaded, 2, DATA.site[::-1]), mixjax.cross_validate(fit, 2, "site")
    )
    sampled = with_draws(fit_at("y ~ x", DATA, "poisson", {"beta": [0, 0]}), np.zeros((1, 10, 2)))
    sampled._record.priors["beta"] = "Cauchy(loc=0, scale=1)"
    for arguments, message in [
        ((loaded, 2, "site"), r"by=data\['site'\]"),
        ((fit, 2, "sight"), "site"),
        ((fit, 5, "site"), "Use folds=4"),
        ((fit, 2, DATA.site.where(DATA.x > 0)), "`by` is missing"),
        ((fit, 1), "at least 2"),
        (([fit],), "a dict of them"),
        (({"all": fit, "some": poisson("y ~ x", DATA[1:])},), "different rows"),
        ((sampled,), "priors of your own"),
    ]:
        with pytest.raises(InputError, match=message):
            mixjax.cross_validate(*arguments)

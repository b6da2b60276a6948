"""What follows a fit with group effects, against quadrature by SciPy and simulation from the model."""

import numpy as np
import pandas as pd
import pytest
from known import fit_at, with_draws
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import expit

import mixjax
from mixjax.analysis.point.estimate import GroupEstimates
from mixjax.families import zeros

DATA = pd.DataFrame({"y": [1, 4, 2, 7, 3, 9], "x": [0.0, 1, 0, 1, 0.5, 2], "g": list("aabbcc"), "m": 30})
NEW = pd.DataFrame({"x": [2.0, 2.0], "g": ["b", "unseen"], "m": 30})
EFFECTS = np.array([[-0.5], [0.2], [0.4]])


def averaged(function, sd):
    return quad(
        lambda z: function(sd * z) * stats.norm.pdf(z), -9, 9, points=np.arange(-8, 8, 0.5), limit=500, epsabs=0
    )[0]


def intercepts(family="poisson", sd=0.8, **options):
    """Each effect has a conditional SD of 0.3, and falls by 0.1 when the intercept rises by its error of 0.2."""
    groups = [GroupEstimates(EFFECTS, np.full((3, 1, 1), 0.09), np.tile([-0.1, 0, 0], (3, 1, 1)))]
    values = {"beta": [1.0, 0.5], "sd": [sd]}
    return fit_at("y ~ x + (1 | g)", DATA, family, values, errors=[0.2, 0, 0], groups=groups, **options)


def test_a_known_level_has_its_effect_and_a_new_one_is_integrated_out():
    fit = intercepts()
    table = fit.predict(NEW)
    assert_allclose(table["mean"], np.exp([2.2, 2 + 0.32]))
    assert_allclose(
        np.log(table.mean_upper / table["mean"]), stats.norm.ppf(0.975) * np.array([np.hypot(0.1, 0.3), 0.2])
    )
    assert_allclose(fit.predict(NEW[["x"]], effects="average"), table.iloc[[1, 1]])
    for upper, centre, sd in zip(table.upper, (2.2, 2), (np.hypot(0.1, 0.3), np.hypot(0.2, 0.8)), strict=True):
        beyond = [averaged(lambda u, y=y, c=centre: stats.poisson.sf(y, np.exp(c + u)), sd) for y in (upper, upper - 1)]
        assert beyond[0] < 0.035 and beyond[1] > 0.015
    with pytest.raises(mixjax.InputError, match="fitted, average"):
        fit.predict(effects="none")


@pytest.mark.parametrize("sd", [0.2, 0.49, 0.99, 4.0])
def test_means_without_a_closed_form_are_integrated(sd):
    binomial = intercepts("binomial", sd, trials="m").predict(NEW)["mean"]
    assert_allclose(binomial, [30 * expit(2.2), 30 * averaged(lambda u: expit(2 + u), sd)], rtol=1e-6)
    truncated = intercepts(sd=sd, zeros=zeros.TRUNCATED).predict(NEW)["mean"][1]
    assert truncated == pytest.approx(averaged(lambda u: np.exp(2 + u) / -np.expm1(-np.exp(2 + u)), sd), rel=1e-6)


def test_probabilities_for_a_new_group_resolve_narrow_peaks():
    fit = intercepts()
    values = [0, 10, 400]
    for options, function in (({}, stats.poisson.pmf), ({"upper_tail": True}, stats.poisson.sf)):
        table = fit.probabilities(values, NEW, **options)
        known = [averaged(lambda u, y=y, f=function: f(y, np.exp(2.2 + u)), 0.3) for y in (0, 10)]
        assert_allclose(table.loc[0, [0, 10]], known, rtol=1e-6)
        expected = [averaged(lambda u, y=y, f=function: f(y, np.exp(2 + u)), 0.8) for y in values]
        assert_allclose(table.loc[1], expected, rtol=1e-6)


def test_a_negligible_probability_for_a_new_group_is_found_at_once(control):
    control(new_group_halvings=3)
    table = intercepts(sd=0.05).probabilities(range(100), NEW[1:])
    assert table.sum(axis=1).item() == pytest.approx(1) and table[99].item() < 1e-30


def test_a_slope_that_varies_enters_the_marginal_effect():
    values = {"beta": [1.0, 0.5], "sd": [0.6, 0.3], "cor": [-0.4]}
    fit = fit_at("y ~ x + (1 + x | g)", DATA, "poisson", values)
    covariance = -0.4 * 0.6 * 0.3
    mean = np.exp(1 + 0.5 * DATA.x + (0.36 + 2 * covariance * DATA.x + 0.09 * DATA.x**2) / 2)
    assert_allclose(fit.predict(effects="average")["mean"], mean)
    assert_allclose(fit.marginal_effects().estimate["x"], (mean * (0.5 + covariance + 0.09 * DATA.x)).mean(), rtol=1e-5)


def test_rows_of_one_new_level_share_its_drawn_effect():
    fit = fit_at("y ~ 1 + (1 | g)", DATA, "normal", {"beta": [0.0], "sigma": 1.0, "sd": [2.0]})
    draws = fit.sample_predictive({"g": ["p", "p", "q", "a"]}, 20_000)
    expected = [[5, 4, 0, 0], [4, 5, 0, 0], [0, 0, 5, 0], [0, 0, 0, 1]]
    assert_allclose(np.cov(draws.T), expected, atol=0.2)
    assert_allclose(np.cov(fit.sample_predictive(draws=20_000, effects="average").T)[0, :3], [5, 4, 0], atol=0.2)


def test_group_effects_of_an_estimate_and_of_draws():
    table = intercepts().group_effects(0.9)
    assert table[["group", "level", "term"]].values.tolist() == [["g", level, "Intercept"] for level in "abc"]
    assert_allclose(table[["lower", "upper"]].T, stats.norm.interval(0.9, EFFECTS[:, 0], np.hypot(0.3, 0.1)))

    rng = np.random.default_rng(0)
    effects = EFFECTS + rng.normal(0, 0.3, (2, 200, 3, 1))
    rows = rng.normal([1, 0.5, 0.8], 0.1, (2, 200, 3))
    fit = with_draws(intercepts(), rows, [effects])
    assert_allclose(fit.group_effects().upper, np.quantile(effects, 0.975, (0, 1))[:, 0], rtol=1e-6)
    eta = rows[..., 0] + 2 * rows[..., 1]
    expected = [np.exp(eta + effects[..., 1, 0]).mean(), np.median(np.exp(eta + rows[..., 2] ** 2 / 2))]
    assert_allclose(fit.predict(NEW)["mean"], expected, rtol=1e-6)
    with pytest.raises(mixjax.InputError, match=r"\(1 \| g\)"):
        fit_at("y ~ x", DATA, "poisson", {"beta": [0, 0]}).group_effects()


def test_averaged_residuals_take_each_draw_with_its_effects():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=(2, 50, 3, 1)).astype(np.float32)
    rows = rng.uniform(1, 2, (2, 50, 3))
    fit = fit_at("y ~ 1 + (1 | g)", DATA, "normal", {"beta": [0.0], "sigma": 1.0, "sd": [1.0]})
    scores = (DATA.y.to_numpy() - rows[..., :1] - effects[..., [0, 0, 1, 1, 2, 2], 0]) / rows[..., 1:2]
    assert_allclose(with_draws(fit, rows, [effects]).residuals(kind="averaged"), scores.mean((0, 1)))


def modes(record):
    """A Poisson model's effects, by damped Newton steps on one column at a time."""
    rows = record.design.rows
    effects = [np.zeros(own.mean.shape) for own in record.result.groups]
    columns = [
        (own[:, j], group.codes, group.Z[:, j])
        for own, group in zip(effects, rows.groups, strict=True)
        for j in range(own.shape[1])
    ]
    for _ in range(100):
        for (effect, codes, z), sd in zip(columns, record.values["sd"], strict=True):
            mean = np.exp(record.values["beta"] + sum(u[levels] * x for u, levels, x in columns))
            step = (np.bincount(codes, z * (rows.y - mean)) - effect / sd**2) / (
                np.bincount(codes, z**2 * mean) + sd**-2
            )
            effect += np.clip(step, -0.5, 0.5)
    return [own._replace(mean=mode) for own, mode in zip(record.result.groups, effects, strict=True)]


@pytest.mark.parametrize(
    ("terms", "size"), [("(1 | g)", 1), ("(1 | g)", 3), ("(1 | g)", 60), ("(1 | g) + (1 | h)", 4), ("(1 + x || g)", 5)]
)
def test_residuals_are_normal_however_small_the_groups(terms, size):
    """The fit knows only the effects' joint mode, at which the residuals would be too small."""
    rng = np.random.default_rng(0)
    n = 6000
    data = pd.DataFrame({"g": np.arange(n) // size, "h": rng.integers(40, size=n), "x": rng.normal(size=n)})
    eta = 0.5 + rng.normal(0, 1, n)[data.g]
    if "h" in terms:
        eta += rng.normal(0, 0.4, 40)[data.h]
    if "x" in terms:
        eta += rng.normal(0, 0.4, n)[data.g] * data.x
    values = {"beta": [0.5], "sd": [1.0] if terms == "(1 | g)" else [1.0, 0.4]}
    arguments = (f"y ~ 1 + {terms}", data.assign(y=rng.poisson(np.exp(eta))), "poisson", values)
    residuals = fit_at(*arguments, groups=modes(fit_at(*arguments)._record)).residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert residuals.std() == pytest.approx(1, abs=4 / np.sqrt(2 * n))

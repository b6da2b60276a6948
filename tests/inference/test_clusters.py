"""Cluster-robust errors and their degrees of freedom, against the hat matrix written out in full."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import inv, sqrtm

import mixjax

GLM = {"components": 1, "method": "mle", "cluster": "g"}
ROW = np.arange(120)
G = np.sqrt(ROW).astype(int)
UNEQUAL = pd.DataFrame({"g": G, "x": np.sin(ROW), "t": (G % 4 == 2) * 1, "f": np.array(list("abc"))[G % 3]})
UNEQUAL["y"] = np.cos(ROW**2) + np.sin(3 * G) + UNEQUAL.x
X = np.c_[np.ones(120), UNEQUAL.x, UNEQUAL.t, UNEQUAL.f == "b", UNEQUAL.f == "c"]


def by_the_hat_matrix(X, clusters, contrasts):
    """P (clusters, q, rows), such that P·y is how far the contrasts move when each cluster is left out."""
    whole = np.linalg.pinv(X)
    return np.array([contrasts @ (whole - np.linalg.pinv(X * (clusters != g)[:, None])) for g in np.unique(clusters)])


def freedom(P):
    """Pustejovsky and Tipton's equation for Hotelling's test, less q - 1."""
    q = P.shape[1]
    P = inv(sqrtm(np.einsum("gsn,gtn->st", P, P))) @ P
    omega = np.einsum("gsn,htn->ghst", P, P)
    return q * (q + 1) / (np.einsum("ghst,ghts->", omega, omega) + np.einsum("ghss,ghtt->", omega, omega)) - q + 1


def half_width(contrast):
    P = by_the_hat_matrix(X, G, contrast[None])
    return stats.t.ppf(0.975, freedom(P)) * np.sqrt(10 / 11 * ((P @ UNEQUAL.y.to_numpy()) ** 2).sum())


@pytest.mark.parametrize("method", ["mle", "quasi"])
def test_every_interval_and_test_has_the_degrees_of_freedom_of_its_own_contrast(method, tmp_path):
    mixjax.fit("y ~ x + t + f", UNEQUAL, "normal", **GLM | {"method": method}).save(tmp_path / "fit")
    fit = mixjax.load(tmp_path / "fit")
    table, effects, predicted = fit.summary(), fit.marginal_effects(), fit.predict(UNEQUAL[::40])
    assert_allclose((table.upper - table.estimate)[:5], [half_width(c) for c in np.eye(5)], rtol=1e-4)
    assert_allclose(effects.upper - effects.estimate, [half_width(c) for c in np.eye(5)[1:]], rtol=1e-4)
    assert_allclose(predicted.mean_upper - predicted["mean"], [half_width(c) for c in X[::40]], rtol=1e-4)
    tests = fit.test_terms()
    expected = [freedom(by_the_hat_matrix(X, G, np.eye(5)[rows])) for rows in ([1], [2], [3, 4])]
    assert_allclose(tests.df_residual[:2], expected[:2], rtol=1e-6)
    assert 0.95 * expected[2] < tests.df_residual["f"] <= expected[2]
    assert "Few of the 11 clusters inform Intercept, t, f[T.b]" in fit.warnings[0]


@pytest.mark.parametrize("method", ["mle", "quasi"])
def test_a_hurdles_zero_part_has_the_errors_of_its_logistic_regression(method):
    zeros = [4, 16, 6, 9, 12, 7, 14, 10]
    rows = [(g, int(g < 2), 0 if i < count else 1 + i % 4) for g, count in enumerate(zeros) for i in range(20)]
    data = pd.DataFrame(rows, columns=["g", "t", "y"])
    hurdle = mixjax.fit("y ~ t", data, "poisson", hurdle="~ t", **GLM | {"method": method}).summary()
    alone = mixjax.fit("I(y == 0) ~ t", data, "binomial", **GLM).summary()
    assert_allclose(hurdle[2:], alone, rtol=1e-3, atol=1e-5)
    assert hurdle.std_error["zero[t]"] == pytest.approx(1.607, abs=1e-3)


@pytest.mark.parametrize("method", ["mle", "quasi"])
@pytest.mark.parametrize("treated", ["g == 0", "g != 0"])
def test_what_one_cluster_determines_has_no_error_in_any_part(method, treated):
    g = np.repeat(np.arange(12), 40)
    generator = np.random.default_rng(0)
    y = generator.negative_binomial(3, 3 / (3 + generator.gamma(8, size=12)[g])) * (generator.random(480) < 0.7)
    data = pd.DataFrame({"g": g, "x": generator.normal(size=480), "y": y}).eval(f"t = 1 * ({treated})")
    options = {"method": method, "cluster": "g", "hurdle": "~ t + x", "dispersion": "~ t + x"}
    fit = mixjax.fit("y ~ t + x", data, "negative-binomial", **options)
    table = fit.summary()
    assert table.loc[["t", "zero[t]", "dispersion[t]"], ["std_error", "lower", "upper"]].isna().all(axis=None)
    assert table.loc[["x", "zero[x]", "dispersion[x]"]].notna().all(axis=None)
    assert fit.test_terms().p.isna().tolist() == [True, False] * 3
    assert fit.marginal_effects().lower.isna().iloc[0] and fit.marginal_means("t", pairwise=True).p.isna().all()
    (warning,) = fit.warnings
    assert fit.converged and "A single cluster of g determines" in warning and "zero[t]" in warning


def test_the_slope_of_the_dispersion_on_the_mean_has_a_robust_error_too():
    generator = np.random.default_rng(0)
    x = generator.normal(size=3000)
    data = {"x": x, "g": np.arange(3000) // 10, "y": generator.negative_binomial(3, 3 / (3 + np.exp(2 + x)))}
    fit = mixjax.fit("y ~ x", data, "negative-binomial", dispersion="~ linear_predictor()", method="mle", cluster="g")
    assert_allclose(fit.summary().std_error, fit.summary(covariance="hessian").std_error, rtol=0.15)


def test_a_slope_beside_a_coefficient_for_each_cluster_keeps_its_jackknife_error():
    table = mixjax.fit("y ~ x + factor(g)", UNEQUAL, "normal", **GLM).summary()
    P = by_the_hat_matrix(np.c_[UNEQUAL.x, G[:, None] == np.arange(11)], G, np.eye(1, 12))
    assert table.std_error["x"] == pytest.approx(np.sqrt(10 / 11 * ((P @ UNEQUAL.y.to_numpy()) ** 2).sum()))
    assert table.std_error.isna().sum() == 11


def test_many_clusters_and_many_coefficients_still_get_the_jackknife():
    generator = np.random.default_rng(0)
    design = np.c_[np.ones(840), generator.normal(size=(840, 282))]
    data = pd.DataFrame(design[:, 1:]).add_prefix("x").assign(y=generator.normal(size=840), g=np.arange(840) // 2)
    inverse = inv(design.T @ design)
    residuals = data.y.to_numpy() - design @ inverse @ design.T @ data.y.to_numpy()
    pairs = zip(design.reshape(420, 2, -1), residuals.reshape(420, 2), strict=True)
    moves = [inverse @ own.T @ inv(np.eye(2) - own @ inverse @ own.T) @ left for own, left in pairs]
    errors = mixjax.fit("y ~ .", data, "normal", **GLM).summary().std_error
    assert_allclose(errors[:-1], np.sqrt(419 / 420 * np.square(moves).sum(0)), rtol=1e-5)

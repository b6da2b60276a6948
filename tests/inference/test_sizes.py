"""The shortcuts for many levels and many curves, against the general routes that they replace."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixjax
from mixjax.analysis.effects import marginal_effects
from mixjax.inference.integrate import integral

GENERATOR = np.random.default_rng(4)
DATA = pd.DataFrame({"x": GENERATOR.uniform(-2, 2, 400), "f": [f"level {k % 4}" for k in range(400)]})
DATA["y"] = GENERATOR.poisson(np.exp(1.5 + np.sin(2 * DATA.x + np.arange(400) % 4))) * (GENERATOR.random(400) < 0.8)


def test_curves_that_share_no_rows_are_fitted_as_in_one_matrix(monkeypatch):
    def fitted():
        return mixjax.fit("y ~ f + s(x, by=f, k=6)", DATA, "poisson", components=1, method="mle", progress=False)

    blocks = fitted()
    assert integral.factors_of(blocks._design.rows)[0].is_by_curve
    monkeypatch.setattr(integral, "MIN_CURVES", 100)
    dense = fitted()
    assert blocks.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-3)
    columns = ["mean", "mean_lower", "mean_upper"]
    assert_allclose(blocks.predict(DATA[:20])[columns], dense.predict(DATA[:20])[columns], rtol=2e-3)


def test_too_many_curves_are_refused():
    data = pd.DataFrame({"x": np.arange(2412) % 12, "f": [f"f{k // 12}" for k in range(2412)], "y": 1})
    with pytest.raises(mixjax.InputError, match="200"):
        mixjax.fit("y ~ f + s(x, by=f)", data, "poisson", method="mle")


def test_a_factors_marginal_effects_are_those_of_its_predictions(monkeypatch):
    fit = mixjax.fit("y ~ x + f", DATA, "negative-binomial", zero_inflation="~ f", method="mle", progress=False)
    quick = fit.marginal_effects()
    means = [fit.predict(DATA.assign(f=f"level {k}"))["mean"].mean() for k in range(4)]
    assert_allclose(quick.estimate.iloc[1:], np.array(means[1:]) - means[0], atol=1e-8)

    def in_full(sets, rows, shifts, weights):
        at = sets.at(rows)
        at.etas.update({name: at.etas[name] + (sets.values[name] @ x)[:, None] for name, x in shifts.items()})
        return marginal_effects.expected(sets.record.model, rows.trials, at) @ weights

    monkeypatch.setattr(marginal_effects, "_linearised", in_full)
    assert_allclose(quick, fit.marginal_effects(), rtol=1e-3, atol=1e-6)

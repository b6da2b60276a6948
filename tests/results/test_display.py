"""What a printed fit says, and the intervals of its table."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known import fit_at
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import mixjax
from mixjax.analysis.intervals import wald_columns
from mixjax.families import zeros

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = pd.DataFrame({"y": [1, 4, 2, 7, 3, 9], "x": [0.0, 1, 0, 1, 0.5, 2], "<g>": list("aabbcc"), "m": 30})


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("quasi", ["quasi-likelihood", "g, 20 clusters", "t with 19 degrees", "~ f, for the logit", "not a maximum"]),
        ("groups-mle", ["g, 20 levels", "Integration:  adaptive quadrature", "marginal log-likelihood"]),
        ("groups-nuts", ["2 chains of 100 draws", "quantiles of the posterior", "g, 20 levels"]),
    ],
)
def test_the_printed_fit_says_how_it_was_made(name, phrases):
    text = str(mixjax.load(FIXTURES / f"format2-{name}.mixjax"))
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert "DIC" not in text


@pytest.mark.parametrize(
    ("modifier", "attributes", "described"),
    [
        (zeros.INFLATED, ("~ x", None, False, False), "the count part, without the extra zeros"),
        (zeros.MARGINALIZED, ("~ x", None, False, True), "the overall mean"),
        (zeros.HURDLE, (None, "~ x", False, False), "the count part, before its zeros are truncated"),
        (zeros.TRUNCATED, (None, None, True, False), "the count part, before its zeros are truncated"),
    ],
)
def test_it_says_what_beta_describes(modifier, attributes, described):
    values = {"beta": [1, 0]} | ({"zero": [0, 0]} if modifier.has_predictor else {})
    fit = fit_at("y ~ x", DATA, "poisson", values, zeros=modifier, zero="~x" if modifier.has_predictor else None)
    assert (fit.zero_inflation, fit.hurdle, fit.truncated, fit.marginalized) == attributes
    assert f"beta describes {described}" in str(fit)
    with pytest.raises(AttributeError):
        fit.truncated = True


def test_names_of_groups_stay_text_in_html():
    record = fit_at("y ~ x + (1 | `<g>`)", DATA, "poisson", {"beta": [1, 0], "sd": [1]})._record
    html = mixjax.Fit(replace(record, integration="<g>"))._repr_html_()
    assert "<g>" not in html and html.count("&lt;g&gt;") == 4


def test_each_interval_is_symmetric_on_its_own_scale_with_t():
    values = {"beta": [1.0], "rho": 0.2, "sd": [0.5, 0.4], "cor": [0.6]}
    fit = fit_at("y ~ 1 + (x | `<g>`)", DATA, "beta-binomial", values, errors=0.1, freedom=5, trials="m")
    half = 0.1 * stats.t.ppf([0.025, 0.975], 5)
    expected = [
        1 + half,
        expit(logit(0.2) + half / 0.16),
        0.5 * np.exp(half / 0.5),
        0.4 * np.exp(half / 0.4),
        np.tanh(np.arctanh(0.6) + half / 0.64),
    ]
    summary = fit.summary()
    assert_allclose(summary[["lower", "upper"]], expected)

    estimates = np.tile(summary.estimate, (2, 1))
    batch = wald_columns(fit._record.layout, estimates, np.full((2, 5), 0.1), 0.95, np.array([[5], [np.inf]]))
    assert_allclose(batch[:, 0].T, summary)
    assert batch[3, 1, 0] == pytest.approx(1.1959964)

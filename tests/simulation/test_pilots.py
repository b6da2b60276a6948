"""A study from a fit draws data like the fit's own, or says that it cannot."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixjax
from mixjax.simulation import pilot, sources

rng = np.random.default_rng(0)
G = np.repeat(np.arange(20), 6)
DATA = pd.DataFrame({"g": G, "h": G // 4, "t": G % 2, "y": rng.poisson(np.exp(2 + rng.normal(0, 0.5, 20)[G]))})


def fit(formula="y ~ t", data=DATA, family="poisson", **options):
    return mixjax.fit(formula, data, family, **{"components": 1, "method": "mle"} | options)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"cluster": "h:g", "method": "quasi"}, {"cluster": DATA.g}])
def test_a_fit_with_clusters_is_refused_and_names_a_term_that_fits(options, tmp_path):
    with pytest.raises(mixjax.InputError, match="overstate the power") as refusal:
        mixjax.simulation_study(fit(**options), checkpoint=tmp_path / "study")
    assert not (tmp_path / "study").exists()
    term = re.search(r"\(1 \| .*?\)", str(refusal.value))[0]
    assert len(fit(f"y ~ t + {term}").group_effects()) == 20


def test_the_group_term_gives_the_power_of_the_design():
    study = mixjax.simulation_study(fit("y ~ t + (1 | g)"), truth={"t": 0.3, "sd": 0.5}, replicates=24)
    row = study.summary().loc["t"]
    # Two means of ten groups, each with variance 0.5² + 1/(its total count). Independent rows would give 0.06.
    assert row.rmse == pytest.approx(np.sqrt(2 * (0.25 + 1 / 50) / 10), abs=3 * row.rmse_mcse)
    assert row.rejection < 0.6


def test_one_number_sets_every_sd():
    record = fit("y ~ t + (1 | h/g)")._record
    assert sources.from_fit(record, {"sd": 0.5, "sd[Intercept | h]": 0.1}, None).truth["sd"].tolist() in (
        [0.1, 0.5],
        [0.5, 0.1],
    )
    with pytest.raises(mixjax.InputError, match="beta must be 2 finite numbers"):
        sources.from_fit(record, {"beta": 0.5}, None)


def test_a_study_of_clusters_that_was_begun_resumes_with_a_warning(tmp_path, monkeypatch):
    clustered = fit(cluster="g")
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Pearson dispersion"):
        patch.setattr(pilot, "unmodelled_clusters", lambda record: "")
        begun = mixjax.simulation_study(clustered, replicates=2, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="overstate the power"):
        resumed = mixjax.simulation_study(clustered, replicates=2, checkpoint=tmp_path)
    assert_frame_equal(resumed.estimates, begun.estimates)


def test_a_variance_that_the_model_lacks_is_reported():
    def warning(*arguments, **options):
        return pilot.unmodelled_dispersion(fit(*arguments, **options)._record)

    assert "overstate the power. Make it from a fit with family='negative-binomial'" in warning(method="quasi")
    assert not warning(family="negative-binomial", method="quasi")
    assert "understate the power. Make it from a fit with family='generalized-poisson'" in warning(
        data=DATA.assign(y=5 + np.arange(120) % 3)
    )
    counted = DATA.groupby(["t", "y"]).size().reset_index(name="w")
    assert warning(data=counted, weights="w") == warning()
    assert not any(warning(data=DATA.assign(y=np.random.default_rng(seed).poisson(2, 120))) for seed in range(10))
    assert not pilot.unmodelled_clusters(fit(cluster=np.arange(120))._record)

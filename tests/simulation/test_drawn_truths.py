"""Studies in which each replicate has its own truth."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixjax
from mixjax import InputError

X = np.linspace(-1, 1, 60)
DATA = {"x": X, "y": np.random.default_rng(3).poisson(np.exp(1 + 0.15 * X))}
PRIORS = {"beta": dist.Normal(0.7, 0.4)}


def fit(**options):
    return mixjax.fit("y ~ x", DATA, "poisson", components=1, progress=False, **options)


def test_assurance_is_power_averaged_over_the_posterior():
    pilot = fit(method="mle")
    slope, error = pilot.summary().loc["x", ["estimate", "std_error"]]
    study = mixjax.simulation_study(pilot, truth="posterior", replicates=1000, grid={"Intercept": [1.0]})
    found = study.estimates
    assert (found.Intercept_truth == 1).all()
    assert_allclose([found.x_truth.mean(), found.x_truth.std()], [slope, error], atol=0.015)
    # The new estimate is Normal about the old, with the variances of both.
    own = found.x_std_error.mean()
    assurance = stats.norm.sf((1.96 * own + np.array([-slope, slope])) / np.hypot(own, error)).sum()
    assert study.summary().rejection["x"] == pytest.approx(assurance, abs=0.045)
    assert study.summary().coverage["x"] == pytest.approx(0.95, abs=0.025)
    assert stats.kstest(found.x_rank, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_ranks_are_uniform_under_the_priors_and_show_a_wrong_one():
    prior = fit(prior_only=True, priors=PRIORS)
    study = mixjax.simulation_study(prior, truth="prior", method="rwmh", draws=2000, replicates=200)
    for name in ("Intercept", "x"):
        assert stats.kstest(study.estimates[f"{name}_truth"], stats.norm(0.7, 0.4).cdf).pvalue > 0.001
        assert stats.kstest(study.estimates[f"{name}_rank"], "uniform").pvalue > 0.001
    assert len(mixjax.plots.ranks(study).axes) == 2
    wrong = {"beta": dist.Normal(0.0, 0.1)}
    study = mixjax.simulation_study(prior, truth="posterior", method="rwmh", draws=2000, replicates=30, priors=wrong)
    assert study.estimates.x_rank.mean() > 0.8


@pytest.mark.parametrize("truth", ["posterior", "prior"])
def test_a_checkpoint_and_an_executor_change_nothing(truth, tmp_path):
    prior = fit(prior_only=True, priors=PRIORS)
    whole = mixjax.simulation_study(prior, truth=truth, copies=2, replicates=9).estimates
    mixjax.simulation_study(prior, truth=truth, copies=2, replicates=4, checkpoint=tmp_path)
    with ThreadPoolExecutor(1) as pool:
        options = {"copies": 2, "replicates": 9, "checkpoint": tmp_path, "batch_size": 2}
        pd.testing.assert_frame_equal(
            mixjax.simulation_study(prior, truth=truth, executor=pool, **options).estimates, whole
        )
    with pytest.raises(InputError, match="different study"):
        mixjax.simulation_study(prior, **options)


def test_a_truth_that_gives_no_data_is_a_failed_replicate():
    priors = {"Intercept": dist.Normal(1.0, 1.0), "x": dist.Normal(0.0, 600.0)}
    found = mixjax.simulation_study(fit(method="mle"), truth="prior", priors=priors, replicates=20).estimates
    is_lost = found.x_truth.abs() > 305
    assert is_lost.any()
    assert found.x[is_lost].isna().all()
    assert not found.converged[is_lost].any()


def test_what_cannot_be_drawn_or_plotted_says_why():
    with pytest.raises(InputError, match="needs a fit"):
        mixjax.simulation_study(np.ones((9, 1)), "poisson", truth="prior")
    with pytest.raises(InputError, match="Did you mean 'posterior'"):
        mixjax.simulation_study(fit(method="mle"), truth="posterio")
    with pytest.raises(InputError, match="truth for each replicate"):
        mixjax.plots.ranks(mixjax.simulation_study(fit(method="mle"), replicates=2))

import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from pandas.testing import assert_frame_equal
from scipy import stats

import mixjax
from mixjax.inference import replicates
from mixjax.runtime.programs import Program
from mixjax.simulation.scenario import build_scenario
from mixjax.simulation.sources import from_matrix

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.c_[np.ones(60), np.linspace(-1.5, 1.5, 60)]
TRUTH = {"beta": [-0.3, 0.9], "pi": [0.7, 0.3], "kappa": 1.5}
# A Poisson GLM compiles fastest, so the tests of scheduling use it.
QUICK = "mixjax.simulation_study(np.c_[np.ones(60), np.linspace(-1.5, 1.5, 60)], 'poisson', truth={'beta': [1, 0.5]}, "
quick = partial(mixjax.simulation_study, X, "poisson", truth={"beta": [1, 0.5]}, progress=False)


def test_measures_are_those_of_the_estimates():
    study = mixjax.simulation_study(X, trials=20, truth=TRUTH, replicates=200, progress=False)
    table, kept = study.summary(), study.estimates.query("converged")
    assert table.truth.to_dict() == {
        "beta[0]": -0.3,
        "beta[1]": 0.9,
        "pi[1]": 0.3,
        "pi[2]": 0.7,
        "kappa": 1.5,
    }
    row, miss = table.loc["beta[1]"], kept["beta[1]"] - 0.9
    covered = (kept["beta[1]_lower"] <= 0.9) & (kept["beta[1]_upper"] >= 0.9)
    assert_allclose(
        row[["bias", "bias_mcse", "rmse", "coverage", "coverage_mcse", "converged"]].tolist(),
        [miss.mean(), miss.sem(), (miss**2).mean() ** 0.5, covered.mean(), covered.sem(), len(kept) / 200],
    )
    assert abs(row.bias) < 4 * row.bias_mcse and row.coverage > 0.88 and row.converged > 0.97


def test_a_normal_glm_has_its_textbook_coverage():
    table = mixjax.simulation_study(X, "normal", truth={"beta": [5, 0], "sigma": 2}, replicates=2000).summary()
    assert_allclose([table.coverage["beta[0]"], table.rejection["beta[1]"]], [0.95, 0.05], atol=0.018)
    assert_allclose(table.rmse["beta[0]"], 2 / 60**0.5, rtol=0.06)


def test_a_normal_glms_checkpoint_of_version_0_3_extends_with_t_limits_throughout(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-0.3-normal", tmp_path / "study")
    study = partial(mixjax.simulation_study, X, "normal", truth={"beta": [5, 0], "sigma": 2}, replicates=6)
    found = study(checkpoint=folder).estimates
    assert_frame_equal(found, study().estimates, rtol=1e-5)
    assert_allclose(found["beta[1]_upper"] - found["beta[1]"], stats.t.ppf(0.975, 58) * found["beta[1]_std_error"])


def test_a_grid_with_the_wrong_model_gives_one_table():
    truth, grid = {"beta": [2, 0.5], "kappa": 1}, {"kappa": [1e-6, 1.0]}
    study = mixjax.simulation_study(
        X, "negative-binomial", truth=truth, grid=grid, fit_family="poisson", fit_components=1, replicates=200
    )
    table = study.summary().loc["beta[1]"]
    assert study.grid == ("kappa",) and table.kappa.tolist() == [1e-6, 1.0]
    assert table.coverage.iloc[0] > 0.9 and table.coverage.iloc[1] < 0.7


def test_failed_replicates_are_kept_and_spoil_no_others():
    rare = mixjax.simulation_study(
        np.c_[np.ones(60), np.arange(60) < 2], "poisson", truth={"beta": [1, -2]}, replicates=300
    )
    estimates = rare.estimates
    # A replicate fails exactly when both rows of the small group are 0.
    assert len(estimates) == 300 and abs(1 - estimates.converged.mean() - np.exp(-2 / np.e)) < 0.1
    assert (estimates.query("converged")["beta[1]"] > -2.5).all() and (
        estimates.query("~converged")["beta[1]"] < -10
    ).all()


@pytest.mark.slow
def test_nuts_replicates():
    study = quick(method="nuts", replicates=12, draws=300, warmup=100)
    # With this much data the posterior mean is close to the maximum, and the data are the same.
    assert_allclose(study.estimates["beta[1]"], quick(replicates=12).estimates["beta[1]"], atol=0.03)
    assert study.estimates.converged.all()


def test_batching_changes_nothing():
    expected = quick(replicates=23).estimates
    with ThreadPoolExecutor(3) as pool:
        assert_frame_equal(quick(replicates=23, batch_size=5, executor=pool).estimates, expected, check_exact=True)
    assert_frame_equal(quick(replicates=7).estimates, expected[:7], check_exact=True)
    assert not np.isin(quick(replicates=7, seed=1).estimates["beta[0]"], expected["beta[0]"]).any()


def wait_for_batches(folder, count):
    deadline = time.monotonic() + 300
    while len(list(folder.glob("*.npz"))) < count:
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_a_killed_study_resumes_and_another_is_refused(tmp_path):
    folder = tmp_path / "study"
    script = f"import mixjax, numpy as np; {QUICK} replicates=100_000, batch_size=8, checkpoint='study')"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        try:
            wait_for_batches(folder, 5)
        finally:
            process.kill()
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    count = 8 * len(written) + 100
    assert_frame_equal(
        quick(replicates=count, batch_size=11, checkpoint=folder).estimates, quick(replicates=count).estimates
    )
    assert written == {path: path.stat().st_mtime_ns for path in written}
    with pytest.raises(mixjax.InputError, match="different study"):
        quick(seed=1, checkpoint=folder)
    with pytest.raises(mixjax.InputError, match="not a checkpoint"):
        quick(checkpoint=tmp_path)


def test_a_checkpoint_of_version_0_2_gives_its_results_and_says_why_it_cannot_grow(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-0.2", tmp_path / "study")
    truth = {"beta": [1, 0.5], "pi": [0.3, 0.7], "kappa": 2}
    study = partial(mixjax.simulation_study, np.c_[np.ones(30), np.linspace(-1, 1, 30)], "poisson", truth=truth)
    assert_frame_equal(study(replicates=8, checkpoint=folder).estimates, pd.read_csv(FIXTURES / "checkpoint-0.2.csv"))
    with pytest.raises(mixjax.InputError, match="drew its data.*replicates=8"):
        study(replicates=9, checkpoint=folder)
    with pytest.raises(mixjax.InputError, match="different study"):
        study(replicates=8, checkpoint=folder, seed=1)
    assert sorted(os.listdir(folder)) == sorted(os.listdir(FIXTURES / "checkpoint-0.2"))


def test_a_sampled_checkpoint_of_version_0_2_gives_its_results(tmp_path):
    folder = shutil.copytree(FIXTURES / "checkpoint-0.2-nuts", tmp_path / "study")
    options = {"truth": {"beta": [1, 0.5], "sigma": 2}, "method": "nuts", "draws": 50, "warmup": 50, "replicates": 2}
    study = mixjax.simulation_study(X, "normal", **options, priors={"beta[1]": Normal(0, 3)}, checkpoint=folder)
    assert_frame_equal(study.estimates, pd.read_csv(FIXTURES / "checkpoint-0.2-nuts.csv"))


def test_a_fit_supplies_the_design_and_truth_and_new_groups_are_drawn():
    rng = np.random.default_rng(0)
    g = np.arange(120) % 20
    data = {"y": rng.normal(size=20)[g] + rng.normal(size=120), "treated": g % 2, "g": g}
    fit = mixjax.fit("y ~ treated + (1 | g)", data, "normal", components=1, method="mle")
    truth = {"sd[Intercept | g]": 1.0, "sigma": 1.0}
    study = mixjax.simulation_study(fit, truth=truth, grid={"treated": [1.0]}, replicates=60)
    row = study.summary().loc["treated"]
    assert study.summary().truth["Intercept"] == fit.summary().estimate["Intercept"]
    # The difference between two means of ten groups each. With the same groups each time it would be 0.18.
    assert row.rmse == pytest.approx(np.sqrt(2 * (1 + 1 / 6) / 10), abs=3 * row.rmse_mcse)
    assert 0.3 < row.rejection < 0.8 and "true_treated" in study.estimates
    assert "<table" in study._repr_html_() and repr(pickle.loads(pickle.dumps(study))) == repr(study)
    for options, message in [({"truth": {"treat": 1}}, "Did you mean"), ({"method": "quasi"}, "cluster='g'")]:
        with pytest.raises(mixjax.InputError, match=message):
            mixjax.simulation_study(fit, **options)


@pytest.mark.parametrize("method", ["mle", "quasi"])
def test_a_mixture_replicate_is_the_same_alone_as_among_others(method):
    study = partial(mixjax.simulation_study, X, trials=20, truth=TRUTH, replicates=5, method=method)
    assert_frame_equal(study(batch_size=1).estimates, study().estimates, check_exact=True)


@pytest.mark.parametrize(
    ("family", "method", "covariance"),
    [("binomial", "mle", "model"), ("binomial", "quasi", "model"), ("negative-binomial", "mle", "sandwich")],
)
def test_a_study_measures_the_estimator_of_fit(family, method, covariance):
    trials, truth = (20, TRUTH) if family == "binomial" else (None, {"beta": [1, 0.5], "kappa": 0.5})
    options = {"truth": truth, "trials": trials, "method": method, "covariance": covariance}
    estimates = mixjax.simulation_study(X, family, replicates=4, **options).estimates
    scenario = build_scenario(from_matrix(X, family, truth, trials, None, None), None, None, (), None)
    for row, y in zip(estimates.to_dict("records"), scenario.simulate(0, np.arange(4))[0], strict=True):
        fit = mixjax.fit("y ~ x", {"y": y, "x": X[:, 1]}, family, trials=trials, method=method)
        expected = fit.summary(covariance=covariance).loc["x"]
        assert_allclose([row[f"beta[1]{end}"] for end in ("", "_std_error", "_lower", "_upper")], expected, rtol=5e-3)
        assert row["converged"] == fit.converged and row["log_likelihood"] == pytest.approx(
            fit.log_likelihood, abs=1e-3
        )


@pytest.mark.parametrize("method", ["mle", "quasi"])
def test_a_study_warns_of_the_shape_where_fit_does(method):
    truth = {"beta": [-0.3, 0.9], "rho": 0.45}
    options = {"truth": truth, "trials": 60, "fit_family": "binomial", "method": method, "replicates": 16}
    warned = mixjax.simulation_study(X, "beta-binomial", **options).estimates.shape_warning
    scenario = build_scenario(from_matrix(X, "beta-binomial", truth, 60, None, None), None, None, (), None)
    fits = [
        mixjax.fit("y ~ x", {"y": y, "x": X[:, 1]}, trials=60, method=method)
        for y in scenario.simulate(0, np.arange(16))[0]
    ]
    assert warned.tolist() == [bool(re.search("clearly better|further from", str(fit.warnings))) for fit in fits]
    assert 0 < warned.sum() < 16


@pytest.mark.parametrize(("method", "family", "intercept"), [("mle", "poisson", 1), ("quasi", "binomial", -0.3)])
def test_a_checkpoint_of_version_0_3_resumes_and_extends(tmp_path, method, family, intercept):
    """The quasi one lacks replicates 4 to 7. The table has all 12, as 0.3 gave them."""
    folder = shutil.copytree(FIXTURES / f"checkpoint-0.3-{method}", tmp_path / "study")
    expected = pd.read_csv(FIXTURES / f"checkpoint-0.3-{method}.csv")
    options = {
        "truth": {"beta": [intercept, 0.5], "pi": [0.3, 0.7], "kappa": 2},
        "method": method,
        "checkpoint": folder,
    }
    design = np.c_[np.ones(60), np.linspace(-1, 1, 60)]
    study = partial(mixjax.simulation_study, design, family, trials=20 if family == "binomial" else None, **options)
    found = study(replicates=14).estimates
    stored = expected.replicate[(expected.replicate // 4 != 1) | (method == "mle")]
    assert_frame_equal(found.loc[stored], expected.loc[stored], rtol=1e-12, atol=0)
    columns = ["log_likelihood", "beta[1]", "beta[1]_std_error"]
    assert_allclose(found[columns][:12], expected[columns], rtol=1e-3)
    assert found.replicate.tolist() == list(range(14)) and found.converged.all()
    if method == "mle":
        with pytest.raises(mixjax.InputError, match="different study"):
            study(covariance="hessian")


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        victim, finished_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for_batches(tmp_path, 3)
            os.kill(victim, signal.SIGKILL)
            finished_at_kill.append(len(list(tmp_path.glob("*.npz"))))

        threading.Thread(target=kill, daemon=True).start()
        study = quick(replicates=2000, batch_size=10, executor=client, checkpoint=tmp_path)
    assert finished_at_kill[0] < 200
    assert_frame_equal(study.estimates, quick(replicates=2000).estimates)


@pytest.mark.slow
def test_several_cpu_devices_compile_once_and_the_default_device_is_honoured(tmp_path):
    script = f"""
import jax, mixjax, numpy as np
from mixjax.runtime.programs import Program
build, built = Program._build, []
Program._build = lambda self, *given: (built.append((self._purpose, given[-1].id)), build(self, *given))[1]
{QUICK} replicates=16, batch_size=4).estimates.to_pickle('study')
assert len(built) == len(set(built)) and {{device for _, device in built}} == {{0}}
built.clear()
with jax.default_device(jax.devices()[1]):
    {QUICK} replicates=16, batch_size=4)
assert {{device for _, device in built}} == {{1}}
"""
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )
    assert_frame_equal(pd.read_pickle(tmp_path / "study"), quick(replicates=16).estimates)


@pytest.fixture
def calls(monkeypatch):
    """Each compiled program that is called, with its arguments."""
    found, call = [], Program.__call__
    monkeypatch.setattr(Program, "__call__", lambda self, *given: (found.append((self, given)), call(self, *given))[1])
    return found


def has_no_callback_on_cuda(program, arguments):
    flat = jax.jit(lambda: jax.tree.leaves(program._function(*program._static, *jax.device_put(arguments))))
    return not re.findall(r"custom_call @\w*callback", jax.export.export(flat, platforms=["cuda"])().mlir_module())


@pytest.mark.slow
def test_the_accelerators_form_gives_the_same_sampled_study(control, calls, float64):
    """Chains are then vmapped, across replicates too."""
    study = partial(quick, method="rwmh", replicates=3, draws=100, warmup=100)
    expected = study().estimates
    control(as_accelerator=True)
    assert_frame_equal(study().estimates, expected, rtol=1e-6)
    assert has_no_callback_on_cuda(*calls[-1])


@pytest.mark.slow
def test_the_accelerators_form_gives_the_same_fits_in_few_calls(control, calls, float64):
    data = {"y": np.arange(60) % 7, "x": X[:, 1]}
    single = partial(mixjax.fit, "y ~ x", data, "poisson", components=1, method="mle")
    expected = quick(replicates=1500, batch_size=1500).estimates, single().summary()
    assert len([program for program, _ in calls if program._function is replicates.batch_program]) == 2
    control(as_accelerator=True)
    calls.clear()
    assert_frame_equal(quick(replicates=1500, batch_size=1500).estimates, expected[0], rtol=1e-6)
    assert len(calls) == 2 and calls[0][1][0].y.shape == (1024, 128) and has_no_callback_on_cuda(*calls[0])
    calls.clear()
    assert_frame_equal(single().summary(), expected[1], rtol=1e-6)
    assert len(calls) == 2 and has_no_callback_on_cuda(*calls[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"beta": [1]}}, "2 finite numbers"),
        ({"truth": {"beta": [1, 1], "pi": [0.5, 0.5]}}, "lacks 'kappa'"),
        ({"fit_family": "binomial"}, "differ in kind"),
        ({"covariance": "hesian"}, "Did you mean 'hessian'"),
        ({"covariance": "hessian", "method": "quasi"}, "no Hessian errors"),
        ({"covariance": "sandwich", "method": "nuts"}, "method='mle'"),
        ({"trials": 5}, "for no other"),
        ({"link": "identity", "truth": {"beta": [1, 1]}}, "row 0"),
        ({"grid": {"kappa": [1]}}, "Unknown key of grid"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mixjax.InputError, match=message):
        quick(**options)

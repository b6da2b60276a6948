import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mixjax
from mixjax.inference.replicates import fit_replicates
from mixjax.simulation.batch import Settings, program_inputs
from mixjax.simulation.checkpoint import fingerprint
from mixjax.simulation.scenario import build_scenario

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
    exact = 2 * stats.t.cdf(stats.norm.ppf(0.975), 58) - 1
    assert_allclose([table.coverage["beta[0]"], table.rejection["beta[1]"]], [exact, 1 - exact], atol=0.018)
    assert_allclose(table.rmse["beta[0]"], 2 / 60**0.5, rtol=0.06)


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


def test_a_checkpoint_from_version_0_1_is_refused_only_if_its_results_would_differ():
    def digest(pi):
        truth = {"beta": [1, 0.1], "pi": pi, "kappa": 2}
        absent = dict.fromkeys(("trials", "offset", "link", "fit_family", "fit_components", "priors"))
        scenario = build_scenario(X=np.c_[np.ones(8), np.arange(8)], family="poisson", truth=truth, **absent)
        return fingerprint([scenario], Settings("mle", 0, 0.95, None))[:16]

    assert digest([0.3, 0.7]) == "83f033b6b6a26368" and digest([0.2, 0.3, 0.5]) != "3d1944a0c439d4cf"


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


def test_chains_and_replicates_spread_over_devices(tmp_path):
    script = f"""
import jax, mixjax, numpy as np
put, seen = jax.device_put, []
jax.device_put = lambda tree, device=None: (seen.append(device), put(tree, device))[1]
{QUICK} replicates=16, batch_size=4).estimates.to_pickle('study')
assert len(set(seen) - {{None}}) == 2
seen.clear()
assert mixjax.fit('y ~ 1', {{'y': [1, 4, 2, 7]}}, 'poisson', components=1, method='rwmh').converged
assert len(set(seen) - {{None}}) == 2
"""
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
        check=True,
    )
    assert_frame_equal(pd.read_pickle(tmp_path / "study"), quick(replicates=16).estimates)


@pytest.mark.parametrize(("method", "sampling"), [("mle", None), ("nuts", (2, 50, 50))])
def test_a_batch_lowers_for_cuda_with_no_callback(float64, method, sampling):
    scenario = build_scenario(
        X=X,
        family="binomial",
        truth=TRUTH | {"pi": [0.2, 0.3, 0.5]},
        trials=20,
        offset=None,
        link=None,
        fit_family=None,
        fit_components=None,
        priors=sampling and {},
    )
    static, arrays = program_inputs(scenario, Settings(method, 0, 0.95, sampling))
    batch = jax.jit(lambda indices: jax.tree.leaves(fit_replicates(*static, *jax.device_put(arrays), 0, indices)))
    text = jax.export.export(batch, platforms=["cuda"])(np.arange(4)).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert calls and all(name.startswith("cu") for name in calls), calls


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"beta": [1]}}, "2 finite numbers"),
        ({"truth": {"beta": [1, 1], "pi": [0.5, 0.5]}}, "lacks 'kappa'"),
        ({"fit_family": "binomial"}, "differ in kind"),
        ({"trials": 5}, "for no other"),
        ({"link": "identity", "truth": {"beta": [1, 1]}}, "row 0"),
        ({"grid": {"kappa": [1]}}, "Unknown key of grid"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mixjax.InputError, match=message):
        quick(**options)

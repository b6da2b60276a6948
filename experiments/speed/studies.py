"""The speed of simulation studies and of one maximum, beside the R package mixlink.

python -m experiments.speed.studies HIROSHIMA.csv [--baseline CHECKOUT]

Run it with nothing else running. With the checkout of another version, it also prints each ratio to that version, which
is timed in the same run. So the timed functions use only public names, and each runs in a process of its own.
"""

import argparse
import inspect
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

import mixjax
from experiments.timing import best_seconds, peak_mib, ratio, seconds

REPLICATES = 1024
# R would take half an hour for as many, so its time is the mean over this many of the data sets.
R_FITS = 8
SHAPE: dict[str, Any] = {"pi": [0.3, 0.7], "kappa": 1.5}
X = np.c_[np.ones(200), np.random.default_rng(0).normal(size=200)]
MODELS: dict[str, dict[str, Any]] = {
    "binomial": {"truth": SHAPE | {"beta": [-0.3, 0.9]}, "trials": 20},
    "poisson": {"truth": SHAPE | {"beta": [1.5, 0.5]}},
}
STUDIES = [(family, "mle", covariance) for family in MODELS for covariance in ("model", "hessian")]
STUDIES += [("binomial", "quasi", "model")]


def study(family: str, method: str, covariance: str) -> list[float]:
    """On one core, as R runs: seconds for a first study, which compiles, and for a second; and the peak memory."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    options: dict[str, Any] = MODELS[family] | {"method": method, "progress": False}
    if "covariance" in inspect.signature(mixjax.simulation_study).parameters:
        options["covariance"] = covariance
    times = [seconds(lambda: mixjax.simulation_study(X, family, replicates=REPLICATES, **options))[0] for _ in range(2)]
    return [*times, peak_mib()]


def one_batch(family: str, method: str, covariance: str) -> list[float]:
    """For a single batch: its compiled calls, and the share of its time that is outside them."""
    from mixjax.runtime.programs import Program

    options: dict[str, Any] = MODELS[family] | {
        "method": method,
        "covariance": covariance,
        "batch_size": REPLICATES,
        "progress": False,
    }
    mixjax.simulation_study(X, family, replicates=REPLICATES, **options)
    inside: list[float] = []
    call = Program.__call__

    def timed(*arguments: Any) -> Any:
        took, result = seconds(lambda: jax.block_until_ready(call(*arguments)))
        inside.append(took)
        return result

    Program.__call__ = timed  # type: ignore[method-assign, assignment]
    total = seconds(lambda: mixjax.simulation_study(X, family, replicates=REPLICATES, **options))[0]
    return [len(inside), 1 - sum(inside) / total]


def maximum(path: str) -> list[float]:
    """Seconds for a first `fit` on the Hiroshima data, for a later one and, where there is one, a jitted `maximize`."""
    arguments: dict[str, Any] = {
        "formula": "t ~ x + I(x**2)",
        "data": pd.read_csv(path),
        "trials": "m",
        "method": "mle",
    }
    times = [seconds(lambda: mixjax.fit(**arguments))[0], best_seconds(lambda: mixjax.fit(**arguments).aic)]
    if hasattr(fit := mixjax.fit(**arguments), "regression"):
        with jax.enable_x64(True):
            times.append(best_seconds(jax.jit(fit.regression.maximize), arguments["data"].t.to_numpy()))
    return times


def measure(checkout: Path, name: str, *arguments: Any, cache: str = "") -> list[float]:
    """The result of "module.function" in this folder, with this checkout's mixjax. The cache is by default empty."""
    paths = os.pathsep.join(map(str, (checkout, Path(__file__).parents[2])))
    module = name.split(".")[0]
    script = f"import json; from experiments.speed import {module}; print(json.dumps({name}(*{arguments!r})))"
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": paths, "MIXJAX_CACHE_DIR": cache or empty}
        command = [sys.executable, "-c", script]
        return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent, env=environment))


def main() -> None:
    from experiments.pages import machine, publish
    from experiments.speed import rivals
    from experiments.speed.benchmark import arguments_of, design_of

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hiroshima", type=os.path.abspath, help="a table with the columns t, m and x")
    parser.add_argument("--baseline", type=Path, help="the checkout of another version")
    args = parser.parse_args()
    here = Path(__file__).resolve().parents[2]
    model = mixjax.MixLinkBinomial(20, expit(X @ MODELS["binomial"]["truth"]["beta"]), **SHAPE)
    outcomes = np.asarray(model.sample(jax.random.key(0), (R_FITS,)))
    designs = [design_of("y ~ x", {"y": y, "x": X[:, 1]}, "binomial", 20) for y in outcomes]
    in_r = [rivals.r_seconds("mle", design.rows, [0, 0], SHAPE["pi"], 1) for design in designs]
    table, batches = [], []
    for work in STUDIES:
        first, took, peak = measure(here, "studies.study", *work)
        calls, outside = measure(here, "studies.one_batch", *work)
        row = {"study": "{}, {}, {}".format(*work), "with compiling": f"{first:.0f} s", "compiled": f"{took:.1f} s"}
        if work[:2] == ("binomial", "mle"):
            row["R's time / ours"] = "; ".join(ratio(REPLICATES * np.mean(in_r), own) for own in (first, took))
        table.append({**row, "peak MiB": f"{peak:,.0f}"})
        batches.append({"study": row["study"], "calls": f"{calls:.0f}", "outside XLA": f"{outside:.0%}"})
        if args.baseline:
            theirs = measure(args.baseline.resolve(), "studies.study", *work)[1]
            print(*work, f"takes {took:.2f} s, and the baseline {theirs:.2f} s: {ratio(theirs, took)}", flush=True)
    note = (
        f"R took {min(in_r):.1f} to {max(in_r):.1f} s for each of {R_FITS} data sets. Measured on one of {machine()}."
    )
    publish("simulation", table, note)
    publish("batch", batches)

    rows = design_of(**arguments_of("Hiroshima", args.hiroshima)).rows
    theirs = rivals.r_seconds("mle", rows, [0] * 3, SHAPE["pi"], 1)
    names = ("`fit`, the first on a machine, with imports", "`fit`, compiled", "`maximize`, jitted")
    times = zip(names, measure(here, "studies.maximum", args.hiroshima), strict=True)
    publish("maximum", [{"maximum": x, "seconds": f"{t:.2f}", "R's time / ours": ratio(theirs, t)} for x, t in times])
    if args.baseline:
        first, later = measure(args.baseline.resolve(), "studies.maximum", args.hiroshima)[:2]
        print("The baseline's fits:", ratio(theirs, first), ratio(theirs, later))


if __name__ == "__main__":
    main()

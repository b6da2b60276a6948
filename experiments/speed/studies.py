"""The speed of simulation studies and of one maximum, beside the R package mixlink, into docs/performance.md.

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

import mixjax
from experiments.timing import best_seconds, peak_mib, ratio, seconds

REPLICATES = 1024
SHAPE = {"pi": [0.3, 0.7], "kappa": 1.5}
X = np.c_[np.ones(200), np.random.default_rng(0).normal(size=200)]
MODELS: dict[str, dict[str, Any]] = {
    "binomial": {"truth": SHAPE | {"beta": [-0.3, 0.9]}, "trials": 20},
    "poisson": {"truth": SHAPE | {"beta": [1.5, 0.5]}},
}
STUDIES = [(family, "mle", covariance) for family in MODELS for covariance in ("model", "hessian")]
STUDIES += [("binomial", "quasi", "model")]


def study(family: str, method: str, covariance: str) -> list[float]:
    """Seconds for a first replicate, and the least of two times for the rest; and the peak memory."""
    options: dict[str, Any] = MODELS[family] | {"method": method, "progress": False}
    if "covariance" in inspect.signature(mixjax.simulation_study).parameters:
        options["covariance"] = covariance
    first = seconds(lambda: mixjax.simulation_study(X, family, replicates=1, **options))[0]
    times = [seconds(lambda: mixjax.simulation_study(X, family, replicates=REPLICATES, **options))[0] for _ in range(2)]
    return [first, min(times), peak_mib()]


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
    """Seconds for `fit` on the Hiroshima data and, where there is one, for a jitted `maximize`."""
    arguments: dict[str, Any] = {
        "formula": "t ~ x + I(x**2)",
        "data": pd.read_csv(path),
        "trials": "m",
        "method": "mle",
    }
    times = [best_seconds(lambda: mixjax.fit(**arguments).aic)]
    if hasattr(fit := mixjax.fit(**arguments), "regression"):
        with jax.enable_x64(True):
            times.append(best_seconds(jax.jit(fit.regression.maximize), arguments["data"].t.to_numpy()))
    return times


def measure(checkout: Path, cache: str, name: str, *arguments: Any) -> list[float]:
    """The result of a function in this folder, named as "module.function", with the mixjax of this checkout."""
    paths = checkout, Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths)), "MIXJAX_CACHE_DIR": cache}
    module = name.split(".")[0]
    script = f"import json; from experiments.speed import {module}; print(json.dumps({name}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout)


def main() -> None:
    from experiments.pages import TUNING, machine, publish
    from experiments.speed import rivals
    from experiments.speed.benchmark import arguments_of, design_of, simulated

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hiroshima", type=os.path.abspath, help="a table with the columns t, m and x")
    parser.add_argument("--baseline", type=Path, help="the checkout of another version")
    args = parser.parse_args()
    here = Path(__file__).resolve().parents[2]
    one_fit = rivals.r_seconds("mle", design_of(**simulated(200, 20)).rows, [0, 0], SHAPE["pi"], 1)
    table, batches = [], []
    with tempfile.TemporaryDirectory() as cache:
        for work in STUDIES:
            first, took, peak = measure(here, cache, "studies.study", *work)
            calls, outside = measure(here, cache, "studies.one_batch", *work)
            row = {"study": "{}, {}, {}".format(*work), "compiling": f"{first:.0f} s", "running": f"{took:.1f} s"}
            row |= {"R's time / ours": ratio(REPLICATES * one_fit, took) if work[:2] == ("binomial", "mle") else ""}
            table.append(row | {"peak MiB": f"{peak:,.0f}"})
            batches.append({"study": row["study"], "calls": f"{calls:.0f}", "outside XLA": f"{outside:.0%}"})
            if args.baseline:
                theirs = measure(args.baseline.resolve(), cache, "studies.study", *work)[1]
                print(*work, f"takes {took:.2f} s, and the baseline {theirs:.2f} s: {ratio(theirs, took)}", flush=True)
        publish("performance.md", "simulation", table, f"Measured on {machine()}.")
        publish(TUNING, "batch", batches)

        theirs = rivals.r_seconds(
            "mle", design_of(**arguments_of("Hiroshima", args.hiroshima)).rows, [0] * 3, SHAPE["pi"], 1
        )
        times = zip(
            ("`fit`", "`maximize`, jitted"), measure(here, cache, "studies.maximum", args.hiroshima), strict=True
        )
        table = [{"maximum": name, "ms": f"{1e3 * t:.0f}", "R's time / ours": ratio(theirs, t)} for name, t in times]
        publish("performance.md", "maximum", table)
        if args.baseline:
            print(
                "The baseline's fit:",
                ratio(theirs, measure(args.baseline.resolve(), cache, "studies.maximum", args.hiroshima)[0]),
            )


if __name__ == "__main__":
    main()

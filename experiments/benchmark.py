"""mixjax against the R package mixlink, SciPy, NumPyro and the machine's limit, into docs/performance.md.

python experiments/benchmark.py HIROSHIMA.csv [--only kernels fits simulation growth large]

Run it with nothing else running. Every first call is timed in a fresh process, with no compilation cache.
"""

import argparse
import multiprocessing
import os
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import rivals
from pages import HIROSHIMA, machine, publish
from scipy.special import expit

import mixjax
from mixjax.data.design import Rows, build_design
from mixjax.distributions.registry import FAMILIES
from mixjax.inference.objective import value_and_gradient
from mixjax.model.packing import distinct_rows
from mixjax.model.specification import build_model
from mixjax.presentation import demo
from mixjax.results.estimation import prepared
from mixjax.runtime.devices import Program, in_float64

# The limit counts this many nodes an integral: the size of the Gauss–Jacobi rule, and about the centred rule's average.
NODES = 32
# Least bulk ESS a second of the R package's Gibbs sampler. It must be tuned by hand, so it is not rerun here.
R_ESS_RATES = {"Hiroshima": 1.2, "Arizona": 0.75}
TRUTH: dict[str, Any] = {"beta": [-0.3, 0.9], "pi": [0.3, 0.7], "kappa": 1.5}
JUMPING_WEIGHTS = ([0.2, 0.3, 0.5], [0.1, 0.2, 0.3, 0.4])


def best_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The least time of a call, over about a second of them."""

    def call() -> None:
        jax.block_until_ready(function(*arguments))

    call()
    return min(timeit.repeat(call, number=1, repeat=int(np.clip(1 / timeit.timeit(call, number=1), 2, 3000))))


def seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def fresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_mib() -> float:
    """From Linux's VmHWM. `getrusage` would give a child process its parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def ratio(slow: float, fast: float) -> str:
    return "R not installed" if np.isnan(slow) else f"{slow / fast:,.{0 if slow > 20 * fast else 1}f}×"


def arguments_of(name: str, path: str) -> dict[str, Any]:
    if name == "Hiroshima":
        return {"formula": HIROSHIMA, "data": pd.read_csv(path), "family": "binomial", "trials": "m"}
    return {"formula": demo.FORMULA, "data": demo.arizona(), "family": "poisson"}


def rows_of(formula: str, data: Any, family: str, trials: Any = None) -> Rows:
    return build_design(formula, data, kind=FAMILIES[family].outcome.kind, trials=trials).rows


@in_float64
def kernel(rows: Rows, family: str, values: dict[str, Any]) -> tuple[float, float, float]:
    """Seconds to compile the fitter's value and gradient, seconds to run it, and its value."""
    model = build_model(FAMILIES[family], len(values["pi"]), None, rows.trials)
    problem, _ = prepared(model, rows, [str(i) for i in range(rows.X.shape[1])], {})
    z, compiled = problem.coordinates(values), Program(value_and_gradient, long_running=model.components > 2)
    first, (value, _) = seconds(lambda: jax.block_until_ready(compiled(problem, z)))
    return first, best_seconds(compiled, problem, z), float(value)


@in_float64
def kernels(path: str) -> None:
    table, hiroshima = [], [-3.0, 1.0, -0.18]
    for name, beta, pi, kappa, target in (
        ("Hiroshima", hiroshima, [0.33, 0.67], 1.6, 100),
        ("Hiroshima", hiroshima, [0.17, 0.38, 0.45], 1.6, 40),
        ("Hiroshima", hiroshima, [0.12, 0.26, 0.3, 0.32], 1.6, 40),
        (
            "Arizona",
            [1.52, 0.95, -0.1, 0.26, 0.08],
            [0.04, 0.06, 0.11, 0.14, 0.15, 0.16, 0.165, 0.175],
            17.0,
            4,
        ),
    ):
        arguments = arguments_of(name, path)
        rows, binomial = rows_of(**arguments), name == "Hiroshima"
        first, ours, value = kernel(
            rows, arguments["family"], {"beta": np.array(beta), "pi": np.array(pi), "kappa": kappa}
        )
        theirs, (check, quad) = (
            rivals.r_seconds("likelihood", rows, beta, pi, kappa),
            rivals.quad_log_likelihood(rows, binomial, beta, pi, kappa),
        )
        np.testing.assert_allclose(value, check, atol=1e-2)
        simpler = jax.jit(
            jax.value_and_grad(lambda z, rows=rows, binomial=binomial: rivals.numpyro_log_likelihood(rows, binomial, z))
        )
        count = len(distinct_rows(rows.X, rows.y, rows.trials)[0]) * len(pi) * NODES
        limit = best_seconds(jax.jit(jax.numpy.exp), jax.numpy.linspace(-30, 0, count))
        table.append(
            {
                "log-likelihood": f"{name}, J = {len(pi)}",
                "mixjax, ms": f"{1e3 * ours:.2f}",
                "compiling, s": f"{first:.1f}",
            }
            | {"R, ms": f"{1e3 * theirs:.1f}", "R / mixjax": ratio(theirs, ours), "target": f"{target}×"}
            | {
                "SciPy / mixjax": ratio(quad, ours),
                "NumPyro, ms": f"{1e3 * best_seconds(simpler, np.r_[beta, 2.0]):.2f}",
            }
            | {"limit, ms": f"{1e3 * limit:.3f}", "mixjax / limit (target 5×)": ratio(ours, limit)}
        )
    publish("performance.md", "kernels", table, f"Measured on {machine()}.")


def fit_once(arguments: dict[str, Any]) -> tuple[float, float]:
    """Seconds for a call, and the least bulk ESS."""
    took, fit = seconds(lambda: mixjax.fit(**arguments, progress=False))
    return took, fit.summary().ess_bulk.min() if fit.draws else np.nan


def fit_twice(arguments: dict[str, Any]) -> tuple[float, float, float]:
    """Seconds for a first and a second call, and the least bulk ESS."""
    first, ess = fit_once(arguments)
    return first, min(fit_once(arguments)[0] for _ in range(5 if np.isnan(ess) else 1)), ess


@in_float64
def fits(path: str) -> None:
    arguments = arguments_of("Hiroshima", path)
    first, again, _ = fresh(fit_twice, arguments | {"method": "mle"})
    theirs = rivals.r_seconds("mle", rows_of(**arguments), [0, 0, 0], [0.5, 0.5], 1)
    table = [
        {
            "fit": "Hiroshima MLE, J = 2",
            "first call": f"{first:.1f} s",
            "compiled": f"{again:.3f} s",
            "R": f"{theirs:.0f} s",
        }
        | {
            "first call: ratio": f"{ratio(theirs, first)} (target 8×)",
            "compiled: ratio": f"{ratio(theirs, again)} (target 300×)",
        }
    ]
    for name, components in (("Hiroshima", 2), ("Arizona", 4)):
        arguments = arguments_of(name, path)
        first, again, ess = fresh(fit_twice, arguments | {"components": components})
        table.append(
            {"fit": f"{name} posterior, J = {components}", "R": f"{R_ESS_RATES[name]} ESS/s"}
            | {
                "first call": f"{first:.1f} s, {ess / first:.0f} ESS/s",
                "compiled": f"{again:.1f} s, {ess / again:.0f} ESS/s",
            }
            | {"first call: ratio": f"{ratio(ess / first, R_ESS_RATES[name])} (target 100×)"}
            | {"compiled: ratio": f"{ratio(ess / again, R_ESS_RATES[name])} (target 500×)"}
            | {"NumPyro": f"{rivals.numpyro_ess_rate(rows_of(**arguments), name == 'Hiroshima'):.0f} ESS/s"}
        )
    for pi in JUMPING_WEIGHTS:
        first, ess = fresh(fit_once, simulated(400, 20, TRUTH | {"pi": pi, "kappa": 1.0}) | {"components": len(pi)})
        cell = f"{first:.0f} s (aim 90 s), {ess / first:.0f} ESS/s"
        table.append({"fit": f"400 rows across the jumps, posterior, J = {len(pi)}", "first call": cell})
    publish("performance.md", "fits", table)


def simulated(n: int, m: int | None, truth: dict[str, Any] = TRUTH) -> dict[str, Any]:
    """Overdispersed data with all rows distinct: Binomial with `m` trials, or Poisson."""
    rng = np.random.default_rng(0)
    x, share = rng.normal(size=n), rng.beta(1.5, 1.5, n) / rng.choice([0.3, 0.7], n, p=[0.3, 0.7])
    if m is None:
        return {
            "formula": "y ~ x",
            "data": {"y": rng.poisson(share * np.exp(1.5 + 0.5 * x)), "x": x},
            "family": "poisson",
        }
    y = mixjax.MixLinkBinomial(m, expit(-0.3 + 0.9 * x), truth["pi"], truth["kappa"]).sample(jax.random.key(0))
    return {
        "formula": "y ~ x",
        "data": {"y": np.minimum(np.asarray(y), m), "x": x},
        "family": "binomial",
        "trials": m,
    }


def study(replicates: int) -> tuple[float, float]:
    X = np.c_[np.ones(200), np.random.default_rng(0).normal(size=200)]
    took, _ = seconds(lambda: mixjax.simulation_study(X, trials=20, truth=TRUTH, replicates=replicates, progress=False))
    return took, peak_mib()


def simulation(_: str) -> None:
    theirs = rivals.r_seconds("mle", rows_of(**simulated(200, 20)), TRUTH["beta"], TRUTH["pi"], 1)
    results = {replicates: fresh(study, replicates) for replicates in (1000, 10_000)}
    table = [
        {
            "replicates": f"{count:,}",
            "seconds": f"{took:.1f}",
            "peak MiB": f"{peak:,.0f}",
            "R / mixjax (target 300×)": ratio(count * theirs, took),
        }
        | {
            "time / first row's": ratio(took, results[1000][0]),
            "memory / first row's": ratio(peak, results[1000][1]),
        }
        for count, (took, peak) in results.items()
    ]
    publish("performance.md", "simulation", table, f"R took {theirs:.1f} s for one replicate.")


def large_fit(n: int, m: int | None, components: int, method: str) -> dict[str, str]:
    """Each step of an analysis: its time, with compiling, and the process's peak memory by its end."""
    arguments: dict[str, Any] = simulated(n, m) | {"components": components, "method": method, "progress": False}
    took, fit = seconds(lambda: mixjax.fit(**arguments))
    row = {"fit": f"{fit.family}, J = {components}, {method}", "rows": f"{n:,}", "converged": str(fit.converged)}
    row["fitting"] = f"{took:.0f} s, {peak_mib():,.0f} MiB"
    steps: dict[str, Callable[[], Any]] = {"predict": fit.predict, "residuals": fit.residuals}
    for name, step in (steps | ({"LOO": lambda: mixjax.compare({"fit": fit})} if fit.draws else {})).items():
        row[name] = f"{seconds(step)[0]:.0f} s, {peak_mib():,.0f} MiB"
    return row


def growth(_: str) -> None:
    table = []
    cases: list[tuple[int, int | None, int]] = [(10**power, 20, 2) for power in range(3, 7)]
    cases += [(1000, m, 2) for m in (10, 100, 1000, 10**5, 10**7)] + [(1000, 20, j) for j in (3, 6, 10)]
    for n, m, count in cases + [(1000, None, j) for j in (2, 12, 50)]:
        arguments, pi = simulated(n, m), np.linspace(1, 2, count)
        values = {"beta": np.array([1.5, 0.5] if m is None else TRUTH["beta"]), "pi": pi / pi.sum(), "kappa": 1.5}
        took = kernel(rows_of(**arguments), arguments["family"], values)[1]
        row = {"family": arguments["family"], "rows": f"{n:,}", "trials": f"{m:,}" if m else "", "J": count}
        table.append(row | {"µs a row": f"{1e6 * took / n:.2f}"})
    publish("performance.md", "growth", table)


def large(_: str) -> None:
    cases = [(10**6, 20, 2, "mle"), (10**4, 20, 2, "nuts"), (300, 20, 10, "mle"), (300, None, 50, "mle")]
    publish("performance.md", "large", [fresh(large_fit, *case) for case in cases], f"Measured on {machine()}.")


def main() -> None:
    parts = {part.__name__: part for part in (kernels, fits, simulation, growth, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hiroshima", help="a table with the columns t, m and x")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    jax.config.update("jax_enable_compilation_cache", False)
    for name in args.only:
        parts[name](args.hiroshima)


if __name__ == "__main__":
    main()

"""Checks an accelerator: that it agrees with the same machine's CPU, and how long each kind of work takes on both.

python experiments/device.py [--quick] [--publish] [NAME ...]

It needs mixjax alone, and no downloads. On a machine without an accelerator it runs the CPU's half. Every piece of work
has a process of its own with an empty cache. With eight cores or more they compile side by side, but are timed in turn.
It exits with 1 if any work fails, or if the two devices disagree.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
TRUTH = {"beta": np.array([1.0, 0.4]), "pi": np.array([0.3, 0.7]), "kappa": np.array(2.0)}
ROWS = 200
# A piece of work gives a function to time, which returns numbers to compare, and the number of fits in one call.
Timed = tuple[Callable[[], Any], int]


def _data(rows: int = ROWS) -> dict[str, np.ndarray]:
    generator = np.random.default_rng(0)
    x, g = generator.normal(size=rows), np.arange(rows) % 20
    factor = np.where(generator.random(rows) < 0.3, 1.7, 0.7) * generator.gamma(8, 1 / 8, rows)
    mean = np.exp(1 + 0.4 * x) * factor
    return {
        "x": x,
        "g": g,
        "y": generator.poisson(mean),
        "grouped": generator.poisson(mean * np.exp(0.4 * generator.normal(size=20)[g])),
        "successes": generator.binomial(20, mean / (3 + mean)),
        "cost": mean * generator.gamma(6, 1 / 6, rows),
    }


def gradient(_: int) -> Timed:
    """Of each family's likelihood, at J = 3, on 100,000 rows."""
    import jax

    import mixjax

    data, params = _data(100_000), {"beta": np.array([0.2, 0.4]), "pi": np.array([0.2, 0.3, 0.5]), "kappa": 2.0}
    models = [
        (mixjax.Regression("y ~ x", data, "poisson", components=3), params),
        (mixjax.Regression("successes ~ x", data, "binomial", trials=20, components=3), params),
        (mixjax.Regression("cost ~ x", data, "gamma", components=3), params | {"shape": 4.0}),
        (mixjax.Regression("cost ~ x", data, "normal", components=3), params | {"sigma": 2.0}),
    ]
    function, on_device = jax.jit(jax.value_and_grad(lambda p, model: model.log_likelihood(p))), jax.device_put(models)
    return lambda: np.hstack(jax.tree.leaves([function(p, model) for model, p in on_device])), 1


def _one_fit(formula: str, method: str) -> Callable[[int], Timed]:
    def work(_: int) -> Timed:
        import mixjax

        def fit() -> np.ndarray:
            found = mixjax.fit(formula, _data(), "poisson", method=method, progress=False)
            assert found.converged and found.method == method, found.warnings
            return np.r_[found.params["beta"], found.predict({"x": [1.0], "g": [0]})["mean"]]

        return fit, 1

    return work


def _vmapped(method: str) -> Callable[[int], Timed]:
    def work(count: int) -> Timed:
        import jax

        import mixjax

        regression = mixjax.Regression("y ~ x", _data(), "poisson")

        def replicate(y: Any, key: Any) -> Any:
            if method == "mle":
                return regression.maximize(y, covariance="hessian").params["beta"][1]
            return regression.sample_posterior(key, y, method).draws["beta"][:, 1].mean()  # type: ignore[arg-type]

        y = np.random.default_rng(1).poisson(_data()["y"] + 0.5, (count, ROWS)) * 1.0
        function, keys = jax.jit(jax.vmap(replicate)), jax.random.split(jax.random.key(0), count)
        return lambda: np.asarray(function(y, keys))[:8], count

    return work


def _study(method: str) -> Callable[[int], Timed]:
    def work(count: int) -> Timed:
        import mixjax

        X = np.c_[np.ones(ROWS), _data()["x"]]

        def run() -> np.ndarray:
            study = mixjax.simulation_study(X, "poisson", truth=TRUTH, method=method, replicates=count, progress=False)
            assert study.estimates.converged.mean() > 0.8
            return study.estimates["beta[1]"].to_numpy()[:8]

        return run, count

    return work


# Each has its replicates for each core of a CPU, and how far apart the devices may be. A sampler's draws differ between
# them, so its tolerance is about a quarter of a posterior SD.
WORK: dict[str, tuple[Callable[[int], Timed], int, float]] = {
    "gradients of four families, 100,000 rows": (gradient, 0, 1e-6),
    "fit, mle": (_one_fit("y ~ x", "mle"), 0, 1e-4),
    "fit with groups, mle": (_one_fit("grouped ~ x + (1 | g)", "mle"), 0, 1e-3),
    "fit, nuts": (_one_fit("y ~ x", "nuts"), 0, 0.015),
    "fit, importance": (_one_fit("y ~ x", "importance"), 0, 0.015),
    "vmap of maximize": (_vmapped("mle"), 16, 1e-3),
    "vmap of sample_posterior, importance": (_vmapped("importance"), 1, 0.015),
    "vmap of sample_posterior, nuts": (_vmapped("nuts"), 1, 0.015),
    "study, mle": (_study("mle"), 128, 1e-3),
    "study, importance": (_study("importance"), 8, 0.015),
}


def child(name: str, replicates: int) -> None:
    """Compile and run once, say so, and then run again when told."""
    import jax

    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    run, count = WORK[name][0](replicates)
    run()
    first = time.perf_counter() - start
    print("ready", flush=True)
    input()
    start = time.perf_counter()
    values = np.asarray(run(), float).tolist()
    found = {"first": first, "again": time.perf_counter() - start, "count": count, "values": values}
    print(json.dumps(found | {"device": jax.devices()[0].device_kind, "jax": jax.__version__}), flush=True)


def _start(name: str, platform: str, replicates: int, cache: str) -> Any:
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    settings = {"MIXJAX_CACHE_DIR": cache, "PYTHONPATH": paths, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    # The processes share one accelerator, and mixjax plans for a quarter of what each may take.
    settings |= {"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {"XLA_CLIENT_MEM_FRACTION": "0.4"}
    command = [sys.executable, "-m", "experiments.device", "--child", str(replicates), name]
    return subprocess.Popen(
        command, env=os.environ | settings, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def measure(jobs: list[tuple[str, str, int]], side_by_side: bool) -> dict[tuple[str, str], Any]:
    """Each job's results by its name and platform, or None if it failed."""
    results = {}
    for batch in [jobs] if side_by_side else [[job] for job in jobs]:
        with tempfile.TemporaryDirectory() as folder:
            running = [_start(*job, f"{folder}/{number}") for number, job in enumerate(batch)]
            are_ready = []
            for job, process in zip(batch, running, strict=True):
                are_ready.append(process.stdout.readline() == "ready\n")
                print(*job, "is ready" if are_ready[-1] else "FAILED", file=sys.stderr, flush=True)
            for job, process, is_ready in zip(batch, running, are_ready, strict=True):
                output = process.communicate("\n" * is_ready)[0]
                results[job[:2]] = json.loads(output) if process.returncode == 0 else None
                print(*job, output.strip()[:70], file=sys.stderr, flush=True)
    return results


def _row(name: str, found: dict[str, Any]) -> tuple[dict[str, str], bool]:
    row, is_good = {"work": name}, all(each and np.isfinite(each["values"]).all() for each in found.values())
    for platform, each in found.items():
        batch = f" (of {each['count']:,})" if each and each["count"] > 1 else ""
        row[f"{platform}: first call"] = f"{each['first']:.0f} s" if each else "failed"
        row[f"{platform}: ms each"] = f"{1000 * each['again'] / each['count']:,.1f}{batch}" if each else ""
    if len(found) == 2 and is_good:
        cpu, other = found.values()
        gap = np.max(np.abs(np.subtract(cpu["values"], other["values"])) / np.maximum(np.abs(cpu["values"]), 1))
        is_good = gap < WORK[name][2]
        row["speed"] = f"{cpu['again'] / cpu['count'] / (other['again'] / other['count']):.2g}×"
        row["largest difference"] = f"{gap:.0e}" + ("" if is_good else ", too large")
    return row, is_good


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run only the work whose name holds one of these")
    parser.add_argument("--quick", action="store_true", help="64 replicates on the accelerator, in place of 1,024")
    parser.add_argument("--publish", action="store_true", help="write the table into experiments/speed/README.md")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child is not None:
        child(options.names[0], options.child)
        return 0
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    platforms = list(dict.fromkeys(["cpu", subprocess.check_output(probe, text=True).strip()]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    many = 64 if options.quick else 1024
    names = [name for name in WORK if not options.names or any(part in name for part in options.names)]
    jobs = [(name, x, max(WORK[name][1] * cores, 8) if x == "cpu" else many) for name in names for x in platforms]
    results = measure(jobs, side_by_side=cores >= 8)
    rows, verdicts = zip(*(_row(name, {x: results[name, x] for x in platforms}) for name in names), strict=True)

    sys.path.insert(0, str(ROOT))
    from experiments.pages import markdown, publish

    last: Any = next((each for job, each in results.items() if each and job[1] == platforms[-1]), {})
    other = f"{last.get('device')} and " * (len(platforms) > 1)
    note = f"Measured on {other}{cores} CPU core{'s' * (cores > 1)}, with JAX {last.get('jax')}."
    if options.publish:
        publish("device", rows, note)
    else:
        print(markdown(rows), note, sep="\n\n")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())

"""A mixture and `select` beside glmmTMB's one-component models, compiled.

python -m experiments.speed.costs [NAME ...]

With names, it prints only those rows.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from experiments.pages import machine, publish
from experiments.prediction.trial import PEERS
from experiments.prediction.trial_data import CONFIRMATION, DEVELOPMENT, table
from experiments.timing import ratio, seconds

COVARIATES = "x0 + x1 + x2 + x3 + x4"
Pair = tuple[Callable[[], Any], Callable[[], float]]


def mixed(generator: np.random.Generator, mean: np.ndarray, pi: list[float]) -> np.ndarray:
    """Each row's random mean, with κ = 3."""
    return mean * generator.beta(3, 3 * (len(pi) - 1), len(mean)) / generator.choice(pi, len(mean), p=pi)


def large(rows: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(rows, 5))).add_prefix("x")
    mean = mixed(generator, np.exp(1.5 + 0.2 * data.sum(axis=1).to_numpy()), [0.15, 0.35, 0.5])
    return data.assign(y=generator.poisson(mean), cost=generator.gamma(4, mean / 4))


def grouped(groups: int, size: int = 10) -> pd.DataFrame:
    generator, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    x = generator.normal(size=len(g))
    mean = mixed(generator, np.exp(1 + 0.3 * x + generator.normal(0, 0.5, groups)[g]), [0.3, 0.7])
    return pd.DataFrame({"g": g, "x": x, "y": generator.poisson(mean)})


def claims(rows: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(rows, 3))).add_prefix("x")
    data["log_exposure"] = np.log(generator.uniform(0.1, 1, rows))
    mean = np.exp(-2 + 0.3 * data.x0 + 0.2 * data.x1 + data.log_exposure)
    return data.assign(y=generator.poisson(mean * generator.gamma(1.5, 1 / 1.5, rows)))


def _in_r(data: pd.DataFrame, *arguments: Any) -> float:
    """What R prints, when None among the arguments stands for a file of the data."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "rows.csv", index=False)
        command = ["Rscript", *(path if each is None else each for each in arguments)]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def _fits(formula: str, data: pd.DataFrame, family: str, components: int) -> Pair:
    theirs = 'Gamma("log")' if family == "gamma" else "nbinom2"
    script = (
        f"library(glmmTMB); d <- read.csv(commandArgs(TRUE)); fit <- function(d) glmmTMB({formula}, d, {theirs});"
        'invisible(fit(head(d, 500))); cat(system.time(fit(d))[["elapsed"]])'
    )
    options: dict[str, Any] = {"components": components, "method": "mle", "progress": False}
    return lambda: mixjax.fit(formula, data, family, **options), lambda: _in_r(data, "-e", script, None)


def _selections(terms: str, data: pd.DataFrame) -> Pair:
    def ours() -> Any:
        return mixjax.select(f"y ~ {terms}", data, offset="log_exposure", progress=False)

    return ours, lambda: _in_r(data, PEERS, None, terms, "count", "time")


def _of_trial(name: str) -> Pair:
    (case,) = (case for case in DEVELOPMENT + CONFIRMATION if case.name == name)
    return _selections(case.terms, table(case)[:1000])


WORK: dict[str, Callable[[], Pair]] = {
    "Poisson, J = 3, 200,000 rows": lambda: _fits(f"y ~ {COVARIATES}", large(200_000), "poisson", 3),
    "Gamma, J = 3, 200,000 rows": lambda: _fits(f"cost ~ {COVARIATES}", large(200_000), "gamma", 3),
    "Poisson, J = 2, 5,000 groups of 10": lambda: _fits("y ~ x + (1 | g)", grouped(5000), "poisson", 2),
    "`select`, 10,000 rare claims": lambda: _selections("x0 + x1 + x2", claims(10_000)),
    "`select`, 1,000 rows of NMES1988": lambda: _of_trial("NMES1988"),
    "`select`, 1,000 rows of rwm1984": lambda: _of_trial("rwm1984"),
    "`select`, 1,000 rows of CreditCard": lambda: _of_trial("CreditCard"),
}


def row(name: str) -> dict[str, str]:
    ours, theirs = WORK[name]()
    assert ours().converged
    own, other = seconds(ours)[0], theirs()
    found = {"work": name, "mixjax": f"{own:.1f} s", "glmmTMB": f"{other:.1f} s", "ratio": ratio(own, other)}
    print(*found.values(), sep=" | ", flush=True)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [row(name) for name in WORK if not sys.argv[1:] or any(part in name for part in sys.argv[1:])]
    if not sys.argv[1:]:
        publish("costs", rows, f"Measured on {machine()}.")

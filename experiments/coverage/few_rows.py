"""Coverage of a posterior's intervals when rows are few: its cause, and a remedy.

python -m experiments.coverage.few_rows --checkpoint FOLDER [--only cause grid]
"""

import argparse
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import mixjax
from experiments.pages import publish

SEED = 161_803
COEFFICIENTS = 8
REPLICATES = 100
QUASI_REPLICATES = 1000
SAMPLING: dict[str, Any] = {"method": "nuts", "warmup": 200, "draws": 500}
SLOPE = 0.25
# Each model's family, its other arguments, its intercept and its shape.
MODELS: dict[str, tuple[str, dict[str, Any], float, dict[str, Any]]] = {
    "Binomial, 20 trials": ("binomial", {"trials": 20}, -0.3, {"pi": [0.3, 0.7], "kappa": 1.0}),
    "Poisson, mean 30": ("poisson", {}, 3.4, {"pi": [0.25, 0.75], "kappa": 2.0}),
    "Normal": ("normal", {}, 1.0, {"pi": [0.25, 0.75], "kappa": 3.0, "sigma": 1.0}),
    "negative Binomial, mean 30": ("negative-binomial", {}, 3.4, {"kappa": 0.5}),
}
GRID = [(name, rows) for name in MODELS for rows in ((40, 80, 160) if name.startswith(("Bin", "Poi")) else (40,))]
# Coverage differs between designs.
SECOND = "Binomial, a second design"
MODELS[SECOND] = MODELS["Binomial, 20 trials"]
GRID += [(SECOND, 40), (SECOND, 80)]


def _study(name: str, rows: int, folder: str | None, knows_shape: bool = False, **options: Any) -> pd.DataFrame:
    """The estimates of every replicate, converged or not, as rows of (replicate, coefficient)."""
    family, arguments, intercept, shape = MODELS[name]
    generator = np.random.default_rng(1 if name == SECOND else [SEED, rows])
    data = pd.DataFrame(generator.normal(size=(rows, COEFFICIENTS - 1))).add_prefix("x")
    data["y"] = generator.integers(0, 20, rows)  # these outcomes do not matter
    fit = mixjax.fit("y ~ .", data, family, method="quasi", fixed=shape if knows_shape else None, **arguments)
    beta = np.r_[intercept, np.full(COEFFICIENTS - 1, SLOPE)]
    options = {"replicates": REPLICATES, "seed": SEED} | options
    found = mixjax.simulation_study(fit, truth={"beta": beta, **shape}, checkpoint=folder, **options).estimates
    names = fit.summary().index[:COEFFICIENTS]
    parts = [
        pd.DataFrame({"error": found[x] - true, "std_error": found[f"{x}_std_error"], "coefficient": x})
        .assign(covers=found[f"{x}_lower"].le(true) & found[f"{x}_upper"].ge(true))
        .assign(width=found[f"{x}_upper"] - found[f"{x}_lower"])
        for x, true in zip(names, beta, strict=True)
    ]
    return pd.concat(parts)


def _percent(found: pd.DataFrame) -> str:
    """With its Monte Carlo error, which allows for the dependence within a replicate."""
    each = found.covers.groupby(level=0).mean()
    return f"{100 * each.mean():.1f} ± {100 * each.sem():.1f}"


def cause(folder: str | None) -> None:
    name, table = "Binomial, 20 trials", []
    scaled = {"beta": dist.Normal(0, 0.3)}
    changes: dict[str, dict[str, Any]] = {
        "none": {},
        "chains four times as long": {"draws": 2000, "warmup": 800},
        "π and κ known": {"knows_shape": True},
        "β ~ Normal(0, 0.3), the size of the truth": {"priors": scaled},
        "a Beta-Binomial fitted to the same data": {"fit_family": "beta-binomial"},
    }
    for number, (change, options) in enumerate(changes.items()):
        found = _study(name, 40, folder and f"{folder}/{f'cause-{number}' if number else 0}", **SAMPLING | options)
        slopes = found[found.coefficient != "Intercept"]
        spread = slopes.groupby("coefficient").error.std().mean() / slopes.std_error.mean()
        row = {"change": change, "coverage, %": _percent(found)}
        table.append(row | {"slopes over truth": f"{1 + slopes.error.mean() / SLOPE:.2f}"})
        table[-1]["spread over posterior SD"] = f"{spread:.2f}"
        publish("cause", table, f"{REPLICATES} replicates, each with two chains of 500 draws.")


def grid(folder: str | None) -> None:
    table = []
    for number, (name, rows) in enumerate(GRID):
        nuts = _study(name, rows, folder and f"{folder}/{number}", **SAMPLING)
        row: dict[str, Any] = {"model": name, "rows for each coefficient": rows // COEFFICIENTS, "NUTS": _percent(nuts)}
        row["its worst coefficient"] = f"{100 * nuts.groupby('coefficient').covers.mean().min():.0f}"
        if rows == 40:
            quasi = _study(name, rows, folder and f"{folder}/{number}-quasi", replicates=QUASI_REPLICATES)
            least = quasi.groupby("coefficient").covers.mean().min()
            row |= {"quasi": _percent(quasi), "quasi's worst coefficient": f"{100 * least:.1f}"}
            row["quasi's width over NUTS's"] = f"{quasi.width.mean() / nuts.width.mean():.2f}"
        table.append(row)
        note = f"{REPLICATES} replicates by NUTS and {QUASI_REPLICATES:,} by quasi-likelihood."
        publish("few-rows", table, note)


def main() -> None:
    runs = {run.__name__: run for run in (cause, grid)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which a run can resume")
    parser.add_argument("--only", nargs="+", choices=runs, default=runs)
    options = parser.parse_args()
    for name in options.only:
        runs[name](options.checkpoint)


if __name__ == "__main__":
    main()

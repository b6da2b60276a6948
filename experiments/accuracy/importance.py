"""Importance sampling beside long NUTS runs, and beside the time of a default one.

python -m experiments.accuracy.importance FOLDER [--tuning] [--first-seed 0]

FOLDER keeps the long runs, of 40,000 draws each, which take half an hour.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from experiments.accuracy.posterior_cases import CONFIRMATION, TUNING, Case
from experiments.pages import machine, publish
from experiments.timing import seconds

SEEDS = 5
MAX_SHIFT = 0.15
MAX_SD_ERROR = 0.15


def effective_draws(fit: mixjax.Fit) -> float:
    """The least bulk ESS or, after importance sampling, the smaller one that allows for the repeats in resampling."""
    if fit.method != "importance":
        return float(fit.summary().ess_bulk.min())
    beta = fit.draws["beta"]
    counts = np.unique(beta.reshape(-1, beta.shape[-1]), axis=0, return_counts=True)[1]
    return float(counts.sum() ** 2 / (counts**2).sum())


def runs(name: str, case: Case, folder: Path, first_seed: int) -> pd.DataFrame:
    """A row for each seed. A run that NUTS took over has not converged, and its time includes that of NUTS."""
    data, path = case.data(), folder / f"{name}.mixjax"

    def fit(**options: Any) -> mixjax.Fit:
        return mixjax.fit(case.formula, data, case.family, **case.options, **options, progress=False)

    if not path.exists():
        fit(draws=10_000, warmup=1000).save(path)
    reference = mixjax.load(path).summary()
    fit(draws=10, warmup=0), fit(method="importance", seed=2**31)  # so that nothing is compiled below
    took, by_nuts = seconds(fit)
    rows = []
    for seed in range(first_seed, first_seed + SEEDS):
        own, found = seconds(lambda seed=seed: fit(method="importance", seed=seed))  # type: ignore[misc]
        table = found.summary()
        rows.append(
            {
                "parameters": len(table),
                "converged": found.method == "importance",
                "shift": ((table.estimate - reference.estimate) / reference.std_error).abs().max(),
                "sd": (table.std_error / reference.std_error - 1).abs().max(),
                "speed": effective_draws(found) / own / (effective_draws(by_nuts) / took),
            }
        )
    return pd.DataFrame(rows)


def described(found: pd.DataFrame) -> dict[str, str]:
    kept = found[found.converged]
    is_wrong = (kept["shift"] > MAX_SHIFT) | (kept.sd > MAX_SD_ERROR)
    return {
        "converged": f"{len(kept)} of {len(found)}",
        "of those, out of tolerance": str(is_wrong.sum()),
        "worst mean, in SDs": f"{kept['shift'].max():.2f}".replace("nan", "–"),
        "worst SD": f"{kept.sd.max():.0%}".replace("nan%", "–"),
        "median speed": f"{found.speed.median():.1f}×",
        "least speed": f"{found.speed.min():.1f}×",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tuning", action="store_true", help="run the first half alone, and publish nothing")
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", mixjax.ConvergenceWarning)
    each, halves = [], []
    for half, cases in {"tuning": TUNING, "confirmation": CONFIRMATION}.items():
        found = []
        for name, case in cases.items():
            found.append(runs(name, case, options.folder, options.first_seed))
            each.append({"half": half, "posterior": name, "rows of the summary": found[-1].parameters[0]})
            each[-1] |= described(found[-1])
            print(*each[-1].values(), sep=" | ", flush=True)
        halves.append({"posteriors": f"{len(cases)} for {half}"} | described(pd.concat(found)))
        if options.tuning:
            return
    publish("importance", each)
    publish("importance-summary", halves, f"{SEEDS} seeds for each posterior. Measured on {machine()}.")


if __name__ == "__main__":
    main()

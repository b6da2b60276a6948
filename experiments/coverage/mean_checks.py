"""How often the checks of the mean raise a false alarm, and their power.

python -m experiments.coverage.mean_checks
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import mixjax
from experiments.pages import publish

NULL_REPLICATES = 200
POWER_REPLICATES = 40
# The faults: a bend of this size times x², and noise in the predictor with this SD and correlation between neighbours.
BEND = 0.2
SERIAL_SD = 0.5
SERIAL_CORRELATION = 0.7
NB = {"family": "negative-binomial"}
# Each has its outcome, its rows, and the arguments of its fit.
SETTINGS: dict[str, tuple[str, int, dict[str, Any]]] = {
    "negative Binomial": ("count", 300, NB),
    "negative Binomial, few rows": ("count", 40, NB),
    "Poisson GLM, on overdispersed counts": ("count", 2000, {"family": "poisson", "components": 1}),
    "negative Binomial, on extra zeros": ("inflated", 300, NB),
    "Poisson, J = 2": ("count", 300, {"family": "poisson"}),
    "Binomial GLM, on 0 and 1": ("binary", 300, {"family": "binomial", "components": 1}),
    "Gamma GLM, on lognormal costs": ("cost", 300, {"family": "gamma", "components": 1}),
    "Normal, on unequal t errors": ("real", 300, {"family": "normal", "components": 1}),
    "negative Binomial, censored": ("capped", 300, NB | {"censored": "capped >= 8"}),
    "negative Binomial, (1 | g)": ("grouped", 300, NB),
}


def simulated(rows: int, seed: int, fault: str) -> pd.DataFrame:
    generator = np.random.default_rng([seed, rows])
    x, z, g = generator.normal(size=rows), generator.exponential(size=rows), np.arange(rows) // 10
    eta = 0.4 * x - 0.2 * z - BEND * (x**2 - 1) * (fault == "curve")
    noise = lfilter([(1 - SERIAL_CORRELATION**2) ** 0.5], [1, -SERIAL_CORRELATION], generator.normal(size=rows))
    eta = eta + SERIAL_SD * noise * (fault == "serial")
    count, grouped = (
        generator.negative_binomial(3, 3 / (3 + np.exp(1.5 + eta + effects)))
        for effects in (0.0, 0.5 * generator.normal(size=rows)[g])
    )
    outcomes = {
        "count": count,
        "grouped": grouped,
        "capped": np.minimum(count, 8),
        "inflated": count * (generator.random(rows) > 0.3),
        "binary": 1 * (generator.random(rows) < expit(eta)),
        "cost": np.exp(eta + generator.normal(size=rows)),
        "real": eta + 0.5 * np.exp(0.3 * x) * generator.standard_t(4, rows),
    }
    return pd.DataFrame(outcomes | {"x": x, "z": z, "g": g})


def rates(outcome: str, rows: int, options: dict[str, Any], fault: str, count: int) -> list[str]:
    """The percentages of fits that warn of a curve, and of serial correlation."""
    formula = f"{outcome} ~ x + z" + " + (1 | g)" * (outcome == "grouped")
    fits = (
        mixjax.fit(formula, simulated(rows, k, fault), **options, method="mle", progress=False) for k in range(count)
    )
    said = [" ".join(fit.warnings) for fit in fits]
    return [f"{100 * np.mean([words in text for text in said]):.3g}" for words in ("mean curves", "Neighbouring rows")]


def main() -> None:
    warnings.simplefilter("ignore")
    table = []
    for name, setting in SETTINGS.items():
        curve, serial = rates(*setting, "none", NULL_REPLICATES)
        table.append(
            {
                "fit": name.replace("|", "\\|"),
                "rows": f"{setting[1]:,}",
                "curve: false alarms, %": curve,
                "curve: power, %": rates(*setting, "curve", POWER_REPLICATES)[0],
                "series: false alarms, %": serial,
                "series: power, %": rates(*setting, "serial", POWER_REPLICATES)[1],
            }
        )
        print(*table[-1].values(), sep=" | ", flush=True)
    note = f"{NULL_REPLICATES} data sets for each rate of false alarms, and {POWER_REPLICATES} for each power."
    publish("mean", table, note)


if __name__ == "__main__":
    main()

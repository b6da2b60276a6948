"""How each public step's time grows with ten times the rows, coefficients, levels and groups.

python -m experiments.speed.growth
"""

import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mixjax
from experiments.pages import machine, publish
from experiments.speed.costs import COVARIATES, large
from experiments.timing import fresh, peak_mib, seconds

# For each size: the formula, and the rows and the count at its smaller value and at its larger.
SIZES = {
    "rows": ("y ~ x + f", (5000, 4), (50_000, 4)),
    "coefficients": ("y ~ . - g - t", (5000, 4), (5000, 40)),
    "levels": ("y ~ x + f", (5000, 10), (5000, 100)),
    "groups": ("y ~ x + f + (1 | g)", (2000, 4), (20_000, 4)),
    "times": ("y ~ x + f + ar1(t)", (2000, 4), (20_000, 4)),
    "curves": ("y ~ f + s(x, by=f)", (1500, 3), (1500, 30)),
}


def _saved(fit: mixjax.Fit) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit")
        return mixjax.load(f"{folder}/fit")


STEPS: dict[str, Callable[[mixjax.Fit], Any]] = {
    "predict": mixjax.Fit.predict,
    "probabilities": lambda fit: fit.probabilities([0, 5]),
    "residuals": mixjax.Fit.residuals,
    "mean_draws": lambda fit: fit.mean_draws(draws=100),
    "marginal_effects": mixjax.Fit.marginal_effects,
    "marginal_means": lambda fit: fit.marginal_means("f"),
    "test_terms": mixjax.Fit.test_terms,
    "r2": mixjax.Fit.r2,
    "save and load": _saved,
}


def data_of(size: str, rows: int, count: int) -> pd.DataFrame:
    generator, t = np.random.default_rng(0), np.arange(rows)
    others = pd.DataFrame(generator.normal(size=(rows, count * (size == "coefficients")))).add_prefix("z")
    data = others.assign(x=generator.normal(size=rows), g=t // 10, t=t)
    data["f"] = [f"level {k}" for k in t % (4 if size == "coefficients" else count)]
    eta = 1 + 0.5 * np.sin(data.x) + generator.normal(0, 0.4, rows)[data.g] * (size in ("groups", "times"))
    return data.assign(y=generator.negative_binomial(5, 5 / (5 + np.exp(eta))))


def times_of(size: str, rows: int, count: int) -> dict[str, float]:
    data = data_of(size, rows, count)
    taken, fit = seconds(lambda: mixjax.fit(SIZES[size][0], data, "negative-binomial", method="mle", progress=False))
    return {"fit": taken} | {name: seconds(lambda step=step: step(fit))[0] for name, step in STEPS.items()}  # type: ignore[misc]


def peak_of_a_million() -> float:
    mixjax.fit(f"y ~ {COVARIATES}", large(1_000_000), "poisson", components=3, method="mle", progress=False).predict()
    return peak_mib()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table: dict[str, dict[str, str]] = {}
    for size, (_, small, big) in SIZES.items():
        times_of(size, *small)
        before, after = times_of(size, *small), times_of(size, *big)
        for step in before:
            table.setdefault(step, {"step": f"`{step}`"})[size] = (
                f"{after[step] / before[step]:.0f}× to {after[step]:.1f} s"
            )
    note = f"Fitting and predicting a million rows of a Poisson mixture peaks at {fresh(peak_of_a_million):,.0f} MiB."
    publish("growth", list(table.values()), f"{note} Measured on {machine()}.")

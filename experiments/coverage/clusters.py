"""Coverage and width of cluster-robust intervals for every part of the model.

python -m experiments.coverage.clusters FOLDER [--seed N] [--replicates N]

FOLDER keeps each finished cell, so that a run can resume.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import mixjax
from experiments.pages import publish

MODELS: dict[str, dict[str, Any]] = {
    "Poisson GLM": {"family": "poisson", "components": 1},
    "Negative Binomial, with a hurdle and dispersion": {
        "family": "negative-binomial", "hurdle": "~ t + x", "dispersion": "~ t",
    },
    "Zero-inflated negative Binomial, by quasi": {
        "family": "negative-binomial", "zero_inflation": "~ t", "method": "quasi",
    },
    "Normal, with dispersion": {"family": "normal", "components": 1, "dispersion": "~ t"},
    "Poisson mixture, J = 2": {"family": "poisson"},
}  # fmt: skip
CLUSTERS = (6, 12, 50)
# For each design: the ratio of the largest cluster to the smallest, and how many are treated. None is half.
DESIGNS = {"balanced": (1, None), "unequal": (10, None), "two treated": (10, 2)}
PARTS = {"mean": "^(Intercept|t|x)$", "zeros": "^zero", "dispersion and shape": "^(scale|dispersion|pi)"}
MEAN_SIZE = 40
# The clusters' effects on every part have this SD. The fits leave them out, so the truth is the fit to a huge sample.
SD = 0.4
TRUTH_CLUSTERS = 8000
# Coverage among the fits that gave no warning is shown only for a parameter with this many of them.
MIN_QUIET = 100


def draw(generator: np.random.Generator, model: dict[str, Any], clusters: int, design: str) -> pd.DataFrame:
    ratio, treated = DESIGNS[design]
    sizes = ratio ** np.linspace(0, 1, clusters)
    g = np.repeat(np.arange(clusters), np.round(MEAN_SIZE * sizes / sizes.mean()).astype(int))
    t = (generator.permutation(clusters) < (treated or clusters // 2))[g] * 1.0
    x, mean, slope, zero, spread = generator.normal(size=(5, clusters))[:, g]
    x = (x + generator.normal(size=len(g))) / np.sqrt(2)
    eta = 2 + 0.3 * t + (0.2 + SD / 4 * slope) * x + SD * mean
    kappa = np.exp(-1 + 0.3 * t + SD * spread)
    if model["family"] == "normal":
        return pd.DataFrame({"g": g, "t": t, "x": x, "y": generator.normal(eta, 2 * np.sqrt(kappa))})
    y = generator.poisson(np.exp(eta) * generator.gamma(1 / kappa, kappa))
    if model.keys() & {"hurdle", "zero_inflation"}:
        y = y * (generator.random(len(g)) > expit(-0.7 + 0.4 * t + SD * zero))
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": y})


def fit(model: dict[str, Any], data: pd.DataFrame) -> mixjax.Fit:
    options: dict[str, Any] = {"method": "mle", "cluster": "g", "progress": False}
    return mixjax.fit("y ~ t + x", data, **options | model)


def truth_of(model: dict[str, Any], design: str, clusters: int, seed: int) -> pd.Series:
    """The treated share is the cell's, since it moves what a wrong model converges to."""
    generator = np.random.default_rng([seed, 0])
    parts = [
        draw(generator, model, clusters, design).eval(f"g = g + {k * clusters}")
        for k in range(TRUTH_CLUSTERS // clusters)
    ]
    # A few rows of each cluster say as much about the truth as all of them.
    return fit(model, pd.concat(parts).sample(frac=1 / 8, random_state=generator)).summary().estimate


def cell(name: str, clusters: int, design: str, replicates: int, seed: int) -> pd.DataFrame:
    """A row for each replicate and parameter."""
    model = MODELS[name]
    truth = truth_of(model, design, clusters, seed)
    generator = np.random.default_rng([seed, clusters, list(DESIGNS).index(design), list(MODELS).index(name)])
    tables = []
    for _ in range(replicates):
        found = fit(model, draw(generator, model, clusters, design))
        warned = not found.converged or any("cluster" in text for text in found.warnings)
        tables.append(found.summary().assign(truth=truth, warned=warned, model=name))
    return pd.concat(tables).drop("pi[2]", errors="ignore").reset_index()


def described(results: pd.DataFrame) -> dict[str, str]:
    """For one design: the least coverage in each part, over all its models; the warnings; and the width for t."""
    given = results.dropna()
    covered = (given.lower <= given.truth) & (given.truth <= given.upper)
    parameter = given.parameter.replace(dict.fromkeys(["kappa", "sigma", "dispersion[Intercept]"], "scale"))
    shares = 100 * covered.groupby(parameter).mean()
    quiet = (
        100 * covered[~given.warned].groupby(parameter).agg(lambda x: x.mean() if len(x) >= MIN_QUIET else np.nan).min()
    )
    t = given[given.parameter == "t"]
    narrowest = -2 * ndtri(0.025) * ((t.estimate - t.truth) ** 2).groupby(t.model).transform("mean") ** 0.5
    return {
        **{part: f"{shares.filter(regex=pattern).min():.1f}" for part, pattern in PARTS.items()},
        "warned, %": f"{100 * results.warned.mean():.0f}",
        "least without a warning": "" if np.isnan(quiet) else f"{quiet:.1f}",
        "width": f"{((t.upper - t.lower) / narrowest).median():.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--replicates", type=int, default=200)
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", mixjax.ConvergenceWarning)
    table = []
    for clusters, design in itertools.product(CLUSTERS, DESIGNS):
        stem = f"{clusters}-{design}-{options.seed}-{options.replicates}"
        paths = [options.folder / f"{stem}-{number}.csv" for number in range(len(MODELS))]
        for name, path in zip(MODELS, paths, strict=True):
            if not path.exists():
                cell(name, clusters, design, options.replicates, options.seed).to_csv(path, index=False)
        results = pd.concat(map(pd.read_csv, paths), ignore_index=True)
        table.append({"clusters": clusters, "design": design} | described(results))
        print(table[-1], flush=True)
    publish("clusters", table, f"{options.replicates} replicates of each model in each row.")


if __name__ == "__main__":
    main()

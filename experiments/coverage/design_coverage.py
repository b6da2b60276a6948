"""Coverage of 95% intervals with random terms, censoring, survey weights and the Gamma.

python -m experiments.coverage.design_coverage FOLDER [TABLE ...]

FOLDER keeps each finished cell, so that a run can resume.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import mixjax
from experiments.pages import publish

SEED = 271_828
TRUTH = pd.Series({"Intercept": 1.5, "x": 0.4})
ROWS, GROUPS = 240, 30
Generator = np.random.Generator


def mixture(rng: Generator, mean: np.ndarray) -> np.ndarray:
    """The means of a Mixture Link's rows, with π = (0.25, 0.75) and κ = 4."""
    return mean * rng.beta(4, 4, len(mean)) / np.where(rng.random(len(mean)) < 0.25, 0.25, 0.75)


def design(rng: Generator, rows: int = ROWS) -> tuple[pd.DataFrame, np.ndarray]:
    g, time = np.divmod(np.arange(rows), rows // GROUPS)
    data = pd.DataFrame({"g": g, "time": time, "x": rng.normal(size=rows), "z": rng.uniform(size=rows)})
    return data, TRUTH @ np.array([np.ones(rows), data.x])


def curve(z: Any) -> Any:
    return 0.6 * np.sin(2 * np.pi * z)


def with_terms(kind: str) -> Callable[[Generator], pd.DataFrame]:
    def draw(rng: Generator) -> pd.DataFrame:
        data, eta = design(rng)
        lags = np.abs(np.subtract.outer(*[np.arange(ROWS // GROUPS)] * 2))
        if kind == "ar1":
            eta = eta + rng.multivariate_normal(0 * lags[0], 0.25 * 0.7**lags, GROUPS).ravel()
        y = rng.poisson(mixture(rng, np.exp(eta + (kind == "smooth") * curve(data.z.to_numpy()))))
        if kind == "zeros":
            y = y * (rng.random(ROWS) > expit(-0.7 + rng.normal(size=GROUPS)[data.g]))
        return data.assign(y=y)

    return draw


SHAPES: dict[str, Callable[[Generator, np.ndarray], np.ndarray]] = {
    "Poisson mixture": lambda rng, mean: rng.poisson(mixture(rng, mean)),
    "negative Binomial": lambda rng, mean: rng.negative_binomial(2, 2 / (2 + mean)),
    "Poisson-lognormal": lambda rng, mean: rng.poisson(mean * rng.lognormal(-0.18, 0.6, len(mean))),
    "Gamma mixture": lambda rng, mean: rng.gamma(6, mixture(rng, mean) / 6),
    "Gamma mixture with ν = 1,000": lambda rng, mean: rng.gamma(1000, mixture(rng, mean) / 1000),
    "lognormal": lambda rng, mean: mean * rng.lognormal(-0.5, 1, len(mean)),
    "Weibull": lambda rng, mean: mean / 0.9027 * rng.weibull(1.5, len(mean)),
}


def censored(shape: str, limit: float, rows: int = ROWS) -> Callable[[Generator], pd.DataFrame]:
    def draw(rng: Generator) -> pd.DataFrame:
        data, eta = design(rng, rows)
        y = SHAPES[shape](rng, np.exp(eta))
        return data.assign(y=np.minimum(y, limit), censored=y >= limit)

    return draw


def positive(shape: str, rows: int = ROWS) -> Callable[[Generator], pd.DataFrame]:
    return lambda rng: censored(shape, np.inf, rows)(rng).drop(columns="censored")


def survey(rng: Generator) -> pd.DataFrame:
    """Fifteen strata of two clusters, in which a large count is less likely to be sampled."""
    data, eta = design(rng, 3 * ROWS)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(eta + rng.normal(-0.045, 0.3, GROUPS)[data.g])))
    chance = 1 / (1 + y / 3)
    return data.assign(y=y, w=1 / chance, stratum=data.g // 2)[rng.random(len(y)) < chance]


class Cell(NamedTuple):
    name: str
    draw: Callable[[Generator], pd.DataFrame]
    options: dict[str, Any]
    replicates: int = 200


CENSORED = {"censored": "censored"}
SURVEY = {"sampling_weights": "w", "cluster": "g", "strata": "stratum"}
TABLES = {
    "terms": [
        Cell("a smooth", with_terms("smooth"), {"formula": "y ~ x + s(z)"}),
        Cell("AR(1) in 30 groups", with_terms("ar1"), {"formula": "y ~ x + ar1(0 + factor(time) | g)"}, 400),
        Cell("30 groups in the zeros", with_terms("zeros"), {"zero_inflation": "~ (1 | g)"}),
    ],
    "censoring": [
        Cell("Poisson mixture, at 10", censored("Poisson mixture", 10), CENSORED),
        Cell("Poisson mixture, at 5", censored("Poisson mixture", 5), CENSORED),
        Cell("Poisson mixture, at 10, 60 rows", censored("Poisson mixture", 10, 60), CENSORED),
        Cell("negative Binomial, at 10", censored("negative Binomial", 10), CENSORED),
        Cell("negative Binomial, at 5", censored("negative Binomial", 5), CENSORED),
        Cell("Poisson-lognormal, at 10", censored("Poisson-lognormal", 10), CENSORED),
        Cell("Gamma mixture, at 10", censored("Gamma mixture", 10), CENSORED | {"family": "gamma"}, 100),
        Cell("Weibull, at 10", censored("Weibull", 10), CENSORED | {"family": "gamma"}, 100),
    ],
    "survey": [
        Cell("Poisson GLM", survey, SURVEY | {"components": 1}, 400),
        Cell("Poisson mixture, by quasi", survey, SURVEY | {"method": "quasi"}),
        Cell("Poisson mixture", survey, SURVEY),
    ],
    "gamma": [
        Cell(f"{shape}, {rows} rows", positive(shape, rows), {"family": "gamma"})
        for shape in ("Gamma mixture", "Gamma mixture with ν = 1,000", "lognormal", "Weibull")
        for rows in (60, ROWS)
    ],
}


def replicate(cell: Cell, rng: Generator) -> dict[str, float]:
    data, truth = cell.draw(rng), TRUTH.copy()
    usual: dict[str, Any] = {"formula": "y ~ x", "family": "poisson", "method": "mle", "progress": False}
    fit = mixjax.fit(data=data, **usual | cell.options)
    found = {"converged": float(fit.converged), "censored": data.get("censored", pd.Series(np.nan)).mean()}
    if "s(z)" in fit.formula:
        truth["Intercept"] += curve(data.z).mean()
        grid = pd.DataFrame({"x": 0.0, "z": data.z[:30]})
        band, mean = fit.predict(grid, part="count"), np.exp(TRUTH["Intercept"] + curve(grid.z))
        found["band"] = ((band.count_lower <= mean) & (mean <= band.count_upper)).mean()
    if "zero" in fit.params:
        truth["zero[Intercept]"] = -0.7
    table = fit.summary().loc[truth.index]
    covered = (table.lower <= truth) & (truth <= table.upper)
    if "ar1" in fit.formula and not any("is too small" in warning for warning in fit.warnings):
        found["Intercept, if not warned"] = covered["Intercept"] * 1.0
    return (
        found
        | dict(covered * 1.0)
        | {"error": table.estimate["x"] - truth["x"], "width": table.upper["x"] - table.lower["x"]}
    )


def described(cell: Cell, results: pd.DataFrame) -> dict[str, str]:
    kept = results[results.converged == 1]
    means, narrowest = kept.mean().dropna(), -2 * ndtri(0.025) * (kept.error**2).mean() ** 0.5
    shares = {
        name: f"{100 * x:.{name != 'censored':d}f}" for name, x in means.drop(["converged", "error", "width"]).items()
    }
    counts = {"converged": f"{len(kept)} of {len(results)}"}
    return {"data": cell.name, **shares, "width": f"{means['width'] / narrowest:.2f}", **counts}  # type: ignore[dict-item]


def main(folder: Path, tables: list[str]) -> None:
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    for name in tables or TABLES:
        rows = []
        for number, cell in enumerate(TABLES[name]):
            if not (path := folder / f"{name}-{number}.csv").exists():
                rng = np.random.default_rng([SEED, list(TABLES).index(name), number])
                pd.DataFrame([replicate(cell, rng) for _ in range(cell.replicates)]).to_csv(path, index=False)
            rows.append(described(cell, pd.read_csv(path)))
            print(rows[-1], flush=True)
        columns = sorted(dict.fromkeys(key for row in rows for key in row), key=("width", "converged").__contains__)
        publish(name, [{key: row.get(key, "") for key in columns} for row in rows])


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])

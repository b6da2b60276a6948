"""Coverage of a selection's 95% intervals for its coefficients, under right and wrong shapes.

python -m experiments.coverage.trial_coverage FOLDER

A run resumes from the cells in FOLDER. The coefficients depend only on the candidates of a few families, so only
those are fitted. Each cell's first replicate checks that against `mixjax.select`.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mixjax
from experiments.pages import publish
from mixjax.analysis.summaries import summary
from mixjax.errors import InputError
from mixjax.fitting.estimation import Quick, estimate
from mixjax.regression.call import Call
from mixjax.regression.regression import Regression
from mixjax.runtime.devices import in_float64
from mixjax.selection.candidates import PLAIN, first_round
from mixjax.selection.coefficients import WORKING_FAMILIES, fit_mean

SEED = 141_421
REPLICATES = 300
GROUPED_REPLICATES = 100
BETA = {"poisson": np.array([1.3, 0.4, -0.3]), "binomial": np.array([-0.8, 0.4, -0.3])}
TRIALS = 15
GROUPS = 20
GROUP_SD = 0.5

# Each takes a generator, the rows' means, and x.
Shape = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def _extra_zeros(rng: np.random.Generator, mean: np.ndarray, x: np.ndarray) -> np.ndarray:
    kept = expit(0.7 - x)
    return rng.negative_binomial(5, 5 / (5 + mean / kept)) * (rng.random(len(x)) < kept)


def _two_kinds(rng: np.random.Generator, mean: np.ndarray, x: np.ndarray) -> np.ndarray:
    gap = 0.8 * np.minimum(mean, 1 - mean)
    return rng.binomial(TRIALS, mean + gap * rng.choice([-1, 1], len(x)))


SHAPES: dict[str, tuple[str, Shape]] = {
    "Poisson": ("poisson", lambda rng, mean, _: rng.poisson(mean)),
    "negative Binomial, variance θ + θ²": ("poisson", lambda rng, mean, _: rng.negative_binomial(1, 1 / (1 + mean))),
    "negative Binomial, variance 4θ": ("poisson", lambda rng, mean, _: rng.negative_binomial(mean / 3, 1 / 4)),
    "extra zeros that depend on x": ("poisson", _extra_zeros),
    "Poisson-lognormal": ("poisson", lambda rng, mean, x: rng.poisson(mean * rng.lognormal(-0.32, 0.8, len(x)))),
    "underdispersed counts": (
        "poisson",
        lambda rng, mean, _: rng.binomial(np.ceil(2 * mean).astype(int), mean / np.ceil(2 * mean)),
    ),
    "counts from 1, truncated": ("poisson", lambda rng, mean, _: 1 + rng.negative_binomial(1, 1 / mean)),
    "Beta-Binomial": ("binomial", lambda rng, mean, _: rng.binomial(TRIALS, rng.beta(4 * mean, 4 * (1 - mean)))),
    "successes of two kinds": ("binomial", _two_kinds),
}


class Cell(NamedTuple):
    shape: str
    rows: int
    dependence: str = ""  # "cluster" or "(1 | g)"


CELLS = [
    *(Cell(shape, 200) for shape in SHAPES),
    *(
        Cell(shape, 40)
        for shape in ("negative Binomial, variance θ + θ²", "extra zeros that depend on x", "Beta-Binomial")
    ),
    Cell("extra zeros that depend on x", 200, "cluster"),
    *(Cell(shape, 200, "(1 | g)") for shape in ("negative Binomial, variance 4θ", "extra zeros that depend on x")),
]


def _arguments(cell: Cell, rng: np.random.Generator) -> dict[str, Any]:
    glm, draw = SHAPES[cell.shape]
    group = np.arange(cell.rows) % GROUPS
    x, treated = rng.uniform(-1.7, 1.7, cell.rows), group % 2
    eta = np.c_[np.ones(cell.rows), x, treated] @ BETA[glm]
    if cell.dependence:
        # With clusters, β is that of the mean over all groups.
        eta += rng.normal(-(GROUP_SD**2) / 2 * (cell.dependence == "cluster"), GROUP_SD, GROUPS)[group]
    y = draw(rng, np.exp(eta) if glm == "poisson" else expit(eta), x)
    return {
        "formula": "y ~ x + treated" + " + (1 | g)" * (cell.dependence == "(1 | g)"),
        "data": pd.DataFrame({"y": y, "x": x, "treated": treated, "g": group}),
        "trials": TRIALS if glm == "binomial" else None,
        "cluster": "g" if cell.dependence == "cluster" else None,
    }


@in_float64
def _coefficients(glm: str, truncated: bool, arguments: dict[str, Any]) -> pd.DataFrame:
    call, data = Call.of(arguments | {"family": glm, "components": 1, "truncated": truncated}), arguments["data"]
    plain = Regression._specified(call, data)._design
    records = {}
    for candidate in first_round(glm, plain):
        is_needed = candidate.modifiers == PLAIN or (plain.groupings and not candidate.modifiers.hurdle)
        if not (is_needed and candidate.components == 1 and candidate.family in WORKING_FAMILIES):
            continue
        try:
            own = replace(call, family=candidate.family, **candidate.modifiers._asdict())
            records[candidate.name] = estimate(Regression._specified(own, data), Quick())
        except InputError:
            continue
    return summary(fit_mean(records, call, data), 0.95).iloc[:3]


def covered(cell: Cell, number: int) -> np.ndarray:
    """Whether each replicate's interval holds each coefficient."""
    glm, truncated = SHAPES[cell.shape][0], "truncated" in cell.shape
    found = []
    for replicate in range(GROUPED_REPLICATES if cell.dependence == "(1 | g)" else REPLICATES):
        arguments = _arguments(cell, np.random.default_rng([SEED, number, replicate]))
        table = _coefficients(glm, truncated, arguments)
        if not replicate:
            pd.testing.assert_frame_equal(table, mixjax.select(**arguments, truncated=truncated).summary())
        found.append((table.lower <= BETA[glm]) & (BETA[glm] <= table.upper))
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    table = []
    for number, cell in enumerate(CELLS):
        if not (path := folder / f"coverage-{number}.npy").exists():
            np.save(path, covered(cell, number))
        found = np.load(path)
        shares = dict(zip(("intercept", "x", "treated", "all three"), [*found.mean(0), found.mean()], strict=True))
        row = {
            "data": cell.shape,
            "rows": cell.rows,
            "with": cell.dependence and f"`{cell.dependence}`".replace("|", "\\|"),
        }
        table.append(row | {"replicates": len(found)} | {name: f"{100 * share:.1f}" for name, share in shares.items()})
        print(*table[-1].values(), flush=True)
    publish("selections", table)


if __name__ == "__main__":
    main()

"""Coverage of 95% intervals over a grid of models, sizes and wrong shapes.

python -m experiments.coverage.calibration --checkpoint FOLDER

Each cell's design, truth and data come from the seed. A run resumes from its checkpoint.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

import mixjax
from experiments.pages import publish

SEED = 577_215
REPLICATES = 400
WRONG = {"poisson": "negative-binomial", "binomial": "beta-binomial"}


class Cell(NamedTuple):
    family: str
    components: int
    rows: int
    coefficients: int
    size: int  # the mean count, or the trials
    factor: bool = False  # the design is one factor, and not continuous covariates
    right: bool = True  # the data come from the fitted model, and not from the negative Binomial or Beta-Binomial

    def described(self) -> dict[str, Any]:
        data = f"{self.family}, J = {self.components}" + ("" if self.right else f", on {WRONG[self.family]} data")
        design = f"{self.coefficients}{' (factor)' if self.factor else ''}"
        return {"model": data, "rows": self.rows, "coefficients": design, "mean or trials": self.size or ""}


def _cells(family: str, components: int, right: bool, *settings: tuple[Any, ...]) -> list[Cell]:
    return [Cell(family, components, *setting)._replace(right=right) for setting in settings]


CELLS = [
    *_cells("poisson", 2, True, (40, 2, 1), (50, 2, 5), (50, 2, 200), (50, 2, 2000), (40, 8, 20), (60, 5, 5, True)),
    *_cells("poisson", 2, True, (120, 10, 2, True), (200, 4, 2000, True), (300, 10, 30), (1000, 2, 3)),
    *_cells("poisson", 3, True, (50, 2, 10), (60, 4, 500, True), (200, 6, 2), (400, 2, 15)),
    *_cells("binomial", 2, True, (40, 2, 5), (40, 8, 20), (50, 2, 400), (60, 4, 12, True), (120, 10, 100, True)),
    *_cells("binomial", 2, True, (200, 3, 400), (250, 6, 5), (1000, 2, 20)),
    *_cells("binomial", 3, True, (40, 2, 10), (60, 3, 30, True), (100, 6, 100), (200, 2, 20)),
    *_cells("poisson", 2, False, (40, 2, 1), (50, 2, 2000), (60, 6, 20, True), (100, 10, 100), (300, 2, 2000)),
    *_cells("poisson", 2, False, (1000, 3, 5)),
    *_cells("poisson", 3, False, (50, 2, 200), (200, 4, 10, True)),
    *_cells("binomial", 2, False, (40, 2, 400), (50, 8, 20), (120, 4, 5, True), (150, 2, 100), (500, 2, 30)),
    *_cells("binomial", 3, False, (60, 2, 40), (120, 3, 20, True)),
    *_cells("normal", 2, True, (60, 3, 0), (500, 2, 0)),
]


def arguments_of(cell: Cell, generator: np.random.Generator) -> dict[str, Any]:
    """A design and a truth, drawn at random."""
    slopes = cell.coefficients - 1
    if cell.factor:
        covariates = np.eye(cell.coefficients)[np.arange(cell.rows) % cell.coefficients, 1:]
    else:
        covariates = generator.normal(size=(cell.rows, slopes))
    intercept = {"poisson": np.log(cell.size or 1), "binomial": logit(generator.uniform(0.3, 0.6)), "normal": 1.0}
    effects = (
        generator.choice([-1, 1], slopes) * generator.uniform(0.3, 0.7, slopes) / (1 if cell.factor else slopes**0.5)
    )
    truth: dict[str, Any] = {"beta": np.r_[intercept[cell.family], effects]}
    smallest = generator.uniform(0.2, 0.35) if cell.components == 2 else generator.uniform(0.12, 0.2)
    pi = [smallest, 1 - smallest] if cell.components == 2 else [smallest, 0.3, 0.7 - smallest]
    if not cell.right:
        truth |= (
            {"kappa": generator.uniform(0.3, 0.8)} if cell.family == "poisson" else {"rho": generator.uniform(0.3, 0.5)}
        )
    elif cell.family == "normal":
        truth |= {"pi": pi, "kappa": generator.uniform(2.5, 4), "sigma": 1.0}
    else:
        truth |= {"pi": pi, "kappa": np.exp(generator.uniform(np.log(0.7), np.log(3)))}
    return {
        "X": np.c_[np.ones(cell.rows), covariates],
        "family": cell.family if cell.right else WRONG[cell.family],
        "truth": truth,
        "trials": cell.size if cell.family == "binomial" else None,
        "fit_family": cell.family,
        "fit_components": cell.components,
    }


def _percent(share: float) -> str:
    return "" if np.isnan(share) else f"{100 * share:.1f}"


def _quiet_misses(study: mixjax.Study, betas: pd.DataFrame) -> float:
    """The share of fits whose interval misses and that carry no warning, for the coefficient where it is largest."""
    fits = study.estimates
    quiet = fits.converged & ~fits.shape_warning
    missed = [(fits[f"{name}_lower"] > true) | (fits[f"{name}_upper"] < true) for name, true in betas.truth.items()]
    return max((quiet & miss).mean() for miss in missed)


def measures(cell: Cell, mle: mixjax.Study, quasi: mixjax.Study) -> dict[str, Any]:
    own, safe = (study.summary() for study in (mle, quasi))
    own_beta, safe_beta = (table.iloc[: cell.coefficients] for table in (own, safe))
    own_shape, safe_shape = (table.coverage.iloc[cell.coefficients :].min() for table in (own, safe))
    return {
        "quasi": _percent(safe_beta.coverage.mean()),
        "mle": _percent(own_beta.coverage.mean()),
        "least: quasi": _percent(safe_beta.coverage.min()),
        "least: mle": _percent(own_beta.coverage.min()),
        "width": f"{(own_beta.width / safe_beta.width).mean():.2f}",
        "shape: mle": _percent(own_shape),
        "shape: quasi": _percent(safe_shape),
        "converged": _percent(min(own.converged.iloc[0], safe.converged.iloc[0])),
        "warned": _percent(mle.estimates.shape_warning.mean()),
        "quiet misses": _percent(_quiet_misses(mle, own_beta)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which a run can resume")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--cells", type=int, nargs="+", help="print only these, by number, and write nothing")
    options = parser.parse_args()
    table = []
    for number in options.cells or range(len(CELLS)):
        cell = CELLS[number]
        arguments = arguments_of(cell, np.random.default_rng([options.seed, number]))
        studies = [
            mixjax.simulation_study(
                **arguments,
                method=method,
                replicates=options.replicates,
                seed=options.seed + number,
                checkpoint=options.checkpoint and f"{options.checkpoint}/{number}-{method}",
                progress=False,
            )
            for method in ("mle", "quasi")
        ]
        table.append(cell.described() | measures(cell, *studies))
        print(number, *table[-1].values(), sep=" | ", flush=True)
    if not options.cells:
        publish("grid", table, f"{options.replicates} replicates in each cell.")


if __name__ == "__main__":
    main()

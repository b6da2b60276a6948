"""How often a vmapped `Regression.maximize` finds the maximum that `fit` does.

python -m experiments.accuracy.maximize [--checkpoint FOLDER] [--seed N]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import mixjax
from experiments.pages import publish

DATA_SETS = 100
TOLERANCE = 0.01
TWO = {"pi": [0.3, 0.7], "kappa": 1.5}
THREE = {"pi": [0.2, 0.3, 0.5], "kappa": 1.0}
BINOMIAL = {"family": "binomial", "trials": 20}
POISSON = {"family": "poisson"}
# The name, the rows, the arguments of the model, the intercept, and the other parameters.
CELLS: list[tuple[str, int, dict[str, Any], float, dict[str, Any]]] = [
    ("Binomial, J = 2", 30, BINOMIAL, -0.3, TWO),
    ("Binomial, J = 2", 200, BINOMIAL, -0.3, TWO),
    ("Binomial, J = 2, 2,000 trials", 50, BINOMIAL | {"trials": 2000}, -1, TWO),
    ("Binomial, J = 3", 100, BINOMIAL | {"components": 3}, -0.3, THREE),
    ("Poisson, J = 2", 30, POISSON, 1.5, TWO),
    ("Poisson, J = 2", 1000, POISSON, 1.5, TWO),
    ("Poisson, J = 2, counts near 2,000", 50, POISSON, 7.6, TWO),
    ("Poisson, J = 4", 200, POISSON | {"components": 4}, 2, {"pi": [0.1, 0.2, 0.3, 0.4], "kappa": 3.0}),
    ("Poisson, J = 2, zero-inflated", 200, POISSON | {"zero_inflation": "~ x"}, 1.5, TWO | {"zero": [-1, 0.5]}),
    (
        "Poisson, J = 2, hurdle and dispersion",
        200,
        POISSON | {"hurdle": "~ 1", "dispersion": "~ x"},
        1.5,
        {"pi": [0.3, 0.7], "zero": [-1], "dispersion": [0.5, 0.3]},
    ),
    ("Normal, J = 2", 100, {"family": "normal"}, 10, {"pi": [0.15, 0.85], "kappa": 3.0, "sigma": 1.0}),
    ("Negative Binomial, truncated", 30, {"family": "negative-binomial", "truncated": True}, 1, {"kappa": 0.5}),
    ("Beta-Binomial", 30, BINOMIAL | {"family": "beta-binomial"}, -0.3, {"rho": 0.3}),
    ("Clumped Binomial", 100, BINOMIAL | {"family": "clumped-binomial"}, -0.3, {"rho": 0.3}),
]


def gaps(seed: int, rows: int, options: dict[str, Any], intercept: float, shape: dict[str, Any]) -> np.ndarray:
    """For each data set: the log-likelihood of `maximize` less that of `fit`, and whether they agree on convergence."""
    x = np.random.default_rng(seed).normal(size=rows)
    regression = mixjax.Regression("y ~ x", {"y": 1 + np.arange(rows) % 5, "x": x}, **options)

    def replicate(key: Any) -> Any:
        y = regression.sample(key, shape | {"beta": [intercept, 0.6]})
        return y, regression.maximize(y, covariance="hessian")

    outcomes, found = jax.device_get(jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(seed), DATA_SETS)))
    fits = [mixjax.fit("y ~ x", {"y": y, "x": x}, **options, method="mle", progress=False) for y in outcomes]
    jax.clear_caches()
    return np.c_[
        found.log_likelihood - [f.log_likelihood for f in fits], found.converged == [f.converged for f in fits]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a run can resume")
    parser.add_argument("--seed", type=int, default=1000)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mixjax.ConvergenceWarning)
    table, total = [], 0
    for number, (name, *cell) in enumerate(CELLS):
        path = args.checkpoint and args.checkpoint / f"{args.seed}-{number}.npy"
        found = np.load(path) if path and path.exists() else gaps(args.seed + number, *cell)  # type: ignore[arg-type]
        if path:
            args.checkpoint.mkdir(exist_ok=True)
            np.save(path, found)
        gap, same_status = found.T
        total += (agree := int((np.abs(gap) <= TOLERANCE).sum()))
        counts = {"within 0.01": agree, "lower": (gap < -TOLERANCE).sum(), "same `converged`": int(same_status.sum())}
        table.append({"model": name, "rows": f"{cell[0]:,}", **counts, "largest gap": f"{np.abs(gap).max():.2g}"})
        print(*table[-1].values(), sep=" | ", flush=True)
    share = total / DATA_SETS / len(CELLS)
    publish("maximize", table, f"{DATA_SETS} data sets in each row. In all, {share:.1%} are within 0.01.")


if __name__ == "__main__":
    main()

"""The likelihood's accuracy, its jumps, and its distance from the Dirichlet formulation.

python -m experiments.accuracy.numerics FOLDER

FOLDER holds binomial.csv, poisson.csv and normal.csv: exact values of log_prob and its derivatives.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

import mixjax
from experiments.pages import publish, publish_figure

AS_IN_A_FIT = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
# The distribution, and the column of its mean.
FAMILIES = {
    "binomial": (mixjax.MixLinkBinomial, "probs"),
    "poisson": (mixjax.MixLinkPoisson, "rate"),
    "normal": (mixjax.MixLinkNormal, "loc"),
}


def errors(family: str, table: pd.DataFrame) -> np.ndarray:
    """For each row, the errors in log p and its two derivatives, over max(1, |exact value|)."""
    make, mean = FAMILIES[family]
    names = [name for name in table if name not in ("y", "log_prob") and not name.startswith("d_")]
    log_prob = jax.value_and_grad(lambda arguments, y: make(**arguments).log_prob(y))
    evaluate = jax.jit(log_prob, compiler_options=AS_IN_A_FIT)
    got = []
    for row in table.to_dict("records"):
        arguments = {n: np.array(str(row[n]).split(), float) if n == "pi" else float(row[n]) for n in names}
        value, slopes = evaluate(arguments, float(row["y"]))
        got.append([value, slopes[mean], slopes["kappa"]])
    if not np.isfinite(got).all():
        raise FloatingPointError(f"{family} gave a value or gradient that is not finite")
    exact = table[["log_prob", f"d_{mean}", "d_kappa"]].to_numpy()
    return np.abs(np.array(got) - exact) / np.maximum(1, np.abs(exact))


def accuracy(folder: Path) -> None:
    rows = []
    for family in FAMILIES:
        for dtype in ("float64", "float32"):
            with jax.enable_x64(dtype == "float64"):
                found = errors(family, pd.read_csv(folder / f"{family}.csv"))
            cells = [f"{np.nanmax(x):.0e} ({np.nanmedian(x):.0e})" for x in found.T]
            rows.append({"family": family, "dtype": dtype, **dict(zip(("log p", "∂/∂θ", "∂/∂κ"), cells, strict=True))})
    publish("accuracy", rows)


def jumps() -> None:
    figure, theta = Figure((10, 3.4), layout="constrained"), np.linspace(0.05, 0.6, 2200)
    for ax, pi, sums in zip(
        figure.subplots(1, 2, sharey=True),
        ([0.3, 0.7], [0.2, 0.3, 0.5]),
        ([0.3], [0.2, 0.3, 0.5]),
        strict=True,
    ):
        ax.plot(
            theta,
            np.exp(mixjax.MixLinkBinomial(10, theta, pi, 1.0).log_prob(0)),
            ".",
            ms=1.5,
            color="#0072b2",
        )
        for value in sums:
            ax.axvline(value, color="0.6", ls=":")
        ax.set(xlabel="θ", ylabel="P(Y = 0)", title=f"π = {pi}, κ = 1, m = 10")
    publish_figure("jumps", figure)


def formulations(trials: int = 20, draws: int = 10_000) -> None:
    """Total variation distance. The Dirichlet model's probabilities are averages over draws of its latent means."""
    y, means, kappas = np.arange(trials + 1), np.array([0.1, 0.25, 0.45]), np.array([0.1, 1.0, 10.0])
    rows: list[dict[str, Any]] = []
    for pi in map(np.array, ([0.3, 0.7], [0.2, 0.3, 0.5], [0.1, 0.2, 0.3, 0.4])):
        rows.append({"π": pi.tolist()})
        for kappa in kappas:
            beta = np.exp(mixjax.MixLinkBinomial(trials, means, pi, kappa).log_prob(y[:, None]))
            latent = mixjax.DirichletMixLinkBinomial(trials, means, pi, kappa).sample_means(jax.random.key(0), (draws,))
            mu = np.asarray(latent)
            exact = np.array(
                [binom.pmf(k, trials, 0.5) * 2**trials * (mu**k * (1 - mu) ** (trials - k)).mean(0) @ pi for k in y]
            )
            rows[-1][f"κ = {kappa:g}"] = f"{np.abs(beta - exact).sum(0).max() / 2:.3f}"
    publish("formulations", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reference", type=Path)
    accuracy(parser.parse_args().reference)
    with jax.enable_x64(True):
        jumps()
        formulations()


if __name__ == "__main__":
    main()

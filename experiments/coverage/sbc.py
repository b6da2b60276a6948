"""Simulation-based calibration of `sample_posterior` (Talts et al., 2018).

Each replicate draws its truth from the prior, so the truth's rank among the posterior draws is uniform.

python -m experiments.coverage.sbc [--checkpoint FOLDER]
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import chisquare

import mixjax
from experiments.pages import publish

ROWS = 40
GROUPS = 10
REPLICATES = 1000
# Ranks are among KEPT of the DRAWS, evenly spaced, and are counted in BINS.
DRAWS = 400
KEPT = 39
BINS = 10
# Narrower than the defaults, whose draws would be data of all zeros. The Binomial's means still cross the jumps.
PRIORS = {
    "beta": dist.Normal(0.6, 0.6),
    "zero": dist.Normal(-0.7, 0.5),
    "dispersion": dist.Normal(0.3, 0.5),
    "kappa": dist.Gamma(3.0, 2.0),
    "sigma": dist.Gamma(4.0, 4.0),
    "shape": dist.Gamma(8.0, 2.0),
    "rho": dist.Beta(2.0, 6.0),
    "sd": dist.Gamma(3.0, 6.0),
}
BINOMIAL = {"family": "binomial", "trials": 20}
BY_IMPORTANCE: dict[str, dict[str, Any]] = {
    "Poisson, J = 2": {},
    "Binomial, J = 2": BINOMIAL,
    "Normal, J = 2": {"family": "normal"},
    "Gamma, J = 2": {"family": "gamma"},
    "Binomial, J = 3": BINOMIAL | {"components": 3},
    "negative Binomial": {"family": "negative-binomial"},
    "NB1": {"family": "negative-binomial-1"},
    "generalized Poisson": {"family": "generalized-poisson"},
    "beta-Binomial": BINOMIAL | {"family": "beta-binomial"},
    "clumped Binomial": BINOMIAL | {"family": "clumped-binomial"},
    "Poisson, J = 2, zero inflation": {"zero_inflation": "~ x"},
    "Poisson, J = 2, hurdle": {"hurdle": "~ x"},
    "Poisson, J = 2, dispersion": {"dispersion": "~ x"},
}
BY_NUTS: dict[str, dict[str, Any]] = {
    "Poisson, J = 2": {},
    "Poisson, J = 2, groups": {"formula": "y ~ x + (1 | g)"},
}


def regression_for(options: dict[str, Any]) -> mixjax.Regression:
    """Its own outcomes do not matter."""
    number = np.arange(ROWS)
    data = {"y": 1 + number % 7, "x": np.linspace(-1.5, 1.5, ROWS), "g": number % GROUPS}
    options = {"formula": "y ~ x", "data": data, "family": "poisson"} | options
    shapes = jax.eval_shape(mixjax.Regression(**options).sample_prior, jax.random.key(0))
    priors = {
        name: dist.Dirichlet(np.full(x.shape, 3.0)) if name == "pi" else PRIORS[name] for name, x in shapes.items()
    }
    return mixjax.Regression(**options, priors=priors)


def ranks(regression: mixjax.Regression, method: Any, seed: int) -> dict[str, Any]:
    """For each replicate, each truth's rank by name, and whether its posterior has "converged"."""

    def one(key: jax.Array) -> dict[str, jax.Array]:
        keys = jax.random.split(key, 3)
        truth = regression.sample_prior(keys[0])
        found = regression.sample_posterior(keys[1], regression.sample(keys[2], truth), method, DRAWS)
        kept = {name: found.draws[name][:: DRAWS // KEPT][:KEPT] for name in truth}
        return {name: jnp.sum(kept[name] < truth[name], 0) for name in truth} | {"converged": found.converged}

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(seed), REPLICATES)))


def p_values(found: dict[str, Any]) -> dict[str, float]:
    """Of a χ² test for each parameter, over every replicate. The last weight follows from the others."""
    tests = {}
    for name in sorted(found.keys() - {"converged"}):
        columns = found[name].reshape(REPLICATES, -1).T[: -1 if name == "pi" else None]
        for i, column in enumerate(columns):
            counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
            tests[f"{name}[{i}]" if len(columns) > 1 else name] = chisquare(counts).pvalue
    return tests


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a run can resume")
    folder = parser.parse_args().checkpoint
    jax.config.update("jax_enable_x64", True)
    runs = [("importance", *model) for model in BY_IMPORTANCE.items()] + [("nuts", *model) for model in BY_NUTS.items()]
    table = []
    tests: list[float] = []
    for seed, (method, name, options) in enumerate(runs):
        path = folder and folder / f"{name}, {method}.npz"
        found = dict(np.load(path)) if path and path.exists() else ranks(regression_for(options), method, seed)
        if path:
            folder.mkdir(exist_ok=True)
            np.savez(path, **found)
        own = p_values(found)
        tests += own.values()
        table.append(
            {
                "model": name,
                "method": method,
                "converged, %": f"{100 * found['converged'].mean():.1f}",
                "p-value of a χ² test that the ranks are uniform": ", ".join(f"`{x}` {p:.3f}" for x, p in own.items()),
            }
        )
        print(*table[-1].values(), sep=" | ", flush=True)
    low = sum(p < 0.05 for p in tests)
    note = f"{REPLICATES:,} replicates of each. Of {len(tests)} p-values, {low} are under 0.05, and the least is "
    publish("sbc", table, f"{note}{min(tests):.3f}.")


if __name__ == "__main__":
    main()

"""Simulation-based calibration of NUTS (Talts et al., 2018), into docs/calibration.md.

Each replicate draws its truth from the prior, so the truth's rank among the posterior draws is uniform.

python -m experiments.coverage.sbc [--checkpoint FOLDER]
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.stats import chisquare

from experiments.coverage.model_parts import PARTS, design
from experiments.pages import publish
from mixjax.inference.posterior.modes import find_modes, under_priors
from mixjax.inference.posterior.nuts import NUTS
from mixjax.inference.posterior.running import Chain, run_chains, target_for
from mixjax.inference.prepared import Prepared
from mixjax.runtime.devices import in_float64
from mixjax.simulation.scenario import Source, build_scenario
from mixjax.simulation.sources import from_fit, from_matrix

ROWS = 40
GROUPS = 10
REPLICATES = 120
WARMUP = 75
# Ranks are among KEPT draws, taken THIN apart, and are counted in BINS.
THIN = 3
KEPT = 39
BINS = 5
# Narrower than the defaults, whose draws would be data of all zeros. The Binomial's means still cross the jumps.
PRIORS = {
    "zero": dist.Normal(-0.7, 0.5),
    "dispersion": dist.Normal(0.3, 0.5),
    "kappa": dist.Gamma(3.0, 2.0),
    "sigma": dist.Gamma(4.0, 4.0),
    "sd": dist.Gamma(3.0, 6.0),
}


def sources() -> Iterator[tuple[str, Source]]:
    for name in ("groups", "zero inflation", "hurdle", "truncation", "marginalized", "dispersion"):
        yield f"Poisson, J = 2, {name}", from_fit(design(PARTS[name], ROWS, GROUPS)._record, {}, None)
    X = np.c_[np.ones(ROWS), np.linspace(-1.5, 1.5, ROWS)]
    for family, components in (("poisson", 2), ("binomial", 2), ("normal", 2), ("binomial", 3)):
        truth = {"beta": [0, 0], "pi": np.full(components, 1 / components), "kappa": 1} | (
            {"sigma": 1} if family == "normal" else {}
        )
        yield (
            f"{family.title()}, J = {components}",
            from_matrix(X, family, truth, 20 if family == "binomial" else None, None, None),
        )


@in_float64
def ranks(source: Source) -> np.ndarray:
    """Each truth's rank (replicates, parameters)."""
    layout = source.layout
    beta = dist.Normal(0.8 if source.model.family.name == "poisson" else 0.0, 0.6)
    given: dict[str, Any] = {"beta": beta, "pi": dist.Dirichlet(np.full(source.model.components, 3.0))} | PRIORS
    given = {block.name: given[block.name] for block in layout.blocks}
    draws = {
        name: np.asarray(prior.sample(jax.random.key(i), (REPLICATES, 1 if name == "pi" else len(layout[name].labels))))
        for i, (name, prior) in enumerate(given.items())
    }
    truths = layout.flatten(draws | {"pi": np.sort(draws["pi"])})
    scenario = build_scenario(source, None, None, (), given)
    made = [replace(scenario, source=replace(source, truth=layout.unflatten(truth))) for truth in truths]
    priors = scenario.priors
    chains = []
    for index, each in enumerate(made):
        (y,) = each.simulate(0, np.array([index]))
        prepared = under_priors(Prepared.of(scenario.problem.with_y(y), (1.0, 1.0)), priors)
        modes = find_modes(prepared, priors)
        chains.append(Chain(NUTS, prepared.problem, target_for(NUTS, prepared, priors, modes), modes, [index], 0, 0))
    run = run_chains(NUTS, chains, WARMUP, THIN * KEPT, False, lambda _: None)
    return (prepared.problem.values(run.z[:, ::THIN, : prepared.problem.size]) < truths[:, None]).sum(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a run can resume")
    folder = parser.parse_args().checkpoint
    table = []
    for name, source in sources():
        path = folder and folder / f"{name}.npy"
        found = np.load(path) if path and path.exists() else ranks(source)
        if path:
            folder.mkdir(exist_ok=True)
            np.save(path, found)
        counts = [np.bincount(column * BINS // (KEPT + 1), minlength=BINS) for column in found.T]
        tests = {
            label.split("[Intercept |")[0]: chisquare(x).pvalue
            for label, x in zip(source.layout.labels, counts, strict=True)
        }
        listed = ", ".join(f"`{label}` {p:.2f}" for label, p in tests.items())
        table.append({"model": name, "p-value of a χ² test that the ranks are uniform": listed})
        publish("calibration.md", "sbc", table, f"{REPLICATES} replicates of each model.")


if __name__ == "__main__":
    main()

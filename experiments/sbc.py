"""Simulation-based calibration of NUTS (Talts et al., 2018), into docs/calibration.md.

Each replicate draws its truth from the prior, so the truth's rank among the posterior draws is uniform.

python experiments/sbc.py [--replicates N]
"""

import argparse
from functools import partial
from threading import Event
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from matplotlib.figure import Figure
from pages import publish, publish_figure
from scipy.stats import binom, chisquare

from mixjax.inference.replicates import Truth, fit_replicates
from mixjax.results.record import as_rows
from mixjax.runtime.devices import Program, in_float64, side_by_side
from mixjax.simulation.batch import Settings, program_inputs
from mixjax.simulation.scenario import build_scenario

X = np.c_[np.ones(40), np.linspace(-1.5, 1.5, 40)]
THIN, KEPT, BINS = 5, 39, 8
SETTINGS = Settings("nuts", 0, 0.95, (1, 100, THIN * KEPT))
MODELS = [("binomial", 2), ("binomial", 3), ("poisson", 2), ("normal", 2)]
MODELS += [("beta-binomial", 1), ("clumped-binomial", 1), ("negative-binomial", 1)]


def priors_for(family: str, components: int) -> dict[str, Any]:
    """Narrower than the defaults, whose draws would be data of all zeros. The means still cross the jumps."""
    priors = {"beta": dist.Normal(1.5 if family in ("poisson", "negative-binomial") else 0.0, 0.7)}
    if components > 1:
        priors["pi"] = dist.Dirichlet(np.full(components, 2.0))
    if family in ("beta-binomial", "clumped-binomial"):
        return priors | {"rho": dist.Beta(2.0, 4.0)}
    return priors | {"kappa": dist.Gamma(3.0, 2.0)} | ({"sigma": dist.Gamma(4.0, 4.0)} if family == "normal" else {})


@in_float64
def ranks(family: str, components: int, replicates: int) -> tuple[list[str], np.ndarray]:
    """The labels, and each truth's rank (replicates, parameters) among KEPT draws."""
    priors = priors_for(family, components)
    truths = {
        name: np.asarray(prior.sample(jax.random.key(i), (replicates, 2) if name == "beta" else (replicates,)))
        for i, (name, prior) in enumerate(priors.items())
    }
    if components > 1:
        truths["pi"] = np.sort(truths["pi"])

    def rank(index: int, _: Event) -> np.ndarray:
        truth = {name: x[index] for name, x in truths.items()}
        made = Truth((X @ truth.pop("beta"))[None], truth)
        _glm, draws = jax.device_get(fit_one(problem, penalty, made, 0, np.array([index])))
        return (as_rows(source, draws.values)[0, 0, ::THIN] < as_rows(source, truths)[index]).sum(0)

    build = partial(build_scenario, X=X, family=family, offset=None, link=None, fit_family=None, fit_components=None)
    trials = None if family in ("poisson", "normal", "negative-binomial") else 20
    scenario = build(truth={name: x[0] for name, x in truths.items()}, trials=trials, priors=priors)
    (source, sampling), (problem, penalty, _) = program_inputs(scenario, SETTINGS)
    fit_one = Program(fit_replicates, source, sampling, long_running=True)
    return scenario.labels, np.array(side_by_side(rank, range(replicates)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates, rows = parser.parse_args().replicates, []
    figure = Figure((12, 1.5 * len(MODELS)), layout="constrained")
    for (family, components), axes in zip(MODELS, figure.subplots(len(MODELS), 6, sharey=True), strict=True):
        name = family + f", J = {components}" * (components > 1)
        labels, table = ranks(family, components, replicates)
        counts = [np.bincount(column * BINS // (KEPT + 1), minlength=BINS) for column in table.T]
        tests = [f"`{label}` {chisquare(x).pvalue:.2f}" for label, x in zip(labels, counts, strict=True)]
        rows.append({"model": name, "p-value of a χ² test that the ranks are uniform": ", ".join(tests)})
        for ax, label, x in zip(axes, labels, counts, strict=False):
            ax.axhspan(*binom.interval(0.99, replicates, 1 / BINS), color="0.88")
            ax.bar(range(BINS), x, color="#0072b2")
            ax.set(xticks=[], xlabel=label)
        for ax in axes[len(labels) :]:
            ax.set_axis_off()
        axes[0].set_ylabel(name.replace("-", "-\n").replace(", ", "\n"))
        publish("calibration.md", "sbc", rows, f"{replicates} replicates of each model.")
        publish_figure("sbc", figure)


if __name__ == "__main__":
    main()

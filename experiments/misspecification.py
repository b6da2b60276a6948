"""Bias and coverage of β when the fitted family is not the true one, into docs/calibration.md.

python experiments/misspecification.py [--replicates N]
"""

import argparse
from typing import Any

from calibration import SCENARIOS, X
from pages import publish

import mixjax

# For each kind of outcome: the GLM, the usual overdispersed model and Mixture Link, with the truth of each.
MODELS: list[dict[str, tuple[str, int, dict[str, Any]]]] = [
    {
        "Binomial": ("binomial", 1, {"beta": [-0.3, 0.9]}),
        "Beta-Binomial": ("beta-binomial", 1, {"beta": [-0.3, 0.9], "rho": 0.45}),
        "Mixture Link": ("binomial", 2, SCENARIOS["Binomial, J = 2"][1]),
    },
    {
        "Poisson": ("poisson", 1, {"beta": [1.5, 0.5]}),
        "negative Binomial": ("negative-binomial", 1, {"beta": [1.5, 0.5], "kappa": 0.5}),
        "Mixture Link": ("poisson", 2, SCENARIOS["Poisson, J = 2"][1]),
    },
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=300)
    replicates, rows = parser.parse_args().replicates, []
    for models, trials in zip(MODELS, (20, None), strict=True):
        for source, (family, _, truth) in models.items():
            for fitted, (fit_family, components, _) in models.items():
                study = mixjax.simulation_study(
                    X,
                    family,
                    truth=truth,
                    trials=trials,
                    fit_family=fit_family,
                    fit_components=components,
                    replicates=replicates,
                )
                row = {"data from": source, "fitted": fitted}
                for name, (_label, x) in zip(("intercept", "slope"), study.summary().iterrows(), strict=False):
                    row[f"{name}: bias"] = f"{x.bias:+.3f} ± {x.bias_mcse:.3f}"
                    row[f"{name}: RMSE"], row[f"{name}: coverage"] = f"{x.rmse:.3f}", f"{x.coverage:.0%}"
                warned = f"{study.estimates.far_from_glm.mean():.0%}" if components > 1 else ""
                rows.append(row | {"converged": f"{study.estimates.converged.mean():.0%}", "GLM warning": warned})
        publish("calibration.md", "misspecification", rows, f"{replicates} replicates of each row.")


if __name__ == "__main__":
    main()

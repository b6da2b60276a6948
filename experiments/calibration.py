"""Coverage of maximum-likelihood intervals, into docs/calibration.md.

python experiments/calibration.py [--checkpoint FOLDER]
"""

import argparse
from typing import Any

import numpy as np
from pages import publish

import mixjax

X = np.c_[np.ones(500), np.random.default_rng(0).normal(size=500)]
SCENARIOS: dict[str, tuple[str, dict[str, Any]]] = {
    "Binomial, J = 2": ("binomial", {"beta": [-0.3, 0.9], "pi": [0.3, 0.7], "kappa": 1.5}),
    "Binomial, J = 3": ("binomial", {"beta": [-0.3, 0.9], "pi": [0.2, 0.3, 0.5], "kappa": 1.0}),
    "Poisson, J = 2": ("poisson", {"beta": [1.5, 0.5], "pi": [0.3, 0.7], "kappa": 3.0}),
    "Poisson, J = 4": ("poisson", {"beta": [1.5, 0.5], "pi": [0.1, 0.2, 0.3, 0.4], "kappa": 5.0}),
    "Normal, J = 2": ("normal", {"beta": [1.0, 2.0], "pi": [0.2, 0.8], "kappa": 3.0, "sigma": 1.0}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which a run can resume")
    folder, rows = parser.parse_args().checkpoint, []
    for number, (name, (family, truth)) in enumerate(SCENARIOS.items()):
        study = mixjax.simulation_study(
            X,
            family,
            truth=truth,
            trials=20 if family == "binomial" else None,
            checkpoint=folder and f"{folder}/{number}",
        )
        status = {
            "converged": f"{study.estimates.converged.mean():.1%}",
            "GLM warning": f"{study.estimates.far_from_glm.mean():.1%}",
        }
        for position, (label, row) in enumerate(study.summary().iterrows()):
            rows.append(
                {"model": "" if position else name, "parameter": f"`{label}`", "truth": row.truth}
                | {"bias": f"{row.bias:+.4f} ± {row.bias_mcse:.4f}", "RMSE": f"{row.rmse:.3g}"}
                | {
                    "coverage, %": f"{100 * row.coverage:.1f} ± {100 * row.coverage_mcse:.1f}",
                    "intervals": int(row.intervals),
                }
                | ({} if position else status)
            )
        publish("calibration.md", "mle", rows)


if __name__ == "__main__":
    main()

"""Coverage with zeros, dispersion and groups, and of NUTS where a maximum is hard, into docs/calibration.md.

python -m experiments.coverage.parts_coverage --checkpoint FOLDER [--only parts nuts]
"""

import argparse

import numpy as np

import mixjax
from experiments.coverage.model_parts import PARTS, design
from experiments.pages import publish

ROWS = 240
GROUPS = 30
REPLICATES = 300
NUTS_REPLICATES = 150
DRAWS = 600


def _covered(study: mixjax.Study) -> dict[str, str]:
    table = study.summary()
    shares = table.coverage.drop("pi[2]", errors="ignore").rename({"sd[Intercept | g]": "sd"})
    listed = ", ".join(f"`{name}` {100 * share:.0f}" for name, share in shares.items())
    return {"coverage, %": listed, "converged, %": f"{100 * table.converged.iloc[0]:.0f}"}


def parts(folder: str | None) -> None:
    table = []
    for name, part in PARTS.items():
        fit = design(part, ROWS, GROUPS)
        for method in ("mle",) if "|" in part.formula else ("mle", "quasi"):
            checkpoint = folder and f"{folder}/{name}-{method}"
            study = mixjax.simulation_study(
                fit, truth=part.truth, method=method, replicates=REPLICATES, checkpoint=checkpoint
            )
            table.append({"model": name, "method": method} | _covered(study))
            publish(
                "calibration.md", "parts", table, f"{REPLICATES} replicates of {ROWS} rows, in {GROUPS} groups if any."
            )


def nuts(folder: str | None) -> None:
    table = []
    for name, family, rows, beta in (
        ("Poisson, mean count 2,000", "poisson", 50, [7.6, 0.5]),
        ("Binomial, 20 trials", "binomial", 40, [-0.3, *[0.25] * 7]),
    ):
        study = mixjax.simulation_study(
            np.c_[np.ones(rows), np.random.default_rng(1).normal(size=(rows, len(beta) - 1))],
            family,
            truth={"beta": beta, "pi": [0.3, 0.7], "kappa": 1.0},
            trials=20 if family == "binomial" else None,
            method="nuts",
            draws=DRAWS,
            warmup=200,
            replicates=NUTS_REPLICATES,
            checkpoint=folder and f"{folder}/{family}-nuts",
        )
        table.append({"model": name, "rows": rows} | _covered(study))
        publish(
            "calibration.md", "nuts", table, f"{NUTS_REPLICATES} replicates, each with two chains of {DRAWS} draws."
        )


def main() -> None:
    runs = {run.__name__: run for run in (parts, nuts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which a run can resume")
    parser.add_argument("--only", nargs="+", choices=runs, default=runs)
    options = parser.parse_args()
    for name in options.only:
        runs[name](options.checkpoint)


if __name__ == "__main__":
    main()

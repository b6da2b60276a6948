"""Coverage with zeros, dispersion and groups.

python -m experiments.coverage.parts_coverage --checkpoint FOLDER
"""

import argparse

import mixjax
from experiments.coverage.model_parts import PARTS, design
from experiments.pages import publish

ROWS = 240
GROUPS = 30
REPLICATES = 300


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
            publish("parts", table, f"{REPLICATES} replicates of {ROWS} rows, in {GROUPS} groups if any.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkpoint", help="a folder from which a run can resume")
    parts(parser.parse_args().checkpoint)


if __name__ == "__main__":
    main()

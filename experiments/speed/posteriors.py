"""The speed and memory of a study of many posteriors.

python -m experiments.speed.posteriors [--baseline CHECKOUT]

Run it with nothing else running. With the checkout of another version, its study by NUTS is timed in the same run.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import mixjax
from experiments.speed.studies import MODELS, X, measure
from experiments.timing import peak_mib, ratio, seconds

REPLICATES = 1000
# NUTS is timed on fewer replicates. It gives a little under one effective draw for each draw.
NUTS_REPLICATES = 100
DRAWS = {"importance": {"chains": 1, "draws": 400}, "nuts": {"chains": 2, "draws": 300}}


def study(family: str, method: str, replicates: int) -> list[float]:
    """Seconds for each replicate once compiled, the share that converge, and the peak memory."""
    options: dict[str, Any] = MODELS[family] | DRAWS[method] | {"method": method, "progress": False}
    mixjax.simulation_study(X, family, replicates=2, **options)
    took, found = seconds(lambda: mixjax.simulation_study(X, family, replicates=replicates, **options))
    return [took / replicates, found.estimates.converged.mean(), peak_mib()]


def main() -> None:
    from experiments.pages import machine, publish

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="the checkout of another version")
    baseline, here = parser.parse_args().baseline, Path(__file__).resolve().parents[2]
    table = []
    with tempfile.TemporaryDirectory() as cache:
        for family in MODELS:

            def run(checkout: Path, method: str, replicates: int, family: str = family) -> list[float]:
                return measure(checkout, "posteriors.study", family, method, replicates, cache=cache)

            run(here, "importance", 2)  # so that compiling adds to neither peak
            few, many = (run(here, "importance", count) for count in (REPLICATES // 10, REPLICATES))
            nuts = run(here, "nuts", NUTS_REPLICATES)
            table.append(
                {
                    "family": family.title(),
                    "importance, ms each": f"{1000 * many[0]:.0f}",
                    "converged": f"{many[1]:.1%}",
                    "NUTS, ms each": f"{1000 * nuts[0]:.0f}",
                    "speed": ratio(nuts[0], many[0]),
                    f"peak MiB, {REPLICATES // 10} and {REPLICATES:,} replicates": f"{few[2]:,.0f} and {many[2]:,.0f}",
                }
            )
            print(table[-1], flush=True)
            if baseline:
                theirs = run(baseline.resolve(), "nuts", NUTS_REPLICATES)[0]
                print(f"The baseline's NUTS takes {1000 * theirs:.0f} ms each: {ratio(theirs, many[0])}", flush=True)
    publish("posteriors", table, f"Measured on {machine()}.")


if __name__ == "__main__":
    main()

"""How long `mixjax.select` takes, beside glmmTMB's twelve candidates for counts, into docs/trial.md.

python -m experiments.prediction.trial_timing
"""

import os
import subprocess
import tempfile
from pathlib import Path

import mixjax
from experiments.pages import machine, publish
from experiments.prediction.trial_data import CONFIRMATION, DEVELOPMENT, Case, table
from experiments.timing import fresh, ratio, seconds

ROWS = 1000
CASES = [case for case in DEVELOPMENT + CONFIRMATION if case.name in ("NMES1988", "rwm1984", "CreditCard")]


def _session(cases: list[Case], repeats: int) -> list[list[float]]:
    """The seconds of each call, in a new process."""
    tables = [(f"y ~ {case.terms}", table(case)[:ROWS]) for case in cases]
    return [[seconds(lambda pair=pair: mixjax.select(*pair))[0] for _ in range(repeats)] for pair in tables]  # type: ignore[misc]


def _glmmtmb(case: Case) -> float:
    with tempfile.TemporaryDirectory() as folder:
        table(case)[:ROWS].to_csv(path := f"{folder}/rows.csv", index=False)
        command = ["Rscript", str(Path(__file__).with_name("trial_peers.R")), path, case.terms, "count", "time"]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)


def main() -> None:
    with tempfile.TemporaryDirectory() as os.environ["MIXJAX_CACHE_DIR"]:
        calls = fresh(_session, CASES, 3)
        ((cached,),) = fresh(_session, CASES[:1], 1)
    rows = []
    for case, times in zip(CASES, calls, strict=True):
        ours, theirs = min(times[1:]), _glmmtmb(case)
        row = {"mixjax": f"{ours:.1f} s", "glmmTMB": f"{theirs:.1f} s", "ratio": ratio(ours, theirs)}
        rows.append({"call": f"{case.name}, compiled", **row})
    rows.append({"call": f"{CASES[0].name}, first in a new process", "mixjax": f"{cached:.1f} s"})
    rows.append({"call": f"{CASES[0].name}, first on a machine", "mixjax": f"{calls[0][0]:.1f} s"})
    publish("trial.md", "timing", rows, f"Measured on {machine()}.")


if __name__ == "__main__":
    main()

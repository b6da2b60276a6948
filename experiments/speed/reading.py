"""Time read_table against pandas.read_csv on clean files of a million rows. Run it on an idle machine."""

import csv
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixjax import read_table

ROWS = 1_000_000
REPEATS = 3


def seconds(read: Callable[[], Any]) -> float:
    """The least processor time of a few runs."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.poisson(3, ROWS),
            "m": rng.integers(20, 50, ROWS),
            "x": rng.normal(size=ROWS),
            "dose": rng.uniform(0, 9, ROWS).round(2),
            "site": rng.choice(["north", "south", "east", "west"], ROWS),
        }
    )
    gaps = table.astype({"m": "Int64"}).mask(rng.uniform(size=table.shape) < 0.01)
    european: dict[str, Any] = {"sep": ";", "decimal": ","}
    # The table, how it is written, and what pandas must be told.
    files: dict[str, tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]] = {
        "numbers and a factor": (table, {}, {}),
        "small whole numbers": (table[["y", "m"]], {}, {}),
        "missing cells": (gaps, {}, {}),
        "quotes and Windows line ends": (table, {"quoting": csv.QUOTE_NONNUMERIC, "lineterminator": "\r\n"}, {}),
        "semicolons and decimal commas": (table, european, european),
        "a name for each row": (table.assign(id=[f"P{row}" for row in range(ROWS)]), {}, {}),
    }
    print(f"pandas {pd.__version__}\n\n| file | read_table, s | pandas.read_csv, s | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, (frame, writing, reading) in files.items():
            frame.to_csv(path, index=False, **writing)
            pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path, **reading))
            ours = seconds(partial(read_table, path))
            theirs = seconds(partial(pd.read_csv, path, **reading))
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |", flush=True)


if __name__ == "__main__":
    main()

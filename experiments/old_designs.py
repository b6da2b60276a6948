"""Write tests/fixtures/format1-designs.npz: designs as mixjax 0.2 saved them, with their rows for new data.

Run it with mixjax 0.2 on the path. The fixture stands for users' files, so it is never made again.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mixjax.model.data.design import build_design

import mixjax

FIXTURE = Path(__file__).parents[1] / "tests" / "fixtures" / "format1-designs.npz"
# Those whose columns differ today, and the transforms that formulaic used to compute.
FORMULAS = [
    "y ~ l / x",
    "y ~ 0 + l + g:I(x > 0)",
    "y ~ bs(x, knots=c(0.5, -0.5))",
    "y ~ scale(x) + poly(t, 3) + I(k - median(k)) + offset(log(t / mean(t)))",
    "y ~ bs(x, df=5) + cr(t, df=3) + standardize(k)",
    "y ~ C(k, contr.treatment(4)) + cc(t, df=3)",
    "y ~ C(C(g, levels=c('c', 'b', 'a'))) + x",
]
ROWS = 30
NEW_ROWS = 3


def main() -> None:
    if not mixjax.__version__.startswith("0.2") or FIXTURE.exists():
        raise SystemExit("This needs mixjax 0.2, and does not replace the fixture.")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "y": rng.poisson(3, ROWS),
            "x": rng.normal(size=ROWS).round(2),
            "t": rng.uniform(1, 5, ROWS).round(2),
            "k": rng.integers(1, 5, ROWS),
            "l": rng.uniform(size=ROWS) < 0.5,
            "g": rng.choice(list("abc"), ROWS),
            "w": rng.integers(1, 5, ROWS),
        }
    )
    new = table[:NEW_ROWS].assign(x=[-3.0, 0.1, 2.9], t=[0.5, 2.0, 6.0])
    cases = []
    stored: dict[str, Any] = {}
    for number, formula in enumerate(FORMULAS):
        design = build_design(formula, table, kind="count", weights="w")
        meta, arrays = design.to_saved()
        rows = design.new_rows(new)[0]
        cases.append({"meta": meta, "columns": design.columns, "X": rows.X.tolist(), "offset": rows.offset.tolist()})
        stored |= {f"{number}/{key}": array for key, array in arrays.items()}
    np.savez_compressed(FIXTURE, header=json.dumps({"new": new.to_dict("list"), "cases": cases}), **stored)


if __name__ == "__main__":
    main()

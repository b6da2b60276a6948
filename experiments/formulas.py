"""Record what R makes of a broad set of formulas, for tests/formula/test_against_r.py. Needs Rscript.

A column space is recorded by its rank, and by the projection of a random outcome on it: the residual sum of
squares, and the predictions for new rows.
"""

import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
FITTED_ROWS = 150
NEW_ROWS = 4
GENERATED = 300
NUMERIC = [
    *("x", "z", "k", "log(t)", "log(t, base=2)", "sqrt(k)", "I(x^2)", "I(x * z)", "abs(z)", "pmax(x, 0, z)"),
    *("poly(x, 2)", "poly(z, 3, raw=TRUE)", "scale(z)", "scale(t, center=FALSE)", "round(exp(t), digits=1)"),
    *("bs(x, df=4)", "bs(z, knots=c(0.5, -0.5))", "bs(x, degree=1, knots=0)", "bs(z, df=5, Boundary.knots=c(-1, 1))"),
    *("ns(x, 3)", "ns(k, df=3)", "ns(z, knots=c(0.4, -0.3))", "ns(x, df=2, Boundary.knots=c(-1, 1))", "ns(t)"),
    *("ifelse(k > 0, log(k), 0)", "I(k %/% 2)", "I(k %% 3)", "I(-k %/% 4)", "as.numeric(a)", "as.numeric(l)"),
    *("as.integer(t)", "as.numeric(date)", "ifelse(is.na(gappy), 0, gappy)", "pmax(log(k), -1)", "gappy"),
    *("as.numeric(as.character(factor(k)))", "cut(t, c(0, 2, 4, 99), labels=FALSE)", "as.numeric(b)"),
]
CATEGORICAL = [
    *("a", "b", "l", "I(x > 0)", "I(!l)", "I(l & z > 0)", "I(k %in% c(1, 2))", "I(a %in% c('p', 'r'))"),
    *("I(k %in% 2:4)", "is.na(gappy)", "factor(k > 2)", "factor(k %% 3)", "relevel(a, ref='q')", "relevel(a, 3)"),
    *("cut(z, c(-Inf, -0.5, 0.5, Inf))", "cut(k, c(0, 2, 9))", "cut(k, c(0, 2, 9), include.lowest=TRUE)"),
    *("cut(k, seq(0, 9, 3), right=FALSE)", "interaction(b, l)", "C(a, contr.sum)", "C(a, contr.treatment(3))"),
    *("ifelse(z > 0, 'high', 'low')", "I(date >= '2021-02-01')", "factor(b, labels=c('one', 'two'))"),
    *("I(k > 0 & log(k) < 1)", "I((x > 0) == (z > 0))"),
]
SHAPES = [
    *("{} + {}", "{} * {}", "{} / {}", "{}:{}", "0 + {} + {}", "{} * {} - 1", "0 + {}:{}", "{} + {} %in% {}"),
    *("({} + {} + {})^2", "{} + {}:{}", "({} + {}) / {}", "{} * {} + {}", "{}:{} + {}:{}"),
]
WRITTEN = [
    *("l / x", "l:x", "x:I(x > 0)", "a:l", "0 + l", "0 + l + a", "0 + x + l", "a * b * l", "a:b:l", "x + l:a:x"),
    *("region / site", "region + site", "site + region", "region + site %in% region", "region / site / x"),
    *("region * site", "a * sparse", "0 + a:sparse", "a * sparse * x", "interaction(a, sparse)", "a + a:b - a"),
    *("x + offset(log(t))", "0 + ns(x, df=4, intercept=TRUE)", "0 + bs(x, df=5, intercept=TRUE)"),
    *(
        "ns(x, knots=quantile(x, c(0.2, 0.7)))",
        "ns(z, knots=c(0, 0))",
        "x:z + x:a",
        "as.numeric(factor(k))",
        "x + I(x - 1):I(x > 1)",
        "0 + l + I(!l)",
        "0 + x:a + b",
        "a:b + a:l",
    ),
]


def make_table() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    n = FITTED_ROWS + NEW_ROWS
    site = rng.integers(0, 6, n)
    a = rng.choice(list("pqr"), n)
    table = pd.DataFrame(
        {
            "new": np.where(np.arange(n) >= FITTED_ROWS, "TRUE", "FALSE"),
            "y": rng.normal(size=n),
            "x": rng.normal(size=n),
            "z": rng.normal(size=n),
            "t": rng.uniform(1, 6, n),
            "k": rng.integers(0, 7, n),
            "l": rng.choice(["TRUE", "FALSE"], n),
            "a": a,
            "b": rng.choice(list("uv"), n),
            "sparse": np.where(a == "q", "e", rng.choice(list("ef"), n)),
            "region": [f"r{number // 2}" for number in site],
            "site": [f"s{number}" for number in site],
            "gappy": np.where(rng.uniform(size=n) < 0.3, np.nan, rng.normal(size=n)),
            "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 70, n), "D"),
        }
    )
    # Two new rows lie beyond the fitted range, where splines must extrapolate alike.
    table.loc[n - 2 :, ["x", "z"]] = [[3.5, -3.2], [-3.4, 3.3]]
    return table.round({"y": 3, "x": 3, "z": 3, "t": 3, "gappy": 3})


def make_formulas() -> list[str]:
    rng = random.Random(0)
    sides = [*WRITTEN, *NUMERIC, *CATEGORICAL]
    for _ in range(GENERATED):
        shape = rng.choice(SHAPES)
        atoms = [rng.choice(rng.choice([NUMERIC, CATEGORICAL, CATEGORICAL[:3]])) for _ in range(shape.count("{}"))]
        sides.append(shape.format(*atoms))
    return [f"y ~ {side}" for side in dict.fromkeys(sides)]


def main() -> None:
    table = FIXTURES / "r-table.csv"
    make_table().to_csv(table, index=False)
    with tempfile.TemporaryDirectory() as folder:
        formulas = Path(folder) / "formulas.txt"
        formulas.write_text("".join(f"{formula}\n" for formula in make_formulas()))
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, table, formulas, FIXTURES / "r-answers.tsv"], check=True)


if __name__ == "__main__":
    main()

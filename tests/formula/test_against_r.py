"""Formulas span the columns that they do in R, on new data too. A script in experiments/fixtures recorded R's."""

from pathlib import Path

import numpy as np
import pytest

from mixjax.errors import InputError
from mixjax.formula.design import build_design
from mixjax.tables.reading import read_table

FIXTURES = Path(__file__).parents[1] / "fixtures"
TABLE = read_table(FIXTURES / "r-table.csv")
FITTED = TABLE[~TABLE["new"]]
NEW = TABLE[TABLE["new"]]
LINES = [line.split("\t") for line in (FIXTURES / "r-answers.tsv").read_text().splitlines()]
# The number of rows, the rank, the residual sum of squares, and the predictions.
ANSWERS = {formula: [float(cell.replace("NA", "nan")) for cell in cells] for formula, *cells in LINES}
# The manual lists these. R leaves out one level's slope when a numeric margin lies inside an earlier term.
WIDER_THAN_R = ["y ~ x:z + x:a", "y ~ l:poly(x, 2) + l:I(date >= '2021-02-01')"]
# R numbers the levels afresh in new data.
RENUMBERED_BY_R = ["y ~ as.numeric(factor(k))"]


def answer(formula):
    design = build_design(formula, FITTED, kind="real")
    X = design.rows.X
    y = design.rows.y - design.rows.offset
    beta = np.linalg.lstsq(X, y, rcond=None)[0]
    rows, complete = design.new_rows(NEW)
    return [*X.shape, np.sum((y - X @ beta) ** 2), *np.where(complete, rows.X @ beta + rows.offset, np.nan)]


def test_column_spaces_and_predictions():
    refused = []
    for formula, expected in ANSWERS.items():
        if formula in WIDER_THAN_R + RENUMBERED_BY_R:
            continue
        try:
            found = answer(formula)
        except InputError as error:
            assert "collinear" in str(error), formula
            refused.append(formula)
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-6, err_msg=formula)
    # Each of these gives one variable twice, as in bs(x, df=4) + x, and R reports NA for a coefficient.
    assert len(refused) == 19, refused


@pytest.mark.parametrize("formula", WIDER_THAN_R)
def test_every_level_gets_its_slope(formula):
    assert answer(formula)[1] == ANSWERS[formula][1] + 1


@pytest.mark.parametrize("formula", RENUMBERED_BY_R)
def test_levels_keep_their_fitted_numbers(formula):
    np.testing.assert_allclose(answer(formula), ANSWERS["y ~ k"], rtol=1e-6)

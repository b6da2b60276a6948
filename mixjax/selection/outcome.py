"""Decide what kind of outcome the data hold, or ask."""

from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.families.outcomes import REAL
from mixjax.families.registry import resolve_family
from mixjax.formula.design import Design, build_design
from mixjax.regression.call import Call

# Whole numbers that start this far from 0, and vary less than Poisson counts would, may be rounded measurements.
FAR_FROM_ZERO = 20
# Fractions among this share of whole numbers may be mistakes in counts.
MOSTLY_WHOLE = 0.9
# A measurement that is exactly 0 this often, and never below it, is probably a rate or a cost.
MANY_ZEROS = 0.05
# Positive measurements with a greater skewness than this are taken as amounts, whose spread grows with their mean.
MIN_SKEWNESS = 1.0


def _ask(design: Design, finding: str, options: str) -> InputError:
    return InputError(f"The outcome {design.outcome!r} {finding}, so its kind is not clear. {options}")


def _from_values(design: Design) -> str:
    rows = design.rows.take(design.rows.informative)
    y, weights = rows.y, rows.weights / rows.weights.sum()
    is_whole = np.abs(y - np.rint(y)) < 1e-9
    measurement = "Pass family='normal' for a measurement."
    if is_whole.all() and y.min() >= 0:
        if y.max() == 1 and rows.offset.any():
            raise _ask(design, "is 0 or 1 and has an offset", "Pass family='binomial', or 'poisson' for counts.")
        if y.min() >= FAR_FROM_ZERO and weights @ (y - weights @ y) ** 2 < weights @ y:
            finding = "has whole numbers that are far from 0 and vary less than counts usually do"
            raise _ask(design, finding, f"{measurement} For counts pass family='poisson', and for successes `trials`.")
        return "binomial" if y.max() == 1 else "poisson"
    if y.min() >= 0 and y.max() <= 1:
        raise _ask(
            design,
            "lies between 0 and 1",
            f"For proportions, give the successes and `trials`, or pass family='beta'. {measurement}",
        )
    is_count = is_whole & (y >= 0)
    if weights @ is_count >= MOSTLY_WHOLE:
        finding = f"looks like counts but for values such as {y[~is_count][0]:g}, in row {rows.index[~is_count][0]}"
        raise _ask(design, finding, f"Correct those rows if they are mistakes or codes. {measurement}")
    if y.min() == 0 and weights @ (y == 0) >= MANY_ZEROS:
        options = "For a cost, pass family='gamma'. For a rate, give the count, with offset='log(exposure)'. "
        options += measurement
        raise _ask(design, "has fractions and many zeros", options)
    deviations = y - weights @ y
    is_skewed = weights @ deviations**3 > MIN_SKEWNESS * (weights @ deviations**2) ** 1.5
    return "gamma" if y.min() > 0 and is_skewed else "normal"


def _is_number(call: Call, table: Any) -> bool:
    """Whether the outcome by itself can be read as a number that varies."""
    try:
        build_design(str(call.formula).partition("~")[0] + "~ 1", table, kind=REAL.name)
    except InputError:
        return False
    return True


def glm_family(call: Call, table: Any) -> str:
    """The GLM's family for this outcome."""
    if call.family is not None:
        return resolve_family(call.family).outcome.glm
    if call.columns["trials"] is not None:
        return "binomial"
    try:
        design = build_design(call.formula, table, kind=REAL.name, **call.columns)
    except InputError:
        if _is_number(call, table):
            raise
        return "binomial"  # only its outcome can be a pair or a factor, and any other fault is raised again
    found = _from_values(design)
    return "poisson" if call.truncated and not resolve_family(found).outcome.discrete else found

"""A fit's smooths: their curves, their effective degrees of freedom, and tests that they are 0."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.record import Record
from mixjax.inference.integrate.integral import Effects

# A test's degrees of freedom are rounded up, unless they pass a whole number by less than this (Wood, 2013).
ROUNDING = 0.05


def degrees_of_freedom(record: Record, effects: Sequence[Effects]) -> np.ndarray:
    """`Record.smoothness`. F, which shrinks an unpenalised estimate, is I less posterior over prior variance."""
    found, parameters = [], record.layout.group_parameters(record.values)
    for number, coding in record.design.recipe.smooths.items():
        if number < len(effects):
            (sd,), _ = parameters[number]
            left = np.linalg.eigvalsh(np.nan_to_num(effects[number].covariance[0])) / sd**2 if sd > 0 else np.ones(1)
            shares = np.clip(1 - left, 0, 1)
            found.append(len(coding.fixed_columns) + np.array([shares.sum(), (2 * shares - shares**2).sum()]))
    return np.reshape(found, (-1, 2))


def fitted_curves(record: Record) -> dict[int, np.ndarray]:
    """Each smooth's penalised coefficients (1, q), by its position among the groupings."""
    return {k: at_estimate(record).curve(k) for k, grouping in enumerate(record.layout.groupings) if grouping.is_smooth}


def coefficients(record: Record, number: int) -> tuple[np.ndarray, np.ndarray]:
    """A smooth's coefficients, the unpenalised ones first, and a root (coefficients, k) of their covariance."""
    coding, result = record.design.recipe.smooths[number], record.result
    columns = record.design.predictors[coding.predictor].columns
    # A column that other terms span has been left out of the design, and counts as 0.
    chosen = np.array([[name == column for column in columns] for name in coding.fixed_columns], float).reshape(
        -1, len(columns)
    )
    estimate = np.r_[chosen @ record.values[coding.predictor], at_estimate(record).curve(number)[0]]
    # A coefficient without a standard error must not spoil those that are not chosen with it.
    used = chosen.any(0)
    fixed = chosen[:, used] @ result.root(record)[record.layout.slices[coding.predictor]][used]
    return estimate, np.vstack([fixed, result.curve_root(record, number)])


def basis_at(record: Record, number: int, x: np.ndarray) -> np.ndarray:
    """The columns that `coefficients` multiply, at these values of the smooth's variable."""
    coding = record.design.recipe.smooths[number]
    straight = np.column_stack([*coding.smooth.basis.straight(x), np.ones(len(x))])[:, : len(coding.fixed_columns)]
    return np.hstack([straight, coding.smooth.basis.curved(x)])


def tests(record: Record) -> Iterator[tuple[str, float, int]]:
    """Each smooth's name, χ² statistic and degrees of freedom, after Wood (2013).

    The statistic uses only the directions in which the curve's values at the data are most uncertain. In the others
    the penalty has shrunk the curve to nothing, and they would dilute the test.
    """
    recipe, rows = record.design.recipe, record.design.rows
    scope = recipe.scope.on(record.design.frame)
    for (number, coding), (_, freedom) in zip(recipe.smooths.items(), record.smoothness, strict=False):
        estimate, factor = coefficients(record, number)
        weights = np.sqrt(rows.weights * rows.informative) * coding.multiplier(scope)
        R = np.linalg.qr(weights[:, None] * basis_at(record, number, coding.x(scope)), mode="r")
        rank = int(np.clip(np.ceil(freedom - ROUNDING), 1, len(R)))
        axes, errors, directions = np.linalg.svd(np.nan_to_num(R @ factor), full_matrices=False)
        with np.errstate(all="ignore"):
            statistic = record.result.test_statistic(
                (R @ estimate) @ axes[:, :rank] / errors[:rank] @ directions[:rank]
            )
        name = coding.grouping.factor if coding.predictor == "beta" else f"{coding.predictor}[{coding.grouping.factor}]"
        yield name, statistic if np.isfinite(statistic) and np.isfinite(factor).all() else np.nan, rank

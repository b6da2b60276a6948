"""One cell of a study's grid, checked, as plain data that can be sent to another process."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.data.checks import check_rank
from mixjax.data.design import Rows
from mixjax.distributions.registry import resolve_family
from mixjax.errors import InputError, choose
from mixjax.inference.problem import Model, Priors
from mixjax.model.priors import resolve_priors
from mixjax.model.specification import build_model, check_components, check_shape_value, finite_numbers
from mixjax.results.pointwise import mean_of
from mixjax.results.record import as_rows, row_labels
from mixjax.runtime.devices import in_float64


@dataclass(frozen=True)
class Scenario:
    rows: Rows
    link: Any
    source: tuple[str, int]  # the family and components that make the data
    fitted: tuple[str, int]
    truth: Mapping[str, np.ndarray]
    priors: Priors | None = None
    described: Mapping[str, str] | None = None

    def model(self, choice: tuple[str, int]) -> Model:
        return build_model(resolve_family(choice[0]), choice[1], self.link, self.rows.trials)

    @property
    def eta(self) -> np.ndarray:
        return self.rows.X @ self.truth["beta"] + self.rows.offset

    @property
    def shape(self) -> dict[str, Any]:
        return {name: x for name, x in self.truth.items() if name != "beta"}

    @property
    def coefficients(self) -> list[str]:
        return [f"beta[{i}]" for i in range(self.rows.X.shape[1])]

    @property
    def labels(self) -> list[str]:
        return row_labels(self.model(self.fitted), self.coefficients)

    @in_float64
    def targets(self) -> np.ndarray:
        """The true value of each fitted parameter, labelled as a fit would. In a different model only β has one."""
        model = self.model(self.fitted)
        if self.source != self.fitted:
            return np.r_[self.truth["beta"], np.full(len(self.labels) - len(self.coefficients), np.nan)]
        return as_rows(model, dict(self.truth) | (model.family.relabel(self.shape) if model.components > 1 else {}))


def _design(X: Any) -> np.ndarray:
    try:
        matrix = np.array(X, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must be a matrix of numbers ({error}).") from error
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= min(len(matrix), limits.DESIGN_COLUMNS):
        raise InputError(
            f"X must have shape (rows, columns), with no more columns than rows or than {limits.DESIGN_COLUMNS:,}, "
            f"not {matrix.shape}. Include a column of ones for an intercept."
        )
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(f"X has a missing or infinite value at row {row}, column {column}.")
    return matrix


def _rows(X: Any, trials: Any, offset: Any, needs_trials: bool) -> Rows:
    matrix = _design(X)
    if needs_trials == (trials is None):
        raise InputError("Pass `trials`, a number or one for each row, for a Binomial family and for no other.")
    n = len(matrix)
    m, shift = (
        finite_numbers(name, np.full(n, x) if np.ndim(x) == 0 else x, (n,))
        for name, x in (
            ("trials", 1 if trials is None else trials),
            ("offset", 0 if offset is None else offset),
        )
    )
    if (bad := (m < 0) | (m != np.floor(m))).any() or not m.any():
        raise InputError(
            f"trials must be whole numbers, not negative or all 0; row {bad.argmax()} has {m[bad.argmax()]:g}."
        )
    check_rank(matrix, m > 0, tuple(f"X[:, {i}]" for i in range(matrix.shape[1])))
    return Rows(matrix, np.zeros(n), m, shift, np.ones(n), pd.RangeIndex(n))


def _truth(model: Model, truth: Mapping[str, Any], columns: int) -> dict[str, np.ndarray]:
    names = ["beta", *model.shape_names]
    # A one-component model may be written with pi=[1] and a kappa, which has no effect.
    idle = ["pi", "kappa"] if model.components == 1 and "pi" in truth and model.family.most_components else []
    if absent := [name for name in names if name not in truth]:
        raise InputError(f"truth lacks {absent[0]!r}. This model has {', '.join(names)}.")
    for name in truth:
        choose("name in truth (a mixture needs pi)", name, names + idle)
    shape = {name: check_shape_value(model, name, truth[name]) for name in model.shape_names}
    return {"beta": finite_numbers("beta", truth["beta"], (columns,)), **shape}


@in_float64
def build_scenario(
    *,
    X: Any,
    family: str,
    truth: Mapping[str, Any],
    trials: Any,
    offset: Any,
    link: Any,
    fit_family: str | None,
    fit_components: int | None,
    priors: Mapping[str, Any] | None,
) -> Scenario:
    """`priors` is None for maximum likelihood."""
    source, fitted = resolve_family(family), resolve_family(fit_family or family)
    if source.outcome is not fitted.outcome:
        raise InputError(
            f"The {fitted.name} family cannot be fitted to {source.name} data: the outcomes differ in kind."
        )
    rows = _rows(X, trials, offset, source.outcome.kind == "successes")
    count = check_components(source, np.size(truth.get("pi", 1)) if source.most_components else 1)
    # A comparison family ignores the number, so that one grid can cross families with components.
    asked = fit_components if fit_components is not None else count if fitted is source else None
    fit_count = check_components(fitted, asked if fitted.most_components else None)
    model = build_model(source, count, link, rows.trials)
    values = _truth(model, truth, rows.X.shape[1])
    scenario = Scenario(rows, link, (source.name, count), (fitted.name, fit_count), values)
    mean, (low, high) = mean_of(model, scenario.eta), source.outcome.bounds
    if (bad := ~((mean >= low) & (mean <= high) & np.isfinite(mean))).any():
        raise InputError(
            f"The true mean is {mean[bad][0]:.4g} at row {bad.argmax()}, outside [{low:g}, {high:g}]. Change beta."
        )
    if priors is None:
        return scenario
    # The default priors take their scale from the truth, so that every replicate has the same ones.
    variance = float(np.mean(source.distribution(*jax.device_put((mean, rows.trials, scenario.shape))).variance))
    size, unit = (np.mean(mean**2) + variance) ** 0.5, 1.0 if source.outcome.discrete else variance**0.5
    resolved, described = resolve_priors(scenario.model(scenario.fitted), scenario.coefficients, priors, (), size, unit)
    return replace(scenario, priors=resolved, described=described)

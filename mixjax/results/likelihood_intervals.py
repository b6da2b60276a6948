"""Intervals for a maximum that do not rest on its Hessian alone: the sandwich, and the profile likelihood."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri

from mixjax.errors import InputError, check_level, choose
from mixjax.inference.optimize.mle import maximise, sandwich_loadings
from mixjax.results.estimation import prepared
from mixjax.results.pointwise import total_log_likelihood
from mixjax.results.record import Maximum, Record, as_rows
from mixjax.runtime.devices import Program, in_float64

# A profile that has not fallen far enough after this many doublings of the step never will.
DOUBLINGS = 12


def _maximum(record: Record, what: str) -> Maximum:
    if not isinstance(record.result, Maximum):
        raise InputError(f"{what} are for method='mle'. This fit's intervals already come from its posterior.")
    return record.result


def _values(record: Record) -> dict[str, Any]:
    return dict(zip(record.coefficients, record.estimate["beta"], strict=True)) | dict(record.estimate)


def _fixed(record: Record) -> dict[str, Any]:
    return {name: _values(record)[name] for name in record.fixed}


@in_float64
def sandwich_errors(record: Record) -> np.ndarray:
    """Standard errors that do not assume that the model's variance is right, as the rows of a summary."""
    maximum = _maximum(record, "Sandwich standard errors")
    problem, glm = prepared(record.model, record.design.rows, record.coefficients, _fixed(record))
    loadings = jax.device_get(Program(sandwich_loadings)(problem, glm, problem.coordinates(dict(record.estimate))))
    errors = as_rows(record.model, {name: np.linalg.norm(x, axis=-1) for name, x in loadings.items()})
    return np.where(np.isnan(maximum.std_errors), np.nan, errors)


def _profile_ends(record: Record, name: str, error: float, critical: float) -> list[float]:
    """Where the profile of one parameter falls by critical²/2, searched on its own unbounded scale."""
    estimate = float(_values(record)[name])
    upper = next((p.upper for p in record.model.parameters if p.name == name), None)
    if upper is None:
        centre, step, limits = estimate, error if error > 0 else 1.0, (-np.inf, np.inf)
    else:
        centre, limits = np.log(estimate / (1 - estimate / upper)), (0.0, upper)
        step = min(error / estimate, 1.0) if error > 0 else 1.0

    def value_at(x: float) -> float:
        return x if upper is None else 1 / (np.exp(-x) + 1 / upper)

    @cache
    def excess(x: float) -> float:
        """The signed root of the deviance is nearly linear in x, so Brent's method needs few fits."""
        if x == centre:
            return -critical
        fixed = _fixed(record) | {name: value_at(x)}
        if record.n_parameters == 1:
            height = _log_likelihood_at(record, name, value_at(x))
        else:
            problem, glm = prepared(record.model, record.design.rows, record.coefficients, fixed)
            height = float(Program(maximise)(problem, glm).log_likelihood)
        return float(np.sqrt(2 * np.clip(record.log_likelihood - height, 0, 1e4))) - critical

    ends = []
    for sign, limit in zip((-1, 1), limits, strict=True):
        points = centre + sign * 1.1 * critical * step * np.r_[0, 2.0 ** np.arange(DOUBLINGS)]
        if upper is not None:
            points = np.clip(points, centre - 20, centre + 20 if np.isinf(upper) else 20)
        beyond = next((i for i in range(1, len(points)) if excess(points[i]) > 0), None)
        ends.append(
            limit if beyond is None else value_at(brentq(excess, *points[beyond - 1 : beyond + 1], xtol=1e-4 * step))
        )
    return ends


def _log_likelihood_at(record: Record, name: str, value: float) -> float:
    """The log-likelihood with one value changed."""
    values = _values(record) | {name: value}
    values["beta"] = [values[label] for label in record.coefficients]
    return total_log_likelihood(
        record.model, record.design.rows, {key: np.array(values[key]) for key in record.estimate}
    )


@in_float64
def profile_intervals(record: Record, parameters: Sequence[str] | None, level: float) -> pd.DataFrame:
    """Likelihood-ratio intervals. By default they are for every free coefficient and scalar."""
    errors = dict(zip(record.labels, _maximum(record, "Profile intervals").std_errors, strict=True))
    free = [
        name for name in (*record.coefficients, *(p.name for p in record.model.parameters)) if name not in record.fixed
    ]
    asked = free if parameters is None else [parameters] if isinstance(parameters, str) else parameters
    names = [choose("parameter to profile", name, free) for name in asked]
    critical = -ndtri(check_level(level))
    rows = [[float(_values(record)[name]), *_profile_ends(record, name, errors[name], critical)] for name in names]
    return pd.DataFrame(rows, index=pd.Index(names, name="parameter"), columns=["estimate", "lower", "upper"])

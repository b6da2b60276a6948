"""Tables of estimates and intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from mixjax.errors import InputError, check_level
from mixjax.inference.problem import Model
from mixjax.results.pointwise import mean_of
from mixjax.results.record import Maximum, Record, as_rows
from mixjax.runtime.arviz_adapter import DIAGNOSTICS

COLUMNS = ("estimate", "std_error", "lower", "upper")
EFFECT_DRAWS = 1000


def wald_columns(model: Model, estimate: np.ndarray, error: np.ndarray, level: float) -> np.ndarray:
    """COLUMNS (4, ..., rows). A bounded parameter's interval is taken on its log or logit scale."""
    tops = np.array([1.0] * (model.components > 1) * model.components + [p.upper for p in model.parameters])
    first = estimate.shape[-1] - len(tops)
    half = np.multiply.outer(np.array([1, -1]) * ndtri(check_level(level)), error)
    ends, value, reach = estimate + half, estimate[..., first:], half[..., first:]
    with np.errstate(all="ignore"):
        bounded = np.where(
            tops == 1, expit(logit(value) + reach / (value * (1 - value))), value * np.exp(reach / value)
        )
    ends[..., first:] = np.where(reach == 0, value, bounded)
    return np.stack([estimate, error, *ends])


def posterior_columns(draws: np.ndarray, level: float) -> np.ndarray:
    """COLUMNS (4, ...) from draws (draws, ...). They are measured from the first, so a constant stays exact."""
    tail, moves = check_level(level), draws - draws[0]
    return np.stack([draws[0] + moves.mean(0), moves.std(0, ddof=1), *np.quantile(draws, [tail, 1 - tail], 0)])


def _table(columns: np.ndarray, labels: list[str]) -> pd.DataFrame:
    return pd.DataFrame(columns.T, index=pd.Index(labels, name="parameter"), columns=COLUMNS)


def summary(record: Record, level: float, std_errors: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each parameter. `std_errors` replaces those of a maximum."""
    result = record.result
    if isinstance(result, Maximum):
        errors = result.std_errors if std_errors is None else std_errors
        return _table(wald_columns(record.model, as_rows(record.model, record.estimate), errors, level), record.labels)
    draws = as_rows(record.model, result.draws)
    table = _table(posterior_columns(draws.reshape(-1, draws.shape[-1]), level), record.labels)
    table[list(DIAGNOSTICS)] = result.diagnostics
    return table


def ratios(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """exp(β) and its interval from the summary `table`, for every coefficient but the intercept."""
    link, kind = record.model.link.name, record.design.kind
    if link not in ("logit", "log"):
        raise InputError(f"Coefficients under the {link} link are not log ratios. Use marginal_effects().")
    name = "odds" if link == "logit" else {"successes": "risk", "count": "rate", "real": "mean"}[kind]
    chosen = table.iloc[: len(record.coefficients)].drop(index="Intercept", errors="ignore")
    with np.errstate(over="ignore"):
        return np.exp(chosen[["estimate", "lower", "upper"]]).rename_axis(f"{name} ratio")


def _contrasts(record: Record) -> Any:
    """For each effect: its label, the design matrices after and before a change, and the change's size."""
    design = record.design
    frame = design.frame

    def matrix(name: str, values: Any) -> np.ndarray:
        return design.matrix(frame.assign(**{name: values}))

    for name in design.variables:
        levels = design.factors.get(name)
        if levels is not None:
            for level in levels[1:]:
                yield (
                    f"{name}: {level} vs {levels[0]}",
                    matrix(name, level),
                    matrix(name, levels[0]),
                    np.ones(1),
                )
            continue
        x = frame[name].to_numpy(float)
        if np.isin(x, (0, 1)).all():
            yield f"{name}: 1 vs 0", matrix(name, 1), matrix(name, 0), np.ones(1)
            continue
        # The step stays on a value's own side of 0, where log and sqrt end.
        usual = 1e-5 * (x.std() or 1.0)
        step = np.where(x == 0, usual, np.minimum(usual, 1e-3 * np.abs(x)))
        high, low = x + step, np.where(x == 0, x, x - step)
        yield name, matrix(name, high), matrix(name, low), high - low


def marginal_effects(record: Record, level: float) -> pd.DataFrame:
    """For each variable, the change in θ averaged over the rows: a slope, or a contrast with the first level."""
    rows, result = record.design.rows, record.result
    weights = rows.weights * (rows.trials > 0) / record.n_obs
    if isinstance(result, Maximum):
        # The delta method, by central differences along each axis of the covariance.
        shifts = 1e-2 * result.beta_root.T
        betas = record.estimate["beta"] + np.vstack([0 * shifts[:1], shifts, -shifts])
    else:
        betas = record.thinned(EFFECT_DRAWS)["beta"]
    blocks = np.array_split(betas, min(len(betas), 1 + len(betas) * len(weights) // 2**22))
    labels, columns = [], []
    for label, after, before, change in _contrasts(record):
        moves = (
            mean_of(record.model, b @ after.T + rows.offset) - mean_of(record.model, b @ before.T + rows.offset)
            for b in blocks
        )
        effects = np.concatenate([move @ (weights / change) for move in moves])
        labels.append(label)
        if isinstance(result, Maximum):
            error = np.linalg.norm(np.subtract(*np.split(effects[1:], 2))) / 2e-2
            half = ndtri(check_level(level)) * error
            columns.append(np.array([effects[0], error, effects[0] + half, effects[0] - half]))
        else:
            columns.append(posterior_columns(effects, level))
    return _table(np.reshape(columns, (-1, 4)).T, labels).rename_axis("variable")

"""The group effects given the data: a table of their estimates, and a sampler of one draw."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.model import density
from mixjax.model.predictor import NEW_LEVEL, draw_effects
from mixjax.model.rows import Rows
from mixjax.results.parameters import Predictors, at_estimate, blocks, pooled
from mixjax.results.record import Estimate, Record
from mixjax.results.summaries import COLUMNS, critical_value, posterior_columns, symmetric_columns

# The sampler starts from an approximate draw and its sweeps are nearly independent, so a few are enough.
SWEEPS = 12
# Each rejection roughly halves the slice sampler's bracket. After this many, only the current point is left in it.
MAX_SHRINKS = 60


def _columns(record: Record, number: int, level: float) -> np.ndarray:
    """COLUMNS (4, levels, q) of one grouping."""
    result = record.result
    if isinstance(result, Estimate):
        own = result.groups[number]
        variance = np.diagonal(own.covariance, axis1=1, axis2=2) + (own.sensitivity**2).sum(-1)
        return symmetric_columns(own.mean, np.sqrt(variance), critical_value(level, result.degrees_of_freedom))
    draws = pooled(result.effects[number])
    parts = blocks(draws.shape[1], len(draws))
    return np.concatenate([posterior_columns(draws[:, part].astype(float), level) for part in parts], 1)


def group_effects(record: Record, level: float) -> pd.DataFrame:
    """A row for each term of each level of each grouping."""
    if not record.design.grouping_factors:
        raise InputError("This fit has no group effects. Add a term such as (1 | g) to its formula.")
    tables = []
    for number, grouping in enumerate(record.design.groupings):
        if grouping.is_smooth:
            continue
        labels = {
            "group": grouping.name,
            "level": pd.Series([name for name in grouping.levels for _ in grouping.columns], dtype=object),
            "term": grouping.columns * len(grouping.levels),
        }
        columns = _columns(record, number, level).reshape(len(COLUMNS), -1)
        tables.append(pd.DataFrame(labels | dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True)


def _elliptical_slice(
    record: Record, rows: Rows, at: Predictors, number: int, effects: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Update one grouping's effects (levels, q) by an elliptical slice step (Murray, Adams and MacKay, 2010).

    `at` holds the predictors under the current effects, and is updated in place.
    """
    model = record.model
    group, name = rows.groups[number], rows.owners[number]
    n_levels = len(effects)

    def log_likelihoods(proposed: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        codes = group.codes[chosen]
        etas = at.take(chosen).shifted(model, **{name: ((proposed - effects)[codes] * group.Z[chosen]).sum(1)})
        each = density.log_observed(model, jax.tree.map(lambda x: x[chosen], rows.response), etas, at.shape)[0]
        return np.bincount(codes, rows.weights[chosen] * each, n_levels)

    covariance = record.layout.group_covariances(at_estimate(record).values)[number]
    direction = draw_effects(generator, covariance, n_levels)[0]
    slice_level = log_likelihoods(effects, np.arange(len(rows.y))) - generator.exponential(size=n_levels)
    angle = generator.uniform(0, 2 * np.pi, n_levels)
    low = angle - 2 * np.pi
    high = angle
    updated = effects.copy()
    pending = np.bincount(group.codes, minlength=n_levels) > 0
    for _ in range(MAX_SHRINKS):
        proposed = effects * np.cos(angle)[:, None] + direction * np.sin(angle)[:, None]
        accepted = pending & (log_likelihoods(proposed, np.flatnonzero(pending[group.codes])) > slice_level)
        updated[accepted] = proposed[accepted]
        pending &= ~accepted
        if not pending.any():
            break
        low = np.where(angle < 0, angle, low)
        high = np.where(angle < 0, high, angle)
        angle = generator.uniform(low, high)
    at.etas[name] += ((updated - effects)[group.codes] * group.Z).sum(1)
    return updated


def draw_given_data(record: Record, generator: np.random.Generator) -> tuple[np.ndarray, ...]:
    """One draw (levels, q) of each grouping's effects, given the data and the parameters' estimate.

    Such a draw has the same joint distribution with the data as the true effects. The conditional means do not: they
    absorb part of each group's noise, which would make the residuals too small.
    """
    result = record.result
    if isinstance(result, Estimate):
        effects = [own.mean + draw_effects(generator, np.nan_to_num(own.covariance), 1)[:, 0] for own in result.groups]
    else:
        (chosen,) = generator.integers(result.diverging.size, size=1)
        effects = [pooled(draws)[chosen].astype(float) for draws in result.effects]
    rows = record.design.rows
    rows = rows.take(rows.informative & np.all([group.codes != NEW_LEVEL for group in rows.groups], 0))
    at = replace(at_estimate(record), given_effects=tuple(effects)).at(rows)
    for _ in range(SWEEPS):
        for number, current in enumerate(effects):
            effects[number] = _elliptical_slice(record, rows, at, number, current, generator)
    return tuple(effects)

"""The group effects given the data: a table of their estimates, and a sampler of one draw."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from mixjax.analysis.intervals import COLUMNS
from mixjax.analysis.parameters import Predictors, at_estimate
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.model import density
from mixjax.model.predictor import NEW_LEVEL
from mixjax.model.rows import Rows
from mixjax.model.series import Neighbours

# The sampler starts from an approximate draw and its sweeps are nearly independent, so a few are enough.
SWEEPS = 12
# Each rejection roughly halves the slice sampler's bracket. After this many, only the current point is left in it.
MAX_SHRINKS = 60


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
        columns = record.result.effect_columns(number, level).reshape(len(COLUMNS), -1)
        tables.append(pd.DataFrame(labels | dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True)


def _elliptical_slice(
    record: Record,
    rows: Rows,
    at: Predictors,
    number: int,
    effects: np.ndarray,
    generator: np.random.Generator,
    sweep: int,
) -> np.ndarray:
    """Update one grouping's effects (levels, q) by an elliptical slice step (Murray, Adams and MacKay, 2010).

    `at` holds the predictors under the current effects, and is updated in place. A sweep moves every other time of a
    series, since those are independent given the rest.
    """
    model = record.model
    group, name = rows.groups[number], rows.owners[number]
    n_levels = len(effects)

    def log_likelihoods(proposed: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        codes = group.codes[chosen]
        etas = at.take(chosen).shifted(model, **{name: ((proposed - effects)[codes] * group.Z[chosen]).sum(1)})
        each = density.log_observed(model, jax.tree.map(lambda x: x[chosen], rows.response), etas, at.shape)[0]
        return np.bincount(codes, rows.weights[chosen] * each, n_levels)

    normals, grouping = generator.standard_normal(effects.shape), record.layout.groupings[number]
    pending = np.bincount(group.codes, minlength=n_levels) > 0
    if grouping.positions:
        sd, rho = record.layout.group_parameters(record.values)[number]
        near = Neighbours.of(grouping.position_array, grouping.position_array)
        weights, share = near.regression(rho)
        centre, direction = (weights[..., None] * effects[near.levels]).sum(0), sd * share[:, None] ** 0.5 * normals
        pending &= np.arange(n_levels) % 2 == sweep % 2
    else:
        centre, direction = 0.0, record.layout.draw_effects(record.values, number, normals)
    slice_level = log_likelihoods(effects, np.arange(len(rows.y))) - generator.exponential(size=n_levels)
    angle = generator.uniform(0, 2 * np.pi, n_levels)
    low = angle - 2 * np.pi
    high = angle
    updated = effects.copy()
    for _ in range(MAX_SHRINKS):
        proposed = centre + (effects - centre) * np.cos(angle)[:, None] + direction * np.sin(angle)[:, None]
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
    effects = [draws[0] for draws in record.result.sample_effects(generator, 1)]
    rows = record.design.rows
    rows = rows.take(rows.informative & np.all([group.codes != NEW_LEVEL for group in rows.groups], 0))
    at = replace(at_estimate(record), given_effects=tuple(effects)).at(rows)
    for sweep in range(SWEEPS):
        for number, current in enumerate(effects):
            effects[number] = _elliptical_slice(record, rows, at, number, current, generator, sweep)
    return tuple(effects)

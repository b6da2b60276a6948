"""Point and tail probabilities of given outcome values, for each row."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.analysis.parameters import Predictors, blocks
from mixjax.analysis.prediction.edges import warn_past_edge
from mixjax.analysis.prediction.means import check_means
from mixjax.analysis.prediction.members import Members, log_mixture, take
from mixjax.analysis.prediction.new_groups import log_average, over_other_effects
from mixjax.analysis.prediction.tails import split
from mixjax.analysis.record import Record
from mixjax.errors import InputError, whole_number
from mixjax.families.family import Shape
from mixjax.model import density
from mixjax.model.model import Etas, Model
from mixjax.model.predictor import NEW_LEVEL
from mixjax.model.rows import Rows, distinct_rows

# What was "observed" has two columns of values for each row: its outcome and its censoring.
Event = Literal["=", "≤", ">", "observed"]

# With this many draws, a posterior mean's Monte Carlo error is a sixteenth of the posterior SD.
PROBABILITY_DRAWS = 256
# For a new group each draw takes a quadrature, of some fifty nodes.
NEW_GROUP_DRAWS = 100
# Tails at values at most this far apart are computed together, by summing the masses between them.
MAX_GAP = 200


def _log_masses(model: Model, values: np.ndarray, trials: np.ndarray, etas: Etas, shape: Shape) -> np.ndarray:
    """log p(value) as (sets, rows, values), for values (values,) or (rows, values)."""
    count = values.shape[-1]
    y = np.broadcast_to(values, (len(trials), count)).ravel()
    each_trials = np.repeat(trials, count)
    each_etas = {name: np.repeat(eta, count, 1) for name, eta in etas.items()}
    if not model.family.outcome.discrete:
        return density.log_prob(model, y, each_trials, each_etas, shape).reshape(-1, len(trials), count)
    possible = (y >= 0) & (y <= model.family.outcome.largest(each_trials)) & (y == np.floor(y))
    masses = density.log_prob(model, np.where(possible, y, 0.0), np.maximum(each_trials, 1), each_etas, shape)
    masses = np.where(possible, np.where(each_trials == 0, 0.0, masses), -np.inf)
    return masses.reshape(-1, len(trials), count)


def _log_run(model: Model, upper: bool, run: np.ndarray, trials: np.ndarray, etas: Etas, shape: Shape) -> np.ndarray:
    """Log tails (sets, rows, values) at increasing counts: compute the smallest tail, then add the masses between."""
    anchor = np.minimum(run[-1] if upper else run[0], model.family.outcome.largest(trials))
    parts = split(model, anchor, trials, etas, shape)
    start = parts.above if upper else np.logaddexp(parts.below, parts.at)
    if len(run) == 1:
        return start[..., None]
    masses = _log_masses(model, np.arange(run[0] + 1, run[-1] + 1), trials, etas, shape)
    terms = np.concatenate([start[..., None], masses[..., ::-1] if upper else masses], -1)
    distances = run[-1] - run if upper else run - run[0]
    return np.logaddexp.accumulate(terms, -1)[..., distances.astype(int)]


def _log_tails(model: Model, upper: bool, values: np.ndarray, trials: np.ndarray, etas: Etas, shape: Shape) -> Any:
    """log P(Y > value), or log P(Y ≤ value), as (sets, rows, values)."""
    if not model.family.outcome.discrete:
        parts = [split(model, np.full(len(trials), value), trials, etas, shape) for value in values]
        return np.stack([part.above if upper else np.logaddexp(part.below, part.at) for part in parts], -1)
    counts, place = np.unique(np.maximum(np.floor(values), 0), return_inverse=True)
    runs = np.split(counts, np.flatnonzero(np.diff(counts) > MAX_GAP) + 1)
    tails = np.concatenate([_log_run(model, upper, run, trials, etas, shape) for run in runs], -1)
    return np.where(values < 0, 0.0 if upper else -np.inf, np.minimum(tails[..., place], 0.0))


def _masses_per_row(event: Event, values: np.ndarray) -> int:
    """An upper bound on the number of masses in memory for one row and one parameter set."""
    return (
        values.shape[-1]
        if event in ("=", "observed")
        else int(max(len(values), min(np.ptp(values) + 1, MAX_GAP * len(values))))
    )


def _log_averages(model: Model, event: Event, values: np.ndarray, trials: np.ndarray, at: Predictors) -> np.ndarray:
    """Log probabilities (rows, values), averaged over the sets and over any effects that they leave uncertain."""
    nodes = over_other_effects(model, at)
    return np.logaddexp.reduce([np.log(w) + _log_averages_given(model, event, values, trials, own) for w, own in nodes])


def _log_averages_given(
    model: Model, event: Event, values: np.ndarray, trials: np.ndarray, at: Predictors
) -> np.ndarray:
    """The same, given the effects in every predictor but the mean's."""

    def log_p(among: np.ndarray, chosen: np.ndarray, z: Any) -> np.ndarray:
        own = at.take(among[chosen])
        own_values = values[among[chosen]] if values.ndim == 2 else values
        arguments = (own_values, trials[among[chosen]], own.shifted(model, z * own.new_sd), own.shape)
        if event == "observed":
            return density.log_prob(model, own_values[:, 0], *arguments[1:], own_values[:, 1])[..., None]
        return _log_masses(model, *arguments) if event == "=" else _log_tails(model, event == ">", *arguments)

    result = np.empty((len(trials), values.shape[-1]))
    new = np.flatnonzero(at.new_sd.any(0))
    known = np.flatnonzero(~at.new_sd.any(0))
    if len(known):
        each = log_p(known, np.arange(len(known)), 0.0)
        result[known] = np.logaddexp.reduce(each, 0) - np.log(len(each))
    if len(new):
        result[new] = log_average(model, partial(log_p, new), len(new), len(at.new_sd) * _masses_per_row(event, values))
    return result


def _checked_values(values: Any) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise InputError("`values` must be finite values of the outcome, such as [0, 1, 2]. New data come second.")
    return array


def _log_probabilities(record: Record, event: Event, values: np.ndarray, rows: Rows) -> np.ndarray:
    """One member's (rows, values). For the event "=", `values` may have a row for each of the rows."""
    check_means(record, rows)
    first, number = distinct_rows(*rows.covariates(), *([values] if values.ndim == 2 else []))
    in_new_group = np.zeros(len(first), bool)
    for group in rows.groups:
        in_new_group |= group.codes[first] == NEW_LEVEL
    results = np.empty((len(first), values.shape[-1]))
    for chosen, draws in ((~in_new_group, PROBABILITY_DRAWS), (in_new_group, NEW_GROUP_DRAWS)):
        sets = replace(record.result.averaged(record, draws), integrates_known=True)
        positions = np.flatnonzero(chosen)
        for part in blocks(len(positions), len(sets) * _masses_per_row(event, values)):
            among = first[positions[part]]
            block = rows.take(among)
            own = values[among] if values.ndim == 2 else values
            results[positions[part]] = _log_averages(record.model, event, own, block.trials, sets.at(block))
    return results[number]


def _log_table(members: Members, event: Event, values: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """At the estimates, or averaged over the posterior: (rows, values). A row that is not `complete` is NaN."""
    table = np.full((len(complete), values.shape[-1]), np.nan)
    if complete.any():
        own = values[complete] if values.ndim == 2 else values
        each = [_log_probabilities(record, event, own, rows) for _, record, rows in take(members, complete)]
        table[complete] = log_mixture(members, each)
    return table


def probabilities(members: Members, values: Any, complete: np.ndarray, event: Event) -> pd.DataFrame:
    """A column for each value."""
    _, record, rows = members[0]
    numbers = _checked_values(values)
    whole_number("values times rows", len(numbers) * len(complete), 0, limits.PREDICTED_VALUES)
    table = np.exp(_log_table(members, event, numbers, complete))
    is_discrete = record.model.family.outcome.discrete
    is_density = event == "=" and not is_discrete
    nearest = np.floor(numbers) + (event == ">") if is_discrete and event != "=" else numbers
    warn_past_edge(members, nearest, table, is_density)
    if not is_density:
        table = np.minimum(table, 1.0)  # the members' weights sum to 1 only to rounding error
    name = "density at" if is_density else f"P({record.design.outcome} {event} value)"
    return pd.DataFrame(table, index=rows.index, columns=pd.Index(np.atleast_1d(values), name=name))


def log_score(members: Members, y: np.ndarray, censoring: np.ndarray, complete: np.ndarray) -> pd.Series:
    """Each row's log probability, or log density, of its own y. A censored row has that of its tail."""
    table = _log_table(members, "=", y[:, None], complete & (censoring == 0))
    if (censored := complete & (censoring != 0)).any():
        table[censored] = _log_table(members, "observed", np.c_[y, censoring], censored)[censored, :1]
    warn_past_edge(members, y[:, None], np.exp(table), not members[0].record.model.family.outcome.discrete)
    return pd.Series(table[:, 0], members[0].rows.index, name="log_score")

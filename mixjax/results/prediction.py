"""Predictions, draws of new observations, and quantile residuals."""

from threading import Event
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtri, ndtri_exp

from mixjax.data.design import Rows
from mixjax.distributions.family import Shape
from mixjax.errors import InputError, check_level
from mixjax.inference.problem import Model
from mixjax.model.packing import distinct_rows, in_chunks
from mixjax.results import pointwise
from mixjax.results.record import Maximum, Record, Values
from mixjax.runtime.devices import Program, in_float64, side_by_side

PREDICTIVE_DRAWS = 4000
RESIDUAL_DRAWS = 100
ROWS_AT_ONCE = 16
# Above this many distinct rows, those with nearly the same distribution share their predictive draws.
MOST_SEPARATE_ROWS = 2000
COLUMNS = ("mean", "mean_lower", "mean_upper", "lower", "upper")


def parameter_draws(record: Record, count: int, seed: int) -> dict[str, np.ndarray]:
    """`count` values of the parameters. At a maximum, β has its Normal approximation and the rest stay put."""
    draws = record.thinned(count)
    draws = {name: x[np.arange(count) % len(x)] for name, x in draws.items()}
    if isinstance(record.result, Maximum):
        root = record.result.beta_root
        draws["beta"] = draws["beta"] + np.random.default_rng(seed).standard_normal((count, root.shape[1])) @ root.T
    return draws


def _distribution(model: Model, eta: Array, trials: Array, shape: Shape) -> Any:
    # An approximate draw of β can take an identity link's mean a little outside its range.
    return model.family.distribution(jnp.clip(model.link.inverse(eta), *model.family.outcome.bounds), trials, shape)


def _draw(model: Model, seeds: Array, eta: Array, trials: Array, shape: Shape) -> Array:
    """New observations (rows, draws). A row's random numbers come from its own pair of seeds."""

    def row(inputs: tuple[Array, ...]) -> Array:
        seeds, eta, trials = inputs
        return _distribution(model, eta, trials, shape).sample(jax.random.fold_in(jax.random.key(seeds[0]), seeds[1]))

    return jax.lax.map(row, (seeds, eta, trials))


def _continuous_limits(model: Model, tail: float, guess: Array, eta: Array, shape: Shape) -> Array:
    """Newton's method on the predictive distribution function takes the noise out of sampled quantiles."""
    distribution = _distribution(model, eta, jnp.ones(()), shape)

    def newton(_: int, x: Array) -> Array:
        miss = distribution.cdf(x[..., None]).mean(-1) - jnp.array([[tail], [1 - tail]])
        step = miss / jnp.exp(distribution.log_prob(x[..., None])).mean(-1)
        width = (guess[1] - guess[0]) / 8
        return x - jnp.clip(step, -width, width)

    return jax.lax.fori_loop(0, 3, newton, guess)


def _in_blocks(function: Any, rows: Rows, positions: np.ndarray, draws: Values) -> np.ndarray:
    """`function(positions, eta, trials)` over blocks of one size, so that any number of rows compiles once."""

    def block(start: int, _: Event) -> np.ndarray:
        chosen = in_chunks(positions[start : start + ROWS_AT_ONCE], 1, ROWS_AT_ONCE)[0]
        return np.asarray(
            function(chosen, rows.X[chosen] @ draws["beta"].T + rows.offset[chosen, None], rows.trials[chosen])
        )

    return np.concatenate(side_by_side(block, range(0, len(positions), ROWS_AT_ONCE)))[: len(positions)]


def _check_means(record: Record, rows: Rows, complete: np.ndarray) -> None:
    """Refuse rows whose mean, at the estimate, is not one that the outcome can have."""
    eta = rows.X @ record.estimate["beta"] + rows.offset
    mean, (low, high) = pointwise.mean_of(record.model, eta), record.model.family.outcome.bounds
    bad = complete & ~((mean >= low) & (mean <= high) & np.isfinite(mean))
    if bad.any():
        raise InputError(
            f"The mean is {mean[bad][0]:.4g}, outside [{low:g}, {high:g}], at rows {rows.index[bad][:5].tolist()} of "
            f"the new data. The {record.model.link.name} link cannot extrapolate that far; check those rows."
        )


def _mean_columns(record: Record, rows: Rows, chosen: np.ndarray, draws: Values, tail: float) -> np.ndarray:
    """θ and the ends of its interval: (rows, 3)."""
    model, result = record.model, record.result
    if isinstance(result, Maximum):
        X = rows.X[chosen]
        half = ndtri(tail) * np.linalg.norm(X @ result.beta_root, axis=1)
        means = pointwise.mean_of(model, X @ record.estimate["beta"] + rows.offset[chosen] + np.outer([0, 1, -1], half))
        return np.c_[means[0], np.sort(means[1:], 0).T]

    def block(_: np.ndarray, eta: np.ndarray, __: np.ndarray) -> np.ndarray:
        means = pointwise.mean_of(model, eta)
        return np.c_[means.mean(1), np.quantile(means, [tail, 1 - tail], 1).T]

    return _in_blocks(block, rows, chosen, draws)


def _alike(record: Record, trials: np.ndarray, means: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, for rows whose predictive distributions have spreads within about 1% of each other.

    That is less than the Monte Carlo error of the limits.
    """
    if len(means) <= MOST_SEPARATE_ROWS:
        return np.arange(len(means)), np.arange(len(means))
    outcome, mean = record.model.family.outcome, means[:, 0]
    variance = np.asarray(outcome.variance(jnp.asarray(mean), jnp.asarray(1 - mean)))
    noise = variance / np.maximum(trials, 1) * record.estimate.get("sigma", 1) ** 2
    doubt = ((means[:, 2] - means[:, 1]) / (2 * ndtri(tail))) ** 2
    with np.errstate(all="ignore"):
        size = np.log(mean / (1 - mean / outcome.bounds[1])) if outcome.discrete else 0 * mean
        return distinct_rows(trials, np.round(100 * size), np.round(50 * np.log1p(doubt / noise)))


@in_float64
def predict(record: Record, rows: Rows, complete: np.ndarray, level: float, seed: int) -> pd.DataFrame:
    """COLUMNS for each row, NaN where it is not `complete`.

    Every row uses the same random numbers, so its limits do not depend on its position, and bands are smooth.
    """
    _check_means(record, rows, complete)
    model, tail, draws = record.model, check_level(level), parameter_draws(record, PREDICTIVE_DRAWS, seed)
    shape = {name: draws[name] for name in model.shape_names}
    seeds, (low, high) = np.tile([seed, 0], (ROWS_AT_ONCE, 1)), model.family.outcome.bounds

    def limits(_: np.ndarray, eta: np.ndarray, trials: np.ndarray) -> Any:
        new = Program(_draw, model)(seeds, eta, trials, shape)
        ends = np.quantile(np.asarray(new), [tail, 1 - tail], 1, method="inverted_cdf")
        return (ends if model.family.outcome.discrete else Program(_continuous_limits, model)(tail, ends, eta, shape)).T

    table = np.full((len(complete), len(COLUMNS)), np.nan)
    if complete.any():
        first, group = distinct_rows(rows.X[complete], rows.trials[complete], rows.offset[complete])
        chosen = np.flatnonzero(complete)[first]
        trials = rows.trials[chosen, None]
        means = np.clip(_mean_columns(record, rows, chosen, draws, tail), low, high)
        leaders, leader = _alike(record, trials[:, 0], means, tail)
        shift = trials * (means - means[leaders][leader])[:, :1]
        ends = _in_blocks(limits, rows, chosen[leaders], draws)[leader]
        ends = np.clip(ends + (np.round(shift) if model.family.outcome.discrete else shift), low, trials * high)
        table[complete] = np.c_[trials * means, ends][group]
    return pd.DataFrame(table, index=rows.index, columns=COLUMNS)


@in_float64
def sample_predictive(record: Record, rows: Rows, complete: np.ndarray, count: int, seed: int) -> np.ndarray:
    """New data sets (count, rows), each from one value of the parameters. Incomplete rows are NaN."""
    _check_means(record, rows, complete)
    draws = parameter_draws(record, count, seed)
    shape = {name: draws[name] for name in record.model.shape_names}

    def observations(chosen: np.ndarray, eta: np.ndarray, trials: np.ndarray) -> Array:
        return Program(_draw, record.model)(np.c_[np.full(len(chosen), seed), chosen], eta, trials, shape)

    table = np.full((len(complete), count), np.nan)
    if complete.any():
        table[complete] = _in_blocks(observations, rows, np.flatnonzero(complete), draws)
    return table.T


def residuals(record: Record, seed: int, averaged: bool) -> pd.Series:
    """Φ⁻¹(u) for u uniform between F(y - 1) and F(y), from whichever tail is smaller (Dunn and Smyth, 1996)."""
    if averaged and isinstance(record.result, Maximum):
        raise InputError("Averaged residuals need posterior draws. Fit with method='nuts', or use kind='plugin'.")
    rows = record.design.rows
    draws = record.thinned(RESIDUAL_DRAWS) if averaged else {name: x[None] for name, x in record.estimate.items()}
    # A stream of its own: data simulated with the same seed would otherwise share these numbers.
    generator, values = np.random.default_rng([seed, 1]), np.empty(len(rows.y))
    for positions, tails, index in pointwise.by_chunk(pointwise.log_tails, record.model, rows, draws):
        for part in np.array_split(np.arange(len(index)), 1 + len(index) // 4096):
            ends = tails[index[part]]
            share = generator.uniform(np.finfo(float).tiny, 1, (*ends.shape[:2], 1))
            lower, upper = np.moveaxis(
                np.logaddexp(ends[:, :, 0] + np.log1p(-share), ends[:, :, 1] + np.log(share)), -1, 0
            )
            values[positions[part]] = (np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))).mean(1)
    return pd.Series(values, index=rows.index, name="residual")

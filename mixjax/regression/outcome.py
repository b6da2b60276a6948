"""The distribution of the outcome given the parameters on the user's scale: its log probability, and draws, in JAX."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mixjax.families.family import Shape
from mixjax.model import censoring, kernel
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.regression.arguments import effect_name

Params = Mapping[str, Array]


def _shape(model: Model, params: Params) -> tuple[Shape, Any]:
    """The shape, with weights that sum to 1, and whether it is in its range."""
    shape = {name: params[name] for name in model.shape_names}
    in_range: Any = True
    for scalar in model.scalars:
        in_range &= (shape[scalar.name] >= 0) & (shape[scalar.name] <= scalar.upper)
    if model.n_weights:
        in_range &= (shape["pi"] >= 0).all()
        shape["pi"] = shape["pi"] / shape["pi"].sum()
    return shape, in_range


def is_possible(model: Model, y: Array, trials: Array) -> Array:
    """Whether each outcome is in the model's support."""
    is_own = model.family.outcome.contains(y, trials)
    return is_own if model.zeros is None else jnp.where(y == 0, model.zeros.has_predictor, is_own)


@functools.partial(jax.jit, static_argnums=0)
def made_possible(model: Model, rows: Rows, positions: Any) -> tuple[Rows, Any]:
    """The rows with a harmless value for each impossible one, and whether all those that count were possible.

    A member of a batch that has bad data then takes no longer than the others. Only the rows at `positions` can count.
    """
    weights, offset, is_own = (rows.weights, rows.offset, is_possible(model, rows.y, rows.trials))
    has_weight, has_offset = jnp.isfinite(weights) & (weights >= 0), jnp.isfinite(offset)
    counts = rows.informative
    is_valid = (has_weight & ((is_own & has_offset) | ~counts)).all() & (counts[positions].sum() == counts.sum())
    harmless = 1.0 + jnp.arange(len(rows.y)) % 3
    high = model.family.outcome.largest(rows.trials)
    harmless = jnp.minimum(harmless, high) if model.family.outcome.discrete else harmless * jnp.minimum(high / 4, 1)
    weights = jnp.where(has_weight & counts.any(), weights, 1.0)
    rows = rows.with_response(y=jnp.where(is_own, rows.y, harmless), weights=weights)
    return rows.with_offset(jnp.where(has_offset, offset, 0.0)), is_valid & counts.any()


@functools.partial(jax.jit, static_argnums=0)
@promoting_ranks
def log_likelihood(model: Model, rows: Rows, params: Params, effects: Sequence[Array]) -> Array:
    """Each row's weight times its log probability."""
    shape, in_range = _shape(model, params)
    possible = is_possible(model, rows.y, rows.trials)
    # Other rows take harmless values, so that their derivatives are 0 and not NaN.
    used = possible & rows.informative
    first = jnp.argmax(used)
    columns = jnp.stack([rows.trials, *rows.etas(params, effects).values(), *rows.response.observed()])

    def log_prob(columns: Array) -> Array:
        trials, *etas = columns[: 1 + len(model.eta_names)]
        y, sides, *_ = *columns[1 + len(etas) :], None
        value = censoring.log_kernel(model, y, trials, sides, dict(zip(model.eta_names, etas, strict=True)), shape)
        return value + model.family.outcome.log_constant(y, trials)

    value = kernel.in_blocks(model, log_prob, jnp.where(used, columns, columns[:, first, None]))
    value = jnp.where(possible, value, jnp.where(jnp.isnan(rows.y), jnp.nan, -jnp.inf))
    return jnp.where(in_range & (rows.weights >= 0), rows.weights * jnp.where(rows.informative, value, 0.0), jnp.nan)


def draw_missing_effects(key: Array, layout: Layout, params: Params) -> list[Array]:
    """Each grouping's effects (levels, q): those in `params`, or else new ones."""
    effects = []
    for number, grouping in enumerate(layout.groupings):
        normals = jax.random.normal(jax.random.fold_in(key, number), (len(grouping.levels), len(grouping.columns)))
        effects.append(params.get(effect_name(grouping), layout.draw_effects(params, number, normals)))
    return effects


@functools.partial(jax.jit, static_argnums=0)
@promoting_ranks
def sample(model: Model, rows: Rows, key: Array, params: Params, effects: Sequence[Array]) -> Array:
    def of_block(columns: Array) -> Array:
        position, trials, *etas = columns
        own_key = jax.random.fold_in(key, position[0].astype(int))
        return _draw(model, own_key, trials, dict(zip(model.eta_names, etas, strict=True)), params)

    columns = [jnp.arange(len(rows.y), dtype=float), rows.trials, *rows.etas(params, effects).values()]
    return kernel.in_blocks(model, of_block, jnp.stack(columns))


def _draw(model: Model, key: Array, trials: Array, etas: Params, params: Params) -> Array:
    shape, in_range = _shape(model, params)
    theta = model.link.inverse(model.count_eta(etas, jnp))
    low, high = model.family.outcome.bounds
    in_range &= jnp.isfinite(theta) & (theta >= low) & (theta <= high) & ~jnp.isnan(sum(etas.values()))
    family = model.family.distribution(jnp.where(in_range, theta, 0.5), trials, model.row_shape(shape, etas, jnp))
    family_key, zero_key = jax.random.split(key)
    if model.truncates:
        # By inverting the distribution function above P(Y = 0), since rejection would never end where that is near 1.
        above = -jnp.expm1(family.log_prob(0)) * jax.random.uniform(family_key, theta.shape)
        y = jnp.maximum(family.icdf(jnp.minimum(1 - above, 1 - jnp.finfo(float).eps)), jnp.minimum(trials, 1))
    else:
        y = family.sample(family_key).astype(float)
    if "zero" in etas:
        y = jnp.where(jax.random.bernoulli(zero_key, jax.nn.sigmoid(etas["zero"])), 0.0, y)
    return jnp.where(in_range, y, jnp.nan)

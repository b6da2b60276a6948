"""Checks on the shapes and dtypes of a `Regression`'s arguments. They run when a function is traced."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.errors import InputError, choose
from mixjax.model.layout import Layout
from mixjax.model.predictor import Grouping
from mixjax.model.rows import Rows
from mixjax.numerics.control_flow import is_traced


def effect_name(grouping: Grouping) -> str:
    return f"effect[{grouping.name}]"


def require_float64(name: str, value: Any) -> None:
    """In float32 the likelihood keeps too few digits for a line search or a curvature."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError(
            "A Regression needs float64, and JAX is set to float32. Call jax.config.update('jax_enable_x64', True) "
            "when the program starts, or work inside `with jax.enable_x64(True):`."
        )
    for leaf in jax.tree.leaves(value):
        dtype = getattr(leaf, "dtype", None)
        if isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.inexact) and dtype != np.float64:
            raise InputError(f"{name} must be float64, not {dtype}. Make it after turning float64 on, or cast it.")


def checked_array(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    require_float64(name, value)
    try:
        array = jnp.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers, of shape {shape}.") from error
    if array.shape != shape:
        hint = " For a batch of them, use jax.vmap." if array.ndim > len(shape) else ""
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.{hint}")
    return array


def checked_params(layout: Layout, params: Any, needs_effects: bool) -> dict[str, Array]:
    """Float64 arrays under exactly the model's names."""
    shapes: dict[str, tuple[int, ...]] = {b.name: () if b.is_scalar else (len(b.labels),) for b in layout.blocks}
    effects = {effect_name(g): (len(g.levels), len(g.columns)) for g in layout.groupings}
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a dict with the keys {', '.join(shapes)}, as fit.params is.")
    for name in params:
        choose("name in params", name, shapes | effects)
    if absent := [name for name in shapes if name not in params]:
        raise InputError(f"params lacks {absent[0]!r}. This model has {', '.join(shapes)}.")
    if needs_effects and (absent := [name for name in effects if name not in params]):
        raise InputError(
            f"log_likelihood does not integrate group effects out. Add them to params as {absent[0]!r}, of shape "
            f"{effects[absent[0]]}, for the likelihood given those effects. The marginal one is fit.log_likelihood."
        )
    return {name: checked_array(f"params[{name!r}]", x, (shapes | effects)[name]) for name, x in params.items()}


def effects_in(layout: Layout, params: Mapping[str, Array]) -> list[Array]:
    return [params[effect_name(grouping)] for grouping in layout.groupings]


def _refuse(name: str, is_faulty: Any, values: Any, fault: str) -> None:
    """Raise if any value is faulty. Traced ones cannot be checked until they are used."""
    if not is_traced(is_faulty, values) and is_faulty.any():
        row = int(is_faulty.argmax())
        raise InputError(f"{name} {fault}, but is {float(values[row]):g} at position {row}.")


def with_weights_and_offset(rows: Rows, positions: Any, weights: Any, offset: Any) -> Rows:
    """`positions` are those of the rows that can be fitted."""
    if weights is not None:
        weights = checked_array("weights", weights, rows.y.shape)
        _refuse("weights", ~((weights >= 0) & jnp.isfinite(weights)), weights, "must be finite and not negative")
        is_lost = (weights * rows.trials > 0).at[positions].set(False)
        _refuse("weights", is_lost, weights, "must stay 0 in a row that the regression was made without")
        if rows.response.survey is not None:
            weights = weights * (weights[positions] > 0).sum() / weights[positions].sum()
        rows = rows.with_response(weights=weights)
    if offset is not None:
        offset = checked_array("offset", offset, rows.y.shape)
        _refuse("offset", ~jnp.isfinite(offset), offset, "must be finite")
        rows = rows.with_offset(offset)
    return rows

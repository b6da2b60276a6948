"""A model's log-likelihood for each row, with its derivatives, from arrays by name.

Arrays of rows are (rows,), with "pi" (J,) and scalars (). In NumPy they may all have a further first axis of sets of
parameter values, such as posterior draws.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mixjax.families.family import Shape
from mixjax.families.zeros import ZeroTerms
from mixjax.model import kernel
from mixjax.model.model import Etas, Model
from mixjax.model.predictor import SLOPE
from mixjax.numerics.special import namespace


class Scores(NamedTuple):
    """Each row's log-likelihood (..., rows), and its derivatives (k, ..., rows) in the predictors and the shape."""

    value: Any
    derivatives: Any


def by_row(model: Model, shape: Shape, etas: Etas) -> Shape:
    """The family's shape, broadcastable against arrays (..., rows)."""
    own = {name: shape[name][..., None, :] if name == "pi" else shape[name][..., None] for name in model.shape_names}
    return model.row_shape(own, etas, namespace(etas["beta"]))


def scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, bandwidth: Any = 0.0) -> Scores:
    """log p(y) less the outcome's constant."""
    xp = namespace(etas["beta"])
    sets = etas["beta"].shape[:-1] or (1,)
    columns = [y, trials, *(etas[name] for name in model.eta_names)]
    shapes = xp.concatenate([xp.empty((*sets, 0)), *(shape[name].reshape(*sets, -1) for name in model.shape_names)], 1)
    if xp is jnp:
        results = kernel.scores(
            model, jnp.stack(jnp.broadcast_arrays(*columns)), shapes[0], jnp.asarray(bandwidth, np.float64)
        )
        return Scores(results[0], results[1:])
    stacked = kernel.compiled_scores(model, columns, shapes, bandwidth).reshape(-1, *etas["beta"].shape)
    return Scores(stacked[0], stacked[1:])


def family_scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape) -> Scores:
    """`scores` of the count part alone, before any treatment of zeros. It has no derivative in their predictor."""
    eta = model.count_eta(etas, namespace(etas["beta"]))
    own = {**etas, "beta": eta}
    if model.dispersion_slope:
        # The dispersion follows the overall mean's η, even where the count part has another.
        own["dispersion"] = etas["dispersion"] + etas[SLOPE] * (etas["beta"] - eta)
    return scores(replace(model, zeros=None), y, trials, own, shape)


def log_prob(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape) -> np.ndarray:
    """log p(y), constants included, for y in the outcome's range."""
    return scores(model, y, trials, etas, shape).value + model.family.outcome.log_constant(y, trials)


def zero_terms(model: Model, trials: Any, etas: Etas, shape: Shape) -> ZeroTerms:
    """For a discrete outcome: log P(Y = 0), and the log of the factor on the family's other probabilities."""
    log_zero = family_scores(model, 0.0, trials, etas, shape).value
    xp = namespace(log_zero)
    if model.zeros is None:
        return ZeroTerms(log_zero, xp.zeros_like(log_zero))
    return model.zeros.terms(log_zero, etas.get("zero"), xp)

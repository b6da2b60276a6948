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
from mixjax.model.censoring import with_censoring
from mixjax.model.model import Etas, Model
from mixjax.model.predictor import SLOPE
from mixjax.model.response import Response
from mixjax.numerics.special import namespace


class Scores(NamedTuple):
    """Each row's log-likelihood (..., rows), and its derivatives (k, ..., rows) in the predictors and the shape."""

    value: Any
    derivatives: Any


def by_row(model: Model, shape: Shape, etas: Etas) -> Shape:
    """The family's shape, broadcastable against arrays (..., rows)."""
    own = {name: shape[name][..., None, :] if name == "pi" else shape[name][..., None] for name in model.shape_names}
    return model.row_shape(own, etas, namespace(etas["beta"]))


def scores(
    model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, bandwidth: Any = 0.0, censoring: Any = None
) -> Scores:
    """log p(y) less the outcome's constant. For a censored row, p is the probability of its tail."""
    xp = namespace(etas["beta"])
    assert censoring is not None or not model.censoring, "this model's rows need their censoring"
    if not model.censoring:
        model = with_censoring(model, y, censoring)
    sets = etas["beta"].shape[:-1] or (1,)
    columns = [y, trials, *(etas[name] for name in model.eta_names), *([censoring] if model.censoring else [])]
    shapes = xp.concatenate([xp.zeros((*sets, 0)), *(shape[name].reshape(*sets, -1) for name in model.shape_names)], 1)
    if xp is jnp:
        results = kernel.scores(
            model, jnp.stack(jnp.broadcast_arrays(*columns)), shapes[0], jnp.asarray(bandwidth, np.float64)
        )
        return Scores(results[0], results[1:])
    if model.censoring:
        # A tile takes as long as its longest sum, so rows with sums of a length are put together.
        order = np.argsort(np.where(censoring == 0, -np.inf, y), kind="stable")
        columns = [np.broadcast_to(x, etas["beta"].shape)[..., order] for x in columns]
        stacked = kernel.compiled_scores(model, columns, shapes, bandwidth)[..., np.argsort(order)]
    else:
        stacked = kernel.compiled_scores(model, columns, shapes, bandwidth)
    stacked = stacked.reshape(-1, *etas["beta"].shape)
    return Scores(stacked[0], stacked[1:])


def family_scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape) -> Scores:
    """`scores` of the count part alone, before any treatment of zeros. It has no derivative in their predictor."""
    eta = model.count_eta(etas, namespace(etas["beta"]))
    own = {**etas, "beta": eta}
    if model.dispersion_slope:
        # The dispersion follows the overall mean's η, even where the count part has another.
        own["dispersion"] = etas["dispersion"] + etas[SLOPE] * (etas["beta"] - eta)
    return scores(replace(model, zeros=None, censoring=None), y, trials, own, shape)


def log_prob(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, censoring: Any = None) -> np.ndarray:
    """log p(y), constants included, for y in the outcome's range."""
    return scores(model, y, trials, etas, shape, 0.0, censoring).value + model.family.outcome.log_constant(y, trials)


def log_observed(model: Model, response: Response, etas: Etas, shape: Shape) -> np.ndarray:
    """The log probability of what was observed in each row: its y or, if it is censored, its tail."""
    return log_prob(model, response.y, response.trials, etas, shape, response.censoring)


def zero_terms(model: Model, trials: Any, etas: Etas, shape: Shape) -> ZeroTerms:
    """log P(Y = 0), and the log of the factor on the family's other probabilities."""
    xp = namespace(etas["beta"])
    if model.family.outcome.discrete:
        log_zero = family_scores(model, 0.0, trials, etas, shape).value
    else:
        log_zero = xp.full_like(etas["beta"], -np.inf)
    if model.zeros is None:
        return ZeroTerms(log_zero, xp.zeros_like(log_zero))
    return model.zeros.terms(log_zero, etas.get("zero"), xp)

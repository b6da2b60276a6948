"""A model's log-likelihood for each row, in NumPy, from the row kernel.

Here rows come in sets. The rows of a set share one value of the shape, as under one start, draw or replicate.
Arrays of rows broadcast to (sets, rows), "pi" is (sets, J), and a scalar is (sets,).
"""

from typing import Any

import numpy as np
from scipy.special import expit

from mixjax.families.family import Shape
from mixjax.families.zeros import ZeroTerms
from mixjax.model import kernel
from mixjax.model.kernel import Scores
from mixjax.model.model import Etas, Model


def by_row(model: Model, shape: Shape, etas: Etas) -> Shape:
    """The family's shape, broadcastable against arrays (sets, rows)."""
    return model.row_shape({name: shape[name][:, None] for name in model.shape_names}, etas)


def family_scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, bandwidth: float = 0.0) -> Scores:
    """The log kernel before any treatment of zeros. Its derivatives follow the predictors, and then the shape."""
    eta = model.count_eta(etas)
    shared = [shape[name].reshape(len(eta), -1) for name in model.shape_names if name == "pi" or not model.dispersion]
    shapes = np.hstack([np.empty((len(eta), 0)), *shared])
    own = by_row(model, shape, etas) if model.dispersion else {}
    scalars = [own[scalar.name] for scalar in model.family_scalars] if model.dispersion else []
    value, derivatives = kernel.evaluate(model, [y, trials, eta, *scalars], shapes, bandwidth)
    if len(model.predictors) == 1:
        return Scores(value, derivatives)

    by_eta, by_weights, by_scalars = np.split(derivatives, [1, 1 + model.n_weights])
    by_predictor = [by_eta[0]]
    if model.zeros and model.zeros.has_predictor:
        by_predictor.append(by_eta[0] * expit(etas["zero"]) if model.zeros.marginal else np.zeros_like(value))
    if model.dispersion:
        low, high = model.dispersion_range()
        parts = zip(by_scalars, scalars, model.family_scalars, strict=True)
        by_log = [slope * x * (1 - x / scalar.upper) for slope, x, scalar in parts]
        by_predictor.append(sum(by_log) * ((etas["dispersion"] > low) & (etas["dispersion"] < high)))
        pairs = zip(by_log, model.scalars, strict=False)
        by_scalars = np.array([slope / shape[scalar.name][:, None] for slope, scalar in pairs])
    return Scores(value, np.stack([*by_predictor, *by_weights, *by_scalars]))


def scores(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape, bandwidth: float = 0.0) -> Scores:
    """log p(y) less the outcome's constant. Its derivatives follow the predictors, and then the shape."""
    own = family_scores(model, y, trials, etas, shape, bandwidth)
    if model.zeros is None:
        return own
    at_zero = family_scores(model, 0.0, trials, etas, shape, bandwidth) if model.zeros.truncates else own
    logit = etas.get("zero", 0.0)
    with np.errstate(all="ignore"):
        value = model.zeros.log_prob(y, own.value, at_zero.value, logit, np)
        by_own, by_zero, by_logit = model.zeros.partials(y, at_zero.value, logit, np)
        derivatives = by_own * own.derivatives
        if model.zeros.truncates:
            derivatives += by_zero * at_zero.derivatives
    if model.zeros.has_predictor:
        derivatives[1] += by_logit
    return Scores(value, derivatives)


def log_prob(model: Model, y: Any, trials: Any, etas: Etas, shape: Shape) -> np.ndarray:
    """log p(y), constants included, for y in the outcome's range."""
    return scores(model, y, trials, etas, shape).value + model.family.outcome.log_constant(y, trials)


def zero_terms(model: Model, trials: Any, etas: Etas, shape: Shape) -> ZeroTerms:
    """For a discrete outcome: log P(Y = 0), and the log of the factor on the family's other probabilities."""
    log_zero = family_scores(model, 0.0, trials, etas, shape).value
    if model.zeros is None:
        return ZeroTerms(log_zero, np.zeros_like(log_zero))
    return model.zeros.terms(log_zero, etas.get("zero"), np)

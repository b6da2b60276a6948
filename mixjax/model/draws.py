"""Draws of new outcomes, for many sets of parameter values at once. Arrays are shaped as in `density`.

This is the NumPy twin of the distributions' JAX `sample` methods. It remains so that predictions compile nothing for
new shapes of data, and so that a study's draws stay the same as those in stored checkpoints.
"""

from typing import Any

import numpy as np
from scipy.special import expit

from mixjax.families.family import Shape
from mixjax.model import density
from mixjax.model.model import Etas, Model
from mixjax.model.moments import family_mean

# A zero-truncated count is drawn by rejection, with twice as many tries in each round, and then by inversion.
REJECTION_ROUNDS = 8
# Inversion stops at this count. Only a degenerate fit, with a mean near 0 and a huge variance, comes near it.
MAX_INVERTED = 2**20


def draw_outcomes(model: Model, generator: np.random.Generator, trials: Any, etas: Etas, shape: Shape) -> np.ndarray:
    """New outcomes (sets, rows), as floats."""
    # An approximate draw of β can take an identity link's mean a little outside its range.
    theta = np.clip(family_mean(model, etas), *model.family.outcome.bounds)
    trials = np.broadcast_to(trials, theta.shape)
    row_shape = density.by_row(model, shape, etas)
    y = np.array(model.family.draw(generator, theta, trials, row_shape), float)
    if model.zeros is None:
        return y
    extra = generator.random(y.shape) < expit(etas["zero"]) if model.zeros.has_predictor else np.zeros(y.shape, bool)
    if model.truncates:
        must_be_positive = ~extra & (trials > 0)
        for number in range(REJECTION_ROUNDS):
            where = np.nonzero(must_be_positive & (y == 0))
            y[where] = _first_positive(model, generator, theta, trials, row_shape, where, 2**number)
        where = np.nonzero(must_be_positive & (y == 0))
        y[where] = _positive_by_inversion(model, generator, trials, etas, shape, where)
    return np.where(extra, 0.0, y)


def _first_positive(
    model: Model, generator: np.random.Generator, theta: Any, trials: Any, shape: Shape, where: Any, tries: int
) -> np.ndarray:
    """For each element at `where`, the first positive value among `tries` draws, or 0 if there is none."""
    if not len(where[0]):
        return np.empty(0)
    chosen = {
        name: x[where[0]] if name == "pi" else np.broadcast_to(x, theta.shape)[where][:, None]
        for name, x in shape.items()
    }
    draws = model.family.draw(generator, np.repeat(theta[where][:, None], tries, 1), trials[where][:, None], chosen)
    return draws[np.arange(len(draws)), np.argmax(draws > 0, 1)]


def _positive_by_inversion(
    model: Model, generator: np.random.Generator, trials: Any, etas: Etas, shape: Shape, where: Any
) -> np.ndarray:
    """Positive counts for the elements at `where`, by inverting the CDF. For when nearly every draw would be 0."""
    y = np.ones(len(where[0]))
    if not len(y):
        return y
    own_trials = trials[where][:, None]
    max_count = own_trials * model.family.outcome.bounds[1]
    own_etas = {name: np.broadcast_to(eta, trials.shape)[where][:, None] for name, eta in etas.items()}
    own_shape = {name: shape[name][where[0]] for name in model.shape_names}
    p_positive = -np.expm1(density.family_scores(model, 0.0, own_trials, own_etas, own_shape).value)
    remaining = generator.random(len(y)) * p_positive[:, 0]
    active = np.flatnonzero(remaining > 0)
    first = 1
    while len(active) and first < MAX_INVERTED:
        values = np.arange(first, 2 * first + 63, dtype=float)
        counts = np.minimum(values, max_count[active])
        active_etas = {name: np.broadcast_to(eta[active], counts.shape) for name, eta in own_etas.items()}
        active_shape = {name: x[active] for name, x in own_shape.items()}
        kernel = density.family_scores(model, counts, own_trials[active], active_etas, active_shape).value
        masses = np.exp(kernel + model.family.outcome.log_constant(counts, own_trials[active])) * (counts == values)
        cumulative = masses.cumsum(1)
        passed = (cumulative < remaining[active, None]).sum(1)
        y[active] = np.minimum(first + passed, max_count[active, 0])
        remaining[active] -= cumulative[:, -1]
        active = active[(passed == len(values)) & (masses[:, -1] > 0)]
        first += len(values)
    return y

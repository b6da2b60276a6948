"""Starting values for a mixture with group effects, where every evaluation of the likelihood needs an integral.

The search for modes fixes the effects at one draw from a one-component fit, which makes the rows independent.
"""

from dataclasses import replace

import numpy as np

from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.search import Search
from mixjax.inference.optimize.starts import starts
from mixjax.model.layout import Layout
from mixjax.model.packing import in_units, search_transform
from mixjax.model.predictor import Predictor
from mixjax.model.problem import Problem
from mixjax.numerics import linalg

# A boundary is a stationary point that an ascent never leaves, so starts are moved inside. An SD is raised to this
# fraction of its unit, correlations shrink by it, and tied weights are separated by it. A scalar is clipped to within
# SCALAR_FACTOR of its usual starting values.
MARGIN = 0.1
SCALAR_FACTOR = 5.0
# Ascents whose final log-likelihoods are this close are taken to have found the same mode.
SAME_MODE_GAP = 0.05
# The start with more spread has weights proportional to j^WEIGHT_POWER, and SD_SHARE of the simpler fit's SDs.
WEIGHT_POWER = 1.5
SD_SHARE = 0.7


def _given_effects(problem: Problem, simpler: MarginalLikelihood, z: np.ndarray, scale: float) -> Problem:
    """The problem without its group terms, and with one draw of their effects added to the offset."""
    generator = np.random.default_rng(0)
    drawn = [
        mean + (linalg.root(conditional) @ generator.standard_normal((*mean.shape, 1)))[..., 0]
        for mean, _, conditional, *_ in simpler.effects(z)
    ]
    rows = problem.rows
    offsets = rows.etas({name: np.zeros(each.X.shape[1]) for name, each in rows.predictors.items()}, drawn)
    rows = replace(rows, predictors={name: Predictor(each.X, offsets[name]) for name, each in rows.predictors.items()})
    layout = Layout(tuple(block for block in problem.layout.blocks if block.name not in ("sd", "cor")))
    transform = search_transform(problem.model, layout, rows, problem.transform.fixed[: problem.sizes.shape])
    return in_units(replace(problem, layout=layout, rows=rows, transform=transform), scale, 1.0)


def _best_modes(search: Search, scale: float, count: int) -> np.ndarray:
    origins = starts(search.problem, search.baseline, scale, 1.0, not search.avoids_vanishing)
    found = search.from_starts(search.thinned(origins))
    order = np.lexsort((-found.value, found.vanishing & search.avoids_vanishing))
    is_repeat = np.r_[False, np.abs(np.diff(found.value[order])) < SAME_MODE_GAP]
    return found.z[order[np.argsort(is_repeat, kind="stable")][:count]]


def _interior_start(problem: Problem, shape: np.ndarray, simpler: Problem, z: np.ndarray, scale: float) -> np.ndarray:
    """One start's bounded parameters: `shape` and the simpler fit's SDs and correlations, moved off any boundary."""
    pi, scalars = np.split(shape, [problem.sizes.weights])
    pi = pi * (1 + MARGIN * np.linspace(0, 1, len(pi)))
    usual = problem.model.scalar_units(scale)[:, None] * np.reshape(
        [scalar.starts for scalar in problem.model.scalars], (-1, 3)
    )
    scalars = np.clip(scalars, usual.min(1) / SCALAR_FACTOR, usual.max(1) * SCALAR_FACTOR)
    first = simpler.sizes.weight_coordinates + simpler.sizes.scalars
    own, deviations, angles = np.split(z[: simpler.n_bounded], [first, first + simpler.sizes.deviations])
    angles = np.arcsin((1 - MARGIN) * np.sin(angles)) * (deviations > 0).all()
    groups = simpler.bounded(np.r_[own, np.maximum(np.abs(deviations), MARGIN), angles])[simpler.sizes.shape :]
    return np.r_[pi / pi.sum(), scalars, groups]


def mixture_starts(
    problem: Problem, scale: float, simpler: MarginalLikelihood, z: np.ndarray, vanishing: bool
) -> np.ndarray:
    """Starting values of z (starts, size), given the maximum `z` of a `simpler` model with one component."""
    given = _given_effects(problem, simpler, z, scale)
    baseline = simpler.baseline
    gamma = np.r_[z[simpler.problem.slices["beta"]], baseline.gamma[problem.rows.X.shape[1] :]]
    baseline = baseline._replace(gamma=gamma, beta_root=baseline.glm.root * baseline.inflation)
    search = Search(Likelihood(given, baseline), baseline, given.free, simpler.controls, avoids_vanishing=not vanishing)
    # A sampler also needs the modes with a weight near 0, which maximum likelihood rejects.
    modes = _best_modes(search, scale, 3 if vanishing else 2)
    bounded = np.array([_interior_start(problem, shape, simpler.problem, z, scale) for shape in given.bounded(modes)])
    if problem.layout.saturating_factor(problem.n_obs):
        # Those effects may have absorbed the mixture's spread, so one more start gives some of it back.
        model, other = problem.model, bounded[0].copy()
        pi = np.arange(1, model.components + 1) ** WEIGHT_POWER
        scalars = model.scalar_units(scale) * [scalar.starts[0] for scalar in model.scalars]
        other[: problem.sizes.shape] = np.r_[pi / pi.sum(), scalars]
        other[problem.sizes.shape :][: problem.sizes.deviations] *= SD_SHARE
        bounded, modes = np.vstack([bounded, other]), np.vstack([modes, modes[0]])
    return np.hstack([problem.transform.unconstrain(bounded), modes[:, given.n_bounded :]])

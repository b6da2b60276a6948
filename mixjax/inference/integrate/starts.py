"""Starts for a mixture with group effects, where every evaluation of the likelihood costs many nodes.

The shape's modes are sought with the effects held at one draw from a simpler fit, which makes the rows independent.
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

# A boundary is a stationary point, which an ascent would never leave. A start there moves back inside: an SD to this
# share of its unit, a correlation by this share, tied weights apart by it, and a scalar to within this factor of its
# starting values.
INSIDE = 0.1
SCALAR_FACTOR = 5.0
# Ascents that end this close in height have found the same mode.
SAME_MODE = 0.05


def _given_effects(problem: Problem, simpler: MarginalLikelihood, z: np.ndarray, scale: float) -> Problem:
    """The problem without group terms, whose offset includes one draw of the effects."""
    generator = np.random.default_rng(0)
    drawn = [
        effect.mean + (linalg.root(effect.conditional) @ generator.standard_normal((*effect.mean.shape, 1)))[..., 0]
        for effect in simpler.effects(z)
    ]
    rows = problem.rows
    offsets = rows.etas({name: np.zeros(each.X.shape[1]) for name, each in rows.predictors.items()}, drawn)
    rows = replace(rows, predictors={name: Predictor(each.X, offsets[name]) for name, each in rows.predictors.items()})
    layout = Layout(tuple(block for block in problem.layout.blocks if block.name not in ("sd", "cor")))
    transform = search_transform(problem.model, layout, rows, problem.transform.fixed[: problem.sizes.shape])
    return in_units(replace(problem, layout=layout, rows=rows, transform=transform), scale, 1.0)


def _best_modes(search: Search, scale: float, count: int) -> np.ndarray:
    found = search.from_starts(starts(search.problem, search.baseline, scale, 1.0, not search.avoids_vanishing))
    order = np.lexsort((-found.value, found.vanishing & search.avoids_vanishing))
    is_repeat = np.r_[False, np.abs(np.diff(found.value[order])) < SAME_MODE]
    return found.z[order[np.argsort(is_repeat, kind="stable")][:count]]


def _inside(problem: Problem, shape: np.ndarray, simpler: Problem, z: np.ndarray, scale: float) -> np.ndarray:
    """The bounded parameters of one start: this shape, and the simpler fit's SDs and correlations."""
    pi, scalars = np.split(shape, [problem.sizes.weights])
    pi = pi * (1 + INSIDE * np.linspace(0, 1, len(pi)))
    usual = scale * np.reshape([scalar.starts for scalar in problem.model.scalars], (-1, 3))
    scalars = np.clip(scalars, usual.min(1) / SCALAR_FACTOR, usual.max(1) * SCALAR_FACTOR)
    first = simpler.sizes.weight_coordinates + simpler.sizes.scalars
    own, deviations, angles = np.split(z[: simpler.n_bounded], [first, first + simpler.sizes.deviations])
    angles = np.arcsin((1 - INSIDE) * np.sin(angles)) * (deviations > 0).all()
    groups = simpler.bounded(np.r_[own, np.maximum(np.abs(deviations), INSIDE), angles])[simpler.sizes.shape :]
    return np.r_[pi / pi.sum(), scalars, groups]


def mixture_starts(
    problem: Problem, scale: float, simpler: MarginalLikelihood, z: np.ndarray, vanishing: bool
) -> np.ndarray:
    """(starts, size), from the maximum z of a `simpler` model with one component."""
    given = _given_effects(problem, simpler, z, scale)
    baseline = simpler.baseline
    gamma = np.r_[z[simpler.problem.slices["beta"]], baseline.gamma[problem.rows.X.shape[1] :]]
    baseline = baseline._replace(gamma=gamma, beta_root=baseline.glm.root * baseline.inflation)
    search = Search(Likelihood(given, baseline), baseline, given.free, simpler.controls, avoids_vanishing=not vanishing)
    # A sampler must also be told of the modes that a maximum passes over.
    modes = _best_modes(search, scale, 3 if vanishing else 2)
    bounded = np.array([_inside(problem, shape, simpler.problem, z, scale) for shape in given.bounded(modes)])
    return np.hstack([problem.transform.unconstrain(bounded), modes[:, given.n_bounded :]])

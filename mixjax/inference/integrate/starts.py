"""Starts for a mixture with group effects, where every evaluation of the likelihood costs many nodes.

The shape's modes are sought with the effects held at one draw from a simpler fit, which makes the rows independent.
"""

from dataclasses import replace

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.optimize.search import Search, has_vanishing_weight
from mixjax.inference.optimize.starts import starts
from mixjax.model.layout import Layout
from mixjax.model.packing import search_transform
from mixjax.model.problem import Problem
from mixjax.numerics import linalg

# A boundary is a stationary point, which an ascent would never leave. A start there moves back inside: an SD to this
# share of its unit, a correlation by this share, tied weights apart by it, and a scalar to within this factor of its
# starting values.
INSIDE = 0.1
SCALAR_FACTOR = 5.0
# Ascents that end this close in height have found the same mode.
SAME_MODE = 0.05


def _given_effects(problem: Problem, simpler: MarginalLikelihood, z: np.ndarray, data: int, scale: float) -> Problem:
    generator = np.random.default_rng(0)
    drawn = [
        (effect.mean + (linalg.root(effect.conditional) @ generator.standard_normal((*effect.mean.shape, 1)))[..., 0])[
            None
        ]
        for effect in simpler.effects(z, data)
    ]
    mean = problem.rows.predictors["beta"]
    mean = replace(
        mean, offset=mean.offset + np.ravel(sum(t.shift(b) for t, b in zip(mean.terms, drawn, strict=True))), terms=()
    )
    rows = replace(problem.rows, predictors={**problem.rows.predictors, "beta": mean})
    layout = Layout(tuple(block for block in problem.layout.blocks if block.name not in ("sd", "cor")))
    transform = search_transform(problem.model, layout, rows, problem.transform.held[: problem.sizes.shape], scale)
    return replace(problem, layout=layout, rows=rows, y=problem.y[data, None], transform=transform)


def _best_modes(problem: Problem, baseline: Baseline, scale: float, count: int, vanishing: bool) -> np.ndarray:
    search = Search(Likelihood(problem, baseline), baseline, problem.free, avoids_vanishing=not vanishing)
    data = np.zeros(1, int)
    found = search.from_starts(starts(problem, baseline, scale, 1.0, vanishing), data)
    z, heights = found.z[0], found.value[0]
    is_unwanted = has_vanishing_weight(problem, z, np.zeros(len(z), int)) & (not vanishing)
    order = np.lexsort((-heights, is_unwanted))
    is_repeat = np.r_[False, np.abs(np.diff(heights[order])) < SAME_MODE]
    return z[order[np.argsort(is_repeat, kind="stable")][:count]]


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
    problem: Problem, baseline: Baseline, scale: float, simpler: MarginalLikelihood, fitted: np.ndarray, vanishing: bool
) -> np.ndarray:
    """(data sets, starts, size), from the z at which a one-component model was `fitted` to each data set."""
    origins = []
    for data, z in enumerate(fitted):
        given = _given_effects(problem, simpler, z, data, scale)
        start = np.r_[np.zeros(given.n_bounded), baseline.start[data, problem.n_bounded :]]
        start[given.slices["beta"]] = z[simpler.problem.slices["beta"]]
        own = baseline.subset(np.array([data]))
        own = replace(own, start=start[None], beta_root=own.glm.root * own.inflation[:, None, None])
        # A sampler must also be told of the modes that a maximum passes over.
        modes = _best_modes(given, own, scale, 3 if vanishing else 2, vanishing)
        bounded = np.array([_inside(problem, shape, simpler.problem, z, scale) for shape in given.bounded(modes)])
        origins.append(np.hstack([problem.transform.unconstrain(bounded), modes[:, given.n_bounded :]]))
    return np.array(origins)

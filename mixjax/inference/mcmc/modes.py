"""The posterior's modes and their Laplace approximations, which start the chains and carry them between modes."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mixjax.inference.baseline import fit_baseline
from mixjax.inference.glm import Penalty
from mixjax.inference.mcmc.target import log_prior
from mixjax.inference.objective import SEARCH_BANDWIDTH, Evaluator, Objective, defined, value_at
from mixjax.inference.optimize.maximum import decompose
from mixjax.inference.optimize.search import Search
from mixjax.inference.task import Task
from mixjax.model.priors import Priors, padded_coefficients
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.runtime.programs import Program, padded

MAX_MODES = 4
# An optimum this far below the best in log density holds no mass worth a visit.
DEPTH = 10.0
# Optima closer than this many standard deviations are one mode.
SEPARATION = 2.0
# No direction's curvature is taken to be below this, which is about a weak prior's.
MIN_CURVATURE = 0.2
POINTS_AT_ONCE = 16
# Of central differences for the prior's curvature, in the search's units.
STEP = 1e-2


class Mode(NamedTuple):
    """A Normal approximation, over the free coordinates."""

    centre: np.ndarray  # all of z
    root: np.ndarray  # (free, free)
    height: float


def _prior_slopes(*arguments: Array) -> tuple[Array, Array]:
    *shared, points = arguments
    return jax.vmap(jax.value_and_grad(functools.partial(log_prior, *shared)))(points)  # type: ignore[arg-type]


PRIOR_SLOPES = Program(_prior_slopes, purpose="the priors")


@dataclass(frozen=True)
class LogPosterior:
    """A likelihood, with any group effects integrated out, times the priors."""

    likelihood: Objective
    priors: Priors
    units: np.ndarray
    problem: Problem
    # A chain starts at a random point near its mode, so the mode need not be exact.
    resolution: float = 1e-2
    tolerance: float = 1e-3

    def _prior(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        width = padded_coefficients(problem.layout)
        shared = (
            self.priors.arrays,
            self.priors.transform,
            padded(problem.basis, width, width),
            padded(problem.origin, width),
        )
        points = padded(z, POINTS_AT_ONCE * -(-len(z) // POINTS_AT_ONCE), problem.n_bounded + width)
        parts = [PRIOR_SLOPES(*shared, block) for block in points.reshape(-1, POINTS_AT_ONCE, points.shape[1])]
        values, gradients = (np.concatenate(arrays)[: len(z)] for arrays in zip(*parts, strict=True))
        return values, gradients[:, : problem.size]

    def evaluator(self, data: np.ndarray, bandwidth: float, exploring: bool = False) -> Evaluator:
        likelihood = self.likelihood.evaluator(data, bandwidth, exploring)

        def evaluate(z: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            value, gradient = likelihood(z, active)
            prior, slopes = self._prior(z)
            return defined(value + prior, gradient + slopes)

        return evaluate

    def curvature(self, z: np.ndarray, data: np.ndarray) -> np.ndarray:
        curvatures = self.likelihood.curvature(z, data)
        for curvature, point, each in zip(curvatures, z, data, strict=True):
            moves = STEP * self.units[each][:, self.problem.free].T
            bends = np.linalg.pinv(moves) @ (self._prior(point - moves)[1] - self._prior(point + moves)[1]) / 2
            curvature += (bends + bends.T) / 2
        return curvatures


def beta_penalty(task: Task, priors: Priors) -> Penalty:
    """The prior on β, from its moments, as a penalty on the GLM's γ."""
    problem = task.problem
    rows = problem.layout.slices["beta"]
    mean, precision = priors.beta_moments(problem.layout)
    scaled = np.sqrt(precision)[:, None] * problem.basis[rows, : problem.rows.X.shape[1]]
    centre = np.linalg.lstsq(scaled, np.sqrt(precision) * (mean - problem.origin[rows]))[0]
    # The GLM's objective is taken at a scale of 1.
    return Penalty(scaled.T @ scaled * task.scale**2, centre)


def under_priors(task: Task, priors: Priors) -> Task:
    """The task in a sampler's coordinates, starting from a GLM that heeds the prior on β."""
    return replace(
        task, problem=priors.on(task.problem), baseline=fit_baseline(task.problem, beta_penalty(task, priors))
    )


@np.errstate(all="ignore")
def find_modes(task: Task, priors: Priors) -> list[list[Mode]]:
    """For each data set, the distinct optima that the search reaches, best first."""
    problem = task.problem
    objective = LogPosterior(task.likelihood, priors, task.baseline.units(problem), problem)
    search = Search(objective, task.baseline, problem.free, avoids_vanishing=False)
    data = np.arange(len(problem.y))
    # A posterior can have a mode at a vanishing weight, which a sampler must visit and a maximum must not be.
    found = search.from_starts(task.starts(vanishing=problem.model.family.loses_mean), data)
    start = search.best_of(found, data).z
    best = search.ascend(start, data, objective.tolerance)
    return [_distinct(search, np.vstack([best.z[i], found.z[i]]), i) for i in range(len(data))]


def _widened(search: Search, factor: np.ndarray, data: int) -> np.ndarray:
    """A Laplace covariance's factor, with β's variance moved halfway to the GLM's wherever it is smaller.

    With large counts a mode is one sharp peak among many, and the posterior is several times wider. Chains that
    trusted the peak would take short steps, and would treat its neighbours as modes of their own.
    """
    problem = search.problem
    beta = problem.slices["beta"]
    if not problem.model.n_weights or problem.model.family.symmetric or beta.start == beta.stop:
        return factor
    _, deviations, directions = np.linalg.svd(np.linalg.pinv(search.baseline.beta_root[data]) @ factor[beta])
    stretch = np.maximum(np.maximum(deviations, np.finfo(float).eps) ** -0.5, 1)
    along = directions[: len(deviations)]
    return factor + (factor @ along.T * (stretch - 1)) @ along


def _distinct(search: Search, optima: np.ndarray, data: int) -> list[Mode]:
    free = search.moving
    heights = value_at(search.objective, optima, np.full(len(optima), data), SEARCH_BANDWIDTH)
    lowest = heights.max() - DEPTH
    modes: list[Mode] = []
    while len(modes) < MAX_MODES and heights.max() > lowest:
        top = heights.argmax()
        axes, bends = decompose(search.units[data], search.objective.curvature(optima[top, None], np.array([data]))[0])
        factor = _widened(search, axes / np.sqrt(np.maximum(np.abs(bends), MIN_CURVATURE)), data)[free]
        # Triangular, so that the same standardised point means much the same at every mode.
        root = linalg.triangular(factor)
        modes.append(Mode(optima[top], root, heights[top]))
        distances = np.linalg.norm(np.linalg.solve(root, (optima - optima[top])[:, free].T), axis=0)
        heights = np.where(distances > SEPARATION, heights, -np.inf)
    return modes

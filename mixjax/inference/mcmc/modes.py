"""The posterior's modes and their Laplace approximations, which start the chains and carry them between modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mixjax.inference.baseline import fit_baseline
from mixjax.inference.glm import Penalty
from mixjax.inference.mcmc.target import log_prior
from mixjax.inference.objective import SEARCH_BANDWIDTH, Evaluation, Evaluator, Objective, value_at
from mixjax.inference.optimize.refine import decompose
from mixjax.inference.optimize.search import Search
from mixjax.inference.prepared import Prepared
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
# Of central differences for the prior's curvature, in the search's units.
STEP = 1e-2


class Mode(NamedTuple):
    """A Normal approximation, over the free coordinates."""

    centre: np.ndarray  # all of z
    root: np.ndarray  # (free, free)
    height: float


def _prior_and_gradient(*arguments: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(log_prior, len(arguments) - 1)(*arguments)


PRIOR_AND_GRADIENT = Program(_prior_and_gradient, purpose="the priors")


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

    @cached_property
    def _prior_arguments(self) -> tuple[Any, ...]:
        width = padded_coefficients(self.problem.layout)
        basis, origin = padded(self.problem.basis, width, width), padded(self.problem.origin, width)
        return jax.device_put((self.priors.arrays, self.priors.transform, basis, origin))

    def _prior(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = padded(z, self.problem.n_bounded + padded_coefficients(self.problem.layout))
        value, gradient = PRIOR_AND_GRADIENT(*self._prior_arguments, point)
        return np.asarray(value), np.asarray(gradient)[: len(z)]

    def evaluator(self, bandwidth: float, exploring: bool = False) -> Evaluator:
        likelihood = self.likelihood.evaluator(bandwidth, exploring)

        def evaluate(z: np.ndarray, wants_information: bool) -> Evaluation:
            value, gradient, information = likelihood(z, wants_information)
            prior, d_prior = self._prior(z)
            return Evaluation(value + prior, gradient + d_prior, information).defined()

        return evaluate

    def curvature(self, z: np.ndarray) -> np.ndarray:
        moves = STEP * self.units[:, self.problem.free].T
        of_prior = np.linalg.pinv(moves) @ [self._prior(z - move)[1] - self._prior(z + move)[1] for move in moves] / 2
        return self.likelihood.curvature(z) + (of_prior + of_prior.T) / 2


def beta_penalty(prepared: Prepared, priors: Priors) -> Penalty:
    """The prior on β, from its moments, as a penalty on the GLM's γ."""
    problem = prepared.problem
    rows = problem.layout.slices["beta"]
    mean, precision = priors.beta_moments(problem.layout)
    scaled = np.sqrt(precision)[:, None] * problem.basis_of("beta")
    centre = np.linalg.lstsq(scaled, np.sqrt(precision) * (mean - problem.origin[rows]))[0]
    # The GLM's objective is taken at a scale of 1.
    return Penalty(scaled.T @ scaled * prepared.scale**2, centre)


def under_priors(prepared: Prepared, priors: Priors) -> Prepared:
    """The problem in a sampler's coordinates, starting from a GLM that heeds the prior on β."""
    return replace(
        prepared,
        problem=priors.on(prepared.problem),
        baseline=fit_baseline(prepared.problem, beta_penalty(prepared, priors)),
    )


@np.errstate(all="ignore")
def find_modes(prepared: Prepared, priors: Priors) -> list[Mode]:
    """The distinct optima that the search reaches, best first."""
    problem, baseline = prepared.problem, prepared.baseline
    objective = LogPosterior(prepared.likelihood, priors, baseline.units(problem), problem)
    search = Search(objective, baseline, problem.free, prepared.controls, avoids_vanishing=False)
    # A posterior can have a mode at a vanishing weight, which a sampler must visit and a maximum must not be.
    found = search.from_starts(prepared.starts(vanishing=problem.model.family.loses_mean))
    best = search.ascend(search.best_of(found).z, search.until(objective.tolerance))
    return _distinct(search, np.vstack([best.z, found.z]))


def _widened(search: Search, factor: np.ndarray) -> np.ndarray:
    """A Laplace covariance's factor, with β's variance moved halfway to the GLM's wherever it is smaller.

    With large counts a mode is one sharp peak among many, and the posterior is several times wider. Chains that
    trusted the peak would take short steps, and would treat its neighbours as modes of their own.
    """
    problem = search.problem
    beta = problem.slices["beta"]
    if not problem.model.n_weights or problem.model.family.symmetric or beta.start == beta.stop:
        return factor
    _, deviations, directions = np.linalg.svd(np.linalg.pinv(search.baseline.beta_root) @ factor[beta])
    stretch = np.maximum(np.maximum(deviations, np.finfo(float).eps) ** -0.5, 1)
    along = directions[: len(deviations)]
    return factor + (factor @ along.T * (stretch - 1)) @ along


def _distinct(search: Search, optima: np.ndarray) -> list[Mode]:
    free = search.moving
    heights = np.array([value_at(search.objective, z, SEARCH_BANDWIDTH) for z in optima])
    lowest = heights.max() - DEPTH
    modes: list[Mode] = []
    while len(modes) < MAX_MODES and heights.max() > lowest:
        top = heights.argmax()
        axes, eigenvalues = decompose(search.units, search.objective.curvature(optima[top]))
        factor = _widened(search, axes / np.sqrt(np.maximum(np.abs(eigenvalues), MIN_CURVATURE)))[free]
        # Triangular, so that the same standardised point means much the same at every mode.
        root = linalg.triangular(factor)
        modes.append(Mode(optima[top], root, heights[top]))
        distances = np.linalg.norm(np.linalg.solve(root, (optima - optima[top])[:, free].T), axis=0)
        heights = np.where(distances > SEPARATION, heights, -np.inf)
    return modes

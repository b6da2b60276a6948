"""The posterior's modes and their Laplace approximations, which start the chains and carry them between modes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from mixjax.inference.baseline import fit_baseline
from mixjax.inference.glm import Penalty
from mixjax.inference.objective import SEARCH_BANDWIDTH, Evaluation, Evaluator, Objective, value_at
from mixjax.inference.optimize.refine import decompose
from mixjax.inference.optimize.search import Search
from mixjax.inference.posterior.target import log_prior
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors, padded_coefficients
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.runtime.programs import Program, padded
from mixjax.runtime.progress import searching

MAX_MODES = 4
# A local maximum whose log density is this far below the highest is ignored, as it holds negligible mass.
MAX_LOG_DENSITY_GAP = 10.0
# Local maxima closer than this many standard deviations count as one mode.
MIN_SEPARATION = 2.0
# The floor on the eigenvalues of the negative Hessian. It is about the precision of a weak prior.
MIN_CURVATURE = 0.2
# The step of the central differences that give the prior's Hessian, in the search's units.
STEP = 1e-2


class Mode(NamedTuple):
    """A mode with its Laplace approximation, whose covariance root·rootᵀ covers the free coordinates."""

    centre: np.ndarray  # all of z
    root: np.ndarray  # (free, free)
    log_density: float


def _prior_and_gradient(*arguments: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(log_prior, len(arguments) - 1)(*arguments)


PRIOR_AND_GRADIENT = Program(_prior_and_gradient, purpose="the priors")


@dataclass(frozen=True)
class LogPosterior:
    """The log-likelihood, with any group effects integrated out, plus the log prior."""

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
        steps = STEP * self.units[:, self.problem.free].T
        of_prior = np.linalg.pinv(steps) @ [self._prior(z - step)[1] - self._prior(z + step)[1] for step in steps] / 2
        return self.likelihood.curvature(z) + (of_prior + of_prior.T) / 2


def beta_penalty(prepared: Prepared, priors: Priors) -> Penalty:
    """A Normal approximation to the prior on β, with the same moments, as a penalty on the GLM's γ."""
    problem = prepared.problem
    mean, precision = priors.beta_moments
    scaled = np.sqrt(precision)[:, None] * problem.basis_of("beta")
    centre = np.linalg.lstsq(scaled, np.sqrt(precision) * (mean - problem.origin[: len(mean)]))[0]
    # The GLM's log-likelihood is computed with a scale of 1, so the penalty is multiplied by the squared scale.
    return Penalty(scaled.T @ scaled * prepared.scale**2, centre)


def under_priors(prepared: Prepared, priors: Priors) -> Prepared:
    """The problem in a sampler's coordinates, with its starting GLM refitted under the prior on β."""
    baseline = fit_baseline(prepared.problem, beta_penalty(prepared, priors))
    return replace(prepared, problem=replace(prepared.problem, transform=priors.transform), baseline=baseline)


@np.errstate(all="ignore")
@searching("Finding modes")
def find_modes(prepared: Prepared, priors: Priors) -> list[Mode]:
    """The distinct local maxima of the posterior that the search reaches, highest first."""
    problem, baseline = prepared.problem, prepared.baseline
    objective = LogPosterior(prepared.likelihood, priors, baseline.units(problem), problem)
    search = Search(objective, baseline, problem.free, prepared.controls, avoids_vanishing=False)
    # A mode where a weight is near 0 is rejected by maximum likelihood, but a sampler must visit it.
    found = search.from_starts(prepared.starts(vanishing=problem.model.family.loses_mean))
    best = search.ascend(search.best_of(found).z, search.until(objective.tolerance))
    return _distinct_modes(search, np.vstack([best.z, found.z]))


def _widen_beta(search: Search, factor: np.ndarray) -> np.ndarray:
    """Wherever a Laplace covariance gives β a smaller SD than the GLM does, use the geometric mean of the two.

    With large counts a mode is one sharp peak among many, and the posterior is several times wider. Chains that
    trusted the peak would take short steps, and would treat its neighbours as modes of their own.
    """
    problem = search.problem
    beta = problem.slices["beta"]
    if not problem.model.n_weights or problem.model.family.closed_form or beta.start == beta.stop:
        return factor
    _, deviations, directions = np.linalg.svd(np.linalg.pinv(search.baseline.beta_root) @ factor[beta])
    stretch = np.maximum(np.maximum(deviations, np.finfo(float).eps) ** -0.5, 1)
    along = directions[: len(deviations)]
    return factor + (factor @ along.T * (stretch - 1)) @ along


def _distinct_modes(search: Search, optima: np.ndarray) -> list[Mode]:
    free = search.moving
    log_densities = np.array([value_at(search.objective, z, SEARCH_BANDWIDTH) for z in optima])
    lowest = log_densities.max() - MAX_LOG_DENSITY_GAP
    modes: list[Mode] = []
    while len(modes) < MAX_MODES and log_densities.max() > lowest:
        top = log_densities.argmax()
        axes, eigenvalues = decompose(search.units, search.objective.curvature(optima[top]))
        factor = _widen_beta(search, axes / np.sqrt(np.maximum(np.abs(eigenvalues), MIN_CURVATURE)))[free]
        # A Cholesky factor has no arbitrary rotation, so standardised coordinates correspond between the modes.
        root = linalg.triangular(factor)
        modes.append(Mode(optima[top], root, log_densities[top]))
        distances = np.linalg.norm(np.linalg.solve(root, (optima - optima[top])[:, free].T), axis=0)
        log_densities = np.where(distances > MIN_SEPARATION, log_densities, -np.inf)
    return modes

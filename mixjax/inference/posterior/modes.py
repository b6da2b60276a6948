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
from mixjax.numerics.control_flow import for_loop, put, while_loop
from mixjax.numerics.special import namespace, softmax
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


class Modes(NamedTuple):
    """MAX_MODES places, highest first, each with a Laplace approximation whose covariance is root·rootᵀ."""

    centres: Any  # (modes, size): all of z
    roots: Any  # (modes, free, free), lower triangles
    log_densities: Any  # -∞ for a place that holds no mode

    @property
    def n_found(self) -> Any:
        return (self.log_densities > -np.inf).sum()

    def shares(self) -> Any:
        """Laplace's method estimates a mode's mass poorly, so half of the total is divided equally."""
        xp = namespace(self.log_densities)
        masses = softmax(self.log_densities + xp.log(xp.diagonal(self.roots, 0, 1, 2)).sum(1))
        return (masses + (self.log_densities > -np.inf) / self.n_found) / 2


def _prior_and_gradient(*arguments: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(log_prior, len(arguments) - 1)(*arguments)


PRIOR_AND_GRADIENT = Program(_prior_and_gradient, purpose="the priors")


@dataclass(frozen=True)
class LogPosterior:
    """The log-likelihood, with any group effects integrated out, plus the log prior."""

    likelihood: Objective
    priors: Priors
    units: Any
    problem: Problem
    # A chain starts at a random point near its mode, so the mode need not be exact.
    resolution: float = 1e-2
    tolerance: float = 1e-3

    @cached_property
    def steering(self) -> "LogPosterior | None":
        return None if self.likelihood.steering is None else replace(self, likelihood=self.likelihood.steering)

    @cached_property
    def _prior_arguments(self) -> tuple[Any, ...]:
        width = padded_coefficients(self.problem.layout)
        basis, origin = padded(self.problem.basis, width, width), padded(self.problem.origin, width)
        arrays = self.priors.arrays.padded(self.problem.n_bounded + width)
        return jax.device_put((arrays, self.priors.transform, basis, origin))

    def _prior(self, z: Any) -> tuple[Any, Any]:
        problem = self.problem
        if problem.xp is not np:
            return _prior_and_gradient(self.priors.arrays, self.priors.transform, problem.basis, problem.origin, z)
        point = padded(z, self.problem.n_bounded + padded_coefficients(self.problem.layout))
        value, gradient = PRIOR_AND_GRADIENT(*self._prior_arguments, point)
        return np.asarray(value), np.asarray(gradient)[: len(z)]

    def evaluator(self, bandwidth: float, exploring: bool = False) -> Evaluator:
        likelihood = self.likelihood.evaluator(bandwidth, exploring)

        def evaluate(z: np.ndarray, wants_information: bool) -> Evaluation:
            value, gradient, information = likelihood(self.priors.arrays.inside(z), wants_information)
            if (bounds := self.priors.arrays.bounds) is not None:
                gradient = gradient @ bounds.jacobian(z)
            prior, d_prior = self._prior(z)
            return Evaluation(value + prior, gradient + d_prior, information).defined()

        return evaluate

    def curvature(self, z: Any) -> Any:
        xp, steps = self.problem.xp, STEP * self.units[:, self.problem.free].T
        points = z + xp.vstack([-steps, steps])
        gradients = for_loop(len(points), lambda i, found: put(found, i, self._prior(points[i])[1]), 0 * points)
        of_prior = xp.linalg.pinv(steps) @ xp.subtract(*xp.split(gradients, 2)) / 2
        inside = self.priors.arrays.inside(z)
        curvature = self.likelihood.curvature(inside)
        if (bounds := self.priors.arrays.bounds) is not None:
            curvature = bounds.curvature(z, self.likelihood.evaluator(SEARCH_BANDWIDTH)(inside, False)[1], curvature)
        return curvature + (of_prior + of_prior.T) / 2


def beta_penalty(prepared: Prepared, priors: Priors) -> Penalty:
    """A Normal approximation to the prior on β, with the same moments, as a penalty on the GLM's γ."""
    problem = prepared.problem
    mean, precision = priors.beta_moments
    scaled = precision[:, None] ** 0.5 * problem.basis_of("beta")
    centre = problem.xp.linalg.lstsq(scaled, precision**0.5 * (mean - problem.origin[: len(mean)]))[0]
    # The GLM's log-likelihood is computed with a scale of 1, so the penalty is multiplied by the squared scale.
    return Penalty(scaled.T @ scaled * prepared.scale**2, centre)


def under_priors(prepared: Prepared, priors: Priors) -> Prepared:
    """The problem in a sampler's coordinates, with its starting GLM refitted under the prior on β."""
    baseline = fit_baseline(prepared.problem, beta_penalty(prepared, priors))
    return replace(prepared, problem=replace(prepared.problem, transform=priors.transform), baseline=baseline)


@np.errstate(all="ignore")
@searching("Finding modes")
def find_modes(prepared: Prepared, priors: Priors) -> Modes:
    """The distinct local maxima of the posterior that the search reaches, highest first."""
    problem, baseline = prepared.problem, prepared.baseline
    objective = LogPosterior(prepared.likelihood, priors, baseline.units(problem), problem)
    search = Search(objective, baseline, problem.free, prepared.controls, avoids_vanishing=False)
    # A mode where a weight is near 0 is rejected by maximum likelihood, but a sampler must visit it.
    found = search.from_starts(prepared.starts(vanishing=problem.model.family.loses_mean))
    best = search.ascend(search.best_of(found).z, search.until(objective.tolerance))
    return _distinct_modes(search, problem.xp.vstack([best.z, found.z]))


def _widen_beta(search: Search, factor: Any) -> Any:
    """Wherever a Laplace covariance gives β a smaller SD than the GLM does, use the geometric mean of the two.

    With large counts a mode is one sharp peak among many, and the posterior is several times wider. Chains that
    trusted the peak would take short steps, and would treat its neighbours as modes of their own.
    """
    problem = search.problem
    xp, beta = problem.xp, problem.slices["beta"]
    if not problem.model.n_weights or problem.model.family.closed_form or beta.start == beta.stop:
        return factor
    _, deviations, directions = xp.linalg.svd(xp.linalg.pinv(search.baseline.beta_root) @ factor[beta])
    stretch = xp.maximum(xp.maximum(deviations, np.finfo(float).eps) ** -0.5, 1)
    along = directions[: len(deviations)]
    return factor + (factor @ along.T * (stretch - 1)) @ along


def _distinct_modes(search: Search, optima: Any) -> Modes:
    xp, free = search.problem.xp, search.moving
    heights = for_loop(
        len(optima),
        lambda i, found: put(found, i, value_at(search.objective, optima[i], SEARCH_BANDWIDTH)),
        xp.zeros(len(optima)),
    )
    lowest = heights.max() - MAX_LOG_DENSITY_GAP

    def add(state: tuple[Any, Modes]) -> tuple[Any, Modes]:
        heights, modes = state
        top = heights.argmax()
        axes, eigenvalues = decompose(search.units, search.objective.curvature(optima[top]))
        factor = _widen_beta(search, axes / xp.sqrt(xp.maximum(xp.abs(eigenvalues), MIN_CURVATURE)))[free]
        # A Cholesky factor has no arbitrary rotation, so standardised coordinates correspond between the modes.
        root = linalg.triangular(factor)
        distances = xp.linalg.norm(xp.linalg.solve(root, (optima - optima[top])[:, free].T), axis=0)
        modes = Modes(
            *(put(x, modes.n_found, own) for x, own in zip(modes, (optima[top], root, heights[top]), strict=True))
        )
        return xp.where(distances > MIN_SEPARATION, heights, -np.inf), modes

    none = Modes(*(xp.repeat(x[None], MAX_MODES, 0) for x in (optima[0], xp.eye(free.sum()), xp.zeros(()) - np.inf)))
    return while_loop(lambda state: (state[1].n_found < MAX_MODES) & (state[0].max() > lowest), add, (heights, none))[1]

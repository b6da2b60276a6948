"""Quasi-likelihood: β from Σ (∂μ/∂β)·(y - μ)/Var(y) = 0, which holds whatever the shape; the rest by likelihood."""

from typing import NamedTuple

import numpy as np

from mixjax.inference.baseline import mean_regression
from mixjax.inference.objective import value_at
from mixjax.inference.optimize.maximum import SADDLE, Maximum, maximise, refine
from mixjax.inference.optimize.search import Search
from mixjax.model import density, moments
from mixjax.model.problem import Problem, times
from mixjax.numerics import linalg

# The two steps alternate until β moves by less than this many standard errors.
SETTLED = 1e-3
MAX_ROUNDS = 30
# Rounds that end with β still moving by this many have found no root.
UNSOLVED = 0.1
# Where the mean does not depend on the shape, every round's β is consistent, and the first is already efficient.
PLAIN_ROUNDS = 2
MAX_SCORING_STEPS = 50
# No scoring step moves a row's η further than this.
MAX_ETA_MOVE = 1.0
# The step off a saddle, in the logs of the weights: small, since it only has to give the ascent a slope.
OFF_SADDLE = 0.05


class Equation(NamedTuple):
    """The estimating equation at its root. Arrays of rows are (sets, rows), for one observation of each."""

    gamma: np.ndarray
    score: np.ndarray  # (∂μ/∂η)·(y - μ)/Var(y)
    information: np.ndarray  # (∂μ/∂η)²/Var(y)
    # Where μ depends on the other parameters: (∂μ/∂η)·(∂μ/∂x)/Var(y), for x each predictor and each part of the shape.
    coupling: np.ndarray | None = None


def _with_gamma(problem: Problem, z: np.ndarray, gamma: np.ndarray) -> np.ndarray:
    z = z.copy()
    z[:, problem.slices["beta"]] = gamma
    return z


def _is_for_positives(problem: Problem) -> bool:
    return problem.model.zeros is not None and not problem.model.zeros.marginal


def _solve_overall(problem: Problem, z: np.ndarray, data: np.ndarray) -> Equation:
    """Where θ is the mean of all outcomes: a GLM, with each row weighted down by its variance over the GLM's."""
    model = problem.model
    etas = problem.etas(z)
    mean, complement, _ = moments.link_terms(model.link, etas["beta"])
    usual = problem.rows.trials * model.family.outcome.variance(mean, complement)
    variance = moments.variance(model, problem.rows.trials, etas, problem.shape(z))
    precision = np.where((usual > 0) & (variance > 0), usual / variance, 1.0)
    regression = mean_regression(problem, problem.rows.weights * precision, data)
    glm = regression.fit(z[:, problem.slices["beta"]])
    return Equation(glm.gamma, glm.score * precision, glm.information * precision)


def _positive_equation(problem: Problem, z: np.ndarray, data: np.ndarray) -> Equation:
    """The equation's terms for the positive outcomes, whose mean is the family's over its chance of one."""
    model = problem.model
    trials = problem.rows.trials
    etas = problem.etas(z)
    shape = problem.shape(z)
    theta, _, slope = moments.link_terms(model.link, etas["beta"])
    log_zero, by_each = density.family_scores(model, 0.0, trials, etas, shape)
    odds_of_zero = 1 / np.expm1(-log_zero)
    mean = trials * theta * (1 + odds_of_zero)
    own = model.family.variance(theta, trials, density.by_row(model, shape, etas))
    variance = (1 + odds_of_zero) * (own - odds_of_zero * (trials * theta) ** 2)
    changes = mean * odds_of_zero * by_each
    changes[0] += mean * slope / theta
    y = problem.y[data]
    # A single trial that is known to have succeeded has no variance, and says nothing.
    gain = np.where((y > 0) & (variance > 1e-9), changes[0] / variance, 0.0)
    terms = (gain * (y - mean), gain * changes[0], gain * changes)
    return Equation(z[:, problem.slices["beta"]], *(np.nan_to_num(term, posinf=0, neginf=0) for term in terms))


def _solve_positive(problem: Problem, z: np.ndarray, data: np.ndarray) -> Equation:
    """Where β describes the count part. The positive outcomes follow it, whatever made the zeros."""
    X = problem.rows.X
    weights = problem.rows.weights
    length = np.ones(len(z))
    before = np.full(len(z), np.inf)
    for _ in range(MAX_SCORING_STEPS):
        equation = _positive_equation(problem, z, data)
        root = linalg.inverse_root(linalg.gram(X, weights * equation.information))
        whitened = times(times(weights * equation.score, X), root)
        distance = np.linalg.norm(whitened, axis=1)
        unsolved = length * distance > SETTLED / 10
        if not unsolved.any():
            break
        length = np.where(distance > before, length / 2, length)
        before = distance
        step = times(whitened, linalg.transposed(root))
        share = unsolved * np.minimum(length, MAX_ETA_MOVE / np.abs(times(step, X.T)).max(1))
        z = _with_gamma(problem, z, equation.gamma + share[:, None] * step)
    return equation


@np.errstate(all="ignore")
def solve(problem: Problem, z: np.ndarray, data: np.ndarray) -> Equation:
    """β's root, with the other parameters held at z."""
    return (_solve_positive if _is_for_positives(problem) else _solve_overall)(problem, z, data)


def _refit_shape(search: Search, z: np.ndarray, data: np.ndarray) -> Maximum:
    """Tied weights stay tied in any ascent. Where a new β has made the tie a saddle, step off it and climb again."""
    found = refine(search, z, data)
    saddles = np.flatnonzero(found.bends.min(1, initial=0) < -SADDLE)
    if len(saddles):
        found.put(saddles, refine(search, found.z[saddles] + OFF_SADDLE * found.axes[saddles, :, 0], data[saddles]))
    return found


def fit_quasi(search: Search, origins: np.ndarray) -> tuple[Maximum, Equation]:
    """Alternate the two steps. `search` moves everything but β, and the maximum is over that."""
    problem = search.problem
    beta = problem.slices["beta"]
    data = np.arange(len(origins))
    found = maximise(search, origins)
    standardise = np.linalg.pinv(np.nan_to_num(linalg.transposed(search.baseline.beta_root)))
    unsettled = data
    is_coupled = _is_for_positives(problem)
    for _ in range(MAX_ROUNDS if is_coupled else PLAIN_ROUNDS):
        gamma = solve(problem, found.z[unsettled], unsettled).gamma
        moved = np.linalg.norm(times(gamma - found.z[unsettled, beta], standardise[unsettled]), axis=1)
        going = (moved > SETTLED) & ~search.baseline.separated[unsettled].any(1)
        unsettled = unsettled[going]
        if not len(unsettled):
            break
        found.put(unsettled, _refit_shape(search, _with_gamma(problem, found.z[unsettled], gamma[going]), unsettled))
    if is_coupled:
        found.converged[unsettled] &= moved[going] < UNSOLVED
    equation = solve(problem, found.z, data)
    z = _with_gamma(problem, found.z, equation.gamma)
    return found._replace(z=z, value=value_at(search.objective, z, data)), equation

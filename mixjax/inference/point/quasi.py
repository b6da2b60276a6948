"""Quasi-likelihood: β from Σ (∂μ/∂β)·(y - μ)/Var(y) = 0, which holds whatever the shape; the rest by likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.baseline import mean_glm
from mixjax.inference.objective import value_at
from mixjax.inference.optimize.refine import Maximum, no_maximum, refine
from mixjax.inference.optimize.search import Search
from mixjax.model import density, moments
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put, while_loop

# The two steps alternate until β moves by less than this many standard errors.
SETTLED = 1e-3
MAX_ROUNDS = 30
# Rounds that end with β still moving by this many have found no root.
UNSOLVED = 0.1
# Where the mean does not depend on the shape, every round's β is consistent, and the first is already efficient.
UNCOUPLED_ROUNDS = 2
MAX_SCORING_STEPS = 50
# No scoring step moves a row's η further than this.
MAX_ETA_MOVE = 1.0


class Equation(NamedTuple):
    """The terms (rows,) of the estimating equation, for one observation of each row."""

    score: Any  # (∂μ/∂η)·(y - μ)/Var(y)
    information: Any  # (∂μ/∂η)²/Var(y)
    # Where μ depends on the other parameters: (∂μ/∂η)·(∂μ/∂x)/Var(y), for x each predictor and each part of the shape.
    coupling: Any = None


def _is_coupled(problem: Problem) -> bool:
    """Whether the equation is for positive counts, whose mean depends on the other parameters."""
    return problem.model.has_count_part and problem.model.family.outcome.discrete


def variance_ratio(problem: Problem, z: Any) -> Any:
    """The GLM's variance over the model's, for each row."""
    model, trials = problem.model, problem.rows.trials
    etas = problem.etas(z)
    usual = trials * model.family.outcome.variance(*moments.link_terms(model.link, etas["beta"])[:2])
    variance = moments.variance(
        replace(model, zeros=None) if model.has_count_part else model, trials, etas, problem.shape(z)
    )
    return problem.xp.where((usual > 0) & (variance > 0), usual / variance, 1.0)


def _solve_overall(problem: Problem, z: Any) -> tuple[Any, Equation]:
    """Where θ is the mean of the rows that count: a GLM, with each weighted down by its variance over the GLM's."""
    precision = variance_ratio(problem, z) * (problem.rows.y > 0 if problem.model.has_count_part else 1)
    fit = mean_glm(problem, weights=problem.rows.weights * precision).fit(z[problem.slices["beta"]])
    return put(z, problem.slices["beta"], fit.gamma), Equation(fit.score * precision, fit.information * precision)


def _positive_equation(problem: Problem, z: Any) -> Equation:
    """The equation's terms for the positive outcomes, whose mean is the family's divided by its P(Y > 0)."""
    model, xp = problem.model, problem.xp
    y, trials, *_ = problem.rows.response
    etas, shape = problem.etas(z), problem.shape(z)
    theta, _, slope = moments.link_terms(model.link, etas["beta"])
    log_zero, d_log_zero = density.family_scores(model, 0.0, trials, etas, shape)
    odds_of_zero = 1 / xp.expm1(-log_zero)
    mean = trials * theta * (1 + odds_of_zero)
    own = moments.family_variance(model, theta, trials, etas, shape)
    variance = (1 + odds_of_zero) * (own - odds_of_zero * (trials * theta) ** 2)
    d_mean = mean * odds_of_zero * d_log_zero
    d_eta = d_mean[0] + mean * slope / theta
    d_mean = xp.vstack([d_eta, xp.zeros((int("zero" in etas), len(y))), d_mean[1:]])
    # A single trial that is known to have succeeded has no variance, and no information.
    gain = xp.where((y > 0) & (variance > 1e-9), d_eta / variance, 0.0)
    return Equation(*(xp.nan_to_num(gain * term, posinf=0, neginf=0) for term in (y - mean, d_eta, d_mean)))


def _solve_positive(problem: Problem, z: Any) -> tuple[Any, Equation]:
    """Where β describes the count part, by Fisher scoring. The positive outcomes follow it, whatever made the zeros."""
    xp, X, weights = problem.xp, problem.rows.X, problem.rows.weights
    beta = problem.slices["beta"]

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, before, length, z, move, _ = state
        z = put(z, beta, z[beta] + move)
        equation = _positive_equation(problem, z)
        root = linalg.inverse_root(linalg.gram(X, weights * equation.information))
        whitened = weights * equation.score @ X @ root
        distance = xp.linalg.norm(whitened)
        length = xp.where(distance > before, length / 2, length)
        step = root @ whitened
        return (
            number + 1,
            distance,
            length,
            z,
            step * xp.minimum(length, MAX_ETA_MOVE / xp.abs(X @ step).max()),
            equation,
        )

    def goes_on(state: tuple[Any, ...]) -> Any:
        number, distance, length = state[:3]
        return (number < MAX_SCORING_STEPS) & (length * distance > SETTLED / 10)

    last = while_loop(goes_on, iterate, (0, np.inf, 1.0, z, xp.zeros(X.shape[1]), _no_equation(problem)))
    return last[3], last[5]


def _no_equation(problem: Problem) -> Equation:
    """What a loop starts from."""
    zeros = problem.xp.zeros((len(problem.slices) + problem.sizes.shape, len(problem.rows.y)))
    return Equation(zeros[0], zeros[0], zeros if _is_coupled(problem) else None)


@np.errstate(all="ignore")
def solve(problem: Problem, z: Any) -> tuple[Any, Equation]:
    """z with β at the equation's root, the other parameters being fixed, and the equation's terms there."""
    return (_solve_positive if _is_coupled(problem) else _solve_overall)(problem, z)


@np.errstate(all="ignore")
def fit_quasi(search: Search, origins: Any) -> tuple[Maximum, Equation]:
    """Alternate the two steps. `search` moves everything but β, and the maximum is over that."""
    problem, baseline = search.problem, search.baseline
    is_coupled = _is_coupled(problem)
    standardise = linalg.inverse_root(linalg.square(baseline.beta_root))

    def alternate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        number, _, last, _ = state
        found = refine(search, last.z)
        z, equation = solve(problem, found.z)
        moved = problem.xp.linalg.norm(standardise @ (z - found.z)[problem.slices["beta"]]) * ~baseline.separated.any()
        return number + 1, moved, found._replace(z=z, evaluations=last.evaluations + found.evaluations), equation

    def goes_on(state: tuple[Any, ...]) -> Any:
        return (state[0] <= (MAX_ROUNDS if is_coupled else UNCOUPLED_ROUNDS)) & (state[1] > SETTLED)

    ends = search.from_starts(origins) if len(origins) > 1 else None
    start = no_maximum(search, origins[0] if ends is None else search.best_of(ends).z)
    _, moved, found, equation = while_loop(goes_on, alternate, (0, np.inf, start, _no_equation(problem)))
    converged = found.converged & ((moved < UNSOLVED) | (not is_coupled))
    return found._replace(value=value_at(search.objective, found.z), converged=converged, others=ends), equation

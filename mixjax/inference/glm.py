"""The ordinary GLM by iteratively reweighted least squares: the start of every fit, and a check on it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.distributions.registry import FAMILIES
from mixjax.inference.problem import Model, Problem

MOST_STEPS = 100


class Glm(NamedTuple):
    """A quasi-likelihood fit of γ."""

    gamma: Array
    dispersion: Array  # Pearson's
    log_likelihood: Array
    root: Array  # root·rootᵀ is the covariance, widened by any overdispersion
    plain_root: Array  # the same for the GLM's own covariance
    separated: Array  # for each β, whether its estimate is infinite
    sandwich: Array  # the covariance that holds whatever the variance is


class _State(NamedTuple):
    gamma: Array
    step: Array
    value: Array
    root: Array
    score: Array
    dispersion: Array
    decrement: Array
    steps: Array


def prepare(problem: Problem, precision: Array, centre: Array) -> tuple[Problem, Glm]:
    """Fit the GLM under the penalty ½·(γ - centre)ᵀ·precision·(γ - centre), and fill in the problem's constants."""
    outcome, link = problem.model.family.outcome, problem.model.link
    model = Model(FAMILIES[outcome.glm], 1, link)
    X, y, trials, offset, weights, _ = (x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in problem.chunks)
    unit_shape = {p.name: jnp.ones(()) for p in model.parameters}

    def evaluate(gamma: Array) -> tuple[Array, Array, Array, Array]:
        """The objective, and each row's score, information and squared Pearson residual."""
        eta = X @ gamma + offset
        mean, slope = jax.jvp(link.inverse, (eta,), (jnp.ones_like(eta),))
        variance = outcome.variance(mean, link.complement(eta))
        inverse = 1 / jnp.where(variance > 0, variance, jnp.inf)
        value = (
            weights @ model.log_kernel(y, trials, eta, unit_shape) - (gamma - centre) @ precision @ (gamma - centre) / 2
        )
        residual = y - trials * mean
        pearson = residual**2 * inverse / jnp.maximum(trials, 1)
        return (
            jnp.where((variance >= 0).all(), value, jnp.nan),
            residual * slope * inverse,
            trials * slope**2 * inverse,
            pearson,
        )

    def gram(row_weights: Array) -> Array:
        return X.T @ ((weights * row_weights)[:, None] * X)

    def iterate(state: _State) -> _State:
        trial = state.gamma + state.step
        value, score, information, pearson = evaluate(trial)
        matrix = gram(information) + precision
        # The ridge keeps a separated coefficient's vanishing information from breaking the factorization.
        identity = jnp.eye(len(matrix))
        lower = jnp.linalg.cholesky(matrix + 1e-14 * jnp.trace(matrix) * identity)
        root = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
        whitened = root.T @ (X.T @ (weights * score) - precision @ (trial - centre))
        dispersion = weights @ pearson / jnp.maximum(weights @ (trials > 0) - len(trial), 1)
        moved = _State(trial, root @ whitened, value, root, score, dispersion, whitened @ whitened, state.steps + 1)
        halved = state._replace(step=state.step / 2, steps=state.steps + 1)
        better = (state.steps == 0) | (value >= state.value - 1e-12 * jnp.abs(state.value))
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, halved)

    def unfinished(state: _State) -> Array:
        return (state.decrement > 1e-12 * (1.0 if outcome.discrete else state.dispersion)) & (state.steps < MOST_STEPS)

    # Start from a constant mean. The link is known only by its inverse, so search a grid for its η.
    grid = jnp.sinh(jnp.linspace(-40, 40, 1601))
    miss = jnp.abs(link.inverse(grid) - weights @ y / (weights @ trials))
    constant = grid[jnp.argmin(jnp.where(jnp.isnan(miss), jnp.inf, miss))]
    gamma = X.T @ (weights * (constant - offset)) / weights.sum()
    one = jnp.ones(())
    first = _State(gamma, 0 * gamma, one, jnp.eye(len(gamma)), jnp.zeros_like(y), one, one, jnp.zeros((), int))
    last = lax.while_loop(unfinished, iterate, first)

    bread = last.root @ last.root.T
    scale = one if outcome.discrete else jnp.sqrt(last.dispersion)
    constant, total = outcome.log_constant(y, trials), weights @ (trials > 0)
    if outcome.discrete:
        log_likelihood = last.value + weights @ constant
        separated = _separated(problem, X, weights * (trials > 0), y, trials, X @ last.gamma + offset)
    else:
        log_likelihood = -total / 2 * (1 + jnp.log(2 * jnp.pi * last.dispersion * (1 - len(gamma) / total)))
        separated = jnp.zeros(len(problem.basis), bool)
    glm = Glm(
        gamma=last.gamma,
        dispersion=last.dispersion,
        log_likelihood=log_likelihood,
        root=last.root * jnp.maximum(scale, jnp.sqrt(last.dispersion)),
        plain_root=last.root * scale,
        separated=separated,
        sandwich=bread @ gram(last.score**2) @ bread,
    )
    chunks = problem.chunks._replace(constant=constant.reshape(problem.chunks.y.shape))
    return replace(problem, chunks=chunks, unit=scale), glm


def _separated(problem: Problem, X: Array, weights: Array, y: Array, trials: Array, eta: Array) -> Array:
    """Which coefficients only the perfectly predicted rows determine. Those run off to infinity."""
    at_an_end = (y == 0) | (y == trials * problem.model.family.outcome.bounds[1])
    perfect = at_an_end & (jnp.abs(y - trials * problem.model.link.inverse(eta)) < 1e-5)
    values, vectors = jnp.linalg.eigh(X.T @ (jnp.where(perfect, 0.0, weights / weights.sum())[:, None] * X))
    free = jnp.linalg.norm(problem.basis @ (vectors * (values < 1e-12)), axis=1)
    return free > 1e-5 * jnp.linalg.norm(problem.basis, axis=1)

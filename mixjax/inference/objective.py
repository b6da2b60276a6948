"""The log-likelihood or log-posterior and its derivatives, summed a chunk of rows at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.distributions.family import Shape
from mixjax.inference.problem import Chunks, Problem


def _sum_chunks(problem: Problem, term: Callable[[Chunks], Any], zero: Any) -> Any:
    """Memory stays that of one chunk, however many rows there are."""

    def add(index: Any, total: Any) -> Any:
        return jax.tree.map(jnp.add, total, term(jax.tree.map(lambda x: x[index], problem.chunks)))

    return add(0, zero) if len(problem.chunks.y) == 1 else lax.fori_loop(0, problem.used, add, zero)


def _rows(problem: Problem, chunk: Chunks, eta: Array, shape: Shape, bandwidth: Any) -> Array:
    return problem.model.log_kernel(chunk.y, chunk.trials, eta + chunk.offset, shape, bandwidth) + chunk.constant


def _chunk_total(problem: Problem, bandwidth: Any, chunk: Chunks, gamma: Array, shape: Shape) -> Array:
    return (chunk.weights * _rows(problem, chunk, chunk.X @ gamma, shape, bandwidth)).sum()


def log_density(problem: Problem, z: Array, bandwidth: Any = 0.0) -> Array:
    """The objective at z, or -∞ where it is undefined. A positive `bandwidth` smooths its jumps."""
    gamma, shape = z[: problem.coefficients], problem.shape(z)
    total = _sum_chunks(problem, lambda chunk: _chunk_total(problem, bandwidth, chunk, gamma, shape), 0.0)
    total += problem.log_prior(z)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


@jax.jit
def value_and_gradient(problem: Problem, z: Array, bandwidth: Any = 0.0) -> tuple[Array, Array]:
    """`log_density` and its gradient. Where either is undefined, they are -∞ and 0."""
    (inputs, prior), pull = jax.vjp(lambda z: ((z[: problem.coefficients], problem.shape(z)), problem.log_prior(z)), z)
    term = jax.value_and_grad(partial(_chunk_total, problem, bandwidth), (1, 2))
    zero = (prior, jax.tree.map(jnp.zeros_like, inputs))
    total, slopes = _sum_chunks(problem, lambda chunk: term(chunk, *inputs), zero)
    (gradient,) = pull((slopes, jnp.ones_like(prior)))
    defined = jnp.isfinite(total + gradient.sum())
    return jnp.where(defined, total, -jnp.inf), jnp.where(defined, gradient, 0.0)


def _shifted(problem: Problem, z: Array) -> Array:
    """A row's term depends on z through its own η and the shape. These are (a shift in η, the shape's part of z)."""
    return jnp.append(0.0, z[problem.coefficients :])


def negative_hessian(problem: Problem, z: Array, bandwidth: Any = 0.0) -> Array:
    """The objective's curvature (p, p) by autodiff, at a cost that does not grow with the number of coefficients."""

    def term(chunk: Chunks) -> Array:
        def total(eta: Array, rest: Array) -> Array:
            return (chunk.weights * _rows(problem, chunk, eta, problem.shape(rest), bandwidth)).sum()

        eta = chunk.X @ z[: problem.coefficients]
        by_eta, by_rest = jax.jacfwd(lambda x: jax.grad(total, (0, 1))(eta + x[0], x[1:]))(_shifted(problem, z))
        cross = chunk.X.T @ by_eta[:, 1:]
        return jnp.block([[chunk.X.T @ (by_eta[:, :1] * chunk.X), cross], [cross.T, by_rest[:, 1:]]])

    return -_sum_chunks(problem, term, jax.hessian(problem.log_prior)(z))


def score_products(problem: Problem, z: Array, bandwidth: Any = 0.0) -> Array:
    """Σ over rows of the outer product of each row's score (p, p), plus the prior's curvature."""

    def term(chunk: Chunks) -> Array:
        eta = chunk.X @ z[: problem.coefficients]
        slopes = jax.jacfwd(lambda x: _rows(problem, chunk, eta + x[0], problem.shape(x[1:]), bandwidth))(
            _shifted(problem, z)
        )
        scores = jnp.hstack([slopes[:, :1] * chunk.X, slopes[:, 1:]])
        return scores.T @ (chunk.weights[:, None] * scores)

    return _sum_chunks(problem, term, -jax.hessian(problem.log_prior)(z))

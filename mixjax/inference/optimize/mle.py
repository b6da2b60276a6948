"""Maximum likelihood, with standard errors that stay valid when the maximum is on a boundary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.distributions.family import Shape
from mixjax.inference.glm import Glm
from mixjax.inference.objective import negative_hessian, score_products
from mixjax.inference.optimize import search
from mixjax.inference.problem import Problem

# Curvature below this means a standard error above 30: in GLM standard errors for γ, and in logs for the rest.
FLAT = 1e-3
# The fit has converged when Newton's method expects to gain less log-likelihood than this.
GAIN = 1e-4
MOST_ROUNDS = 4


class Mle(NamedTuple):
    """A maximum, with its status as arrays so that a vmapped fit reports on each replicate."""

    values: Shape
    log_likelihood: Array
    loadings: Shape  # for each value, (..., k): the norm over the last axis is its standard error
    flat: Shape  # for each value, whether the likelihood leaves it undetermined
    converged: Array
    vanishing: Array


class _Round(NamedTuple):
    number: Array
    found: search.Found
    directions: Array  # columns: the curvature's eigenvectors, in units of the GLM's standard errors
    curvatures: Array
    central_root: Array  # of the covariance at the centre of the hill
    converged: Array


def _units(problem: Problem, glm: Glm) -> Array:
    return jax.scipy.linalg.block_diag(glm.root, jnp.eye(problem.size - problem.coefficients))


def decompose(problem: Problem, glm: Glm, curvature: Array) -> tuple[Array, Array]:
    """Directions D (p, p) and values c (p,) such that the inverse of `curvature` is D·diag(1/c)·Dᵀ."""
    units = _units(problem, glm)
    values, vectors = jnp.linalg.eigh(units.T @ curvature @ units)
    return units @ vectors, values


def _covariance_root(directions: Array, curvatures: Array) -> Array:
    return directions * lax.rsqrt(jnp.where(curvatures > FLAT, curvatures, jnp.inf))


def _widened(problem: Problem, found: search.Found, values: Shape, loadings: Shape) -> Shape:
    """Loadings for the mean squared error of a maximum that may have fitted noise.

    They gain its distance from the centre of its hill, and from the rival maxima, which are weighted by their
    likelihoods (Buckland et al., 1997). The scalars are left out of the second: a rival's κ may be infinite.
    """
    ends, shares = search.rivals(problem, found)
    others = jax.vmap(problem.values)(jnp.vstack([search.hill_centre(found), ends]))
    widened = dict(loadings)
    for name in loadings:
        of_centre, of_rivals = name == "beta" or problem.model.jumps, name in ("beta", "pi")
        weights = jnp.append(float(of_centre), of_rivals * jnp.sqrt(shares))
        widened[name] = jnp.concatenate([loadings[name], (others[name] - values[name]).T * weights], -1)
    return widened


def maximise(problem: Problem, glm: Glm) -> Mle:
    """Search for the maximum. While Newton's method expects more, refine it again in the Hessian's own scale."""
    last_refinement = search.schedule(problem)[1]

    def attempt(before: _Round) -> _Round:
        first = before.number == 0
        scaled = before.directions * lax.rsqrt(jnp.maximum(jnp.abs(before.curvatures), 0.1))
        root = jnp.where(first | ~jnp.isfinite(scaled).all(), search.initial_root(problem, glm), scaled)
        found = search.search(problem, glm, root, before.found, jnp.where(first, 0, last_refinement))
        best = found.best
        points = [best.z] * (not problem.model.jumps) + [search.hill_centre(found)] * problem.model.loose
        axes, sizes = lax.map(lambda z: decompose(problem, glm, search.information(problem, z)), jnp.stack(points))
        directions, curvatures = axes[0], sizes[0]
        expected = 0.5 * jnp.sum((best.gradient @ _covariance_root(directions, curvatures)) ** 2)
        converged = (expected < GAIN) & (curvatures.min() > -0.1)
        if problem.model.kinks:
            # On a kink or a jump the gradient does not vanish. A fresh ascent that gains nothing is the test.
            gained = best.value - before.found.best.value
            converged |= best.settled & (gained < (0.05 if problem.model.jumps else GAIN))
        converged &= jnp.isfinite(best.value + sizes.sum())
        return _Round(
            before.number + 1, found, directions, curvatures, _covariance_root(axes[-1], sizes[-1]), converged
        )

    unit = jnp.eye(problem.size)
    start = _Round(jnp.array(0), search.nothing_found(problem), unit, jnp.diag(unit), unit, jnp.array(False))
    last = lax.while_loop(lambda r: ~r.converged & (r.number < MOST_ROUNDS), attempt, start)

    z, root = last.found.best.z, _covariance_root(last.directions, last.curvatures)
    values, jacobian = problem.values(z), jax.jacfwd(problem.values)(z)
    loadings = {name: slope @ root for name, slope in jacobian.items()}
    if problem.model.loose:
        loadings = _widened(problem, last.found, values, loadings | {"beta": jacobian["beta"] @ last.central_root})
    # A value is undetermined if it moves along a flat direction, or not at all, as at the end of its range.
    flat = {}
    for name, slope in jacobian.items():
        along = slope @ last.directions
        size_of = jnp.linalg.norm(along, axis=-1) if name == "beta" else values[name]
        moves = jnp.linalg.norm(jnp.where(last.curvatures > FLAT, 0.0, along), axis=-1) > 0.1 * size_of
        flat[name] = moves | ((slope == 0).all(-1) & (name != "beta") & (name not in problem.fixed))
    if problem.model.is_glm and not problem.fixed:
        # GLM software uses the expected information, and the unbiased variance. Give the numbers that it gives.
        loadings["beta"] = problem.basis @ glm.plain_root
    flat["beta"] |= glm.separated
    converged = last.converged & ~flat["beta"].any()
    return Mle(values, last.found.best.value, loadings, flat, converged, last.found.vanishing)


def sandwich_loadings(problem: Problem, glm: Glm, z: Array) -> Shape:
    """`Mle.loadings` for the covariance H⁻¹·(Σ score·scoreᵀ)·H⁻¹, which does not assume that the model is right."""
    root = _covariance_root(*decompose(problem, glm, negative_hessian(problem, z, search.WIDE)))
    spreads, axes = jnp.linalg.eigh(root.T @ score_products(problem, z, search.WIDE) @ root)
    robust = root @ axes * jnp.sqrt(jnp.maximum(spreads, 0))
    return {name: slope @ robust for name, slope in jax.jacfwd(problem.values)(z).items()}

"""The paper's Metropolis-within-Gibbs sampler on the augmented ψ (its appendix)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mixjax.inference.mcmc import moves
from mixjax.inference.mcmc.chain import Position, Report, Sampler, Step
from mixjax.inference.mcmc.modes import Modes
from mixjax.inference.mcmc.rwmh import acceptance_targets
from mixjax.inference.objective import log_density
from mixjax.inference.problem import Problem
from mixjax.numerics.centred import Node, node_at
from mixjax.numerics.special import log_beta, log_mixture

# Successive sweeps are strongly correlated, so one is kept in every so many.
SWEEPS = 5
LATENT_STEPS = 3
LATENT_TARGET = 0.3


def _log_q(problem: Problem, z: Array) -> Callable[[Node], Array]:
    """The appendix's log Q for each row, as a function of ψ (J, rows)."""
    augmentation, shape = problem.model.family.augmentation, problem.shape(z)
    assert augmentation is not None
    chunks = problem.chunks
    eta = chunks.X @ z[: problem.coefficients] + chunks.offset
    at = problem.model.point(chunks.y.ravel(), chunks.trials.ravel(), eta.ravel())
    y, latent = augmentation.latent(at, shape)
    normaliser = log_beta(latent.a, latent.b)

    def log_q(psi: Node) -> Array:
        log_prior = (latent.a - 1) * psi.log_w + (latent.b - 1) * psi.log_v - normaliser
        return log_mixture(
            shape["pi"][:, None], augmentation.log_kernel(y, at.trials, latent, psi.w, psi.v) + log_prior
        )

    return log_q


def _update_latent(key: Array, log_q: Callable[[Node], Array], logits: Array, scale: Array) -> tuple[Array, ...]:
    """Random-walk steps on logit ψ, in all rows at once. Returns the logits, log Q and the acceptance rate."""
    # Uniform steps are as symmetric as Normal ones, and far cheaper to draw.
    noise = jax.random.uniform(key, (LATENT_STEPS, len(logits) + 1, logits.shape[1]), jnp.float32).astype(logits.dtype)

    def evaluate(logits: Array) -> tuple[Array, Array, Array]:
        psi = node_at(logits)
        value = log_q(psi)
        return logits, value, value + (psi.log_w + psi.log_v).sum(0)

    def step(state: tuple[Array, ...], uniforms: Array) -> tuple[Any, Array]:
        new = evaluate(state[0] + scale * (2 * uniforms[1:] - 1 + 2.0**-23))
        accept = uniforms[0] < jnp.exp(new[2] - state[2])
        return tuple(jnp.where(accept, a, b) for a, b in zip(new, state, strict=True)), accept.mean(dtype=logits.dtype)

    (logits, value, _), rates = lax.scan(step, evaluate(logits), noise)
    return logits, value, rates.mean()


def _kernel(problem: Problem, modes: Modes, root: Array) -> Step:
    masks = moves.block_masks(problem)
    roots, weights = moves.conditional_roots(root, masks), problem.chunks.weights.ravel()

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, Report]:
        def sweep(position: Position, keys: Array) -> tuple[Position, Array]:
            z = position.z
            logits, rows, rate = _update_latent(keys[0], _log_q(problem, z), position.latent, scales[-1])
            psi = node_at(logits)
            z, _, chances = moves.metropolis(
                keys[1],
                lambda z: weights @ _log_q(problem, z)(psi) + problem.log_prior(z),
                z,
                weights @ rows + problem.log_prior(z),
                list(map(moves.random_walk, roots, scales[:-1])),
                len(masks),
            )
            return position._replace(z=z, latent=logits), jnp.append(
                chances - acceptance_targets(masks), rate - LATENT_TARGET
            )

        position, errors = lax.scan(sweep, position, jax.random.split(key, (SWEEPS, 2)))
        # The likelihood itself is taken once a draw, for the DIC.
        return position._replace(value=log_density(problem, position.z)), Report(errors.mean(0))

    return step


def _initial_latent(problem: Problem, z: Array) -> Array:
    """Every ψ starts near 1/J, its mean in the Poisson model and in the two-component Binomial."""
    count = problem.model.components
    return jnp.full((count, problem.chunks.y.size), -jnp.log(count - 1.0), z.dtype)


GIBBS = Sampler(
    _kernel,
    scales=lambda problem: jnp.append(jnp.full(len(moves.block_masks(problem)), 0.5), 2.0),
    warmup=1000,
    draws=4000,
    most_draws=60_000,
    draws_per_effective=20,
    latent=_initial_latent,
)

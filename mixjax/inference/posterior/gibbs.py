"""The paper's Metropolis-within-Gibbs sampler on the augmented ψ (its appendix)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.posterior import moves
from mixjax.inference.posterior.chain import CHAINS_TITLE, TOO_SLOW, Position, Sampler, Step, StepInfo
from mixjax.inference.posterior.geometry import Geometry
from mixjax.inference.posterior.mcmc import sample_chains
from mixjax.inference.posterior.target import Target, log_density, unpack
from mixjax.numerics.centred import Node, node_at
from mixjax.numerics.special import log_beta, log_mixture

# Successive sweeps are strongly correlated, so a draw is kept only after this many.
SWEEPS = 5
LATENT_STEPS = 3
LATENT_ACCEPTANCE = 0.3
# The parameters vary less given ψ than in their marginal posterior, so their random walks start with short steps.
INITIAL_WALK_SCALE = 0.5
INITIAL_LATENT_SCALE = 2.0


def _log_q(target: Target, x: Array) -> tuple[Callable[[Node], Array], Array]:
    """The appendix's log Q for each row, as a function of ψ (J, rows); and the log prior."""
    augmentation = target.model.family.augmentation
    assert augmentation is not None
    (gamma, shape, _), prior, _ = unpack(target, x)
    tiles = target.tiles
    at = target.model.point(tiles.y.ravel(), tiles.trials.ravel(), target.etas(tiles, gamma)["beta"].ravel())
    y, latent = augmentation.latent(at, shape)
    normaliser = log_beta(latent.a, latent.b)

    def log_q(psi: Node) -> Array:
        log_prior = (latent.a - 1) * psi.log_w + (latent.b - 1) * psi.log_v - normaliser
        log_kernel = augmentation.log_kernel(y, at.trials, latent, psi.w, psi.v)
        return log_mixture(shape["pi"][:, None], log_kernel + log_prior)

    return log_q, prior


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


def _kernel(target: Target, geometry: Geometry) -> Step:
    roots = geometry.walk_roots[:-1]
    acceptance = jnp.append(geometry.walk_acceptance[:-1], LATENT_ACCEPTANCE)
    weights = target.tiles.weights.ravel()

    def step(key: Array, position: Position, scales: Array) -> tuple[Position, StepInfo]:
        def sweep(position: Position, keys: Array) -> tuple[Position, Array]:
            log_q, prior = _log_q(target, position.x)
            logits, rows, rate = _update_latent(keys[0], log_q, position.latent, scales[-1])
            psi = node_at(logits)

            def density(x: Array) -> Array:
                log_q, prior = _log_q(target, x)
                return weights @ log_q(psi) + prior

            walks = list(map(moves.random_walk, roots, scales[:-1]))
            value = weights @ rows + prior
            x, _, accepted = moves.metropolis(keys[1], density, target.size, position.x, value, walks, len(walks))
            return position._replace(x=x, latent=logits), jnp.append(accepted, rate) - acceptance

        position, errors = lax.scan(sweep, position, jax.random.split(key, (SWEEPS, 2)))
        # The likelihood with ψ integrated out is computed once per draw, for the DIC.
        return position._replace(value=log_density(target, position.x)), StepInfo(errors.mean(0))

    return step


def _initial_latent(target: Target) -> np.ndarray:
    """Every ψ starts near 1/J, its mean in the Poisson model and in the two-component Binomial."""
    count = target.model.components
    return np.full((count, target.tiles.y.size), -np.log(count - 1.0))


GIBBS = Sampler(
    name="gibbs",
    title=f"gibbs, {CHAINS_TITLE}",
    in_studies=False,
    simpler="rwmh",
    censoring_refusal="its latent variables need exact outcomes",
    groups_refusal=TOO_SLOW,
    smooths_refusal=TOO_SLOW,
    draw=sample_chains,
    kernel=_kernel,
    scales=lambda _, geometry: np.array([INITIAL_WALK_SCALE] * (len(geometry.walk_roots) - 1) + [INITIAL_LATENT_SCALE]),
    warmup=1000,
    draws=4000,
    max_draws=60_000,
    draws_per_effective=20,
    latent=_initial_latent,
)

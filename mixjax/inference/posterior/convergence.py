"""Rank-normalised R-hat and effective sample size (Vehtari et al., 2021), where ArviZ's cannot serve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri


def nested_r_hat(draws: np.ndarray, superchain: np.ndarray) -> np.ndarray:
    """The rank-normalised nested R-hat (Margossian et al., 2024) of draws (chain, draw, k).

    It compares superchains, whose means are precise however short their chains are. A superchain's chains share a
    start, so any remaining dependence on the start shows as a difference between superchains.
    """
    flat = draws.reshape(-1, draws.shape[-1])
    ranks = flat.argsort(0).argsort(0)
    scores = ndtri((ranks + 0.5) / len(flat)).reshape(draws.shape)
    members = [scores[superchain == number] for number in np.unique(superchain)]
    between = np.var([each.mean((0, 1)) for each in members], 0, ddof=1)
    within = np.mean([each.mean(1).var(0, ddof=1) + each.var(1, ddof=1).mean(0) for each in members], 0)
    return np.sqrt(1 + between / within)


def _normal_scores(x: Array) -> Array:
    ordered = jnp.sort(x.ravel())
    ranks = (jnp.searchsorted(ordered, x, "left") + jnp.searchsorted(ordered, x, "right") + 1.0) / 2
    return jax.scipy.special.ndtri((ranks.astype(x.dtype) - 3 / 8) / (x.size + 1 / 4))


def _variances(x: Array) -> tuple[Array, Array]:
    """The variance within the chains (chain, draw), and the estimate of the posterior's that adds that between them."""
    return x.var(1, ddof=1).mean(), x.var(1).mean() + x.mean(1).var(ddof=1)


def _effective_size(x: Array) -> Array:
    """By Geyer's initial monotone sequence of the sums of neighbouring autocorrelations."""
    count, (within, total) = x.shape[1], _variances(x)
    spectrum = jnp.abs(jnp.fft.rfft(x - x.mean(1, keepdims=True), 2 * count)) ** 2
    covariances = jnp.fft.irfft(spectrum.mean(0))[: count - count % 2] / count
    pairs = (1 - (within - covariances) / total).at[0].set(1).reshape(-1, 2).sum(1)
    return x.size / jnp.maximum(2 * jnp.maximum(lax.cummin(pairs), 0).sum() - 1, 1 / np.log10(x.size))


def traced_diagnostics(draws: Array) -> Array:
    """Bulk ESS, tail ESS and R-hat, (k, 3), from draws (chain, draw, k). Each chain is split in two."""
    half = draws.shape[1] // 2

    def of(x: Array) -> Array:
        scores, folded = _normal_scores(x), _normal_scores(jnp.abs(x - jnp.median(x)))
        tails = [_effective_size(1.0 * (x <= limit)) for limit in jnp.quantile(x, jnp.array([0.05, 0.95]))]
        ratios = [total / within for within, total in map(_variances, (scores, folded))]
        return jnp.stack([_effective_size(scores), jnp.minimum(*tails), jnp.maximum(*ratios) ** 0.5])

    return jax.vmap(of, 2)(jnp.concatenate([draws[:, :half], draws[:, -half:]]))

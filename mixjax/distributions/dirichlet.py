"""The Dirichlet formulation of the Binomial model, which the Beta formulation approximates (paper, section 3)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mixjax.distributions.base import mixture_batch_shape, pick_component
from mixjax.distributions.binomial import draw_binomial
from mixjax.numerics.polytope import Weights, components_first, vertices


class DirichletMixLinkBinomial:
    """Binomial components with means μ = V·λ, for the vertices V and λ ~ Dirichlet(κ).

    Its density has no closed form, so it only draws. The arguments, mean and variance are `MixLinkBinomial`'s.
    """

    def __init__(self, total_count: ArrayLike, probs: ArrayLike, pi: Weights, kappa: ArrayLike) -> None:
        self.total_count, self.probs, self.pi, self.kappa = map(jnp.asarray, (total_count, probs, pi, kappa))
        self.batch_shape = mixture_batch_shape(self.pi, self.total_count, self.probs, self.kappa)

    def sample_means(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Latent means (*sample_shape, *batch_shape, J). Every draw honours the link: μ·π = probs."""
        return _draw_means(key, self.probs, self.pi, self.kappa, sample_shape + self.batch_shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Numbers of successes (*sample_shape, *batch_shape)."""
        means_key, label_key, count_key = jax.random.split(key, 3)
        means = jnp.moveaxis(self.sample_means(means_key, sample_shape), -1, 0)
        pi, _ = components_first(self.pi, means[0])
        return draw_binomial(count_key, self.total_count, pick_component(label_key, pi, means.shape[1:], means)[0])


@partial(jax.jit, static_argnames="shape")
def _draw_means(key: Array, probs: Array, pi: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    matrix, mask = vertices(probs, pi)
    # Gamma draws on the log scale do not underflow when κ is small.
    log_gammas = jax.random.loggamma(key, kappa[..., None].astype(matrix.dtype), (*shape, mask.shape[-1]), matrix.dtype)
    weights = jax.nn.softmax(jnp.where(mask, log_gammas, -jnp.inf))
    return jnp.minimum(jnp.einsum("...jk,...k->...j", matrix, weights, precision="highest"), 1)

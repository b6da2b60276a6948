"""The Dirichlet formulation of the Binomial model, which the Beta formulation approximates (paper, section 3)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mixjax.families.base import mixture_batch_shape, pick_component
from mixjax.families.binomial import draw_binomial
from mixjax.numerics.derivatives import promoting_ranks
from mixjax.numerics.polytope import Weights, components_first, vertices


class DirichletMixLinkBinomial:
    """Binomial components with means μ = V·λ, for the vertices V and λ ~ Dirichlet(κ).

    Its density has no closed form, so it only draws. Its mean and variance are `MixLinkBinomial`'s.

    Args:
        total_count: The number of trials.
        probs: The overall probability θ of a success.
        pi: The mixing weights (..., J), for J up to 10.
        kappa: The Dirichlet distribution's concentration κ at each vertex.

    Returns:
        A sampler, whose `batch_shape` is that to which the arguments broadcast.

    Example:
        >>> DirichletMixLinkBinomial(10, jnp.array([0.2, 0.6]), [0.2, 0.3, 0.5], 1.0).batch_shape
        (2,)
    """

    def __init__(self, total_count: ArrayLike, probs: ArrayLike, pi: Weights, kappa: ArrayLike) -> None:
        self.total_count, self.probs, self.pi, self.kappa = map(jnp.asarray, (total_count, probs, pi, kappa))
        self.batch_shape = mixture_batch_shape(self.pi, self.total_count, self.probs, self.kappa)

    def sample_means(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw the components' means. Every draw honours the link: μ·π = probs.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the independent draws.

        Returns:
            The means, of shape (*sample_shape, *batch_shape, J).

        Example:
            >>> pi = jnp.array([0.2, 0.3, 0.5])
            >>> means = DirichletMixLinkBinomial(10, 0.4, pi, 1.0).sample_means(jax.random.key(0), (5,))
            >>> bool(jnp.allclose(means @ pi, 0.4))
            True
        """
        return _draw_means(key, self.probs, self.pi, self.kappa, sample_shape + self.batch_shape)

    @promoting_ranks
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draw numbers of successes.

        Args:
            key: A JAX random key.
            sample_shape: The shape of the independent draws.

        Returns:
            Integers, of shape (*sample_shape, *batch_shape).

        Example:
            >>> DirichletMixLinkBinomial(10, 0.4, [0.2, 0.3, 0.5], 1.0).sample(jax.random.key(0), (5,)).shape
            (5,)
        """
        means_key, label_key, count_key = jax.random.split(key, 3)
        means = jnp.moveaxis(self.sample_means(means_key, sample_shape), -1, 0)
        pi, _ = components_first(self.pi, means[0])
        return draw_binomial(count_key, self.total_count, pick_component(label_key, pi, means.shape[1:], means)[0])


@partial(jax.jit, static_argnames="shape")
@promoting_ranks
def _draw_means(key: Array, probs: Array, pi: Array, kappa: Array, shape: tuple[int, ...]) -> Array:
    matrix, mask = vertices(probs, pi)
    # Gamma draws on the log scale do not underflow when κ is small.
    log_gammas = jax.random.loggamma(key, kappa[..., None].astype(matrix.dtype), (*shape, mask.shape[-1]), matrix.dtype)
    weights = jax.nn.softmax(jnp.where(mask, log_gammas, -jnp.inf))
    return jnp.minimum(jnp.einsum("...jk,...k->...j", matrix, weights, precision="highest"), 1)

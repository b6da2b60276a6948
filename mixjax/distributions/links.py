"""Inverse links, which take the linear predictor η to the mean θ."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from mixjax.errors import InputError, choose

InverseLink = Callable[[Array], Array]


@dataclass(frozen=True)
class Link:
    """A link, held as its inverse."""

    name: str
    inverse: InverseLink
    exact_complement: InverseLink | None = None

    def complement(self, eta: Array) -> Array:
        """1 - θ."""
        return 1 - self.inverse(eta) if self.exact_complement is None else self.exact_complement(eta)


def _hazard(eta: Array) -> Array:
    # exp(-e^η) is already 0 at η = 10. Past it e^η would overflow, and the gradient become 0·∞.
    return jnp.exp(jnp.minimum(eta, 10.0))


LINKS = {
    link.name: link
    for link in (
        Link("logit", jax.nn.sigmoid, lambda eta: jax.nn.sigmoid(-eta)),
        Link("probit", ndtr, lambda eta: ndtr(-eta)),
        Link("cloglog", lambda eta: -jnp.expm1(-_hazard(eta)), lambda eta: jnp.exp(-_hazard(eta))),
        Link("log", jnp.exp),
        Link("identity", lambda eta: eta),
    )
}


def resolve_link(link: str | InverseLink) -> Link:
    """The link of this name, or the one whose inverse is this function."""
    if callable(link):
        try:
            jax.eval_shape(jax.grad(link), 0.5)
        except Exception as error:
            raise InputError(
                "A link of your own must be the inverse link, from the linear predictor to the mean, "
                f"written with jax.numpy. This one failed: {str(error).splitlines()[0]}"
            ) from error
        return Link("custom", link)
    return LINKS[choose("link", link, LINKS)]

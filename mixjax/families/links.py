"""Inverse links, which take the linear predictor η to the mean θ.

`_logit`, `_probit`, `_cloglog` and `_log` are NumPy twins of the JAX inverses. They remain so that predictions and the
Python-driven fit compile nothing for new shapes of data, and a study's draws stay the same as in stored checkpoints.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from mixjax.errors import InputError, choose
from mixjax.runtime.storable import operations_digest

InverseLink = Callable[[Array], Array]
CUSTOM = "custom"
# exp(-e^η) is already 0 at η = 10. Past it e^η would overflow, and the gradient become 0·∞.
MAX_LOG_HAZARD = 10.0


@dataclass(frozen=True)
class Link:
    """A link, represented by its inverse in JAX. Equal links share compiled programs."""

    name: str
    inverse: InverseLink = field(compare=False, repr=False)
    exact_complement: InverseLink | None = field(default=None, compare=False, repr=False)
    # The NumPy twin, which returns θ, 1 - θ and dθ/dη. A user's own link has none.
    in_numpy: Callable[[np.ndarray], tuple[Any, Any, Any]] | None = field(default=None, compare=False, repr=False)
    digest: str = ""  # a hash of the operations in a user's own link, by which such links are compared

    def complement(self, eta: Array) -> Array:
        """1 - θ."""
        return 1 - self.inverse(eta) if self.exact_complement is None else self.exact_complement(eta)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.name == CUSTOM:
            return Link, (CUSTOM, self.inverse, None, None, self.digest)
        return resolve_link, (self.name,)


def _hazard(eta: Array) -> Array:
    return jnp.exp(jnp.minimum(eta, MAX_LOG_HAZARD))


def _logit(eta: np.ndarray) -> tuple[Any, Any, Any]:
    mean = special.expit(eta)
    complement = special.expit(-eta)
    return mean, complement, mean * complement


def _probit(eta: np.ndarray) -> tuple[Any, Any, Any]:
    return special.ndtr(eta), special.ndtr(-eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)


def _cloglog(eta: np.ndarray) -> tuple[Any, Any, Any]:
    hazard = np.exp(np.minimum(eta, MAX_LOG_HAZARD))
    complement = np.exp(-hazard)
    return -np.expm1(-hazard), complement, hazard * complement


def _log(eta: np.ndarray) -> tuple[Any, Any, Any]:
    mean = np.exp(eta)
    return mean, 1 - mean, mean


LINKS = {
    link.name: link
    for link in (
        Link("logit", jax.nn.sigmoid, lambda eta: jax.nn.sigmoid(-eta), _logit),
        Link("probit", ndtr, lambda eta: ndtr(-eta), _probit),
        Link("cloglog", lambda eta: -jnp.expm1(-_hazard(eta)), lambda eta: jnp.exp(-_hazard(eta)), _cloglog),
        Link("log", jnp.exp, None, _log),
        Link("identity", lambda eta: eta, None, lambda eta: (eta, 1 - eta, np.ones_like(eta))),
    )
}


def resolve_link(link: str | InverseLink | Link) -> Link:
    """The link of this name, or the one whose inverse is this function."""
    if isinstance(link, Link):
        return link
    if not callable(link):
        return LINKS[choose("link", link, LINKS)]
    try:
        return Link(CUSTOM, link, digest=operations_digest(link, np.float64(0.5)))
    except Exception as error:
        raise InputError(
            "A link of your own must be the inverse link, from the linear predictor to the mean, "
            f"written with jax.numpy. This one failed: {str(error).splitlines()[0]}"
        ) from error

"""The record that describes a family to the fitters, which know nothing else about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from mixjax.families.base import Tailed
from mixjax.families.outcomes import Outcome
from mixjax.numerics.matching import Latent

# The parameters that shape a distribution about its mean, by name: "pi" (..., J), and scalars (...) such as "kappa".
Shape = dict[str, Any]


class Point(NamedTuple):
    """Rows at which a likelihood is wanted. Each array is (rows,)."""

    y: Array
    trials: Array
    mean: Array  # θ
    complement: Array  # 1 - θ, taken from the link so that it is accurate near θ = 1


@dataclass(frozen=True)
class Parameter:
    """A positive scalar. Where the outcome has units, its values here are in units of the GLM's scale."""

    name: str
    prior: Callable[[float], dist.Distribution]  # from that unit
    starts: tuple[float, float, float]  # where the search begins, the most usual first
    search: tuple[float, float]  # maximum likelihood looks inside this range
    at_ends: tuple[str, str]  # what an estimate at each end of it says about the data
    upper: float = np.inf  # the parameter lies in (0, upper)


CONCENTRATION = Parameter(
    "kappa",
    lambda _: dist.Gamma(1.0, 0.5),
    starts=(2.0, 10.0, 0.5),
    search=(1e-5, 1e6),
    at_ends=(
        "every component's mean sits at an end of its range, as in a zero-inflated model",
        "the data need no overdispersion beyond what the weights give",
    ),
)
CORRELATION = Parameter(
    "rho",
    lambda _: dist.Uniform(0.0, 1.0),
    starts=(0.2, 0.05, 0.6),
    search=(1e-5, 1 - 1e-5),
    at_ends=("the data show no overdispersion", "the trials of a row all succeed or all fail together"),
    upper=1.0,
)


@dataclass(frozen=True)
class Augmentation:
    """The Beta variables ψ that the Gibbs sampler keeps in place of integrating them out."""

    latent: Callable[[Point, Shape], tuple[Array, Latent]]  # the outcome as the latent means count it, and them
    log_kernel: Callable[[Array, Array, Latent, Array, Array], Array]  # from y, trials, them, ψ and 1 - ψ


def sort_weights(shape: Shape) -> Shape:
    return {**shape, "pi": np.sort(shape["pi"])}


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """Everything that the fitters need to know about a distribution.

    `log_kernel` and `distribution` are JAX. `variance` and `draw` are NumPy, so that they need no compiling; their
    arguments broadcast together, apart from the last axis of pi.
    """

    name: str
    outcome: Outcome
    parameters: Callable[[int], tuple[Parameter, ...]]  # from J
    distribution: Callable[[Array, Array, Shape], Tailed]  # from θ, trials and the shape
    # log p(y) less the outcome's constant. pi is (J,) or (rows, J), and a scalar () or (rows,). Where the
    # likelihood jumps, a positive last argument smooths each jump over that much of logit θ; elsewhere it is None.
    log_kernel: Callable[[Point, Shape, Array | None], Array]
    variance: Callable[[np.ndarray, np.ndarray, Shape], np.ndarray]  # of Y, from θ, trials and the shape
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray, Shape], np.ndarray]  # floats, from the same
    max_components: int = 0  # 0: the family takes no `components`
    jumps_from: float = np.inf  # the likelihood is discontinuous from this J on
    kinks_from: float = np.inf  # its gradient is
    identified_to: float = np.inf  # past this J, the data cannot fix the weights
    loses_mean: bool = False  # a vanishing weight takes a share of the mean away with it
    symmetric: bool = False  # about its mean, so that a wrong shape does not bias β
    relabel: Callable[[Shape], Shape] = sort_weights  # the one way of writing a shape that is reported
    augmentation: Augmentation | None = None

    def __repr__(self) -> str:
        return f"Family({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A family is pickled as its name."""
        from mixjax.families.registry import resolve_family  # which imports every family

        return resolve_family, (self.name,)


def weights_of(shape: Shape) -> Array:
    """The mixing weights (..., J). An ordinary GLM has none in its shape."""
    return shape.get("pi", jnp.ones(1))

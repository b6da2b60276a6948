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
    """The rows at which to evaluate a likelihood. Each array is (rows,)."""

    y: Array
    trials: Array
    mean: Array  # θ
    complement: Array  # 1 - θ, taken from the link so that it is accurate near θ = 1


@dataclass(frozen=True)
class Parameter:
    """A positive scalar of a family, such as κ. If the GLM has a scale, values are in a unit made from it."""

    name: str
    prior: Callable[[float], dist.Distribution]  # the default prior, given that unit
    starts: tuple[float, float, float]  # starting values, the most typical first
    search: tuple[float, float]  # the range that maximum likelihood searches
    at_ends: tuple[str, str]  # what an estimate at each end of that range says about the data
    upper: float = np.inf  # the parameter lies in (0, upper)
    scale_power: int = 1  # its unit is the GLM's scale to this power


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

    latent: Callable[[Point, Shape], tuple[Array, Latent]]  # y (failures, if θ > ½), and the means' distribution
    log_kernel: Callable[[Array, Array, Latent, Array, Array], Array]  # (y, trials, latent, ψ, 1 - ψ) → log density


def sort_weights(shape: Shape) -> Shape:
    return {**shape, "pi": np.sort(shape["pi"])}


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    """Everything that the fitters need to know about a distribution.

    `log_kernel` and `distribution` are JAX. `variance` and `draw` are NumPy twins of the distribution's `variance` and
    `sample`, and their arguments broadcast together, apart from the last axis of pi. They remain because predictions
    and the Python-driven fit must compile nothing for new shapes of data, and because a study's draws must stay the
    same as those in stored checkpoints.
    """

    name: str
    outcome: Outcome
    parameters: Callable[[int], tuple[Parameter, ...]]  # from J
    distribution: Callable[[Array, Array, Shape], Tailed]  # from θ, trials and the shape
    # log p(y) minus the outcome's constant. pi is (J,) or (rows, J), and a scalar () or (rows,). The last argument
    # is the bandwidth, in logit θ, over which to smooth the likelihood's jumps. It is None if there are no jumps.
    log_kernel: Callable[[Point, Shape, Array | None], Array]
    variance: Callable[[np.ndarray, np.ndarray, Shape], np.ndarray]  # of Y, from θ, trials and the shape
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray, Shape], np.ndarray]  # Y as floats, from the same
    max_components: int = 0  # 0: the family takes no `components`
    jumps_from: float = np.inf  # the likelihood is discontinuous from this J on
    kinks_from: float = np.inf  # its gradient is discontinuous from this J on
    identified_to: float = np.inf  # past this J, the weights are not identified
    loses_mean: bool = False  # a component keeps its share of the mean even as its weight tends to 0
    closed_form: bool = False  # its mixture's density and tails need no quadrature
    is_tabulated: bool = False  # a row depends on θ smoothly: for a count through log θ, and otherwise through θ/y
    underdispersion: bool = False  # its variance can be below the GLM's, so the GLM is not on its boundary
    values_per_row: int = 0  # the working memory of its kernel, in floats, beyond that of a closed form
    relabel: Callable[[Shape], Shape] = sort_weights  # picks the reported one among equivalent labellings
    augmentation: Augmentation | None = None

    def __repr__(self) -> str:
        return f"Family({self.name!r})"


def weights_of(shape: Shape) -> Array:
    """The mixing weights (..., J). An ordinary GLM has none in its shape."""
    return shape.get("pi", jnp.ones(1))

"""The kinds of outcome, each with its ordinary GLM. The fitters read these records instead of assuming a kind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax.scipy.special
import numpy as np
import scipy.special

from mixjax.numerics.special import namespace


def _special(*arrays: Any) -> Any:
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def xlogy(x: Any, y: Any) -> Any:
    return _special(x, y).xlogy(x, y)


def gammaln(x: Any) -> Any:
    return _special(x).gammaln(x)


def _normal_log_density(y: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * (((y - mean) / sd) ** 2 + namespace(sd).log(2 * np.pi * sd**2))


def _gamma_log_density(y: Any, mean: Any, shape: Any) -> Any:
    return xlogy(shape, shape * y / mean) - shape * y / mean - xlogy(1.0, y) - gammaln(shape)


def _gamma_scale(y: Any, mean: Any, average: Callable[[Any], Any]) -> Any:
    """The coefficient of variation, to within 1%, by the closed form in Minka (2002)."""
    s = average(y / mean - 1 - xlogy(1.0, y / mean))
    return (12 * s / (3 - s + ((s - 3) ** 2 + 24 * s) ** 0.5)) ** 0.5


@dataclass(frozen=True)
class Outcome:
    """What every family for one kind of outcome shares. Its functions take NumPy or JAX arrays."""

    kind: Literal["successes", "count", "real", "positive"]  # selects the checks on the data
    discrete: bool
    has_scale: bool  # its GLM has a scale to estimate, against which the scalars and their priors are measured
    glm: str  # the family whose one-component form is the GLM
    overdispersed: str | None  # the family of one component that a mixture is compared with
    default_link: str
    bounds: tuple[float, float]  # of θ
    variance: Callable[[Any, Any], Any]  # the GLM's variance function, from θ and 1 - θ
    glm_log_kernel: Callable[[Any, Any, Any, Any, Any], Any]  # from y, trials, θ, 1 - θ and the scale
    log_constant: Callable[[Any, Any], Any]  # the part of log p(y) that no parameter changes, from y and trials
    # The scale at which the GLM's likelihood is greatest, from y, θ and a function that averages over the rows.
    likeliest_scale: Callable[[Any, Any, Callable[[Any], Any]], Any] = lambda *_: 1.0


SUCCESSES = Outcome(
    kind="successes",
    discrete=True,
    has_scale=False,
    glm="binomial",
    overdispersed="beta-binomial",
    default_link="logit",
    bounds=(0, 1),
    variance=lambda mean, complement: mean * complement,
    glm_log_kernel=lambda y, trials, mean, complement, _: xlogy(y, mean) + xlogy(trials - y, complement),
    log_constant=lambda y, trials: gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1),
)
COUNT = Outcome(
    kind="count",
    discrete=True,
    has_scale=False,
    glm="poisson",
    overdispersed="negative-binomial",
    default_link="log",
    bounds=(0, np.inf),
    variance=lambda mean, _: mean,
    glm_log_kernel=lambda y, _, mean, *__: xlogy(y, mean) - mean,
    log_constant=lambda y, _: -gammaln(y + 1),
)
REAL = Outcome(
    kind="real",
    discrete=False,
    has_scale=True,
    glm="normal",
    overdispersed=None,
    default_link="identity",
    bounds=(-np.inf, np.inf),
    variance=lambda mean, _: namespace(mean).ones_like(mean),
    glm_log_kernel=lambda y, _, mean, __, scale: _normal_log_density(y, mean, scale),
    log_constant=lambda y, _: namespace(y).zeros_like(y),
    likeliest_scale=lambda y, mean, average: average((y - mean) ** 2) ** 0.5,
)
POSITIVE = Outcome(
    kind="positive",
    discrete=False,
    has_scale=True,
    glm="gamma",
    overdispersed="gamma",
    default_link="log",
    bounds=(0, np.inf),
    variance=lambda mean, _: mean**2,
    glm_log_kernel=lambda y, _, mean, __, scale: _gamma_log_density(y, mean, scale**-2),
    log_constant=lambda y, _: namespace(y).zeros_like(y),
    likeliest_scale=_gamma_scale,
)

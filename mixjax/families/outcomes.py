"""The kinds of outcome, each with its range and its ordinary GLM. Other code asks these records, never their names."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

from mixjax.families import zeros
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


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """What every family for one kind of outcome shares. Its functions take NumPy or JAX arrays."""

    name: str  # as a saved fit has it
    noun: str  # what the data hold, as in "y holds counts"
    ratio: str  # what exp(β) is a ratio of under the log link
    discrete: bool
    has_scale: bool  # its GLM has a scale to estimate, against which the scalars and their priors are measured
    glm: str  # the family whose one-component form is the GLM
    overdispersed: str | None  # the family of one component that a mixture is compared with
    default_link: str
    bounds: tuple[float, float]  # of θ, and of the outcome for each trial
    treatments: tuple[zeros.Modifier, ...]  # the ways in which its zeros can be modelled
    variance: Callable[[Any, Any], Any]  # the GLM's variance function, from θ and 1 - θ
    glm_log_kernel: Callable[[Any, Any, Any, Any, Any], Any]  # from y, trials, θ, 1 - θ and the scale
    log_constant: Callable[[Any, Any], Any]  # the part of log p(y) that no parameter changes, from y and trials
    # The scale at which the GLM's likelihood is greatest, from y, θ and a function that averages over the rows.
    likeliest_scale: Callable[[Any, Any, Callable[[Any], Any]], Any] = lambda *_: 1.0
    is_exponential: bool = True  # the GLM's estimating equations are those of its family's likelihood

    def __repr__(self) -> str:
        return f"Outcome({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)

    @property
    def has_trials(self) -> bool:
        """Whether it counts the successes among a known number of trials."""
        return self.discrete and self.bounds[1] == 1

    @property
    def is_amount(self) -> bool:
        """Whether it runs from 0 without an upper limit, so that a ratio of two values has a meaning."""
        return self.bounds == (0, np.inf)

    @property
    def is_count(self) -> bool:
        return self.discrete and self.is_amount

    @property
    def is_gaussian(self) -> bool:
        """Whether it fills the real line, so that its GLM is least squares."""
        return self.bounds == (-np.inf, np.inf)

    @property
    def needs_hurdle(self) -> bool:
        """Whether 0 is the end of its range and has no probability, so that only a hurdle can give zeros."""
        return not self.discrete and self.bounds[0] == 0

    def takes_link(self, name: str) -> bool:
        """A link for probabilities would keep an amount's mean below 1."""
        return not (self.is_amount and name in ("logit", "probit", "cloglog"))

    def largest(self, trials: Any) -> Any:
        """The upper end of each row's range."""
        return trials if self.has_trials else namespace(trials).full(np.shape(trials), float(self.bounds[1]))

    def contains(self, y: Any, trials: Any) -> Any:
        """Whether each value is possible, before any treatment of zeros."""
        if self.discrete:
            return (y >= 0) & (y <= self.largest(trials)) & (y % 1 == 0)
        return (y > self.bounds[0]) & (y < self.bounds[1])


SUCCESSES = Outcome(
    name="successes",
    noun="successes out of trials",
    ratio="risk",
    discrete=True,
    has_scale=False,
    glm="binomial",
    overdispersed="beta-binomial",
    default_link="logit",
    bounds=(0, 1),
    treatments=(zeros.INFLATED, zeros.HURDLE, zeros.TRUNCATED),
    variance=lambda mean, complement: mean * complement,
    glm_log_kernel=lambda y, trials, mean, complement, _: xlogy(y, mean) + xlogy(trials - y, complement),
    log_constant=lambda y, trials: gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1),
)
COUNT = Outcome(
    name="count",
    noun="counts",
    ratio="rate",
    discrete=True,
    has_scale=False,
    glm="poisson",
    overdispersed="negative-binomial",
    default_link="log",
    bounds=(0, np.inf),
    treatments=(zeros.INFLATED, zeros.MARGINALIZED, zeros.HURDLE, zeros.TRUNCATED),
    variance=lambda mean, _: mean,
    glm_log_kernel=lambda y, _, mean, *__: xlogy(y, mean) - mean,
    log_constant=lambda y, _: -gammaln(y + 1),
)
REAL = Outcome(
    name="real",
    noun="measurements",
    ratio="mean",
    discrete=False,
    has_scale=True,
    glm="normal",
    overdispersed=None,
    default_link="identity",
    bounds=(-np.inf, np.inf),
    treatments=(),
    variance=lambda mean, _: namespace(mean).ones_like(mean),
    glm_log_kernel=lambda y, _, mean, __, scale: _normal_log_density(y, mean, scale),
    log_constant=lambda y, _: namespace(y).zeros_like(y),
    likeliest_scale=lambda y, mean, average: average((y - mean) ** 2) ** 0.5,
)
POSITIVE = Outcome(
    name="positive",
    noun="positive amounts",
    ratio="mean",
    discrete=False,
    has_scale=True,
    glm="gamma",
    overdispersed="gamma",
    default_link="log",
    bounds=(0, np.inf),
    treatments=(zeros.HURDLE,),
    variance=lambda mean, _: mean**2,
    glm_log_kernel=lambda y, _, mean, __, scale: _gamma_log_density(y, mean, scale**-2),
    log_constant=lambda y, _: namespace(y).zeros_like(y),
    likeliest_scale=_gamma_scale,
)
PROPORTION = Outcome(
    name="proportion",
    noun="proportions",
    ratio="mean",
    discrete=False,
    has_scale=True,
    glm="beta",
    overdispersed=None,
    default_link="logit",
    bounds=(0, 1),
    treatments=(zeros.HURDLE,),
    variance=SUCCESSES.variance,
    glm_log_kernel=SUCCESSES.glm_log_kernel,  # a quasi-likelihood, which serves to start a fit
    log_constant=REAL.log_constant,
    is_exponential=False,
)
OUTCOMES = {outcome.name: outcome for outcome in (SUCCESSES, COUNT, REAL, POSITIVE, PROPORTION)}


def _named(name: str) -> Outcome:
    return OUTCOMES[name]

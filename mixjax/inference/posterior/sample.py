"""What every method for a posterior is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.method import Method, Plan
from mixjax.inference.posterior.modes import Modes, find_modes, under_priors
from mixjax.inference.prepared import Prepared
from mixjax.model.priors import Priors

# The short chains of a replicate or of a traced posterior have a lower bar than those of a single fit.
MAX_SHORT_R_HAT = 1.05
MAX_DIVERGING = 0.02


class PosteriorStatus(IntEnum):
    """`Regression.sample_posterior` gives these numbers to users, so they never change."""

    CONVERGED = 0
    TOO_FEW_DRAWS = 1
    MISSES_MASS = 2
    SEPARATED = 3
    NO_MODE = 4
    INVALID_DATA = 5


class Posed(NamedTuple):
    """A posterior that is ready to be sampled."""

    prepared: Prepared  # in a sampler's coordinates
    priors: Priors
    modes: Modes

    @classmethod
    def of(cls, prepared: Prepared, priors: Priors) -> "Posed":
        sampling = under_priors(prepared, priors)
        if (bounds := priors.arrays.bounds) is not None:
            bounds = bounds.scaled_to(sampling.baseline.units(sampling.problem))
            priors = replace(priors, arrays=priors.arrays._replace(bounds=bounds))
        return cls(sampling, priors, find_modes(sampling, priors))


class Sample(NamedTuple):
    """Equally weighted draws. The first five fields have the shape (chain, draw, ...)."""

    values: Any  # the parameters on the user's scale
    log_likelihood: Any
    diverging: Any
    effects: tuple[Any, ...]
    statistics: dict[str, Any]  # the log prior, and any of the sampler's own, under ArviZ's names
    diagnostics: Any  # (parameters, 3): bulk ESS, tail ESS and R-hat; NaN for a fixed parameter
    is_trusted: Any = np.True_  # it has passed any checks of its method's own
    log_evidence: Any = np.full(2, np.nan)  # and its Monte Carlo error

    def least_ess(self, posed: Posed) -> Any:
        return self.diagnostics[~posed.prepared.problem.is_fixed, 0].min()

    def status(self, posed: Posed, is_separated: Any, min_ess: float, max_diverging: float = MAX_DIVERGING) -> Any:
        """A `PosteriorStatus`. Separation leaves a coefficient to its prior, which the user must have chosen."""
        xp = posed.prepared.problem.xp
        disagree = (self.diagnostics[:, 2] > MAX_SHORT_R_HAT).any() | (self.diverging.mean() > max_diverging)
        failures = {
            PosteriorStatus.NO_MODE: posed.modes.n_found == 0,
            PosteriorStatus.SEPARATED: is_separated & ~posed.priors.states_beta,
            PosteriorStatus.TOO_FEW_DRAWS: ~(self.least_ess(posed) >= min_ess),
            PosteriorStatus.MISSES_MASS: disagree | ~self.is_trusted,
        }
        return xp.select(list(failures.values()), list(map(int, failures)), 0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorMethod(Method):
    """`draw` takes the method, a `Posed`, a plan and a seed, which is a key if traced and otherwise some integers."""

    uses_priors = True

    draw: Callable[[Any, Posed, Plan, Any], Sample]
    warmup: int  # this and `draws` are the defaults for each chain
    draws: int
    fallback: str = ""  # the method that takes over from a sample that is not trusted

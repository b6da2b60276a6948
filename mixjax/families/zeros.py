"""Zero inflation, hurdles and truncation, as modifiers of any discrete family. A positive one takes a hurdle.

Each gives 0 a probability of its own, and multiplies the family's probability of every other value by one factor.
The moments and the upper tail take that same factor. The functions work on NumPy and JAX arrays alike.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

# The family's log P(Y = 0) is capped at this, so that log P(Y > 0) is finite even at a mean of 0.
MAX_LOG_ZERO = -1e-300


class ZeroTerms(NamedTuple):
    log_zero: Any  # log P(Y = 0)
    log_factor: Any  # the log of the factor on the family's probability of every other value


@dataclass(frozen=True)
class Modifier:
    """One way of treating zeros."""

    name: str
    truncates: bool  # the family's own zeros are removed
    has_predictor: bool  # extra zeros occur with a probability whose logit is a linear predictor
    marginal: bool = False  # β is linked to the overall mean (Long et al., 2014), not to the family's

    def count_eta(self, eta: Any, logit: Any, xp: Any) -> Any:
        """The family's linear predictor. Under the log link, dividing by 1 - p keeps the overall mean at e^η."""
        return eta + xp.logaddexp(0.0, logit) if self.marginal else eta

    def terms(self, family_log_zero: Any, logit: Any, xp: Any) -> ZeroTerms:
        """The terms, given the family's log P(Y = 0) and the logit of the probability of an extra zero."""
        log_added = -xp.logaddexp(0.0, -logit) if self.has_predictor else xp.full_like(family_log_zero, -xp.inf)
        log_kept = -xp.logaddexp(0.0, logit) if self.has_predictor else 0.0
        if self.truncates:
            return ZeroTerms(log_added, log_kept - xp.log(-xp.expm1(xp.minimum(family_log_zero, MAX_LOG_ZERO))))
        return ZeroTerms(xp.logaddexp(log_added, log_kept + family_log_zero), log_kept)

    def log_prob(self, y: Any, family_log_prob: Any, family_log_zero: Any, logit: Any, xp: Any) -> Any:
        """log P(Y = y). Unless the modifier truncates, `family_log_zero` is read only where y = 0."""
        log_zero, log_factor = self.terms(family_log_zero, logit, xp)
        return xp.where(y == 0, log_zero, log_factor + family_log_prob)


INFLATED = Modifier("zero-inflated", truncates=False, has_predictor=True)
MARGINALIZED = Modifier("marginalized zero-inflated", truncates=False, has_predictor=True, marginal=True)
HURDLE = Modifier("hurdle", truncates=True, has_predictor=True)
TRUNCATED = Modifier("zero-truncated", truncates=True, has_predictor=False)
MODIFIERS = {modifier.name: modifier for modifier in (INFLATED, MARGINALIZED, HURDLE, TRUNCATED)}

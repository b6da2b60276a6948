"""What a fit was asked for, and what it found, as read-only attributes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mixjax.analysis.comparison import criteria
from mixjax.analysis.record import Record
from mixjax.analysis.smooths import fitted_curves
from mixjax.families import zeros
from mixjax.regression.arguments import effect_name
from mixjax.regression.regression import Regression


@dataclass(frozen=True, eq=False, repr=False)
class Attributes:
    """The attributes of `Fit`."""

    _record: Record

    @property
    def formula(self) -> str:
        """The formula of the mean, as it was given."""
        return self._record.design.formula

    @property
    def family(self) -> str:
        """The family's name."""
        return self._record.model.family.name

    @property
    def components(self) -> int:
        """J, which is 1 for a family that is not a Mixture Link."""
        return self._record.model.components

    @property
    def link(self) -> str:
        """The link's name, or "custom"."""
        return self._record.model.link.name

    @property
    def method(self) -> str:
        """The method's name, such as "mle" or "nuts"."""
        return self._record.method.name

    @property
    def zero_inflation(self) -> str | None:
        """The formula for the chance of an extra zero, or None."""
        inflated = self._record.model.zeros in (zeros.INFLATED, zeros.MARGINALIZED)
        return self._record.design.predictors["zero"].formula if inflated else None

    @property
    def hurdle(self) -> str | None:
        """The formula for the chance of a zero in a hurdle model, or None."""
        return self._record.design.predictors["zero"].formula if self._record.model.zeros == zeros.HURDLE else None

    @property
    def truncated(self) -> bool:
        """Whether zeros cannot be observed."""
        return self._record.model.zeros == zeros.TRUNCATED

    @property
    def marginalized(self) -> bool:
        """Whether β is linked to the overall mean of a zero-inflated model."""
        return self._record.model.zeros == zeros.MARGINALIZED

    @property
    def dispersion(self) -> str | None:
        """The formula for the dispersion, or None."""
        return self._record.design.predictors["dispersion"].formula if self._record.model.dispersion else None

    @property
    def cluster(self) -> str | None:
        """The name of the clusters that the standard errors allow for, or None."""
        return self._record.design.cluster

    @property
    def prior_only(self) -> bool:
        """Whether the draws are those of the priors alone. `params` then holds their medians."""
        return self._record.call.plan.prior_only

    @property
    def priors(self) -> dict[str, str]:
        """A description of each prior. Empty for "mle" and "quasi"."""
        return dict(self._record.priors)

    @property
    def n_obs(self) -> int:
        """The sum of the frequency weights, over rows that have a trial."""
        return self._record.n_obs

    @property
    def log_likelihood(self) -> float:
        """With its constants, at the estimate or the posterior mean. Group effects are integrated out."""
        return self._record.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `log_likelihood`."""
        return criteria.aic(self._record)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, from `log_likelihood` and `n_obs`."""
        return criteria.bic(self._record)

    @property
    def dic(self) -> float:
        """The deviance information criterion. NaN without posterior draws, and with groups."""
        return criteria.dic(self._record)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, after importance sampling, and otherwise NaN. It depends on the priors."""
        return self._record.result.log_evidence

    @property
    def log_evidence_error(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._record.result.log_evidence_error

    @property
    def converged(self) -> bool:
        """If false, the numbers should not be used as they stand, and `warnings` says why."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """Sentences that each name a cause and a remedy, the most serious first."""
        return list(self._record.warnings)

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, or the posterior means, as `regression` takes them.

        They are under "beta" and, where the model has them, "zero", "dispersion", "pi", scalars such as "kappa", "sd"
        and "cor". Each array follows its rows in the summary. A smooth's coefficients are under "effect[s(x)]".
        """
        groupings = self._record.layout.groupings
        curves = {effect_name(groupings[number]): x for number, x in fitted_curves(self._record).items()}
        return {name: np.array(x) for name, x in self._record.values.items()} | curves

    @cached_property
    def regression(self) -> Regression:
        """The model and the data as pure JAX functions."""
        return self._record.regression()._frozen_now(self._record.priors)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The posterior draws. Empty for "mle" and "quasi".

        Scalars such as "kappa" are (chain, draw). "beta" and, where the model has them, "zero", "dispersion", "pi",
        "sd" and "cor" have a last axis that follows their rows in the summary. Each random term adds its effects,
        such as "effect[g]" (chain, draw, levels, terms), which are in float32 and are read-only.
        """
        result, draws = self._record.result, {}
        for grouping, effects in zip(self._record.layout.groupings, result.effects, strict=False):
            draws[effect_name(grouping)] = np.broadcast_to(effects, effects.shape)
        return {name: x.copy() for name, x in result.draws.items()} | draws

    @property
    def selection(self) -> pd.DataFrame | None:
        """The table behind `components="auto"`, a row for each J that was tried."""
        return None if self._record.selection is None else self._record.selection.copy()

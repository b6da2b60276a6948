"""`Fit`, the public face of a fitted regression."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from mixjax.data.design import Rows
from mixjax.distributions.links import InverseLink
from mixjax.errors import InputError, choose, whole_number
from mixjax.model.specification import check_seed
from mixjax.results import criteria, display, export, likelihood_intervals, prediction, storage, summaries
from mixjax.results.record import Posterior, Record

Covariance = Literal["model", "sandwich"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `mixjax.fit` or `mixjax.load`. Nothing changes it: every table and array is a copy."""

    _record: Record

    @property
    def formula(self) -> str:
        return self._record.design.formula

    @property
    def family(self) -> str:
        return self._record.model.family.name

    @property
    def components(self) -> int:
        return self._record.model.components

    @property
    def link(self) -> str:
        """The link's name, or "custom"."""
        return self._record.model.link.name

    @property
    def method(self) -> str:
        return self._record.method

    @property
    def priors(self) -> dict[str, str]:
        """A description of each prior. Empty for maximum likelihood."""
        return dict(self._record.priors)

    @property
    def n_obs(self) -> int:
        """The sum of the frequency weights, over rows that have a trial."""
        return self._record.n_obs

    @property
    def log_likelihood(self) -> float:
        """Exact, with its constants: at the maximum, or at the posterior mean."""
        return self._record.log_likelihood

    @property
    def aic(self) -> float:
        return criteria.aic(self._record)

    @property
    def bic(self) -> float:
        return criteria.bic(self._record)

    @property
    def dic(self) -> float:
        """NaN for maximum likelihood."""
        return criteria.dic(self._record)

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """Sentences that each name a cause and a remedy, the most serious first."""
        return list(self._record.warnings)

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """ "beta" (chain, draw, d), "pi" (chain, draw, J), and scalars (chain, draw). Empty for maximum likelihood."""
        result = self._record.result
        return {name: x.copy() for name, x in result.draws.items()} if isinstance(result, Posterior) else {}

    @property
    def selection(self) -> pd.DataFrame | None:
        """The table behind `components="auto"`, a row for each J that was tried."""
        return None if self._record.selection is None else self._record.selection.copy()

    def summary(self, level: float = 0.95, *, covariance: Covariance = "model") -> pd.DataFrame:
        """estimate, std_error, lower and upper for each parameter; for MCMC also ess_bulk, ess_tail and r_hat.

        For maximum likelihood, `covariance="sandwich"` gives standard errors that do not assume the model's variance.
        """
        robust = choose("covariance", covariance, ("model", "sandwich")) == "sandwich"
        return summaries.summary(
            self._record, level, likelihood_intervals.sandwich_errors(self._record) if robust else None
        )

    def ratios(self, level: float = 0.95, *, covariance: Covariance = "model") -> pd.DataFrame:
        """Odds ratios under the logit link, and rate or risk ratios under the log link, with intervals."""
        return summaries.ratios(self._record, self.summary(level, covariance=covariance))

    def marginal_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each variable's effect on the mean (for a Binomial, on the probability), averaged over the rows."""
        return summaries.marginal_effects(self._record, level)

    def profile_intervals(self, parameters: Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Likelihood-ratio intervals for coefficients and scalars, after maximum likelihood. Each takes some refits."""
        return likelihood_intervals.profile_intervals(self._record, parameters, level)

    def predict(
        self,
        new_data: Any = None,
        level: float = 0.95,
        *,
        trials: Any = None,
        offset: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """On the outcome's scale: mean, mean_lower and mean_upper; and lower and upper for a new observation.

        The result has the index of `new_data`, by default the fitted rows, with NaN where a value is missing.
        Trials and offsets come from the columns used in fitting, unless they are given here.
        """
        return prediction.predict(self._record, *self._rows(new_data, trials, offset), level, check_seed(seed))

    def sample_predictive(
        self,
        new_data: Any = None,
        draws: int = 1000,
        *,
        trials: Any = None,
        offset: Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """New outcomes (draws, rows) from the posterior predictive distribution, or its Normal approximation in β."""
        rows, complete = self._rows(new_data, trials, offset)
        return prediction.sample_predictive(
            self._record, rows, complete, whole_number("draws", draws, 1), check_seed(seed)
        )

    def residuals(self, seed: int = 0, *, kind: Literal["plugin", "averaged"] = "plugin") -> pd.Series:
        """Randomized quantile residuals, on the fitted rows' index. They are standard Normal if the model is right.

        "plugin" takes them at the estimate. "averaged" is the paper's form, their mean over posterior draws.
        """
        averaged = choose("kind", kind, ("plugin", "averaged")) == "averaged"
        return prediction.residuals(self._record, check_seed(seed), averaged)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws, divergences, outcome and pointwise log-likelihood, for ArviZ."""
        return export.to_arviz(self._record, log_likelihood)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically, that `mixjax.load` opens. It includes the columns of data that were used."""
        storage.save(self._record, path)

    def __repr__(self) -> str:
        return display.as_text(self._record, self.summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._record, self.summary())

    @cached_property
    def _loo(self) -> criteria.Loo:
        return criteria.loo(self._record)

    def _rows(self, new_data: Any, trials: Any, offset: Any) -> tuple[Rows, np.ndarray]:
        design = self._record.design
        if new_data is not None:
            return design.new_rows(new_data, trials=trials, offset=offset)
        if trials is not None or offset is not None:
            raise InputError("`trials` and `offset` apply to new data. Pass the data too.")
        return design.rows, np.ones(len(design.rows.y), bool)


def load(path: str | os.PathLike[str], *, link: InverseLink | None = None) -> Fit:
    """Open a saved fit. No code in the file is run, so a link of your own must be passed again to predict."""
    return Fit(storage.load(path, link))

"""The observations to plot: a fit's rows expanded by their frequency weights, and subsampled if there are many."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.prediction.means import expected
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.selection.selection import Fitted

# A prediction interval takes thousands of draws, while a residual takes none, so more residuals can be plotted.
MAX_PREDICTIONS = 2000
MAX_RESIDUALS = 5000


@dataclass(frozen=True)
class Observations:
    """Observations of a fit, as arrays (n,). For a Binomial, outcomes and means are proportions."""

    fit: Fitted  # the same estimates, on these observations
    observed: np.ndarray
    note: str  # empty unless some observations were left out

    @property
    def label(self) -> str:
        return outcome_label(self.fit._record)

    @property
    def caption(self) -> str:
        """The note for a plot that shows the outcomes as they were recorded."""
        sides = self.fit._record.design.rows.response.censoring
        censored = "" if sides is None else f"{np.count_nonzero(sides):,} censored values are shown at their limits"
        return "; ".join(filter(None, [self.note, censored]))

    @property
    def predicted(self) -> np.ndarray:
        """E[Y], with each group's own effects."""
        return self._mean("fitted")

    @property
    def predicted_on_average(self) -> np.ndarray:
        """E[Y] averaged over groups. Fitted group effects would correlate with the residuals and show a false trend."""
        return self._mean("average")

    def _mean(self, effects: str) -> np.ndarray:
        members = self.fit._members(effects=effects)[0]
        means = [expected(record.model, rows.trials, at_estimate(record).at(rows))[0] for _, record, rows in members]
        return np.array([member.weight for member in members]) @ means


def outcome_label(record: Record) -> str:
    design = record.design
    return f"{design.outcome} (proportion)" if design.kind.has_trials else design.outcome


def has_estimates(fit: Fitted) -> bool:
    return all(np.isfinite(value).all() for value in fit._record.values.values())


def record_of(fit: Any) -> Record:
    """Return the fit's record, or raise an InputError if it is not a fit with finite estimates."""
    if not isinstance(fit, Fitted):
        raise InputError(f"Pass the result of mixjax.fit, mixjax.select or mixjax.load, not a {type(fit).__name__}.")
    if not has_estimates(fit):
        raise InputError("The fit did not reach finite estimates, so there is nothing to plot. See its warnings.")
    return fit._record


def by_name(fits: Fitted | Mapping[str, Fitted]) -> Mapping[str, Fitted]:
    """One fit or several, as a dict of fits that can be plotted."""
    named = fits if isinstance(fits, Mapping) else {"Fit": fits}
    if not named:
        raise InputError("The dict of fits is empty. Pass one fit, or several by name.")
    for fit in named.values():
        record_of(fit)
    return named


def sample_of(fit: Fitted, limit: int) -> Observations:
    """Repeat each row by its weight. With more than `limit` observations, take a random subset with a fixed seed."""
    record = record_of(fit)
    design = record.design
    total, response = record.n_obs, design.rows.response
    # A survey's rows are drawn in proportion to their weights, and few enough that most are drawn only once.
    limit = limit if response.survey is None else min(limit, int(total / response.weighting_effect))
    chosen = np.sort(np.random.default_rng(0).choice(total, min(limit, total), replace=False))
    positions = np.searchsorted(np.cumsum(design.rows.weights * design.rows.informative), chosen, "right")

    def sampled(own: Record) -> Record:
        rows = own.design.rows.take(positions).with_response(weights=np.ones(len(positions)))
        return replace(own, design=replace(own.design, rows=rows, frame=own.design.frame.iloc[positions]))

    note = f"a random {limit:,} of {total:,} observations" if total > limit else ""
    return Observations(fit._map_records(sampled), design.rows.y[positions] / design.rows.trials[positions], note)

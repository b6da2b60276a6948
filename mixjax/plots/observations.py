"""A fit's observations, one a row whatever their weights, and few enough to plot."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.model.rows import Rows
from mixjax.results.fit import Fit
from mixjax.results.parameters import at_estimate, in_new_groups
from mixjax.results.prediction.means import expected
from mixjax.results.record import Record

# Each prediction takes thousands of draws, and a residual takes none.
MAX_PREDICTIONS = 2000
MAX_RESIDUALS = 5000


@dataclass(frozen=True)
class Sample:
    """Arrays are (n,). For a Binomial, outcomes and means are proportions."""

    fit: Fit  # the same estimates, on these observations
    observed: np.ndarray
    note: str  # empty unless some observations were left out

    @property
    def label(self) -> str:
        return outcome_label(self.fit._record)

    @property
    def predicted(self) -> np.ndarray:
        """E[Y], with each group's own effects."""
        return self._mean(self.fit._record.design.rows)

    @property
    def predicted_on_average(self) -> np.ndarray:
        """E[Y] over all groups. A group's own effects come from its outcomes, so residuals would rise with them."""
        return self._mean(in_new_groups(self.fit._record.design.rows))

    def _mean(self, rows: Rows) -> np.ndarray:
        record = self.fit._record
        return expected(record.model, rows.trials, at_estimate(record).at(rows))[0]


def outcome_label(record: Record) -> str:
    design = record.design
    return f"{design.outcome} (proportion)" if design.kind == "successes" else design.outcome


def has_estimates(fit: Fit) -> bool:
    return all(np.isfinite(value).all() for value in fit._record.values.values())


def record_of(fit: Any) -> Record:
    """The record of a fit that can be plotted."""
    if not isinstance(fit, Fit):
        raise InputError(f"Pass the result of mixjax.fit or mixjax.load, not a {type(fit).__name__}.")
    if not has_estimates(fit):
        raise InputError("The fit did not reach finite estimates, so there is nothing to plot. See its warnings.")
    return fit._record


def by_name(fits: Fit | Mapping[str, Fit]) -> Mapping[str, Fit]:
    """One fit or several, as a dict of fits that can be plotted."""
    named = fits if isinstance(fits, Mapping) else {"Fit": fits}
    if not named:
        raise InputError("The dict of fits is empty. Pass one fit, or several by name.")
    for fit in named.values():
        record_of(fit)
    return named


def sample_of(fit: Fit, most: int) -> Sample:
    """Each row as often as its weight says or, past `most`, a random subset that is always the same."""
    record = record_of(fit)
    design = record.design
    total = record.n_obs
    chosen = np.sort(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    positions = np.searchsorted(np.cumsum(design.rows.weights * design.rows.informative), chosen, "right")
    rows = design.rows.take(positions).with_response(weights=np.ones(len(positions)))
    return Sample(
        Fit(replace(record, design=replace(design, rows=rows, frame=design.frame.iloc[positions]))),
        rows.y / rows.trials,
        f"a random {most:,} of {total:,} observations" if total > most else "",
    )

"""A fit's observations, one a row whatever their weights, and few enough to plot."""

from dataclasses import dataclass, replace

import numpy as np

from mixjax.errors import InputError
from mixjax.results.fit import Fit
from mixjax.results.pointwise import mean_of

# Each prediction takes thousands of draws, and a residual takes none.
MOST_PREDICTIONS = 2000
MOST_RESIDUALS = 5000


@dataclass(frozen=True)
class Sample:
    """Arrays are (n,). For a Binomial, `observed` and `predicted` are proportions."""

    fit: Fit  # the same estimates, on these observations
    observed: np.ndarray
    predicted: np.ndarray
    label: str
    note: str  # empty unless some observations were left out


def has_estimates(fit: Fit) -> bool:
    return all(np.isfinite(value).all() for value in fit._record.estimate.values())


def sample_of(fit: Fit, most: int) -> Sample:
    """Each row as often as its weight says or, past `most`, a random subset that is always the same."""
    if not isinstance(fit, Fit):
        raise InputError(f"Pass the result of mixjax.fit or mixjax.load, not a {type(fit).__name__}.")
    record, total = fit._record, fit.n_obs
    if not has_estimates(fit):
        raise InputError("The fit did not reach finite estimates, so there is nothing to plot. See its warnings.")
    design = record.design
    chosen = np.sort(np.random.default_rng(0).choice(total, min(most, total), replace=False))
    positions = np.searchsorted(np.cumsum(design.rows.weights * design.rows.informative), chosen, "right")
    taken = {name: column[positions] for name, column in vars(design.rows).items()}
    rows = replace(design.rows, **taken | {"weights": np.ones(len(positions))})
    return Sample(
        Fit(replace(record, design=replace(design, rows=rows, frame=design.frame.iloc[positions]))),
        rows.y / rows.trials,
        mean_of(record.model, rows.X @ record.estimate["beta"] + rows.offset),
        f"{design.outcome} (proportion)" if design.kind == "successes" else design.outcome,
        f"a random {most:,} of {total:,} observations" if total > most else "",
    )

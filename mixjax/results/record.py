"""Everything that a fit knows, as plain data. This is what is saved, and what each analysis reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixjax.formula.design import Design
from mixjax.inference.covariance import leverage
from mixjax.inference.covariance.leverage import Leverage
from mixjax.model.layout import Layout, Values
from mixjax.model.model import Model
from mixjax.regression.specification import layout_of
from mixjax.runtime.progress import tick

# Degrees of freedom are computed for as many contrasts at once as need about this many numbers.
BLOCK = 2**22


class GroupEstimates(NamedTuple):
    """One grouping's effects given the data, after maximum likelihood."""

    mean: np.ndarray  # (levels, q)
    covariance: np.ndarray  # (levels, q, q), if the parameters were known
    # (levels, q, k): how the mean moves with the parameters. Its last axis is that of `Estimate.covariance_factor`.
    # With smooths, that has further axes along which they alone move, by their covariance given the parameters.
    sensitivity: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """What "mle" or "quasi" found, beyond the values. Its rows are those of the summary."""

    std_errors: np.ndarray  # (rows,): 0 for a fixed value, and NaN for one that the data leave undetermined
    covariance_factor: np.ndarray  # (rows, k): F, such that F·Fᵀ is the covariance
    degrees_of_freedom: float  # of the t distribution for intervals and tests; ∞ for the Normal
    intervals: str  # how the standard errors were made, as a phrase for the printed fit
    groups: tuple[GroupEstimates, ...] = ()
    # With clusters, each estimate has degrees of freedom of its own, and `degrees_of_freedom` is the most they can be.
    leverage: Leverage | None = None

    @property
    def leverage_root(self) -> np.ndarray:
        """(rows, k). A derived quantity's gradient times this is what `freedom_of` needs. Without clusters k is 0."""
        return np.empty((len(self.std_errors), 0)) if self.leverage is None else self.leverage.root

    @property
    def undetermined(self) -> np.ndarray:
        """Which rows lack a standard error for any reason but that they rest on a single cluster."""
        is_lone = False if self.leverage is None else leverage.rests_on_one_cluster(self.leverage, self.leverage.root)
        return np.isnan(self.std_errors) & np.logical_not(is_lone)

    def freedom_of(self, contrasts: np.ndarray) -> np.ndarray:
        """The degrees of freedom of each of n contrasts (n, k), or of each of n joint tests (n, q, k).

        They are NaN where too few clusters inform it for any interval or test.
        """
        if self.leverage is None or not len(contrasts):
            return np.full(len(contrasts), self.degrees_of_freedom)
        sets = np.nan_to_num(contrasts[:, None] if contrasts.ndim == 2 else contrasts)
        count = int(self.leverage.cluster.max()) + 1
        step = max(BLOCK // (sets.shape[1] * (len(self.leverage.values) + count * sets.shape[2])), 1)
        found = []
        for block in np.split(sets, range(step, len(sets), step)):
            tick()
            found.append(leverage.degrees_of_freedom(self.leverage, block, count, self.degrees_of_freedom))
        return np.concatenate(found)

    @cached_property
    def row_freedom(self) -> np.ndarray:
        """The degrees of freedom of each row of the summary."""
        return self.freedom_of(self.leverage_root)


@dataclass(frozen=True)
class Posterior:
    """What a sampler found."""

    draws: Values  # (chain, draw, ...)
    log_likelihood: np.ndarray  # (chain, draw); given the group effects, if there are any
    diverging: np.ndarray  # (chain, draw)
    diagnostics: np.ndarray  # (rows of the summary, 3); NaN for a fixed value
    effects: tuple[np.ndarray, ...] = ()  # for each grouping, float32 (chain, draw, levels, q)


@dataclass(frozen=True)
class Record:
    design: Design
    model: Model
    method: str
    seed: int
    priors: Mapping[str, str]
    fixed: tuple[str, ...]
    values: Values  # the estimate, or the posterior mean
    result: Estimate | Posterior
    log_likelihood: float  # at `values`, with any group effects integrated out
    converged: bool
    warnings: tuple[str, ...]
    integration: str = ""  # how the group effects were integrated out, as a phrase for the printed fit
    # (smooths, 2): each one's effective degrees of freedom, tr F, and those for its test, tr(2F - F²).
    smoothness: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    selection: pd.DataFrame | None = None
    source: str | None = field(default=None, compare=False)  # the data's file, which must not be overwritten
    given_priors: Mapping[str, Any] = field(default_factory=dict, compare=False)  # the user's; a file cannot hold them
    automatic: bool = field(default=False, compare=False)  # J was searched for, so no warning need advise that

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.model, self.design)

    @property
    def is_fixed(self) -> np.ndarray:
        """For each row of the summary."""
        return self.layout.is_fixed(self.fixed)

    @property
    def n_obs(self) -> int:
        return int(self.design.rows.response.frequencies.sum())

    @property
    def n_parameters(self) -> int:
        """Free parameters. The weights sum to 1, so they count as J - 1."""
        return int((~self.is_fixed).sum()) - ("pi" in self.values and "pi" not in self.fixed)


def fixed_values(record: Record) -> dict[str, Any]:
    """The `fixed` argument of the fit."""
    values = dict(zip(record.layout.labels, record.layout.flatten(record.values), strict=True))
    return {name: record.values[name] if name == "pi" else values[name] for name in record.fixed}

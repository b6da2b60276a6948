"""Everything that a fit knows, as plain data. This is what is saved, and what each analysis reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mixjax.data.design import Design
from mixjax.inference.problem import Model
from mixjax.model.specification import coefficient_labels, shape_labels

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Maximum:
    """What maximum likelihood found, beyond the estimates."""

    std_errors: np.ndarray  # a row of the summary each; NaN where the data leave the value undetermined
    beta_root: np.ndarray  # (d, k): beta_root·beta_rootᵀ is the covariance of β


@dataclass(frozen=True)
class Posterior:
    """What a sampler found."""

    draws: Values  # (chain, draw, ...)
    log_likelihood: np.ndarray  # (chain, draw)
    diverging: np.ndarray  # (chain, draw)
    diagnostics: np.ndarray  # (rows of the summary, 3); NaN for a fixed value


@dataclass(frozen=True)
class Record:
    design: Design
    model: Model
    method: str
    seed: int
    priors: Mapping[str, str]
    fixed: tuple[str, ...]
    estimate: Values  # the maximum, or the posterior mean
    result: Maximum | Posterior
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    selection: pd.DataFrame | None = None
    source: str | None = field(default=None, compare=False)  # the data's file, which must not be overwritten

    @property
    def coefficients(self) -> list[str]:
        return coefficient_labels(self.model, self.design.columns)

    @property
    def labels(self) -> list[str]:
        return row_labels(self.model, self.coefficients)

    @property
    def n_obs(self) -> int:
        return int(self.design.rows.weights[self.design.rows.informative].sum())

    @property
    def n_parameters(self) -> int:
        """Free parameters. The weights sum to 1, so they count as J - 1."""
        free = ~is_fixed(self.model, self.coefficients, self.fixed)
        return int(free.sum()) - ("pi" in self.estimate and "pi" not in self.fixed)

    def thinned(self, most: int) -> dict[str, np.ndarray]:
        """At most `most` evenly spaced draws (draws, ...) from all chains, or the estimate as one draw."""
        if not isinstance(self.result, Posterior):
            return {name: value[None] for name, value in self.estimate.items()}
        total = self.result.diverging.size
        keep = np.linspace(0, total, min(most, total), endpoint=False).astype(int)
        return {name: x.reshape(total, *x.shape[2:])[keep] for name, x in self.result.draws.items()}


def row_labels(model: Model, coefficients: list[str]) -> list[str]:
    """The rows of a summary."""
    return coefficients + [row for name in model.shape_names for row in shape_labels(model, name)]


def is_fixed(model: Model, coefficients: list[str], fixed: tuple[str, ...]) -> np.ndarray:
    """For each row of a summary, whether it was held fixed."""
    owners = coefficients + [name for name in model.shape_names for _ in shape_labels(model, name)]
    return np.array([owner in fixed for owner in owners])


def as_rows(model: Model, values: Mapping[str, Any]) -> np.ndarray:
    """Values by name as one array, whose last axis follows the rows of a summary."""
    batch = np.shape(values["beta"])[:-1]
    return np.concatenate([np.reshape(values[name], (*batch, -1)) for name in ("beta", *model.shape_names)], -1)

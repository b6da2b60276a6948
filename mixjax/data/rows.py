"""A regression's data as arrays: what the formulas make, and all that the fitters read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# The code of a group that was not seen in fitting.
NEW_LEVEL = -1


@dataclass(frozen=True)
class Grouping:
    """The group terms of one factor. `(1 | g) + (0 + x | g)` and `(x || g)` both have the blocks (1, 1)."""

    factor: str  # such as "site", or "a:b"
    columns: tuple[str, ...]  # such as ("Intercept", "x")
    blocks: tuple[int, ...]  # the sizes of the runs of columns whose effects are correlated
    levels: tuple[Any, ...]


@dataclass(frozen=True)
class Membership:
    """Each row's part in one grouping. Its effect on the linear predictor is Z[row]·effects[codes[row]]."""

    codes: np.ndarray  # (n,): positions in `Grouping.levels`, or NEW_LEVEL
    Z: np.ndarray  # (n, columns)


@dataclass(frozen=True)
class Predictor:
    """The linear predictor of one modelled parameter: X·coefficients + offset + group effects."""

    X: np.ndarray  # (n, columns)
    offset: np.ndarray
    groups: tuple[Membership, ...] = ()

    def take(self, positions: np.ndarray) -> "Predictor":
        groups = tuple(Membership(group.codes[positions], group.Z[positions]) for group in self.groups)
        return Predictor(self.X[positions], self.offset[positions], groups)

    def columns(self) -> list[np.ndarray]:
        """Every array, for telling rows apart."""
        return [self.X, self.offset, *(array for group in self.groups for array in (group.codes, group.Z))]


@dataclass(frozen=True)
class Rows:
    """Float64 arrays (n,), and a predictor under "beta" and, where they are modelled, "zero" and "dispersion"."""

    predictors: Mapping[str, Predictor]
    y: np.ndarray
    trials: np.ndarray
    weights: np.ndarray
    index: pd.Index  # labels these rows in the input
    cluster: np.ndarray | None = None  # integer codes from 0

    @property
    def X(self) -> np.ndarray:
        """The mean's design matrix."""
        return self.predictors["beta"].X

    @property
    def offset(self) -> np.ndarray:
        """The mean's offset."""
        return self.predictors["beta"].offset

    @property
    def groups(self) -> tuple[Membership, ...]:
        """Only the mean has group terms."""
        return self.predictors["beta"].groups

    @property
    def informative(self) -> np.ndarray:
        """Which rows add anything to the likelihood."""
        return (self.weights > 0) & (self.trials > 0)

    def take(self, positions: np.ndarray) -> "Rows":
        """The rows at these positions, or under this mask."""
        return Rows(
            {name: predictor.take(positions) for name, predictor in self.predictors.items()},
            self.y[positions],
            self.trials[positions],
            self.weights[positions],
            self.index[positions],
            None if self.cluster is None else self.cluster[positions],
        )

    def covariates(self) -> list[np.ndarray]:
        """The arrays that determine a row's distribution."""
        return [self.trials, *(array for predictor in self.predictors.values() for array in predictor.columns())]


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For arrays (n,) or (n, k) side by side: the first position of each distinct row, and each row's number there."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in (column for array in columns for column in np.atleast_2d(array.T)):
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        number = pd.factorize(number * len(levels) + codes)[0]
        if number.max(initial=-1) == len(number) - 1:
            break
    return np.unique(number, return_index=True)[1], number

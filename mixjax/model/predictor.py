"""A linear predictor: fixed coefficients, an offset and any random terms. Its arrays may be NumPy's or JAX's."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mixjax.model.series import NOWHERE, gaps_along
from mixjax.model.structures import Structure

# The code of a group that was not seen in fitting.
NEW_LEVEL = -1
# The term of a dispersion formula that stands for the mean's η. It has no column in the design, since η moves with β
# and the group effects. Its coefficient comes last in its block, and the likelihood receives it under the name SLOPE.
LINEAR_PREDICTOR = "linear_predictor()"
SLOPE = "dispersion_slope"


@dataclass(frozen=True)
class Grouping:
    """The names and the covariance structure of one random term. A smooth is a term with a single level.

    `(1 | g) + (0 + x | g)` and `(x || g)` are both one term, which is unstructured with the blocks (1, 1).
    """

    factor: str  # such as "site", "a:b" or "s(x)"
    columns: tuple[str, ...]  # such as ("Intercept", "x")
    structure: Structure
    levels: tuple[Any, ...]
    predictor: str = "beta"
    # For a series, as in `series.py`: each level's position, and the term as it was written.
    positions: tuple[int, ...] = ()
    written: str = ""

    @cached_property
    def position_array(self) -> np.ndarray:
        return np.array(self.positions, np.int64)

    @cached_property
    def gaps(self) -> np.ndarray | None:
        return gaps_along(self.position_array) if self.positions else None

    @property
    def is_smooth(self) -> bool:
        return self.structure.is_curve

    @property
    def _prefix(self) -> str:
        return "" if self.predictor == "beta" else f"{self.predictor}: "

    @property
    def name(self) -> str:
        """What tells it from the model's other terms, such as "site", "zero: site" or "ar1(site)"."""
        return self.written or self._prefix + self.structure.term_name(self.factor)

    @property
    def sd_labels(self) -> list[str]:
        if self.is_smooth or self.positions:
            return [f"sd[{self.name}]"]
        subjects = [self.structure.name] if self.structure.shares_deviation else self.columns
        return [f"sd[{self._prefix}{subject} | {self.factor}]" for subject in subjects]

    @property
    def cor_labels(self) -> list[str]:
        if self.positions:
            return [f"cor[{self.name}]"]
        subjects = self.structure.correlation_names(self.columns)
        return [f"cor[{self._prefix}{subject} | {self.factor}]" for subject in subjects]

    @property
    def effects_per_deviation(self) -> int:
        return len(self.levels) * self.structure.size // self.structure.n_deviations


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomTerm:
    """The design of one grouping's effects."""

    codes: Any  # (rows,): positions in `Grouping.levels`, or NEW_LEVEL
    Z: Any  # (rows, q)
    is_smooth: bool = field(default=False, metadata={"static": True})
    positions: Any = None  # (rows,), for a series: where each row lies in time, which informs a new level

    def shift(self, effects: Any) -> Any:
        """Z·b (..., rows), for effects b (..., levels, q). A new level adds nothing."""
        return (effects[..., self.codes, :] * self.Z).sum(-1) * (self.codes != NEW_LEVEL)

    def in_new_levels(self) -> "RandomTerm":
        """As if no row's level had been seen. A smooth is the same curve for every row."""
        positions = None if self.positions is None else np.full(len(self.Z), NOWHERE)
        return replace(self, codes=np.full(len(self.Z), 0 if self.is_smooth else NEW_LEVEL), positions=positions)


def nonzeros(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions (rows, k) of each row's entries that are not 0, and their values. Short rows are padded with 0."""
    most = max(np.count_nonzero(Z, 1).max(initial=0), 1)
    if most == Z.shape[1]:
        return np.broadcast_to(np.arange(most), Z.shape), Z
    columns = np.argsort(Z == 0, 1, kind="stable")[:, :most]
    return columns, np.take_along_axis(Z, columns, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predictor:
    """The linear predictor of one modelled parameter."""

    X: Any  # (rows, columns)
    offset: Any
    terms: tuple[RandomTerm, ...] = ()

    def eta(self, coefficients: Any, effects: Sequence[Any] = ()) -> Any:
        """η = X·coefficients + offset + Σ Z·b, as (..., rows). Terms without `effects` add nothing."""
        shifts = (term.shift(effect) for term, effect in zip(self.terms, effects, strict=False))
        return sum(shifts, coefficients @ self.X.T + self.offset)

    def arrays(self) -> list[np.ndarray]:
        """Every array that has a value for each row."""
        of_terms = (array for term in self.terms for array in (term.codes, term.Z, term.positions))
        return [self.X, self.offset, *(array for array in of_terms if array is not None)]

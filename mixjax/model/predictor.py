"""A linear predictor: fixed coefficients, an offset and any random terms. Its arrays may be NumPy's or JAX's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

# The code of a group that was not seen in fitting.
NEW_LEVEL = -1
# The term of a dispersion formula that stands for the mean's η. It has no column in the design, since η moves with β
# and the group effects. Its coefficient comes last in its block, and the likelihood receives it under the name SLOPE.
LINEAR_PREDICTOR = "linear_predictor()"
SLOPE = "dispersion_slope"


@dataclass(frozen=True)
class Grouping:
    """The names and covariance structure of one factor's effects.

    `(1 | g) + (0 + x | g)` and `(x || g)` both have the blocks (1, 1).
    """

    factor: str  # such as "site", or "a:b"
    columns: tuple[str, ...]  # such as ("Intercept", "x")
    blocks: tuple[int, ...]  # the sizes of the runs of columns whose effects are correlated
    levels: tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RandomTerm:
    """The design of one grouping's effects."""

    codes: Any  # (rows,): positions in `Grouping.levels`, or NEW_LEVEL
    Z: Any  # (rows, q)

    def shift(self, effects: Any) -> Any:
        """Z·b (..., rows), for effects b (..., levels, q). A new level adds nothing."""
        return (effects[..., self.codes, :] * self.Z).sum(-1) * (self.codes != NEW_LEVEL)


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
        return [self.X, self.offset, *(array for term in self.terms for array in (term.codes, term.Z))]


def draw_effects(generator: np.random.Generator, covariance: np.ndarray, n_levels: int) -> np.ndarray:
    """Effects (sets, levels, q) for new levels, from covariances (sets, q, q) that may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
    return generator.standard_normal((len(root), n_levels, root.shape[-1])) @ root.swapaxes(1, 2)

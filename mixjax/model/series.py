"""A long AR(1) term. Each time of each series is a level with one effect, and neighbouring levels are correlated.

A time's "position" is its number of steps from the first time, plus SPAN times the number of its series.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mixjax.model.structures import Structure
from mixjax.numerics import chains
from mixjax.numerics.special import namespace

SPAN = 2**34
# The position of a row that is to be predicted without regard to the fitted times.
NOWHERE = -SPAN
# The correlation stays this far inside ±1, where the precision of the effects would be infinite.
MARGIN = 1e-8


def gaps_between(first: Any, second: Any) -> np.ndarray:
    """The steps from each position to a later one, or 0 if that is in another series or is not later."""
    gaps = np.subtract(second, first)
    return np.where((gaps > 0) & (gaps < SPAN // 2), gaps, 0)


def gaps_along(positions: Any) -> np.ndarray:
    """The steps from each of these ascending positions to the next."""
    return np.append(gaps_between(positions[:-1], positions[1:]), 0)


def links(rho: Any, gaps: Any) -> Any:
    """The correlations (..., n) across these gaps, for ρ (..., 1)."""
    xp = namespace(rho, gaps)
    return xp.where(gaps > 0, xp.clip(rho, MARGIN - 1, 1 - MARGIN) ** xp.maximum(gaps, 1), 0.0)


@dataclass(frozen=True)
class Serial(Structure):
    """One SD, and a correlation of ρ^k between the levels of a series that are k steps apart."""

    name = "ar1"
    is_serial = shares_deviation = joins_levels = True
    size: int = 1

    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        return (i == j) * 1.0

    def _root(self, partials: Any) -> Any:
        return np.eye(1)

    def factor(self, deviations: Any, partials: Any) -> Any:
        """The SD and ρ, as (..., 1, 2). Whatever joins the levels needs both."""
        return namespace(deviations, partials).stack([deviations, partials], -1)

    def from_factor(self, factor: Any, normals: Any, gaps: Any) -> Any:
        return factor[..., :1] * chains.draw_standard(links(factor[..., 0, 1:], gaps), normals[..., 0])[..., None]

    def draw(self, sd: Any, cor: Any, normals: Any, gaps: Any = None) -> Any:
        return self.from_factor(self.factor(sd, cor), normals, gaps)


class Neighbours(NamedTuple):
    """For some positions, the fitted levels just before and after them. Given those, the others say nothing more."""

    levels: np.ndarray  # (2, n)
    gaps: np.ndarray  # (2, n): 0 where there is no such level

    @classmethod
    def of(cls, fitted: np.ndarray, positions: np.ndarray) -> "Neighbours":
        """A fitted position is not its own neighbour."""
        before = np.maximum(np.searchsorted(fitted, positions, "left") - 1, 0)
        after = np.minimum(np.searchsorted(fitted, positions, "right"), len(fitted) - 1)
        gaps = gaps_between(fitted[before], positions), gaps_between(positions, fitted[after])
        return cls(np.stack([before, after]), np.stack(gaps))

    def regression(self, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For ρ (sets, 1): the weights (sets, 2, n) of their effects, and the share (sets, n) of the variance left."""
        before, after = links(rho, self.gaps[0]), links(rho, self.gaps[1])
        total = 1 - (before * after) ** 2
        weights = np.stack([before * (1 - after**2), after * (1 - before**2)], -2) / total[..., None, :]
        return weights, (1 - before**2) * (1 - after**2) / total

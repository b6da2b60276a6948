"""How the effects of one level covary. Each structure makes a covariance from SDs and correlations, in NumPy or JAX."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mixjax.numerics.special import namespace

# LKJ(2) slightly favours correlations away from ±1.
LKJ_SHAPE = 2.0


def _after(constants: list[float], values: Any) -> Any:
    """`values` (..., k), with these constants put first."""
    return namespace(values).concatenate([np.broadcast_to(constants, (*values.shape[:-1], len(constants))), values], -1)


class Structure(ABC):
    """The covariance of `size` effects. Its correlations are fitted as "partials", which can vary independently."""

    name: ClassVar[str]
    shares_deviation: ClassVar[bool] = False  # all the effects have one SD
    size: int

    @property
    def deviation_of(self) -> np.ndarray:
        """The position of each effect's SD."""
        return np.arange(self.size) * (not self.shares_deviation)

    @property
    def n_deviations(self) -> int:
        return 1 if self.shares_deviation else self.size

    @property
    def n_correlations(self) -> int:
        return len(self.least)

    @property
    def least(self) -> np.ndarray:
        """The lower limit of each partial. The upper limit is 1."""
        return np.array([-1.0])

    @property
    def prior_powers(self) -> np.ndarray:
        """The default prior of each partial is a Beta on its range, with both shapes one more than this."""
        return np.full(self.n_correlations, LKJ_SHAPE - 1)

    @abstractmethod
    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        """The entries at (i, j) of the correlation matrix, from correlations (..., k)."""

    @abstractmethod
    def _root(self, partials: Any) -> Any:
        """A square root (..., size, size) of the correlation matrix."""

    def factor(self, deviations: Any, partials: Any) -> Any:
        """L (..., size, size), such that L·Lᵀ is the covariance."""
        return deviations[..., self.deviation_of, None] * self._root(partials)

    def covariance(self, sd: Any, cor: Any, at: tuple[Any, Any] | None = None) -> Any:
        """The whole matrix, or its entries `at` these rows and columns."""
        i, j = np.indices((self.size, self.size)) if at is None else at
        return sd[..., self.deviation_of[i]] * sd[..., self.deviation_of[j]] * self.correlation(cor, i, j)

    def correlations(self, signs: Any, partials: Any) -> Any:
        """The correlations that are reported, when the SDs have these signs."""
        return partials

    def partials(self, sd: np.ndarray, cor: np.ndarray) -> np.ndarray:
        """The inverse of `correlations`, for one set of values."""
        return cor


@dataclass(frozen=True)
class Unstructured(Structure):
    """Any covariance within each block of neighbouring effects, and none between blocks."""

    name = "us"
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(self.blocks)

    @cached_property
    def firsts(self) -> np.ndarray:
        """For each effect, the first of its block."""
        return np.repeat(np.cumsum(self.blocks) - self.blocks, self.blocks)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The positions of each two effects that are correlated, the earlier first."""
        return [(i, j) for j, first in enumerate(self.firsts) for i in range(first, j)]

    @cached_property
    def _places(self) -> np.ndarray:
        """A lower triangle of positions in (0, 1, the correlations...)."""
        places = np.eye(self.size, dtype=int)
        for number, (i, j) in enumerate(self.pairs, 2):
            places[j, i] = number
        return places

    @property
    def least(self) -> np.ndarray:
        return np.full(len(self.pairs), -1.0)

    @property
    def prior_powers(self) -> np.ndarray:
        """Under LKJ, the partial correlations are independent Betas (Lewandowski, Kurowicka and Joe, 2009)."""
        ends = np.repeat(np.cumsum(self.blocks), self.blocks)
        return np.array([LKJ_SHAPE - 1 + (ends[i] - i - 2) / 2 for i, _ in self.pairs], float)

    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        return _after([0.0, 1.0], cor)[..., self._places[np.maximum(i, j), np.minimum(i, j)]]

    def _root(self, partials: Any) -> Any:
        """The Cholesky factor. Along a row, each entry is a partial correlation times the length that remains."""
        xp = namespace(partials)
        table = _after([0.0, 1.0], partials)[..., self._places]
        if not self.pairs:
            return table
        kept = xp.sqrt(1 - (table * np.tri(self.size, k=-1)) ** 2)
        return table * xp.cumprod(_after([1.0], kept[..., :-1]), -1)

    def correlations(self, signs: Any, partials: Any) -> Any:
        if not self.pairs:
            return partials
        factor, (i, j) = self.factor(signs, partials), np.transpose(self.pairs)
        return (factor[..., i, :] * factor[..., j, :]).sum(-1)

    def partials(self, sd: np.ndarray, cor: np.ndarray) -> np.ndarray:
        """Of each pair, given the effects before both."""
        covariance, partials = self.covariance(sd, cor), []
        for i, j in self.pairs:
            left = covariance - covariance[:, :i] @ np.linalg.pinv(covariance[:i, :i]) @ covariance[:i]
            product = left[i, i] * left[j, j]
            partials.append(np.clip(left[i, j] / np.sqrt(product), -1, 1) if product > 0 else 0.0)
        return np.array(partials, float)


@dataclass(frozen=True)
class CompoundSymmetric(Structure):
    """An SD for each effect, and one correlation between any two."""

    name = "cs"
    size: int

    @property
    def least(self) -> np.ndarray:
        return np.array([-1 / (self.size - 1)])

    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        return _after([1.0], cor)[..., (i != j) * 1]

    def _root(self, partials: Any) -> Any:
        xp, rho, mean = namespace(partials), partials[..., None], np.full((self.size, self.size), 1 / self.size)
        return xp.sqrt(1 - rho) * (np.eye(self.size) - mean) + xp.sqrt(1 + (self.size - 1) * rho) * mean


@dataclass(frozen=True)
class Autoregressive(Structure):
    """One SD, and a correlation of ρ^k between effects that are k steps apart."""

    name = "ar1"
    shares_deviation = True
    times: tuple[int, ...]  # in steps from 0, ascending

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.times)

    def _powers(self, cor: Any) -> Any:
        """Products have a derivative at ρ = 0, where powers have none."""
        return namespace(cor).cumprod(_after([1.0], cor * np.ones(self.times[-1])), -1)

    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        times = np.array(self.times)
        return self._powers(cor)[..., np.abs(times[i] - times[j])]

    def _root(self, partials: Any) -> Any:
        innovations = namespace(partials).sqrt(1 - self._powers(partials)[..., np.diff(self.times)] ** 2)
        decay = self.correlation(partials, *np.indices((self.size, self.size))) * np.tri(self.size)
        return decay * _after([1.0], innovations)[..., None, :]


@dataclass(frozen=True)
class Penalised(Structure):
    """The coefficients of a smooth's curved part: independent, with one SD (Wood, 2017, section 5.8)."""

    name = "s"
    shares_deviation = True
    size: int

    @property
    def least(self) -> np.ndarray:
        return np.empty(0)

    def correlation(self, cor: Any, i: Any, j: Any) -> Any:
        return (i == j) * 1.0

    def _root(self, partials: Any) -> Any:
        return np.eye(self.size)


def by_structure(structures: tuple[Structure, ...], deviations: Any, correlations: Any) -> list[tuple[Any, Any]]:
    """Each structure's own SDs and correlations, from those of all, end to end along the last axis."""
    parts, first, second = [], 0, 0
    for each in structures:
        own = (
            deviations[..., first : first + each.n_deviations],
            correlations[..., second : second + each.n_correlations],
        )
        parts.append(own)
        first, second = first + each.n_deviations, second + each.n_correlations
    return parts

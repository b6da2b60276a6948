"""How the effects of one level covary. Each structure does its own algebra, so no other code asks which it has."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from mixjax.numerics import linalg
from mixjax.numerics.derivatives import with_jacobian
from mixjax.numerics.special import namespace

# LKJ(2) slightly favours correlations away from ±1.
LKJ_SHAPE = 2.0
# A correlation that all the effects share starts here. At 0, an AR(1) term could not be told from the rows' own noise.
STARTING_CORRELATION = 0.5


def _after(constants: list[float], values: Any) -> Any:
    """`values` (..., k), with these constants put first."""
    return namespace(values).concatenate([np.broadcast_to(constants, (*values.shape[:-1], len(constants))), values], -1)


class Structure(ABC):
    """The covariance of `size` effects. Its correlations are fitted as "partials", which can vary independently."""

    name: ClassVar[str]
    shares_deviation: ClassVar[bool] = False  # all the effects have one SD
    shares_correlation: ClassVar[bool] = True  # one parameter gives all their correlations
    keeps_sign: ClassVar[bool] = False  # its SDs must stay positive in a search, since a negative one is another model
    is_curve: ClassVar[bool] = False  # its effects are the coefficients of one function, and not those of many groups
    is_serial: ClassVar[bool] = False  # its effects are a series in time
    joins_levels: ClassVar[bool] = False  # its levels are the times of a series, and so are not independent
    unit: ClassVar[float] = 1.0  # the SD, on the predictor's scale, that counts as a large effect
    size: int

    @property
    def identity(self) -> Any:
        """What a study's checkpoint knows it by, which never changes."""
        return self

    def term_name(self, factor: str) -> str:
        return f"{self.name}({factor})"

    def correlation_names(self, columns: tuple[str, ...]) -> list[str]:
        return [self.name] * self.n_correlations

    @property
    def is_partial(self) -> np.ndarray:
        """For each correlation, whether it is fitted given other effects, and so cannot be set by itself."""
        return np.zeros(self.n_correlations, bool)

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

    def variances(self, sd: np.ndarray, cor: np.ndarray, columns: np.ndarray, Z: np.ndarray) -> np.ndarray:
        """The variance (sets, rows) of Z·b, where each row of Z (rows, k) multiplies the effects at its `columns`."""
        patterns, place = np.unique(columns, axis=0, return_inverse=True)
        covariance = self.covariance(sd, cor, (patterns[:, :, None], patterns[:, None, :]))
        return np.sum([np.einsum("snk,nk->sn", covariance[:, place, i], Z) * Z[:, i] for i in range(Z.shape[1])], 0)

    def from_factor(self, factor: Any, normals: Any, gaps: Any) -> Any:
        """As `draw`, from a `factor`."""
        return normals @ factor.mT

    def draw(self, sd: Any, cor: Any, normals: Any, gaps: Any = None) -> Any:
        """Effects (..., levels, size), from as many independent standard Normals. A series needs its levels' gaps."""
        return normals @ linalg.root(self.covariance(sd, cor)).mT

    def unit_factor(self, Z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Cholesky factor of a covariance under which the effects add an SD of about `unit` to a predictor."""
        return np.eye(self.size) * self.unit / (weights @ (Z**2).sum(1) / weights.sum()) ** 0.5

    def starting_partials(self, covariance: np.ndarray) -> np.ndarray:
        """Where a search starts, given the covariance of `unit_factor`."""
        return np.full(self.n_correlations, STARTING_CORRELATION)

    def frame(self, unit_factor: np.ndarray) -> np.ndarray | None:
        """A lower triangle to the coordinates in which a search moves best, or None if those are its own."""
        return None

    def reframed(self, frame: Any, deviations: Any, partials: Any) -> tuple[Any, Any]:
        """The SDs and partial correlations after `factor` is multiplied by a frame."""
        return deviations, partials

    def components(self, cor: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """The directions (k, size, size) in which the covariance can move, and for each, the parameters that it needs.

        Those are positions among the SDs and then the correlations.
        """

        def entries(x: np.ndarray) -> np.ndarray:
            return self.covariance(x[:, : self.n_deviations], x[:, self.n_deviations :]).reshape(len(x), -1)

        slopes = with_jacobian(entries, np.r_[np.ones(self.n_deviations), cor])[1]
        return slopes.reshape(-1, self.size, self.size), [[k] for k in range(len(slopes))]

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
    shares_correlation = False
    blocks: tuple[int, ...]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(self.blocks)

    @property
    def identity(self) -> Any:
        return self.blocks

    def term_name(self, factor: str) -> str:
        return factor

    def correlation_names(self, columns: tuple[str, ...]) -> list[str]:
        return [f"{columns[i]}, {columns[j]}" for i, j in self.pairs]

    @property
    def is_partial(self) -> np.ndarray:
        return np.array([i > self.firsts[i] for i, _ in self.pairs], bool)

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

    def unit_factor(self, Z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each orthonormalised column adds a variance of 1. Taking them last to first gives a lower triangle."""
        runs = np.split(Z, np.cumsum(self.blocks)[:-1], 1)
        return block_diag(*(linalg.orthonormalising(run[:, ::-1], weights)[::-1, ::-1] for run in runs))

    def starting_partials(self, covariance: np.ndarray) -> np.ndarray:
        sd = np.sqrt(np.diag(covariance))
        return self.partials(sd, np.array([covariance[i, j] / sd[i] / sd[j] for i, j in self.pairs]))

    def frame(self, unit_factor: np.ndarray) -> np.ndarray | None:
        return unit_factor / np.linalg.norm(unit_factor, axis=1)[:, None] if self.pairs else None

    def reframed(self, frame: Any, deviations: Any, partials: Any) -> tuple[Any, Any]:
        if frame is None:
            return deviations, partials
        lengths, shares = [], []
        for i, row in enumerate(np.moveaxis(frame @ self.factor(deviations, partials), -2, 0)):
            entries = row[..., self.firsts[i] : i + 1]
            # With the diagonal's sign, so that the factor is continuous as an SD passes through 0.
            sign = np.where(entries[..., -1:].real < 0, -1, 1)
            remaining = sign * np.sqrt(np.cumsum(entries[..., ::-1] ** 2, -1))[..., ::-1]
            lengths.append(remaining[..., :1])
            shares.append((entries / np.where(remaining == 0, 1, remaining))[..., :-1])
        return np.concatenate(lengths, -1), np.concatenate(shares, -1)

    def components(self, cor: np.ndarray) -> tuple[np.ndarray, list[Any]]:
        """One for each entry. A block is orthonormalised as a whole, so each entry needs all of its parameters."""
        i, j = np.transpose([*((k, k) for k in range(self.size)), *self.pairs])
        directions = np.zeros((len(i), self.size, self.size))
        directions[np.arange(len(i)), i, j] = directions[np.arange(len(i)), j, i] = 1
        return directions, [np.flatnonzero(self.firsts[i] == first) for first in self.firsts[i]]


@dataclass(frozen=True)
class CompoundSymmetric(Structure):
    """An SD for each effect, and one correlation between any two."""

    name = "cs"
    keeps_sign = True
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
    is_serial = True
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
    shares_deviation = is_curve = True
    # Most of a smooth's prior variance is in its gentlest bend, so a curve with several bends needs a larger SD.
    unit = 3.0
    size: int

    def term_name(self, factor: str) -> str:
        return factor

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

"""From unconstrained coordinates to the bounded parameters: weights, scalars, SDs and partial correlations.

A maximum may lie on a boundary, and a sampler must stay inside one, so each has its own map. Both run in NumPy or
JAX. They are analytic, so NumPy differentiates them by a complex step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from mixjax.model.structures import Structure, by_structure
from mixjax.numerics.special import namespace

# A computed correlation stays this far inside ±1, where rounding would leave √(1 - ρ²) undefined.
CORRELATION_MARGIN = 1e-14


@dataclass(frozen=True)
class Sizes:
    """How many bounded parameters there are of each kind. The J weights have J - 1 coordinates."""

    weights: int
    scalars: int
    groups: tuple[Structure, ...]

    @property
    def weight_coordinates(self) -> int:
        return max(self.weights - 1, 0)

    @property
    def shape(self) -> int:
        return self.weights + self.scalars

    @property
    def deviations(self) -> int:
        return sum(each.n_deviations for each in self.groups)

    @property
    def correlations(self) -> int:
        return sum(each.n_correlations for each in self.groups)

    @property
    def coordinates(self) -> int:
        return self.weight_coordinates + self.scalars + self.deviations + self.correlations

    @property
    def least_partials(self) -> np.ndarray:
        return np.concatenate([[], *(each.least for each in self.groups)])

    def group_parameters(self, bounded: Any) -> list[tuple[Any, Any]]:
        """For each grouping, its SDs and its partial correlations."""
        return by_structure(self.groups, bounded[..., self.shape :], bounded[..., self.shape + self.deviations :])

    def group_factors(self, bounded: Any) -> list[Any]:
        """For each grouping, a square root (..., q, q) of its effects' covariance."""
        return [each.factor(*own) for each, own in zip(self.groups, self.group_parameters(bounded), strict=True)]


def _reframed(sizes: Sizes, frames: Sequence[Any], deviations: np.ndarray, partials: np.ndarray) -> list[Any]:
    """The SDs and partial correlations after each Cholesky factor is multiplied by its frame, a lower triangle."""
    parts = zip(sizes.groups, frames, by_structure(sizes.groups, deviations, partials), strict=True)
    lengths, shares = zip(*(each.reframed(frame, *own) for each, frame, own in parts), strict=True)
    return [np.concatenate(lengths, -1), (1 - CORRELATION_MARGIN) * np.concatenate(shares, -1)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SearchTransform:
    """Coordinates in which the usual boundaries of a likelihood are ordinary points.

    Sorting lets weights tie, an SD passes through 0, and a correlation is a sine. A scalar stops at its search range.
    With `frames`, the SDs and correlations are those of the orthonormalised columns. An uncentred slope would otherwise
    put the maximum on a narrow ridge, beside a correlation of ±1.
    """

    sizes: Sizes = field(metadata={"static": True})
    is_free: tuple[bool, ...] = field(metadata={"static": True})  # for each bounded parameter
    fixed: Any  # the fixed value of each bounded parameter, or NaN
    units: np.ndarray  # of the scalars and then the SDs
    upper: np.ndarray  # of the scalars
    ends: np.ndarray  # (2, scalars): the search range, in coordinates
    # For each grouping with free unstructured correlations, the lower triangle that orthonormalises it, in `units`.
    frames: tuple[np.ndarray | None, ...] = ()

    @property
    def _keeps_sign(self) -> np.ndarray:
        """For each SD, whether it must stay positive."""
        sizes = self.sizes
        has_fixed = not np.isnan(self.fixed[sizes.shape + sizes.deviations :]).all()
        kept = [each.keeps_sign for each in sizes.groups]
        return has_fixed | np.repeat(kept, [each.n_deviations for each in sizes.groups])

    def constrain(self, z: Any) -> Any:
        xp = namespace(z)
        sizes = self.sizes
        first = sizes.weight_coordinates
        odds = xp.exp(-xp.clip(z[..., first : first + sizes.scalars], *self.ends))
        parts = [self.units[: sizes.scalars] / (odds + 1 / self.upper)]
        if sizes.weights:
            shares = xp.concatenate([xp.exp(z[..., :first]), np.ones((*z.shape[:-1], 1))], -1)
            parts.insert(0, xp.sort(shares / shares.sum(-1, keepdims=True)))
        if sizes.groups:
            deviations, angles = xp.split(z[..., first + sizes.scalars :], [sizes.deviations], -1)
            # A negative SD flips its correlations, which lets them cross 0. Fixed or shared ones must keep their sign.
            if sizes.correlations:
                deviations = deviations * np.where(self._keeps_sign, np.sign(deviations.real), 1)
            centre = (1 + sizes.least_partials) / 2
            partials = centre + (1 - centre) * (1 - CORRELATION_MARGIN) * xp.sin(angles)
            if self.frames:
                deviations, partials = _reframed(sizes, self.frames, deviations, partials)
            parts += [self.units[sizes.scalars :] * deviations, partials]
        return xp.where(xp.isnan(self.fixed), xp.concatenate(parts, -1), self.fixed)

    def unconstrain(self, bounded: Any) -> Any:
        xp = namespace(bounded)
        sizes = self.sizes
        pi, scalars, deviations, partials = xp.split(
            bounded, np.cumsum([sizes.weights, sizes.scalars, sizes.deviations]), -1
        )
        pi = xp.sort(pi)
        scalars = scalars / self.units[: sizes.scalars]
        parts = [xp.log(pi[..., :-1] / pi[..., -1:]), xp.log(scalars / (1 - scalars / self.upper))]
        deviations = deviations / self.units[sizes.scalars :]
        if self.frames:
            inverses = [None if frame is None else np.linalg.inv(frame) for frame in self.frames]
            deviations, partials = _reframed(sizes, inverses, deviations, partials)
        centre = (1 + sizes.least_partials) / 2
        return xp.concatenate([*parts, deviations, xp.arcsin(xp.clip((partials - centre) / (1 - centre), -1, 1))], -1)


def _log_pieces(z: Any) -> Any:
    """log s (..., J), from breaking a stick at the shares whose logits are z (..., J - 1).

    Data fix the smallest weights best, and each of those then has a coordinate of its own. Under a softmax they
    would lie on a curved ridge.
    """
    xp, count = namespace(z), z.shape[-1]
    taken = xp.log(1 + xp.exp(z)) @ np.tri(count + 1, count).T
    return xp.concatenate([z, xp.zeros((*z.shape[:-1], 1))], -1) - taken


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SamplerTransform:
    """Coordinates that fill the priors' supports, with the weights on the ordered simplex. NumPy or JAX."""

    sizes: Sizes = field(metadata={"static": True})
    is_free: tuple[bool, ...] = field(metadata={"static": True})  # for each bounded parameter
    fixed: Any  # the fixed value of each bounded parameter, or NaN
    low: np.ndarray  # of each after the weights
    inverse_width: np.ndarray  # 1/(high - low), which is 0 where there is no upper bound

    def constrain(self, z: Any) -> Any:
        xp, first = namespace(z), self.sizes.weight_coordinates
        parts = [self.low + 1 / (xp.exp(-z[..., first:]) + self.inverse_width)]
        if count := self.sizes.weights:
            # π_j = Σ_{i ≤ j} s_i/(J - i + 1)
            parts.insert(0, xp.exp(_log_pieces(z[..., :first])) / np.arange(count, 0, -1) @ np.tri(count).T)
        return xp.where(xp.isnan(self.fixed), xp.concatenate(parts, -1), self.fixed)

    def weight_coordinates(self, pi: Any) -> Any:
        """The coordinates of weights that are positive and distinct."""
        xp, count = namespace(pi), self.sizes.weights
        pieces = xp.sort(pi) @ (np.eye(count) - np.eye(count, k=1)) * np.arange(count, 0, -1)
        return xp.log(pieces[..., :-1] / (pieces @ np.tri(count, k=-1))[..., :-1])

    @np.errstate(all="ignore")
    def unconstrain(self, bounded: Any) -> Any:
        """A value outside its prior's support moves inside."""
        xp = namespace(bounded)
        weights = self.weight_coordinates(bounded[..., : self.sizes.weights])
        others = -xp.log(1 / (bounded[..., self.sizes.weights :] - self.low) - self.inverse_width)
        middle = -xp.log(xp.where(self.inverse_width > 0, self.inverse_width, 1.0))
        z = xp.concatenate([weights, others], -1)
        return xp.where(xp.isfinite(z), z, xp.concatenate([np.zeros(weights.shape[-1]), middle]))

    def log_weight_volume(self, z: Any) -> Any:
        """log |dπ/dz| + log J!. That factor turns a density that is alike in every order into one for ordered π."""
        if not (self.sizes.weights and self.is_free[0]):
            return 0.0
        return _log_pieces(z[..., : self.sizes.weight_coordinates]).sum(-1)

    def log_volume(self, z: Any) -> Any:
        """`log_weight_volume`, plus log |d bounded/dz| over the other free parameters."""
        xp, others = namespace(z), z[..., self.sizes.weight_coordinates :]
        slopes = others - 2 * xp.log(1 + xp.exp(others) * self.inverse_width)
        return self.log_weight_volume(z) + (slopes * np.array(self.is_free[self.sizes.weights :])).sum(-1)

"""A regression ready to fit: packed rows, and the unconstrained coordinates z in which it is fitted.

z holds the coordinates of the bounded parameters, and then γ, the coefficients of each orthonormalised design.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixjax.families.family import Shape
from mixjax.model.layout import Layout, correlated_pairs
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.model.transforms import SamplerTransform, SearchTransform, Sizes, with_jacobian


def times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each vector (..., m) times a matrix (..., m, n). One at a time, so that none is rounded as its neighbours say."""
    return (vectors[..., None, :] @ matrix)[..., 0, :]


@dataclass(frozen=True)
class Problem:
    """One design with one or more data sets. A study's replicates are fitted together, and a single fit has one."""

    model: Model
    layout: Layout
    rows: Rows  # with orthonormal columns, and any fixed coefficients in the offsets
    y: np.ndarray  # (data sets, rows), in place of rows.y
    basis: np.ndarray  # the coefficients are origin + basis·γ
    origin: np.ndarray
    transform: SearchTransform | SamplerTransform

    @property
    def sizes(self) -> Sizes:
        return self.transform.sizes

    @property
    def n_bounded(self) -> int:
        """Coordinates before γ."""
        return self.sizes.coordinates

    @property
    def size(self) -> int:
        return self.n_bounded + self.basis.shape[1]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Each predictor's part of z."""
        widths = {name: predictor.X.shape[1] for name, predictor in self.rows.predictors.items()}
        ends = (self.n_bounded + np.cumsum(list(widths.values()))).tolist()
        return {name: slice(end - width, end) for (name, width), end in zip(widths.items(), ends, strict=True)}

    @cached_property
    def free(self) -> np.ndarray:
        """Which coordinates have an effect. A fixed bounded parameter keeps its place in z."""
        bounded = np.isnan(self.transform.held)[self.sizes.weights - self.sizes.weight_coordinates :]
        return np.r_[bounded, np.ones(self.basis.shape[1], bool)]

    @property
    def has_free_weights(self) -> bool:
        return bool(self.sizes.weights and self.free[0])

    @property
    def n_obs(self) -> float:
        return float(self.rows.weights.sum())

    @cached_property
    def constants(self) -> np.ndarray:
        """The part of each data set's log-likelihood that no parameter changes."""
        return (self.model.family.outcome.log_constant(self.y, self.rows.trials) * self.rows.weights).sum(1)

    def etas(self, z: np.ndarray, part: slice = slice(None)) -> dict[str, np.ndarray]:
        """The linear predictors (sets, rows), without group effects, for z (sets, size)."""
        return {
            name: times(z[:, self.slices[name]], predictor.X[part].T) + predictor.offset[part]
            for name, predictor in self.rows.predictors.items()
        }

    def bounded(self, z: np.ndarray) -> np.ndarray:
        """Weights, scalars, SDs and partial correlations, end to end."""
        with np.errstate(all="ignore"):
            return self.transform.constrain(z[..., : self.n_bounded])

    def shape_from(self, bounded: np.ndarray) -> Shape:
        n_weights = self.sizes.weights
        weights = {"pi": bounded[..., :n_weights]} if n_weights else {}
        return weights | {scalar.name: bounded[..., n_weights + i] for i, scalar in enumerate(self.model.scalars)}

    def shape(self, z: np.ndarray) -> Shape:
        return self.shape_from(self.bounded(z))

    def _reported(self, z: np.ndarray) -> np.ndarray:
        """The bounded parameters as a summary gives them, with positive SDs and ordinary correlations."""
        bounded = self.bounded(z)
        sizes = self.sizes
        if not sizes.groups:
            return bounded
        shape, deviations, partials = np.split(bounded, [sizes.shape, sizes.shape + sizes.deviations], -1)
        signs = np.where(deviations.real < 0, -1.0, 1.0)
        factors = sizes.group_factors(np.concatenate([shape, signs, partials], -1))
        correlations = [
            (factor[..., i, :] * factor[..., j, :]).sum(-1, keepdims=True)
            for grouping, factor in zip(self.layout.groupings, factors, strict=True)
            for i, j in correlated_pairs(grouping)
        ]
        return np.concatenate([shape, signs * deviations, *correlations], -1)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The rows of the summary (..., rows)."""
        coefficients = self.origin + times(z[..., self.n_bounded :], self.basis.T)
        return np.concatenate([coefficients, self._reported(z)], -1)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Of `values`: (sets, rows, size)."""
        jacobian = np.zeros((len(z), len(self.layout.labels), self.size))
        jacobian[:, : len(self.origin), self.n_bounded :] = self.basis
        slopes = with_jacobian(self._reported, z[:, : self.n_bounded])[1]
        jacobian[:, len(self.origin) :, : self.n_bounded] = slopes.swapaxes(1, 2)
        return jacobian

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, for one row of them."""
        coefficients, bounded = np.split(values.astype(float), [len(self.origin)])
        covariances = self.layout.group_covariances(self.layout.unflatten(values))
        bounded[self.sizes.shape + self.sizes.deviations :] = partial_correlations(self.layout, covariances)
        lengths = np.linalg.norm(self.basis, axis=1)
        scale = np.where(lengths > 0, lengths, 1.0)
        gamma = np.linalg.lstsq(self.basis / scale[:, None], (coefficients - self.origin) / scale)[0]
        return np.r_[self.transform.unconstrain(bounded), gamma]


def partial_correlations(layout: Layout, covariances: list[np.ndarray]) -> list[float]:
    """Of each correlated pair of columns, given the columns before both."""
    partials = []
    for grouping, covariance in zip(layout.groupings, covariances, strict=True):
        for i, j in correlated_pairs(grouping):
            explained = covariance[:, :i] @ np.linalg.pinv(covariance[:i, :i]) @ covariance[:i]
            left = covariance - explained
            product = left[i, i] * left[j, j]
            partials.append(float(np.clip(left[i, j] / np.sqrt(product), -1, 1)) if product > 0 else 0.0)
    return partials

"""A regression ready to fit: packed rows, and the unconstrained coordinates z in which it is fitted.

z holds the coordinates of the bounded parameters, and then γ, the coefficients of each orthonormalised design.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mixjax.families.family import Shape
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.rows import Rows
from mixjax.model.structures import by_structure
from mixjax.model.transforms import SamplerTransform, SearchTransform, Sizes
from mixjax.numerics.derivatives import with_jacobian
from mixjax.numerics.special import namespace


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Problem:
    """One model and one data set, in NumPy or JAX."""

    model: Model
    layout: Layout
    n_clusters: int
    fixed_coefficients: tuple[int, ...]  # their positions
    rows: Rows  # with orthonormal columns, and any fixed coefficients in the offsets
    basis: Any  # the coefficients are origin + basis·γ
    origin: Any
    transform: SearchTransform | SamplerTransform

    def tree_flatten(self) -> tuple[Any, Any]:
        """The parameters' labels are left out, so that designs of the same shape share a compiled program."""
        static = (self.model, self.layout.unlabelled, self.n_clusters, self.fixed_coefficients)
        return (self.rows, self.basis, self.origin, self.transform), static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Problem":
        return cls(*static, *arrays)

    @property
    def xp(self) -> Any:
        """NumPy, or `jax.numpy` if the problem is traced."""
        return namespace(self.rows.y)

    @property
    def sizes(self) -> Sizes:
        return self.transform.sizes

    @cached_property
    def n_bounded(self) -> int:
        """The number of coordinates before γ."""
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
        bounded = np.array(self.transform.is_free, bool)[self.sizes.weights - self.sizes.weight_coordinates :]
        return np.r_[bounded, np.ones(self.basis.shape[1], bool)]

    @property
    def is_fixed(self) -> np.ndarray:
        """For each row of the summary, whether it is held fixed."""
        is_free = np.r_[~np.isin(np.arange(len(self.origin)), self.fixed_coefficients), self.transform.is_free]
        return ~is_free.astype(bool)

    @cached_property
    def is_beta(self) -> np.ndarray:
        """Which coordinates belong to the mean's coefficients."""
        return np.isin(np.arange(self.size), np.arange(self.size)[self.slices["beta"]])

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """For each coordinate of an SD or a correlation, how many effects it describes. The others have 0."""
        groupings = self.layout.groupings
        sizes = [g.effects_per_deviation for g in groupings for _ in range(g.structure.n_deviations)]
        sizes += [g.effects_per_deviation for g in groupings for _ in range(g.structure.n_correlations)]
        return np.r_[np.zeros(self.n_bounded - len(sizes)), sizes, np.zeros(self.basis.shape[1])]

    @property
    def has_free_weights(self) -> bool:
        return bool(self.sizes.weights and self.free[0])

    @property
    def n_obs(self) -> Any:
        return self.rows.weights.sum()

    def log_constant(self) -> Any:
        """The part of the log-likelihood that no parameter changes."""
        return self.model.family.outcome.log_constant(self.rows.y, self.rows.trials) @ self.rows.weights

    def with_rows(self, rows: Rows) -> "Problem":
        return replace(self, rows=rows)

    def with_y(self, y: Any) -> "Problem":
        return self.with_rows(self.rows.with_response(y=y))

    def basis_of(self, name: str) -> Any:
        """The block of `basis` that takes one predictor's γ to its coefficients."""
        part = self.slices[name]
        return self.basis[self.layout.slices[name], part.start - self.n_bounded : part.stop - self.n_bounded]

    def etas(self, z: Any, rows: Rows | None = None) -> dict[str, Any]:
        """The linear predictors without group effects, of all the rows or of a block of them."""
        return (rows or self.rows).etas({name: z[part] for name, part in self.slices.items()})

    def bounded(self, z: Any) -> Any:
        """Weights, scalars, SDs and partial correlations, end to end."""
        with np.errstate(all="ignore"):
            return self.transform.constrain(z[..., : self.n_bounded])

    def shape(self, z: Any) -> Shape:
        return self.model.shape_from(self.bounded(z))

    def _reported(self, z: Any) -> Any:
        """The bounded parameters as a summary gives them, with positive SDs and ordinary correlations."""
        bounded = self.bounded(z)
        sizes = self.sizes
        if not sizes.groups:
            return bounded
        xp = namespace(bounded)
        shape, deviations, partials = xp.split(bounded, [sizes.shape, sizes.shape + sizes.deviations], -1)
        signs = xp.where(deviations.real < 0, -1.0, 1.0)
        pairs = zip(sizes.groups, by_structure(sizes.groups, signs, partials), strict=True)
        return xp.concatenate([shape, signs * deviations, *(each.correlations(*own) for each, own in pairs)], -1)

    def values(self, z: Any) -> Any:
        """The parameters (..., rows of the summary) on the user's scale."""
        return self.xp.concatenate([self.origin + z[..., self.n_bounded :] @ self.basis.T, self._reported(z)], -1)

    def jacobian(self, z: Any) -> Any:
        """The Jacobian (rows of the summary, size) of `values`."""
        xp = self.xp
        d_bounded = with_jacobian(self._reported, z[: self.n_bounded])[1].T
        coefficients = xp.hstack([np.zeros((len(self.origin), self.n_bounded)), self.basis])
        return xp.vstack([coefficients, xp.hstack([d_bounded, np.zeros((len(d_bounded), self.basis.shape[1]))])])

    def coordinates(self, values: Any) -> Any:
        """The inverse of `values`, for one row of them."""
        xp, sizes = namespace(values), self.sizes
        coefficients, bounded = xp.split(values.astype(float), [len(self.origin)])
        if sizes.correlations:
            pairs = zip(sizes.groups, sizes.group_parameters(bounded), strict=True)
            bounded[sizes.shape + sizes.deviations :] = [x for each, own in pairs for x in each.partials(*own)]
        lengths = xp.linalg.norm(self.basis, axis=1)
        scale = xp.where(lengths > 0, lengths, 1.0)
        gamma = xp.linalg.lstsq(self.basis / scale[:, None], (coefficients - self.origin) / scale)[0]
        return xp.concatenate([self.transform.unconstrain(bounded), gamma])

"""The joint Normal distribution of the effects, when each row's log-likelihood is h·s - ½·sᵀ·w·s in its shifts s.

The main factor's effects are integrated out first, and then the rest at once. With a prior covariance L·Lᵀ
and a precision A from the data, each step factorises I + Lᵀ·A·L, so nothing is singular at an SD of 0.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mixjax.inference.integrate.effects_design import EffectsDesign
from mixjax.inference.integrate.integral import Effects
from mixjax.inference.integrate.main_effects import Chained, Independent
from mixjax.numerics import linalg


class Gaussian:
    """Raises `LinAlgError` unless the precision is positive definite."""

    def __init__(self, design: EffectsDesign, factors: Sequence[np.ndarray], w: np.ndarray, h: np.ndarray) -> None:
        self.design, self._w, self._h = design, w, h
        L, *self._rest_factors = (factor.joined(factors) for factor in design.factors)
        A, coupling, rest = design.precision(w)
        main = self._main = (Independent if design.main.gaps is None else Chained)(design, L, A, coupling)
        self._rest_covariance, cross, half_log_det = rest, coupling, main.half_log_det
        if design.rest:
            self._schur_by_factor = self._times_factor(rest - main.coupling.T @ main.regression)
            whitening, of_rest = linalg.whitening(np.eye(design.width) + self._times_factor(self._schur_by_factor.T))
            self._rest_whitening, half_log_det = whitening, half_log_det + of_rest
            self._rest_inverse = whitening.T @ whitening
            self._rest_covariance = self._times_factor(self._times_factor(self._rest_inverse, True).T, True)
            cross = main.add_rest(self._rest_covariance)
        quadratic, self.mean = self._solve(design.totals(h))
        # The log of the integral of the prior times the rows' terms, less the log of those terms at the mean.
        self.log_volume = -quadratic / 2 - half_log_det
        self.shift_mean = design.shifts(self.mean)
        self.shift_covariance = design.shift_covariances(main.covariance, cross, self._rest_covariance)

    def _times_factor(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A matrix (k, rest) times the rest's block diagonal L, or times its transpose."""
        product = np.empty(matrix.shape)
        for part, L in zip(self.design.rest_slices, self._rest_factors, strict=True):
            if len(L) == 1:
                product[:, part] = matrix[:, part] * L
            else:
                product[:, part] = (matrix[:, part].reshape(-1, len(L)) @ (L.T if transposed else L)).reshape(
                    len(matrix), -1
                )
        return product

    def _solve(self, linear: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's quadratic form at the mean, and that mean, given the linear term of the data's log-likelihood."""
        count = self.design.main.levels * self.design.main.size
        main, rest_u, rest = linear[:count], linear[count:], linear[count:]
        if self.design.rest:
            rest_u = self._times_factor((rest - self._main.regression.T @ main)[None])[0] @ self._rest_inverse
            rest = self._times_factor(rest_u[None], True)[0]
            main = main - self._main.coupling @ rest
        quadratic, mean = self._main.solve(main)
        return quadratic + rest_u @ rest_u, np.concatenate([mean, rest])

    def _by_factor(self, vector: np.ndarray) -> list[np.ndarray]:
        """A vector over the effects, as an array (levels, q) for each factor."""
        main, count = self.design.main, self.design.main.levels * self.design.main.size
        rest = zip(self.design.rest, self.design.rest_slices, strict=True)
        return [vector[:count].reshape(-1, main.size), *(vector[count:][part].reshape(-1, f.size) for f, part in rest)]

    @cached_property
    def shift_scores(self) -> np.ndarray:
        """The derivatives (rows, d) of the log integral in each row's predictors."""
        return self._h - (self._w @ self.shift_mean[..., None])[..., 0]

    def d_factors(self) -> list[np.ndarray]:
        """The derivatives of the log integral in each factor's L.

        They are Σ (α·αᵀ - M)·L over its levels, where α is the inverse prior covariance times the mean, and M is the
        inverse of the sum of the prior's covariance and the data's.
        """
        design = self.design
        main, *alphas = self._by_factor(design.totals(self.shift_scores))
        found = [self._main.d_factor(main)]
        for factor, part, alpha, L in zip(design.rest, design.rest_slices, alphas, self._rest_factors, strict=True):
            left, right = (
                x[part].reshape(factor.levels, factor.size, -1) for x in (self._schur_by_factor, self._rest_inverse)
            )
            found.append(alpha.T @ alpha @ L - (left @ right.mT).sum(0))
        return found

    def effects(self) -> list[Effects]:
        """The conditional mean and covariance of each factor's effects."""
        main, *means = self._by_factor(self.mean)
        found = [self._main.effects(main)]
        for mean, part in zip(means, self.design.rest_slices, strict=True):
            positions = part.start + np.arange(mean.size).reshape(mean.shape)
            covariance = self._rest_covariance[positions[:, :, None], positions[:, None, :]]
            found.append(Effects(mean, covariance, covariance))
        return found

    def draw_shifts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Each row's shifts (rows, d, count) under draws of all the effects."""
        effects = self._main.deviations(generator, count)
        if self.design.rest:
            rest = self._times_factor(
                generator.standard_normal((count, self.design.width)) @ self._rest_whitening, True
            ).T
            effects = np.vstack([effects - self._main.regression @ rest, rest])
        return self.design.shifts(effects) + self.shift_mean[..., None]

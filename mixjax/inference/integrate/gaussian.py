"""The joint Normal distribution of the effects, when each row's log-likelihood is h·s - ½·sᵀ·w·s in its shifts s.

The main factor's effects are integrated out level by level, and then the rest at once. With a prior covariance L·Lᵀ
and a precision A from the data, each step factorises I + Lᵀ·A·L, so nothing is singular at an SD of 0.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mixjax.inference.integrate.effects_design import EffectsDesign
from mixjax.inference.integrate.integral import Effects
from mixjax.numerics import linalg


class Gaussian:
    """Raises `LinAlgError` unless the precision is positive definite."""

    def __init__(self, design: EffectsDesign, factors: Sequence[np.ndarray], w: np.ndarray, h: np.ndarray) -> None:
        self.design, self._w, self._h = design, w, h
        self._L, *self._rest_factors = (factor.joined(factors) for factor in design.factors)
        self._A, coupling, rest = design.precision(w)
        self._whitening, half_log_det = linalg.whitening(np.eye(len(self._L)) + self._L.T @ self._A @ self._L)
        self._conditional = self._main_covariance = linalg.square(self._L @ self._whitening.mT)
        self._rest_covariance, cross = rest, coupling
        if design.rest:
            own = self._conditional[design.pair_level]
            self._coupling = design.as_matrix(coupling)
            # Minus the coefficients of the regression of the main effects on the rest.
            self._regression = design.as_matrix((own @ coupling[..., None])[..., 0])
            self._schur_by_factor = self._times_factor(rest - self._coupling.T @ self._regression)
            whitening, of_rest = linalg.whitening(np.eye(design.width) + self._times_factor(self._schur_by_factor.T))
            self._rest_whitening, half_log_det = whitening, half_log_det + of_rest
            self._rest_inverse = whitening.T @ whitening
            self._rest_covariance = self._times_factor(self._times_factor(self._rest_inverse, True).T, True)
            spread = design.product_at_pairs(self._coupling, self._rest_covariance)
            cross = -(own @ spread[..., None])[..., 0]
            self._from_rest = design.by_level(spread[:, :, None] * coupling[:, None, :])
            self._main_covariance = self._conditional + self._conditional @ self._from_rest @ self._conditional
        standardised, self.mean = self._solve(design.totals(h))
        # The log of the integral of the prior times the rows' terms, less the log of those terms at the mean.
        self.log_volume = -standardised @ standardised / 2 - half_log_det
        self.shift_mean = design.shifts(self.mean)
        self.shift_covariance = design.shift_covariances(self._main_covariance, cross, self._rest_covariance)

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

    def _solve(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of u and of the effects L·u, given the linear term of the data's log-likelihood."""
        count = self.design.main.levels * len(self._L)
        main, rest_u, rest = linear[:count], linear[count:], linear[count:]
        if self.design.rest:
            rest_u = self._times_factor((rest - self._regression.T @ main)[None])[0] @ self._rest_inverse
            rest = self._times_factor(rest_u[None], True)[0]
            main = main - self._coupling @ rest
        u = (self._whitening.mT @ (self._whitening @ (main.reshape(-1, len(self._L)) @ self._L)[..., None]))[..., 0]
        return np.concatenate([u.ravel(), rest_u]), np.concatenate([(u @ self._L.T).ravel(), rest])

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
        design, A = self.design, self._A
        if design.rest:
            A = A - self._from_rest + A @ self._conditional @ self._from_rest
        shrinkage = [(A @ self._L @ linalg.square(self._whitening.mT)).sum(0)]
        for factor, part in zip(design.rest, design.rest_slices, strict=True):
            left, right = (
                x[part].reshape(factor.levels, factor.size, -1) for x in (self._schur_by_factor, self._rest_inverse)
            )
            shrinkage.append((left @ right.mT).sum(0))
        parts = zip(
            self._by_factor(design.totals(self.shift_scores)), (self._L, *self._rest_factors), shrinkage, strict=True
        )
        return [alpha.T @ alpha @ L - own for alpha, L, own in parts]

    def effects(self) -> list[Effects]:
        """The conditional mean and covariance of each factor's effects."""
        main, *means = self._by_factor(self.mean)
        found = [Effects(main, self._main_covariance, self._conditional)]
        for mean, part in zip(means, self.design.rest_slices, strict=True):
            positions = part.start + np.arange(mean.size).reshape(mean.shape)
            covariance = self._rest_covariance[positions[:, :, None], positions[:, None, :]]
            found.append(Effects(mean, covariance, covariance))
        return found

    def draw_shifts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Each row's shifts (rows, d, count) under draws of all the effects."""
        noise = generator.standard_normal((*self._whitening.shape[:2], count))
        effects = (self._L @ self._whitening.mT @ noise).reshape(-1, count)
        if self.design.rest:
            rest = self._times_factor(
                generator.standard_normal((count, self.design.width)) @ self._rest_whitening, True
            ).T
            effects = np.vstack([effects - self._regression @ rest, rest])
        return self.design.shifts(effects) + self.shift_mean[..., None]

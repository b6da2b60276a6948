"""The main factor's effects given the others: the part of the joint Normal that is sparse.

Its levels are independent, or else form a series. Either way the effects are a root times standardised ones, u, so
nothing is singular at an SD of 0. `A` (levels, q, q) is the precision that the rows give each level, and `coupling`
(pairs, q) that between a level and another effect.
"""

from typing import Any

import numpy as np

from mixjax.inference.integrate.effects_design import EffectsDesign
from mixjax.inference.integrate.integral import Effects
from mixjax.model import series
from mixjax.numerics import chains, linalg


class Independent:
    """Each level factorises I + Lᵀ·A·L. They share L (q, q), or have one each."""

    def __init__(self, design: EffectsDesign, L: np.ndarray, A: np.ndarray, coupling: np.ndarray) -> None:
        self._design, self._L, self._A, self._pairs = design, L, A, coupling
        self._whitening, self.half_log_det = linalg.whitening(np.eye(L.shape[-1]) + L.mT @ A @ L)
        self._conditional = self.covariance = linalg.square(L @ self._whitening.mT)
        if design.rest:
            self._own = self._conditional[design.pair_level]
            self.coupling = design.as_matrix(coupling)
            # Minus the coefficients of the regression of these effects on the rest.
            self.regression = design.as_matrix((self._own @ coupling[..., None])[..., 0])

    def add_rest(self, covariance: np.ndarray) -> np.ndarray:
        """Allow for the rest's uncertainty in `covariance`, and return the covariances (pairs, q) with them."""
        spread = self._design.product_at_pairs(self.coupling, covariance)
        from_rest = self._design.by_level(spread[:, :, None] * self._pairs[:, None, :])
        self.covariance = self._conditional + self._conditional @ from_rest @ self._conditional
        self._A = self._A - from_rest + self._A @ self._conditional @ from_rest
        return -(self._own @ spread[..., None])[..., 0]

    def solve(self, linear: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's quadratic form at the mean, and that mean, given the linear term of the log-likelihood."""
        u = self._whitening.mT @ (self._whitening @ (self._L.mT @ linear.reshape(len(self._A), -1, 1)))
        return (u**2).sum(), (self._L @ u).ravel()

    def d_factor(self, alpha: np.ndarray) -> np.ndarray:
        """As in `Gaussian.d_factors`."""
        each = linalg.square(alpha[..., None]) @ self._L - self._A @ self._L @ linalg.square(self._whitening.mT)
        return each if self._L.ndim > 2 else each.sum(0)

    def effects(self, mean: np.ndarray) -> Effects:
        return Effects(mean, self.covariance, self._conditional)

    def deviations(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (effects, count) about the mean, given the rest."""
        noise = generator.standard_normal((*self._whitening.shape[:2], count))
        return (self._L @ self._whitening.mT @ noise).reshape(-1, count)


class Chained:
    """The same for a series, whose L holds its SD and ρ. The precision of u is tridiagonal: the prior's, plus sd²·A."""

    def __init__(self, design: EffectsDesign, L: np.ndarray, A: np.ndarray, coupling: np.ndarray) -> None:
        self._design, (self._sd, self._rho), self._A = design, L[0], A[:, 0, 0]
        self._gaps: Any = design.main.gaps
        self._links = series.links(self._rho, self._gaps)
        diagonal, beside = chains.precision(self._links)
        self._matrix = chains.Tridiagonal(diagonal + self._sd**2 * self._A, beside)
        self.half_log_det = self._matrix.half_log_det + np.log1p(-(self._links**2)).sum() / 2
        self._variances, self._following = self._matrix.inverse_bands()
        self._conditional = self.covariance = self._sd**2 * self._variances[:, None, None]
        self._through_rest = 0.0  # the expectation of uᵀ·coupling·(the rest less their mean)
        if design.rest:
            self.coupling = np.zeros((design.main.levels, design.width))
            self.coupling[design.pair_level, design.pair_effect] = coupling[:, 0]
            self._slopes = self._sd * self._matrix.solve(self.coupling)
            self.regression = self._sd * self._slopes

    def add_rest(self, covariance: np.ndarray) -> np.ndarray:
        spread = self._slopes @ covariance
        self._variances = self._variances + np.einsum("tk,tk->t", spread, self._slopes)
        self._following[:-1] += np.einsum("tk,tk->t", spread[:-1], self._slopes[1:])
        self._through_rest = -np.einsum("tk,tk->", spread, self.coupling)
        self.covariance = self._sd**2 * self._variances[:, None, None]
        return -self._sd * spread[self._design.pair_level, self._design.pair_effect, None]

    def solve(self, linear: np.ndarray) -> tuple[float, np.ndarray]:
        u = self._u = self._matrix.solve(self._sd * linear)
        innovations = np.append(u[1:], 0) - self._links * u
        return u[0] ** 2 + (innovations**2 / (1 - self._links**2)).sum(), self._sd * u

    def d_factor(self, alpha: np.ndarray) -> np.ndarray:
        """The expected derivatives of the log-likelihood in the SD, and of the prior's log density in ρ."""
        u, r, variances = self._u, self._links[:-1], self._variances
        d_sd = u @ alpha[:, 0] - self._sd * self._A @ variances - self._through_rest
        # The expectations of e² and e·u for each innovation e = u' - r·u.
        means, between = u[1:] - r * u[:-1], self._following[:-1] - r * variances[:-1]
        squares = means**2 + variances[1:] - r * (self._following[:-1] + between)
        d_links = (r + means * u[:-1] + between - r * squares / (1 - r**2)) / (1 - r**2)
        gaps = self._gaps[:-1]
        slopes = gaps * self._rho ** np.maximum(gaps - 1, 0) * (abs(self._rho) < 1 - series.MARGIN)
        return np.array([[d_sd, d_links @ slopes]])

    def effects(self, mean: np.ndarray) -> Effects:
        return Effects(mean, self.covariance, self._conditional, following=self._sd**2 * self._following)

    def deviations(self, generator: np.random.Generator, count: int) -> np.ndarray:
        noise = generator.standard_normal((count, len(self._A)))
        return self._sd * chains.draw(self._matrix.diagonal, self._matrix.beside, 0 * self._A, noise)[0].T

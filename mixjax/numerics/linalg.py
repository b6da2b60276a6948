"""Linear algebra on symmetric matrices (..., p, p) that may be singular, in NumPy or JAX."""

from typing import Any

import numpy as np
import scipy
from jax import lax

from mixjax.numerics.special import namespace

# An eigenvalue below this share of the largest is rounding error.
NEGLIGIBLE = 1e-13
# From this size, inverting each triangle by itself is quicker than inverting a whole stack as general matrices.
MIN_TRIANGULAR = 12


def square(factor: Any) -> Any:
    """F·Fᵀ."""
    return factor @ factor.mT


def gram(X: Any, weights: Any, other: Any = None) -> Any:
    """Xᵀ·diag(weights)·X, or Xᵀ·diag(weights)·other."""
    return (X.mT * weights[..., None, :]) @ (X if other is None else other)


def eigen(matrices: Any) -> tuple[Any, Any]:
    """Ascending eigenvalues, and eigenvectors. A matrix with an entry that is not finite is treated as 0."""
    xp = namespace(matrices)
    matrices = xp.where(xp.isfinite(matrices).all((-1, -2), keepdims=True), matrices, 0.0)
    if matrices.shape[-1] == 1:
        return matrices[..., 0], xp.ones_like(matrices)
    if xp is np:
        return np.linalg.eigh(matrices)
    return lax.linalg.eigh(matrices, symmetrize_input=False)[::-1]


def root(matrices: Any) -> Any:
    """F such that F·Fᵀ is the matrix with any negative eigenvalues set to 0."""
    xp = namespace(matrices)
    values, vectors = eigen(matrices)
    return vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]


def inverse_root(matrices: Any) -> Any:
    """The symmetric square root of the inverse. A null direction gets a huge variance, not an infinite one."""
    xp = namespace(matrices)
    values, vectors = eigen(matrices)
    least = NEGLIGIBLE * values.max(-1, keepdims=True, initial=0) + np.finfo(float).tiny
    return vectors / xp.sqrt(xp.maximum(values, least))[..., None, :] @ vectors.mT


def inverse(matrices: Any) -> Any:
    return square(inverse_root(matrices))


def whitening(matrices: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses of the Cholesky factors, and the sum of the logs of those factors' determinants.

    Raises `LinAlgError` unless every matrix is positive definite.
    """
    size = matrices.shape[-1]
    if size == 1:
        if (matrices <= 0).any():
            raise np.linalg.LinAlgError("not positive definite")
        return matrices**-0.5, np.log(matrices).sum() / 2
    lower = np.linalg.cholesky(matrices)
    half_log_det = np.log(np.diagonal(lower, axis1=-2, axis2=-1)).sum()
    if size < MIN_TRIANGULAR:
        return np.linalg.inv(lower), half_log_det
    inverses = [scipy.linalg.lapack.dtrtri(each.T, lower=0)[0].T for each in lower.reshape(-1, size, size)]
    return np.reshape(inverses, lower.shape), half_log_det


def triangular(factor: Any) -> Any:
    """The Cholesky factor of F·Fᵀ, for one F (p, k), without forming that product."""
    xp = namespace(factor)
    lower = xp.linalg.qr(factor.T, mode="r").T
    return lower * xp.sign(xp.diag(lower))


def orthonormalising(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """B such that the columns of X·B are orthonormal in the weighted mean."""
    if X.shape[1] == 0:
        return np.zeros((0, 0))
    scale = np.abs(X).max(0)
    triangle = np.linalg.qr(X / scale * np.sqrt(weights / weights.sum())[:, None], mode="r")
    # With a positive diagonal, the basis does not depend on the order of the rows.
    return np.linalg.inv(triangle) * np.sign(np.diag(triangle)) / scale[:, None]


def excess_root(first: Any, second: Any) -> Any:
    """F such that `first` + F·Fᵀ takes the larger variance along each axis that two covariances have in common.

    That sum is at least as large as both in every direction, and does not depend on how the parameters are coded.
    """
    xp = namespace(first, second)
    values, vectors = eigen(first + second)
    sd = xp.sqrt(xp.maximum(values, NEGLIGIBLE * values.max(initial=0) + np.finfo(float).tiny))
    return vectors * xp.maximum(values, 0) / sd @ root((vectors / sd).T @ (second - first) @ (vectors / sd))


def larger(first: Any, second: Any) -> Any:
    """The larger of two covariances in every direction."""
    return first + square(excess_root(first, second))

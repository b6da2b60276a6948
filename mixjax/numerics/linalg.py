"""Linear algebra on stacks of symmetric matrices (..., p, p) that may be singular."""

import numpy as np

# An eigenvalue below this share of the largest is rounding error.
NEGLIGIBLE = 1e-13


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def square(factor: np.ndarray) -> np.ndarray:
    """F·Fᵀ."""
    return factor @ transposed(factor)


def gram(X: np.ndarray, weights: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
    """Xᵀ·diag(w)·X, or Xᵀ·diag(w)·other, for each row of weights (sets, rows)."""
    return (transposed(X) * weights[:, None, :]) @ (X if other is None else other)


def eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors. A matrix that is not finite counts as 0, and spoils no other."""
    finite = np.isfinite(matrices).all((-1, -2), keepdims=True)
    return np.linalg.eigh(np.where(finite, matrices, 0.0))


def root(matrices: np.ndarray) -> np.ndarray:
    """F with F·Fᵀ equal to the matrix's positive part."""
    values, vectors = eigen(matrices)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def inverse_root(matrices: np.ndarray) -> np.ndarray:
    """F with F·Fᵀ the inverse. A direction in which the matrix vanishes gets a huge variance, not an infinite one."""
    values, vectors = eigen(matrices)
    least = NEGLIGIBLE * values.max(-1, keepdims=True, initial=0) + np.finfo(float).tiny
    return vectors / np.sqrt(np.maximum(values, least))[..., None, :]


def triangular(factor: np.ndarray) -> np.ndarray:
    """The Cholesky factor of F·Fᵀ, for one F (p, k), without forming that product."""
    lower = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return lower * np.sign(np.diag(lower))


def larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance that takes the larger variance along each of the axes that two covariances share.

    It is at least as large as both in every direction, and does not depend on how the parameters are coded.
    """
    whitening = inverse_root(first + second)
    return first + square((first + second) @ whitening @ root(transposed(whitening) @ (second - first) @ whitening))

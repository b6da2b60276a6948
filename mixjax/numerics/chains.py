"""Normal Markov chains, whose precision matrix is tridiagonal, so that their algebra is linear in their length.

A chain runs along the last axis. `links[t]` is the correlation of its values at t and t + 1, and the last is 0.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from mixjax.numerics.special import namespace


def _moved(x: Any, forwards: bool) -> Any:
    """Each value in the next place, or in the one before, with 0 in the place that is left."""
    zero = namespace(x).zeros_like(x[..., :1])
    return namespace(x).concatenate([zero, x[..., :-1]] if forwards else [x[..., 1:], zero], -1)


def precision(links: Any) -> tuple[Any, Any]:
    """The diagonal, and the entries beside it, of the precision of a chain whose values each have a variance of 1."""
    odds = links**2 / (1 - links**2)
    return 1 + odds + _moved(odds, True), -links / (1 - links**2)


def log_density(links: Any, x: Any) -> Any:
    """Of such a chain, without the constant of the standard Normal."""
    remaining = 1 - _moved(links, True) ** 2
    return -((x - _moved(links * x, True)) ** 2 / remaining + namespace(x).log(remaining)).sum(-1) / 2


def draw(diagonal: Any, beside: Any, linear: Any, normals: Any) -> tuple[Any, Any]:
    """A draw from the Normal with the precision P and the mean P⁻¹·linear, and ½·log det P. NumPy or JAX.

    The odd places are independent given the even ones, which form a chain of half the length. So the work is in a few
    whole-array steps, with no loop over the times.
    """
    xp, count = namespace(diagonal, linear, normals), normals.shape[-1]
    if count == 1:
        return linear / diagonal + normals / xp.sqrt(diagonal), xp.log(diagonal[..., 0]) / 2
    arrays = diagonal, beside, linear, normals
    if count % 2:
        ends = zip(arrays, (1, 0, 0, 0), strict=True)
        arrays = tuple(xp.concatenate([x, xp.full_like(x[..., :1], end)], -1) for x, end in ends)  # type: ignore[assignment]
    (even, odd), (left, right), (of_even, of_odd), noise = ((x[..., ::2], x[..., 1::2]) for x in arrays)
    evens, half_log_det = draw(
        even - left**2 / odd - _moved(right**2 / odd, True),
        -left * right / odd,
        of_even - left * of_odd / odd - _moved(right * of_odd / odd, True),
        noise[0],
    )
    odds = (of_odd - left * evens - right * _moved(evens, False)) / odd + noise[1] / xp.sqrt(odd)
    both = xp.stack([evens, odds], -1)
    return both.reshape(*both.shape[:-2], -1)[..., :count], half_log_det + xp.log(odd).sum(-1) / 2


def draw_standard(links: Any, normals: Any) -> Any:
    """A chain of standard Normals with these links, from as many independent ones."""
    return draw(*precision(links), 0 * links, normals)[0]


class Tridiagonal:
    """One positive definite matrix, factorised by LAPACK. It raises `LinAlgError` if it is not."""

    def __init__(self, diagonal: np.ndarray, beside: np.ndarray) -> None:
        self.diagonal, self.beside = diagonal, beside
        self._pivots, self._multipliers, fault = lapack.dpttrf(diagonal, beside[:-1])
        if fault or not np.isfinite(self._pivots).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.half_log_det = np.log(self._pivots).sum() / 2

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpttrs(self._pivots, self._multipliers, right)[0]

    def inverse_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of its inverse, and the entries beside it, from the pivots of an elimination from each end."""
        backwards = lapack.dpttrf(self.diagonal[::-1], self.beside[-2::-1])[0][::-1]
        variances = 1 / (self._pivots + backwards - self.diagonal)
        return variances, np.append(-self._multipliers * variances[1:], 0.0)

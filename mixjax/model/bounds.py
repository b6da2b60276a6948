"""Coefficients whose priors have bounds, which a sampler moves on a transformed scale. NumPy or JAX.

A sampler's coordinates would give such a coefficient the value u. It takes u + s·softplus((low - u)/s) instead, less
the like for an upper bound. That is u itself a few s inside the range, so a bound that the data never approach leaves
the posterior's geometry as it was. Near the bound it acts as a log scale does.
"""

from typing import Any, NamedTuple

import numpy as np

from mixjax.numerics.special import namespace
from mixjax.runtime.programs import padded

# s is this many of the coefficient's rough standard errors. With a smaller s the bound would be a steep wall.
SOFTNESS = 2.0


class Bounds(NamedTuple):
    """For k bounded coefficients. The points z (..., size) may have padding after the problem's own coordinates."""

    low: Any  # (k,), which may be infinite, as `high` may
    high: Any
    origin: Any  # u is origin + rows·z
    rows: Any  # (k, size)
    moves: Any  # (k, size): the shortest move in z that adds 1 to one of them and nothing to the others
    softness: Any

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, origin: np.ndarray, rows: np.ndarray) -> "Bounds":
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        return cls(low, high, origin, rows, np.linalg.pinv(rows / lengths).T / lengths, lengths[:, 0])

    def scaled_to(self, root: Any) -> "Bounds":
        """For a posterior whose covariance is roughly root·rootᵀ."""
        return self._replace(softness=SOFTNESS * namespace(root).linalg.norm(self.rows @ root, axis=1))

    def padded(self, size: int) -> "Bounds":
        return self._replace(rows=padded(self.rows, size), moves=padded(self.moves, size))

    def _excesses(self, z: Any) -> tuple[Any, Any]:
        """How far u lies below the lower bound and above the upper one, in units of s."""
        u = self.origin + z @ self.rows.T
        return (self.low - u) / self.softness, (u - self.high) / self.softness

    def inside(self, z: Any) -> Any:
        """The problem's own coordinates at a sampler's z."""
        xp, (below, above) = namespace(z), self._excesses(z)
        return z + self.softness * (xp.logaddexp(0.0, below) - xp.logaddexp(0.0, above)) @ self.moves

    def log_slopes(self, z: Any) -> Any:
        """The log derivative (..., k) of each coefficient in its u. Their sum is the log Jacobian of `inside`."""
        xp, (below, above) = namespace(z), self._excesses(z)
        of_width = xp.log(-xp.expm1((self.low - self.high) / self.softness))
        return of_width - xp.logaddexp(0.0, below) - xp.logaddexp(0.0, above)

    def jacobian(self, z: Any) -> Any:
        """Of `inside`, at one point: (size, size)."""
        return np.eye(len(z)) + self.moves.T * namespace(z).expm1(self.log_slopes(z)) @ self.rows

    def curvature(self, z: Any, gradient: Any, curvature: Any) -> Any:
        """A function's negative Hessian in z, from its gradient and negative Hessian at `inside(z)`."""
        xp, jacobian = namespace(z), self.jacobian(z)
        below, above = (xp.exp(-xp.logaddexp(0.0, -excess)) for excess in self._excesses(z))
        bends = xp.exp(self.log_slopes(z)) * (below - above) / self.softness
        return jacobian.T @ curvature @ jacobian - self.rows.T * (bends * (self.moves @ gradient)) @ self.rows

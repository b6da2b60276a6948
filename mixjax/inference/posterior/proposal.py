"""The proposal of importance sampling: a mixture of t distributions, refitted to weighted draws. NumPy or JAX."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from mixjax.inference.posterior.modes import Modes
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import for_loop, put
from mixjax.numerics.special import log_sum_exp, namespace, softmax

# The last component is a defence. It covers all the draws, this many times as widely, and keeps this share.
COMPONENTS = 6
DEFENSIVE_WIDTH = 1.5
DEFENSIVE_SHARE = 0.08
# This much of the rest is divided equally, so that a component with little mass is still explored.
EVEN_SHARE = 0.2
EM_STEPS = 3
# Components that start at the same mode are this many SDs from it, so that they can part.
JITTER = 0.5


def degrees_of_freedom(size: int) -> int:
    """An even number. With many coordinates, a heavy tail would put most draws too near or too far."""
    return 6 + 2 * (size // 6)


def moments(z: Any, weights: Any) -> tuple[Any, Any]:
    """The means (..., d) and covariances (..., d, d) of points (n, d), under weights (..., n) that sum to 1."""
    mean = weights @ z
    return mean, linalg.gram(z - mean[..., None, :], weights)


class TMixture(NamedTuple):
    shares: Any  # (COMPONENTS,)
    centres: Any  # (COMPONENTS, d)
    roots: Any  # (COMPONENTS, d, d), lower triangles
    inverses: Any

    @classmethod
    def of(cls, masses: Any, centres: Any, roots: Any) -> "TMixture":
        """From the components that are fitted, to which it adds the defensive one."""
        xp = namespace(centres)
        mean, between = moments(centres, masses)
        overall = xp.linalg.cholesky(between + xp.tensordot(masses, linalg.square(roots), 1))
        roots = xp.concatenate([roots, DEFENSIVE_WIDTH * overall[None]])
        shares = (1 - DEFENSIVE_SHARE) * ((1 - EVEN_SHARE) * masses + EVEN_SHARE / len(masses))
        return cls(xp.hstack([shares, DEFENSIVE_SHARE]), xp.vstack([centres, mean]), roots, xp.linalg.inv(roots))

    @classmethod
    def at_modes(cls, modes: Modes, free: np.ndarray) -> "TMixture":
        xp = namespace(modes.centres)
        owner = xp.arange(COMPONENTS - 1) % xp.maximum(modes.n_found, 1)
        directions = np.random.default_rng(0).standard_normal((COMPONENTS - 1, free.sum(), 1))
        steps = modes.roots[owner] @ (JITTER * directions / np.linalg.norm(directions, axis=1, keepdims=True))
        masses = modes.shares()[owner] / (owner[:, None] == owner).sum(1)
        return cls.of(masses, modes.centres[owner][:, free] + steps[..., 0], modes.roots[owner])

    @property
    def overall_root(self) -> Any:
        """A root of the covariance of the whole posterior, as far as it is known."""
        return self.roots[-1] / DEFENSIVE_WIDTH

    def _log_terms(self, z: Any) -> Any:
        """Each component's log share plus its log density, (COMPONENTS, n)."""
        xp, size = namespace(z), z.shape[1]
        df = degrees_of_freedom(size)
        distances = (((z - self.centres[:, None]) @ self.inverses.mT) ** 2).sum(2)
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)
        heights = xp.log(self.shares) - xp.log(xp.diagonal(self.roots, 0, 1, 2)).sum(1) + constant
        return heights[:, None] - (df + size) / 2 * xp.log1p(distances / df)

    def log_density(self, z: Any) -> Any:
        return log_sum_exp(self._log_terms(z), 0)

    def draw(self, uniform: Any, normals: Any) -> Any:
        """Points (n, d), from one uniform and from standard Normals (n, d + degrees of freedom).

        The components take turns in proportion to their shares, which has less noise than choosing them at random.
        """
        xp, count, size = namespace(normals), len(normals), self.centres.shape[1]
        owner = ((np.arange(count)[:, None] + uniform) / count > xp.cumsum(self.shares)[:-1]).sum(1)
        steps = normals[:, :size] / xp.sqrt((normals[:, size:] ** 2).mean(1, keepdims=True))
        return (self.centres[:, None] + steps @ self.roots.mT)[owner, np.arange(count)]

    def refitted(self, z: Any, weights: Any, ess: Any) -> "TMixture":
        """Steps of EM on points (n, d), whose weights sum to 1 and are worth `ess` independent draws.

        Each component's mean and covariance move from their old values only as far as the move stands out from its
        own sampling error (Ledoit and Wolf, 2004). With many coordinates, that error would otherwise ruin them.
        """
        xp, size = namespace(z), z.shape[1]
        centres, roots, inverses = self.centres[:-1], self.roots[:-1], self.inverses[:-1]
        standardised = (z - centres[:, None]) @ inverses.mT

        def step(_: Any, mixture: TMixture) -> TMixture:
            own = weights * softmax(mixture._log_terms(z)[:-1], 0) + 1e-12 * weights
            masses = own.sum(1)
            own, counts = own / masses[:, None], ess * masses + 1
            mean = (own[:, None] @ standardised)[:, 0]
            change = linalg.gram(standardised - mean[:, None], own) - np.eye(size)
            of_mean, of_spread = (mean**2).sum(1), (change**2).sum((1, 2))
            mean = mean * (of_mean / (of_mean + size / counts))[:, None]
            kept = of_spread / (of_spread + size * (size + 1) / counts) * counts / (counts + size + 2)
            spread = xp.linalg.cholesky(np.eye(size) + kept[:, None, None] * change)
            return TMixture.of(masses / masses.sum(), centres + (roots @ mean[..., None])[..., 0], roots @ spread)

        return for_loop(EM_STEPS, step, self)

    def reaching(self, z: Any, weights: Any) -> "TMixture":
        """With the component of least share moved to cover these points (n, d), whose weights sum to 1."""
        xp, weakest = namespace(z), self.shares[:-1].argmin()
        mean, covariance = moments(z, weights)
        root = xp.linalg.cholesky(covariance + linalg.square(self.overall_root))
        masses = put(self.shares[:-1], weakest, self.shares[:-1].mean())
        return TMixture.of(
            masses / masses.sum(), put(self.centres[:-1], weakest, mean), put(self.roots[:-1], weakest, root)
        )

"""What a sampler knows of the posterior's shape: its modes, and the covariance that warm-up has learnt.

NumPy works these out between blocks of draws, so the compiled steps hold no matrix factorization.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from mixjax.inference.mcmc.modes import MAX_MODES, Mode
from mixjax.inference.mcmc.target import Target
from mixjax.model.problem import Problem
from mixjax.runtime.programs import padded

# A random walk on a Normal target does best with steps of 2.38/√d SDs, of which it accepts 0.44 in one dimension
# and 0.23 in many (Gelman, Roberts and Gilks, 1996).
WALK_SCALE = 2.38
WALK_ACCEPTANCE = (0.44, 0.23)
# The share of independent proposals that come from the spread of all the warm-up draws, and not from one mode.
OVERALL_SHARE = 0.4


class Envelope(NamedTuple):
    """A mixture that covers the whole posterior: one member for all the warm-up draws, and one for each mode."""

    centres: Any
    roots: Any
    inverse_roots: Any
    shares: Any
    log_volumes: Any


class Geometry(NamedTuple):
    """Matrices are over the padded z, with zeros for coordinates that do not move."""

    moving: Any  # 1 or 0 for each coordinate of x
    n_modes: Any
    centres: Any  # (modes, size), best first
    roots: Any  # of the Laplace covariances
    inverse_roots: Any
    heights: Any  # the log density at each centre, and -∞ for those not in use
    log_volumes: Any
    learnt_root: Any  # the main mode's root, after warm-up
    learnt_inverse: Any
    walks: Any  # (blocks, size, size): for each block, the root of a random walk's step given the rest
    walk_acceptance: Any
    envelope: Envelope

    def standardise(self, z: Array) -> Array:
        """z in the coordinates of each mode: (modes, size)."""
        return jnp.einsum("kij,kj->ki", self.inverse_roots, z - self.centres)

    def log_shares(self, z: Array) -> Array:
        """The log of each approximation's share of the density at z."""
        return jax.nn.log_softmax(self.heights - 0.5 * (self.standardise(z) ** 2).sum(1))

    def pick(self, log_shares: Array, uniform: Array) -> Array:
        """A mode, drawn with these chances."""
        return jnp.minimum((uniform >= jnp.cumsum(jnp.exp(log_shares))).sum(), self.n_modes - 1)


class Learner:
    """One chain's geometry. The Laplace covariance moves to that of the warm-up draws as they accumulate."""

    def __init__(self, problem: Problem, target: Target, modes: list[Mode], draws_per_effective: int) -> None:
        self.modes = modes
        self.free = np.flatnonzero(problem.free)
        self.size = target.size
        self.inverses = [np.linalg.inv(mode.root) for mode in modes]
        kinds = np.searchsorted([problem.sizes.weight_coordinates, problem.n_bounded], self.free, "right")
        present = [bool(problem.model.n_weights), bool(problem.model.scalars), True]
        self.blocks = [kinds == kind for kind in np.flatnonzero(present)] + [kinds >= 0]
        # The Laplace covariance counts for about as many effective draws as it would take to match it.
        self.prior_count = (10 + 3 * len(self.free)) * draws_per_effective
        # Sums of (1, u)·(1, u)ᵀ, for u standardised at the main mode: over its own draws, and over all.
        self.moments, self.overall = np.zeros((2, len(self.free) + 1, len(self.free) + 1))

        moving = np.zeros(self.size)
        moving[self.free] = 1
        centres = np.zeros((MAX_MODES, self.size))
        centres[: len(modes), : problem.size] = [mode.centre for mode in modes]
        unused = MAX_MODES - len(modes)
        self.geometry = Geometry(
            np.concatenate([moving, *(group.is_real.ravel() for group in target.groups)]),
            np.array(len(modes)),
            centres,
            self._embedded([mode.root for mode in modes], MAX_MODES),
            self._embedded(self.inverses, MAX_MODES),
            np.array([mode.height for mode in modes] + [-np.inf] * unused),
            np.array([np.linalg.slogdet(mode.root)[1] for mode in modes] + [0.0] * unused),
            *self._learnt(),
        )

    def _embedded(self, matrices: list[np.ndarray], count: int) -> np.ndarray:
        result = np.zeros((count, self.size, self.size))
        result[: len(matrices), self.free[:, None], self.free] = matrices
        return result

    def _blended(self, moments: np.ndarray) -> np.ndarray:
        """The root of a covariance between the main mode's Laplace one and that of draws with these moments."""
        count, total = moments[0, 0], moments[0, 1:]
        scatter = moments[1:, 1:] - np.outer(total, total) / max(count, 1)
        blend = (self.prior_count * np.eye(len(total)) + scatter) / (self.prior_count + count)
        return self.modes[0].root @ np.linalg.cholesky(blend)

    def _envelope(self) -> Envelope:
        mean = self.modes[0].centre.copy()
        mean[self.free] += self.modes[0].root @ self.overall[0, 1:] / max(self.overall[0, 0], 1)
        centres = np.array([mean, *(mode.centre for mode in self.modes)])
        roots = [self._blended(self.overall), *(mode.root for mode in self.modes)]
        log_volumes = np.linalg.slogdet(roots)[1]
        # Laplace's method judges a mode's mass poorly, so half of the modes' share is spread evenly.
        masses = softmax(log_volumes[1:] + [mode.height for mode in self.modes])
        shares = np.r_[OVERALL_SHARE, (1 - OVERALL_SHARE) * (masses + 1 / len(masses)) / 2]
        count = MAX_MODES + 1
        return Envelope(
            padded(centres, count, self.size),
            self._embedded(roots, count),
            self._embedded([np.linalg.inv(roots[0]), *self.inverses], count),
            padded(shares, count),
            padded(log_volumes, count),
        )

    def _learnt(self) -> tuple[Any, ...]:
        root = self._blended(self.moments)
        inverse = np.linalg.inv(root)
        walks = np.zeros((len(self.blocks), *root.shape))
        sizes = np.array([max(block.sum(), 1) for block in self.blocks])
        for walk, block, size in zip(walks, self.blocks, sizes, strict=True):
            walk[np.ix_(block, block)] = (
                np.linalg.inv(np.linalg.qr(inverse[:, block], mode="r")) * WALK_SCALE / size**0.5
            )
        acceptance = WALK_ACCEPTANCE[1] + (WALK_ACCEPTANCE[0] - WALK_ACCEPTANCE[1]) / sizes
        acceptance[[not block.any() for block in self.blocks]] = 1  # a block that is held fixed has nothing to tune
        return (
            *self._embedded([root, inverse], 2),
            self._embedded(list(walks), len(walks)),
            acceptance,
            self._envelope(),
        )

    def learn(self, z: np.ndarray) -> None:
        """Only the main mode's draws count. A covariance that spanned several modes would force tiny steps in each."""
        pairs = list(zip(self.modes, self.inverses, strict=True))
        standardised = np.stack([(z[:, self.free] - mode.centre[self.free]) @ inverse.T for mode, inverse in pairs])
        heights = np.array([[mode.height] for mode in self.modes])
        shares = softmax(heights - 0.5 * (standardised**2).sum(2), 0)[0]
        augmented = np.c_[np.ones(len(z)), standardised[0]]
        self.moments += augmented.T * shares @ augmented
        self.overall += augmented.T @ augmented
        learnt = self._learnt()
        self.geometry = Geometry(*self.geometry[: -len(learnt)], *learnt)

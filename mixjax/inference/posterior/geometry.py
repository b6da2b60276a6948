"""The covariances that scale a sampler's proposals: each mode's Laplace approximation, and warm-up's estimate.

They are updated in NumPy between blocks of draws, so the compiled steps contain no matrix factorization.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from mixjax.inference.posterior.modes import MAX_MODES, Mode
from mixjax.inference.posterior.target import Target
from mixjax.model.problem import Problem
from mixjax.runtime.programs import padded

# A random walk on a Normal target does best with steps of 2.38/√d SDs, of which it accepts 0.44 in one dimension
# and 0.23 in many (Gelman, Roberts and Gilks, 1996).
WALK_SCALE = 2.38
WALK_ACCEPTANCE = (0.44, 0.23)
# The independence proposal's weight on the component fitted to all warm-up draws. The modes share the rest.
OVERALL_WEIGHT = 0.4


class ProposalMixture(NamedTuple):
    """The independence proposal: one component fitted to all the warm-up draws, and then one for each mode."""

    centres: Any
    roots: Any
    inverse_roots: Any
    weights: Any
    log_dets: Any


class Geometry(NamedTuple):
    """Matrices are over the padded z, with zeros for fixed coordinates. A root R gives the covariance R·Rᵀ."""

    moving: Any  # 1 for each free coordinate of x, and 0 for a fixed or padded one
    n_modes: Any
    centres: Any  # (modes, size), best first
    roots: Any  # of the Laplace covariances
    inverse_roots: Any
    log_densities: Any  # the log density at each centre, and -∞ for those not in use
    log_dets: Any  # of `roots`
    adapted_root: Any  # the highest mode's root, as adapted to the warm-up draws
    adapted_inverse: Any
    walk_roots: Any  # (blocks, size, size): scales each block's random walk by its covariance given the other blocks
    walk_acceptance: Any  # each block's target acceptance rate
    mixture: ProposalMixture

    def standardise(self, z: Array) -> Array:
        """z in the coordinates of each mode: (modes, size)."""
        return jnp.einsum("kij,kj->ki", self.inverse_roots, z - self.centres)

    def log_responsibilities(self, z: Array) -> Array:
        """The log probability that z belongs to each mode, under the mixture of their Laplace approximations."""
        return jax.nn.log_softmax(self.log_densities - 0.5 * (self.standardise(z) ** 2).sum(1))

    def draw_mode(self, log_probabilities: Array, uniform: Array) -> Array:
        """Draw the index of a mode with these log probabilities."""
        return jnp.minimum((uniform >= jnp.cumsum(jnp.exp(log_probabilities))).sum(), self.n_modes - 1)


class Adaptation:
    """Adapts one chain's geometry, from the Laplace covariance towards that of the warm-up draws as they accumulate."""

    def __init__(self, problem: Problem, target: Target, modes: list[Mode], draws_per_effective: int) -> None:
        self.modes = modes
        self.free = np.flatnonzero(problem.free)
        self.size = target.size
        self.inverses = [np.linalg.inv(mode.root) for mode in modes]
        kinds = np.searchsorted([problem.sizes.weight_coordinates, problem.n_bounded], self.free, "right")
        present = [bool(problem.model.n_weights), bool(problem.model.scalars), True]
        self.blocks = [kinds == kind for kind in np.flatnonzero(present)] + [kinds >= 0]
        # The Laplace covariance has the weight of about as many draws as would estimate it equally well.
        self.prior_count = (10 + 3 * len(self.free)) * draws_per_effective
        # Sums of (1, u)·(1, u)ᵀ, where u is z standardised at the highest mode: over that mode's draws, and over all.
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
            np.array([mode.log_density for mode in modes] + [-np.inf] * unused),
            np.array([np.linalg.slogdet(mode.root)[1] for mode in modes] + [0.0] * unused),
            *self._adapted_fields(),
        )

    def _embedded(self, matrices: list[np.ndarray], count: int) -> np.ndarray:
        result = np.zeros((count, self.size, self.size))
        result[: len(matrices), self.free[:, None], self.free] = matrices
        return result

    def _blended(self, moments: np.ndarray) -> np.ndarray:
        """The root of a weighted mean of the highest mode's Laplace covariance and that of draws with `moments`."""
        count, total = moments[0, 0], moments[0, 1:]
        scatter = moments[1:, 1:] - np.outer(total, total) / max(count, 1)
        blend = (self.prior_count * np.eye(len(total)) + scatter) / (self.prior_count + count)
        return self.modes[0].root @ np.linalg.cholesky(blend)

    def _proposal_mixture(self) -> ProposalMixture:
        mean = self.modes[0].centre.copy()
        mean[self.free] += self.modes[0].root @ self.overall[0, 1:] / max(self.overall[0, 0], 1)
        centres = np.array([mean, *(mode.centre for mode in self.modes)])
        roots = [self._blended(self.overall), *(mode.root for mode in self.modes)]
        log_dets = np.linalg.slogdet(roots)[1]
        # Laplace's method estimates a mode's mass poorly, so half of the modes' weight is divided equally among them.
        masses = softmax(log_dets[1:] + [mode.log_density for mode in self.modes])
        weights = np.r_[OVERALL_WEIGHT, (1 - OVERALL_WEIGHT) * (masses + 1 / len(masses)) / 2]
        count = MAX_MODES + 1
        return ProposalMixture(
            padded(centres, count, self.size),
            self._embedded(roots, count),
            self._embedded([np.linalg.inv(roots[0]), *self.inverses], count),
            padded(weights, count),
            padded(log_dets, count),
        )

    def _adapted_fields(self) -> tuple[Any, ...]:
        root = self._blended(self.moments)
        inverse = np.linalg.inv(root)
        walks = np.zeros((len(self.blocks), *root.shape))
        sizes = np.array([max(block.sum(), 1) for block in self.blocks])
        for walk, block, size in zip(walks, self.blocks, sizes, strict=True):
            conditional_root = np.linalg.inv(np.linalg.qr(inverse[:, block], mode="r"))
            walk[np.ix_(block, block)] = conditional_root * WALK_SCALE / size**0.5
        acceptance = WALK_ACCEPTANCE[1] + (WALK_ACCEPTANCE[0] - WALK_ACCEPTANCE[1]) / sizes
        acceptance[[not block.any() for block in self.blocks]] = 1  # a block of fixed parameters has nothing to tune
        walk_roots = self._embedded(list(walks), len(walks))
        return *self._embedded([root, inverse], 2), walk_roots, acceptance, self._proposal_mixture()

    def update(self, z: np.ndarray) -> None:
        """Add draws, weighted by the highest mode's responsibility: a covariance across modes forces tiny steps."""
        pairs = list(zip(self.modes, self.inverses, strict=True))
        standardised = np.stack([(z[:, self.free] - mode.centre[self.free]) @ inverse.T for mode, inverse in pairs])
        log_densities = np.array([[mode.log_density] for mode in self.modes])
        responsibilities = softmax(log_densities - 0.5 * (standardised**2).sum(2), 0)[0]
        augmented = np.c_[np.ones(len(z)), standardised[0]]
        self.moments += augmented.T * responsibilities @ augmented
        self.overall += augmented.T @ augmented
        adapted = self._adapted_fields()
        self.geometry = Geometry(*self.geometry[: -len(adapted)], *adapted)

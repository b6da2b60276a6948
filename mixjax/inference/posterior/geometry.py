"""The covariances that scale a sampler's proposals: each mode's Laplace approximation, and warm-up's estimate.

They are updated between blocks of draws, in NumPy or JAX, so a block's steps need no matrix factorization.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.inference.posterior.modes import Modes
from mixjax.inference.posterior.target import Target
from mixjax.model.problem import Problem
from mixjax.numerics.special import softmax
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
    target_accept: Any  # the user's rate of acceptance for a trajectory, or 0 for the sampler's own

    def standardise(self, z: Array) -> Array:
        """z in the coordinates of each mode: (modes, size)."""
        return jnp.einsum("kij,kj->ki", self.inverse_roots, z - self.centres)

    def log_responsibilities(self, z: Array) -> Array:
        """The log probability that z belongs to each mode, under the mixture of their Laplace approximations."""
        return jax.nn.log_softmax(self.log_densities - 0.5 * (self.standardise(z) ** 2).sum(1))

    def draw_mode(self, log_probabilities: Array, uniform: Array) -> Array:
        """Draw the index of a mode with these log probabilities."""
        return jnp.minimum((uniform >= jnp.cumsum(jnp.exp(log_probabilities))).sum(), self.n_modes - 1)


class Moments(NamedTuple):
    """Sums of (1, u)·(1, u)ᵀ over warm-up draws, where u is z standardised at the highest mode."""

    own: Any  # weighted by that mode's responsibility, since a covariance across modes would force tiny steps
    overall: Any


@dataclass(frozen=True)
class Adaptation:
    """Moves a chain's geometry from the Laplace covariance towards that of its warm-up draws. Its methods are pure."""

    problem: Problem
    target: Target
    modes: Modes
    draws_per_effective: int
    target_accept: float = 0.0

    @cached_property
    def _places(self) -> np.ndarray:
        """(padded size, free): puts the free coordinates among all."""
        return np.eye(self.target.size)[:, np.flatnonzero(self.problem.free)]

    @cached_property
    def _inverses(self) -> Any:
        return self.problem.xp.linalg.inv(self.modes.roots)

    def _embedded(self, matrices: Any) -> Any:
        return self._places @ matrices @ self._places.T

    def init(self) -> Moments:
        return Moments(*self.problem.xp.zeros((2, *np.add(self.modes.roots.shape[1:], 1))))

    def update(self, moments: Moments, z: Any) -> Moments:
        """Add draws (n, padded size)."""
        xp, modes = self.problem.xp, self.modes
        standardised = (z @ self._places - modes.centres[:, None, self.problem.free]) @ self._inverses.mT
        responsibilities = softmax(modes.log_densities[:, None] - 0.5 * (standardised**2).sum(2), 0)[0]
        augmented = xp.hstack([np.ones((len(z), 1)), standardised[0]])
        return Moments(
            moments.own + augmented.T * responsibilities @ augmented, moments.overall + augmented.T @ augmented
        )

    def _blended(self, moments: Any) -> Any:
        """The root of a weighted mean of the highest mode's Laplace covariance and that of draws with `moments`."""
        xp, count, total = self.problem.xp, moments[0, 0], moments[0, 1:]
        scatter = moments[1:, 1:] - xp.outer(total, total) / xp.maximum(count, 1)
        # The Laplace covariance has the weight of about as many draws as would estimate it equally well.
        prior_count = (10 + 3 * len(total)) * self.draws_per_effective
        return self.modes.roots[0] @ xp.linalg.cholesky(
            (prior_count * np.eye(len(total)) + scatter) / (prior_count + count)
        )

    def _proposal_mixture(self, overall: Any, centres: Any) -> ProposalMixture:
        xp, modes = self.problem.xp, self.modes
        mean = centres[0] + self._places @ modes.roots[0] @ overall[0, 1:] / xp.maximum(overall[0, 0], 1)
        roots = xp.concatenate([self._blended(overall)[None], modes.roots])
        return ProposalMixture(
            xp.vstack([mean, centres]),
            self._embedded(roots),
            self._embedded(xp.linalg.inv(roots)),
            xp.hstack([OVERALL_WEIGHT, (1 - OVERALL_WEIGHT) * modes.shares()]),
            xp.log(xp.diagonal(roots, 0, 1, 2)).sum(1),
        )

    def _walks(self, inverse: Any) -> tuple[Any, np.ndarray]:
        """The root and the target acceptance rate of each block's random walk: weights, scalars, γ, and all at once."""
        problem, xp = self.problem, self.problem.xp
        ends = [problem.sizes.weight_coordinates, problem.n_bounded]
        kinds = np.searchsorted(ends, np.flatnonzero(problem.free), "right")
        present = np.flatnonzero([bool(problem.model.n_weights), bool(problem.model.scalars), True])
        roots, rates = [], []
        for block in [*(kinds == kind for kind in present), kinds >= 0]:
            places, size = self._places[:, block], block.sum()
            conditional = xp.linalg.inv(xp.linalg.qr(inverse[:, block], mode="r")) if size else xp.zeros((0, 0))
            roots.append(places @ conditional @ places.T * WALK_SCALE / max(size, 1) ** 0.5)
            # A block of fixed parameters accepts every step, and has nothing to tune.
            rates.append(WALK_ACCEPTANCE[1] + (WALK_ACCEPTANCE[0] - WALK_ACCEPTANCE[1]) / size if size else 1.0)
        return xp.stack(roots), np.array(rates)

    def geometry(self, moments: Moments) -> Geometry:
        xp, modes = self.problem.xp, self.modes
        centres, root = padded(modes.centres, self.target.size), self._blended(moments.own)
        inverse, mixture = xp.linalg.inv(root), self._proposal_mixture(moments.overall, centres)
        return Geometry(
            xp.concatenate([self._places.sum(1), *(group.is_real.ravel() for group in self.target.groups)]),
            xp.asarray(modes.n_found),
            centres,
            mixture.roots[1:],
            mixture.inverse_roots[1:],
            modes.log_densities,
            mixture.log_dets[1:],
            self._embedded(root),
            self._embedded(inverse),
            *self._walks(inverse),
            mixture,
            xp.asarray(self.target_accept, float),
        )

"""One stage of importance sampling: the draws from one proposal, and what they are worth. NumPy or JAX."""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from mixjax.inference.posterior import weights
from mixjax.inference.posterior.target import Target
from mixjax.model.problem import Problem
from mixjax.numerics.special import log_sum_exp, namespace, softmax

# A point's reach is the square of the most SDs that any parameter lies from its mean there, and at least this.
MIN_REACH = 4.0
# A stage has enough draws only when the Monte Carlo error of every SD is below this share of it.
MAX_SD_ERROR = 0.05
# Of this many ways to resample, the one is kept whose means and SDs are nearest to the weighted ones. They must come
# within MAX_MISMATCH. With a kurtosis over MAX_KURTOSIS, a parameter's SD rests on a few draws, and is not trusted.
RESAMPLINGS = 8
MAX_MISMATCH = 0.08
MAX_KURTOSIS = 25.0


@dataclass(frozen=True)
class Space:
    """A posterior over its free coordinates alone, with the random numbers to sample it."""

    problem: Problem
    target: Target
    seed: Any

    @cached_property
    def places(self) -> np.ndarray:
        """(free, padded size): puts the free coordinates among all of the target's."""
        return np.eye(self.target.size)[np.flatnonzero(self.problem.free)]

    @property
    def size(self) -> int:
        return len(self.places)

    def values(self, z: Any) -> Any:
        """The parameters (n, rows of the summary) at points (n, free)."""
        return self.problem.values(self.target.priors.inside(z @ self.places)[:, : self.problem.size])

    def free_values(self, z: Any) -> Any:
        """A draw so wild that a value overflows has no weight, and must not spoil a sum."""
        xp = self.problem.xp
        return xp.clip(xp.nan_to_num(self.values(z)[:, ~self.problem.is_fixed]), -1e70, 1e70)

    def noise(self, stream: tuple[Any, ...], uniforms: int, normals: tuple[int, ...] = (0,)) -> tuple[Any, Any]:
        """So many uniform numbers, and Normal ones of this shape. A stream is named by three integers."""
        if self.problem.xp is np:
            generator = np.random.default_rng([*self.seed, 3, *map(int, stream)])
            return generator.random(uniforms), generator.standard_normal(normals)
        keys = jax.random.split(functools.reduce(jax.random.fold_in, stream, self.seed))
        return jax.random.uniform(keys[0], (uniforms,)), jax.random.normal(keys[1], normals)


class Stage(NamedTuple):
    """Its arrays have room for the most draws that a stage may take."""

    size: Any
    z: Any  # (room, free coordinates)
    log_weights: Any  # -∞ where there is no draw
    log_kernel: Any
    values: Any  # (room, free parameters), on the user's scale

    def squares(self, values: Any) -> Any:
        """The squares of these values' distances from the posterior mean, in posterior SDs."""
        shares = softmax(self.log_weights)
        mean = shares @ self.values
        return (values - mean) ** 2 / (shares @ (self.values - mean) ** 2)

    def log_influence(self, log_weights: Any, values: Any) -> Any:
        """The log of the share of the weight that one draw at each point has, times its reach.

        That is about the share by which the draw changes a variance.
        """
        xp = namespace(values)
        reach = xp.maximum(xp.nan_to_num(self.squares(values)).max(1), MIN_REACH)
        return log_weights - log_sum_exp(self.log_weights) + xp.log(reach)

    def progress(self, goal: int) -> Any:
        """The share that it has of the draws that it needs, for an ESS of `goal` and for the error of its worst SD."""
        variances = softmax(self.log_weights) ** 2 @ (self.squares(self.values) - 1) ** 2 / 4
        shares = weights.effective_size(self.log_weights) / goal, MAX_SD_ERROR**2 / variances.max()
        return namespace(self.z).minimum(*shares)

    def resampled(self, uniforms: Any) -> tuple[Any, Any]:
        """The positions of one fewer equally weighted draws than `uniforms`, and whether their SDs can be trusted."""
        xp, count = namespace(self.z), len(uniforms) - 1
        shares, squares = softmax(self.log_weights), self.squares(self.values)
        # Resampling in order of reach gives the tails their due share of the draws.
        order = squares.max(1).argsort()
        shifts = (np.arange(RESAMPLINGS)[:, None] + uniforms[0]) / RESAMPLINGS
        tries = order[weights.resample(shares[order], shifts, count)]
        of_means, of_sds = self.squares(self.values[tries].mean(1)) ** 0.5, xp.abs(squares[tries].mean(1) ** 0.5 - 1)
        errors = xp.maximum(of_means, of_sds).max(1)
        is_faithful = (errors.min() < max(MAX_MISMATCH, 2 / count**0.5)) & ((shares @ squares**2).max() < MAX_KURTOSIS)
        return tries[errors.argmin()][uniforms[1:].argsort()], is_faithful

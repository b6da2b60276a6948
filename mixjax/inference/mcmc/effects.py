"""Group effects in coordinates that are nearly independent standard Normals under the posterior.

Small groups sample best non-centred, and large ones centred. Here each level is standardised by a Normal approximation
to its own conditional distribution given the current β and covariance of the effects, which covers both cases
(Papaspiliopoulos, Roberts and Sköld, 2007). The approximation only chooses coordinates: the posterior is exact.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mixjax.families.family import Shape
from mixjax.inference.integrate.gaussian import largest_grouping
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.model.model import Model
from mixjax.model.moments import link_terms
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import segment_sum
from mixjax.runtime.programs import padded, padded_size

MIN_LEVELS = 64
LEVEL_GROWTH = 2


class GroupTarget(NamedTuple):
    """Approximates each level's likelihood by exp(r·b - ½·bᵀ·precision·b), where r = intercept - Σ eta_weights·η."""

    codes: Any  # (rows,)
    Z: Any  # (q, rows)
    eta_weights: Any  # (q, rows)
    precision: Any  # (q, q, levels)
    intercept: Any  # (q, levels)
    is_real: Any  # (q, levels): 0 for padding

    def padded(self, source: np.ndarray, is_real: np.ndarray) -> "GroupTarget":
        """Pad the levels, and lay out the rows as in the tiles. `source` and `is_real` come from `padded_positions`."""
        levels = padded_size(self.intercept.shape[1], MIN_LEVELS, LEVEL_GROWTH)
        by_level = (padded(x, levels) for x in (self.precision, self.intercept, self.is_real))
        return GroupTarget(self.codes[source], self.Z[:, source], self.eta_weights[:, source] * is_real, *by_level)


def typical_rate_shift(model: Model, shape: Shape, xp: Any) -> Any:
    """The log of a typical row's Poisson rate minus η, which is Σ π_j·log(1/(J·π_j)).

    A group's outcomes determine that rate, not θ. As a weight tends to 0 the intercept rises to compensate. The
    effects must not move with it, or no chain could pass between the modes with and without that weight.
    """
    if not (model.family.loses_mean and model.n_weights and model.link.name == "log"):
        return 0.0
    return -(shape["pi"] * xp.log(model.components * shape["pi"])).sum()


def approximate(marginal: MarginalLikelihood, z: np.ndarray) -> tuple[tuple[GroupTarget, ...], tuple[int, ...]]:
    """Each grouping's approximation, matched to its effects' moments at z, and the groupings' order, coarsest first."""
    problem = marginal.problem
    rows = problem.rows
    inputs = marginal.inputs(z)
    effects = marginal.effects(z)
    shifts = [group.shift(effect.mean) for group, effect in zip(rows.groups, effects, strict=True)]
    mean, complement, d_mean = link_terms(problem.model.link, inputs.etas["beta"] + sum(shifts))
    with np.errstate(all="ignore"):
        information = rows.weights * rows.trials * d_mean**2 / problem.model.family.outcome.variance(mean, complement)
    information = np.maximum(np.nan_to_num(information, posinf=0), np.finfo(float).eps)

    last = largest_grouping(rows.groups)
    order = tuple(sorted(range(len(shifts)), key=lambda k: (k == last, effects[k].mean.size)))
    eta = inputs.etas["beta"] + typical_rate_shift(problem.model, inputs.shape, np)
    targets = {}
    for k in order:
        group, effect = rows.groups[k], effects[k]
        levels, q = effect.mean.shape
        prior = linalg.square(inputs.factors[k])
        # Each level's GLM information is rescaled to match the conditional covariance that integration found.
        per_row = information[:, None] * linalg.square(group.Z[..., None]).reshape(-1, q * q)
        glm_precision = segment_sum(per_row, group.codes, levels).reshape(levels, q, q)
        fitted = np.einsum("gij,ji->g", np.linalg.pinv(effect.conditional), prior) - len(prior)
        ratio = np.maximum(fitted, 0) / np.maximum(np.einsum("gij,ji->g", glm_precision, prior), np.finfo(float).tiny)
        precision = ratio[:, None, None] * glm_precision
        eta_weights = (ratio[group.codes] * information)[:, None] * group.Z
        intercept = np.einsum("gij,gj->gi", precision + np.linalg.pinv(prior), effect.mean)
        intercept += segment_sum(eta_weights * eta[:, None], group.codes, levels)
        targets[k] = GroupTarget(group.codes, group.Z.T, eta_weights.T, precision.T, intercept.T, np.ones((q, levels)))
        eta = eta + shifts[k]
    return tuple(targets[k] for k in sorted(targets)), order


def _cholesky(matrix: Array) -> list[list[Array]]:
    """The lower Cholesky factor of each level's matrix (q, q, levels), unrolled because q is small and levels many."""
    lower: list[list[Array]] = []
    for i in range(len(matrix)):
        lower.append([])
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i][k] * lower[j][k] for k in range(j))
            lower[i].append(jnp.sqrt(rest) if i == j else rest / lower[j][j])
    return lower


def _unstandardise(group: GroupTarget, factor: Array, standardised: Array, eta: Array) -> tuple[Array, Array]:
    """One grouping's effects b (q, levels), and the log prior density of their standardised form, Jacobian included."""
    q, levels = standardised.shape
    linear = factor.T @ (group.intercept - jax.ops.segment_sum((group.eta_weights * eta).T, group.codes, levels).T)
    lower = _cholesky(jnp.eye(q)[..., None] + jnp.einsum("ia,ijg,jb->abg", factor, group.precision, factor))
    # With the precision R·Rᵀ, u = R⁻ᵀ·(R⁻¹·linear + standardised).
    forward: list[Array] = []
    for i in range(q):
        forward.append((linear[i] - sum(lower[i][k] * forward[k] for k in range(i))) / lower[i][i])
    solved: dict[int, Array] = {}
    for i in reversed(range(q)):
        solved[i] = (forward[i] + standardised[i] - sum(lower[k][i] * solved[k] for k in range(i + 1, q))) / lower[i][i]
    u = jnp.stack([solved[i] for i in range(q)])
    return factor @ u, -0.5 * (u**2).sum() - jnp.log(jnp.stack([lower[i][i] for i in range(q)])).sum()


def unstandardise_effects(
    groups: Sequence[GroupTarget], order: Sequence[int], factors: Sequence[Array], standardised: Array, eta: Array
) -> tuple[list[Array], Array, Array]:
    """Each grouping's effects (q, levels) given those earlier in `order`, their sum in each row, and the log prior."""
    pieces = jnp.split(standardised, np.cumsum([group.intercept.size for group in groups])[:-1])
    effects = {}
    shifts = jnp.zeros_like(eta)
    total = jnp.zeros(())
    for k in order:
        group = groups[k]
        own = pieces[k].reshape(group.intercept.shape)
        effects[k], log_prior = _unstandardise(group, factors[k], own, eta + shifts)
        shifts += (group.Z * effects[k][:, group.codes]).sum(0)
        total += log_prior
    return [effects[k] for k in range(len(groups))], shifts, total

"""Group effects in coordinates that are nearly independent standard Normals under the posterior.

Small groups sample best non-centred, and large ones centred. Here each level is measured from a Normal approximation
to its own conditional distribution, which follows β and the effects' covariance as they move, and so covers both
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
from mixjax.runtime.programs import padded, padded_size

MIN_LEVELS = 64
GROWTH = 2


class GroupTarget(NamedTuple):
    """One grouping. A level's likelihood is taken to be exp(r·b - ½·bᵀ·precision·b), with r = anchor - Σ pull·η."""

    codes: Any  # (rows,)
    Z: Any  # (q, rows)
    pull: Any  # (q, rows)
    precision: Any  # (q, q, levels)
    anchor: Any  # (q, levels)
    is_real: Any  # (q, levels): 0 for padding

    def padded(self, source: np.ndarray, is_real: np.ndarray) -> "GroupTarget":
        """With the rows at `source`, of which only some are real."""
        levels = padded_size(self.anchor.shape[1], MIN_LEVELS, GROWTH)
        by_level = (padded(x, levels) for x in (self.precision, self.anchor, self.is_real))
        return GroupTarget(self.codes[source], self.Z[:, source], self.pull[:, source] * is_real, *by_level)


def bulk_shift(model: Model, shape: Shape, xp: Any) -> Any:
    """How far the log of a typical row's rate lies from η, by the weights: Σ π_j·log(1/(J·π_j)).

    A group's outcomes fix that rate, and not θ. As a weight vanishes the intercept rises to make up for it, and the
    effects must not follow, or no chain could pass between those two modes.
    """
    if not (model.family.loses_mean and model.n_weights and model.link.name == "log"):
        return 0.0
    return -(shape["pi"] * xp.log(model.components * shape["pi"])).sum()


def approximate(marginal: MarginalLikelihood, z: np.ndarray) -> tuple[tuple[GroupTarget, ...], tuple[int, ...]]:
    """The approximations that reproduce each level's mean and spread at z, and their order: the coarsest first."""
    problem = marginal.problem
    rows = problem.rows
    inputs = marginal.inputs(z)
    effects = marginal.effects(z)
    parts = [group.shift(effect.mean) for group, effect in zip(rows.groups, effects, strict=True)]
    mean, complement, slope = link_terms(problem.model.link, inputs.etas["beta"] + sum(parts))
    with np.errstate(all="ignore"):
        information = rows.weights * rows.trials * slope**2 / problem.model.family.outcome.variance(mean, complement)
    information = np.maximum(np.nan_to_num(information, posinf=0), np.finfo(float).eps)

    last = largest_grouping(rows.groups)
    order = tuple(sorted(range(len(parts)), key=lambda k: (k == last, effects[k].mean.size)))
    before = inputs.etas["beta"] + bulk_shift(problem.model, inputs.shape, np)
    targets = {}
    for k in order:
        group, effect = rows.groups[k], effects[k]
        prior = linalg.square(inputs.factors[k])

        def total(each: np.ndarray, group: Any = group, levels: int = len(effect.mean)) -> np.ndarray:
            sums = np.zeros((levels, *each.shape[1:]))
            np.add.at(sums, group.codes, each)
            return sums

        # The GLM's information is scaled, level by level, to what the fit found.
        usual = total(information[:, None, None] * linalg.square(group.Z[..., None]))
        found = np.einsum("gij,ji->g", np.linalg.pinv(effect.conditional), prior) - len(prior)
        ratio = np.maximum(found, 0) / np.maximum(np.einsum("gij,ji->g", usual, prior), np.finfo(float).tiny)
        precision = ratio[:, None, None] * usual
        pull = (ratio[group.codes] * information)[:, None] * group.Z
        anchor = np.einsum("gij,gj->gi", precision + np.linalg.pinv(prior), effect.mean) + total(pull * before[:, None])
        targets[k] = GroupTarget(group.codes, group.Z.T, pull.T, precision.T, anchor.T, np.ones(anchor.T.shape))
        before = before + parts[k]
    return tuple(targets[k] for k in sorted(targets)), order


def _cholesky(matrix: Array) -> list[list[Array]]:
    """The lower factor of (q, q, levels), entry by entry, since q is small and the levels are many."""
    lower: list[list[Array]] = []
    for i in range(len(matrix)):
        lower.append([])
        for j in range(i + 1):
            rest = matrix[i, j] - sum(lower[i][k] * lower[j][k] for k in range(j))
            lower[i].append(jnp.sqrt(rest) if i == j else rest / lower[j][j])
    return lower


def _place(group: GroupTarget, factor: Array, standardised: Array, eta: Array) -> tuple[Array, Array]:
    """b (q, levels), and the log density of its standardised form under the prior."""
    q, levels = standardised.shape
    pulled = jax.ops.segment_sum((group.pull * eta).T, group.codes, levels).T
    slope = factor.T @ (group.anchor - pulled)
    lower = _cholesky(jnp.eye(q)[..., None] + jnp.einsum("ia,ijg,jb->abg", factor, group.precision, factor))
    # With the precision R·Rᵀ, u = R⁻ᵀ·(R⁻¹·slope + standardised).
    half: list[Array] = []
    for i in range(q):
        half.append((slope[i] - sum(lower[i][k] * half[k] for k in range(i))) / lower[i][i])
    solved: dict[int, Array] = {}
    for i in reversed(range(q)):
        solved[i] = (half[i] + standardised[i] - sum(lower[k][i] * solved[k] for k in range(i + 1, q))) / lower[i][i]
    u = jnp.stack([solved[i] for i in range(q)])
    return factor @ u, -0.5 * (u**2).sum() - jnp.log(jnp.stack([lower[i][i] for i in range(q)])).sum()


def place_effects(
    groups: Sequence[GroupTarget], order: Sequence[int], factors: Sequence[Array], standardised: Array, eta: Array
) -> tuple[list[Array], Array, Array]:
    """Each grouping's effects (q, levels), their sum in each row, and their log prior. Each follows those before it."""
    pieces = jnp.split(standardised, np.cumsum([group.anchor.size for group in groups])[:-1])
    effects = {}
    shifts = jnp.zeros_like(eta)
    total = jnp.zeros(())
    for k in order:
        group = groups[k]
        effects[k], log_prior = _place(group, factors[k], pieces[k].reshape(group.anchor.shape), eta + shifts)
        shifts += (group.Z * effects[k][:, group.codes]).sum(0)
        total += log_prior
    return [effects[k] for k in range(len(groups))], shifts, total

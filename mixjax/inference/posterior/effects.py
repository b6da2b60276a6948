"""Group effects in coordinates that are nearly independent standard Normals under the posterior.

Small groups sample best non-centred, and large ones centred. Here each level is standardised by a Normal approximation
to its own conditional distribution given the current β and covariance of the effects, which covers both cases
(Papaspiliopoulos, Roberts and Sköld, 2007). The approximation only chooses coordinates: the posterior is exact.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.families.family import Shape
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.integrate.traced import TracedMarginal
from mixjax.model import series
from mixjax.model.model import Etas, Model
from mixjax.model.moments import link_terms
from mixjax.numerics import chains, linalg
from mixjax.numerics.control_flow import segment_sum
from mixjax.runtime.programs import padded, padded_size

MIN_LEVELS = 64
LEVEL_GROWTH = 2
# Up to this many columns, each level's factorisation is written out, which is quicker than a library's.
MAX_UNROLLED = 4
TINY = np.finfo(float).tiny


# Each grouping's position and its predictor's name, with the coarsest grouping first.
Order = tuple[tuple[int, str], ...]


class GroupTarget(NamedTuple):
    """Approximates each level's likelihood by exp(r·b - ½·bᵀ·precision·b), where r = intercept - Σ eta_weights·η."""

    codes: Any  # (rows,)
    Z: Any  # (q, rows)
    eta_weights: Any  # (q, rows)
    precision: Any  # (q, q, levels)
    intercept: Any  # (q, levels)
    is_real: Any  # (q, levels): 0 for padding
    gaps: Any = None  # (levels,), for a series

    def scaled(self, factor: Any) -> "GroupTarget":
        """With the log-likelihood multiplied by this factor."""
        return self._replace(
            **{name: factor * getattr(self, name) for name in ("eta_weights", "precision", "intercept")}
        )

    def padded(self, source: np.ndarray, is_real: np.ndarray) -> "GroupTarget":
        """Pad the levels, and lay out the rows as in the tiles. `source` and `is_real` come from `padded_positions`."""
        q, levels = self.intercept.shape
        if q <= MAX_UNROLLED and levels > 1 and isinstance(self.intercept, np.ndarray):
            levels = padded_size(levels, MIN_LEVELS, LEVEL_GROWTH)
        by_level = (padded(x, levels) for x in (self.precision, self.intercept, self.is_real))
        found = GroupTarget(self.codes[source], self.Z[:, source], self.eta_weights[:, source] * is_real, *by_level)
        return found if self.gaps is None else found._replace(gaps=padded(self.gaps, levels))


def typical_rate_shift(model: Model, shape: Shape, xp: Any) -> Any:
    """The log of a typical row's Poisson rate minus η, which is Σ π_j·log(1/(J·π_j)).

    A group's outcomes determine that rate, not θ. As a weight tends to 0 the intercept rises to compensate. The
    effects must not move with it, or no chain could pass between the modes with and without that weight.
    """
    if not (model.family.loses_mean and model.n_weights and model.link.name == "log"):
        return 0.0
    return -(shape["pi"] * xp.log(model.components * shape["pi"])).sum()


def row_precision(model: Model, shape: Shape, name: str) -> Any:
    """The factor on each row's information about a predictor that changes with the shape: 1/σ² for least squares."""
    return shape[model.scalars[0].name] ** -2.0 if model.is_least_squares and name == "beta" else 1.0


def approximate(marginal: MarginalLikelihood | TracedMarginal, z: Any) -> tuple[tuple[GroupTarget, ...], Order]:
    """Each grouping's approximation, matched to its effects' moments at z, and their order."""
    problem = marginal.problem
    xp, rows = problem.xp, problem.rows
    inputs = marginal.inputs(z)
    effects = marginal.effects(z)
    shifts = [group.shift(effect.mean) for group, effect in zip(rows.groups, effects, strict=True)]
    of_mean = sum(shift for shift, name in zip(shifts, rows.owners, strict=True) if name == "beta")
    mean, complement, d_mean = link_terms(problem.model.link, inputs.etas["beta"] + of_mean)
    with np.errstate(all="ignore"):
        about_mean = rows.weights * rows.trials * d_mean**2 / problem.model.family.outcome.variance(mean, complement)
    about_mean = xp.maximum(xp.nan_to_num(about_mean, posinf=0), np.finfo(float).eps)

    order = tuple(sorted(enumerate(rows.owners), key=lambda pair: effects[pair[0]].mean.size))
    etas = {**inputs.etas, "beta": inputs.etas["beta"] + typical_rate_shift(problem.model, inputs.shape, xp)}
    targets = {}
    for k, name in order:
        group, effect = rows.groups[k], effects[k]
        information = about_mean if name == "beta" else rows.weights
        levels, q = effect.mean.shape
        gaps = problem.layout.groupings[k].gaps
        # Each level's GLM information is rescaled to match the conditional covariance that integration found.
        glm_precision = xp.stack(
            [segment_sum(information[:, None] * x[:, None] * group.Z, group.codes, levels) for x in group.Z.T], 1
        )
        if gaps is None:
            prior = linalg.square(inputs.factors[k])
            fitted = xp.einsum("gij,ji->g", xp.linalg.pinv(effect.conditional), prior) - len(prior)
            ratio = xp.maximum(fitted, 0) / xp.maximum(xp.einsum("gij,ji->g", glm_precision, prior), TINY)
            pull = xp.einsum("gij,gj->gi", ratio[:, None, None] * glm_precision + xp.linalg.pinv(prior), effect.mean)
        else:
            # A series cannot be taken apart by levels, so its sites come from the integral itself.
            own, slope = marginal.sites(z, group.codes)  # type: ignore[union-attr]
            ratio, pull = own / glm_precision[:, 0, 0], slope[:, None] + own[:, None] * effect.mean
        precision = ratio[:, None, None] * glm_precision
        eta_weights = (ratio[group.codes] * information)[:, None] * group.Z
        intercept = pull + segment_sum(eta_weights * etas[name][:, None], group.codes, levels)
        target = GroupTarget(
            group.codes, group.Z.T, eta_weights.T, precision.T, intercept.T, np.ones((q, levels)), gaps
        )
        targets[k] = target.scaled(1 / row_precision(problem.model, inputs.shape, name))
        etas[name] = etas[name] + shifts[k]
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
    linear = group.intercept - jax.ops.segment_sum((group.eta_weights * eta).T, group.codes, levels).T
    if group.gaps is not None:
        sd, links = factor[0, 0], series.links(factor[0, 1], group.gaps)
        diagonal, beside = chains.precision(links)
        u, half_log_det = chains.draw(diagonal + sd**2 * group.precision[0, 0], beside, sd * linear[0], standardised[0])
        return sd * u[None], chains.log_density(links, u) - half_log_det
    linear = factor.T @ linear
    # With the precision R·Rᵀ, u = R⁻ᵀ·(R⁻¹·linear + standardised).
    if q > MAX_UNROLLED:
        R = lax.linalg.cholesky(jnp.eye(q) + factor.T @ group.precision.T @ factor, symmetrize_input=False)
        solve = partial(lax.linalg.triangular_solve, R, left_side=True, lower=True)
        u = solve(solve(linear.T[..., None]) + standardised.T[..., None], transpose_a=True)[..., 0].T
        return factor @ u, -0.5 * (u**2).sum() - jnp.log(jnp.diagonal(R, 0, 1, 2)).sum()
    lower = _cholesky(jnp.eye(q)[..., None] + jnp.einsum("ia,ijg,jb->abg", factor, group.precision, factor))
    forward: list[Array] = []
    for i in range(q):
        forward.append((linear[i] - sum(lower[i][k] * forward[k] for k in range(i))) / lower[i][i])
    solved: dict[int, Array] = {}
    for i in reversed(range(q)):
        solved[i] = (forward[i] + standardised[i] - sum(lower[k][i] * solved[k] for k in range(i + 1, q))) / lower[i][i]
    u = jnp.stack([solved[i] for i in range(q)])
    return factor @ u, -0.5 * (u**2).sum() - jnp.log(jnp.stack([lower[i][i] for i in range(q)])).sum()


def unstandardise_effects(
    groups: Sequence[GroupTarget], order: Order, factors: Sequence[Array], standardised: Array, etas: Etas
) -> tuple[list[Array], dict[str, Array], Array]:
    """Each grouping's effects (q, levels) given those earlier in `order`, the predictors' shifts, and the log prior."""
    pieces = jnp.split(standardised, np.cumsum([group.intercept.size for group in groups])[:-1])
    effects = {}
    shifts = {name: jnp.zeros_like(etas[name]) for _, name in order}
    total = jnp.zeros(())
    for k, name in order:
        group = groups[k]
        own = pieces[k].reshape(group.intercept.shape)
        effects[k], log_prior = _unstandardise(group, factors[k], own, (etas[name] + shifts[name]).ravel())
        shifts[name] += (group.Z * effects[k][:, group.codes]).sum(0).reshape(etas[name].shape)
        total += log_prior
    return [effects[k] for k in range(len(groups))], shifts, total

"""Where the search for the main mode begins."""

from typing import Any

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put

# From the smallest weight to the largest, in patterns from nearly equal to very unequal.
WEIGHT_RATIOS = (1.6, 4.0, 20.0)
# Patterns with one, two or three small weights, relative to others that run from 1 to 1.2.
SMALL_WEIGHTS = ([0.3], [0.08], [0.3, 0.35], [0.2, 0.45], [0.05, 0.2, 0.5])
# The more components there are, the more of them can vanish at once, and each number is a mode of its own.
VANISHING_WEIGHTS = ([0.005], [0.005, 0.3], [0.005, 0.01, 0.3], [0.005, 0.01, 0.015, 0.3])
# Two weights are merged, and their sum is split anew in these shares. None is ½: a tie would never part.
SPLIT_SHARES = (0.47, 0.2)
N_SPLITS = 2 * len(SPLIT_SHARES)
# Extra zeros start at these logits below the share of all zeros: most of the zeros, or few.
ZERO_SHIFTS = (0.5, 2.5)
# Group effects start at this share of their natural unit.
GROUP_SCALE = 0.5


def starting_weights(components: int, vanishing: bool) -> np.ndarray:
    rank = np.linspace(0, 1, components)
    patterns = [ratio**rank for ratio in WEIGHT_RATIOS]
    # With two components, the ratios already give each pattern of one small weight.
    small = (SMALL_WEIGHTS if components > 2 else ()) + (VANISHING_WEIGHTS if vanishing else ())
    patterns += [np.r_[first, 1.2 ** rank[len(first) :]] for first in small if len(first) < components]
    return np.array([pattern / pattern.sum() for pattern in patterns])


def _group_start(problem: Problem, eta_unit: float) -> np.ndarray:
    """SDs and partial correlations under which each term's orthonormalised columns have independent effects."""
    if problem.xp is not np:
        # A traced fit has at most one effect for each level, whose unit is the inverse of its column's size.
        weights, pairs = problem.rows.weights, zip(problem.rows.owners, problem.rows.groups, strict=True)
        units = [(eta_unit if name == "beta" else 1) / (weights @ each.Z[:, 0] ** 2) ** 0.5 for name, each in pairs]
        return GROUP_SCALE * problem.xp.array(units) * weights.sum() ** 0.5
    deviations, partials = [], []
    for grouping, group in zip(problem.layout.groupings, problem.rows.groups, strict=True):
        structure = grouping.structure
        covariance = linalg.square(structure.unit_factor(group.Z, problem.rows.weights))
        scale = GROUP_SCALE * (eta_unit if grouping.predictor == "beta" else 1)
        deviations.append(scale * np.sqrt(np.diag(covariance))[: structure.n_deviations])
        partials.append(structure.starting_partials(covariance))
    return np.concatenate([[], *deviations, *partials])


def _constant(problem: Problem, name: str) -> Any:
    """The move in z that comes nearest to adding 1 to a predictor."""
    weights = problem.rows.weights
    return put(np.zeros(problem.size), problem.slices[name], weights @ problem.rows.predictors[name].X / weights.sum())


def starts(problem: Problem, baseline: Baseline, scale: Any, eta_unit: Any, vanishing: bool = False) -> Any:
    """z (starts, size)."""
    model, xp = problem.model, problem.xp
    weights = (
        starting_weights(model.components, vanishing) if problem.has_free_weights else np.ones((1, model.n_weights))
    )
    # The first pattern of weights gets each value of the scalars, and the others get the first two in turn.
    has_choice = model.family_scalars and not model.is_glm
    pairs = [(0, choice) for choice in range(3 if has_choice else 1)]
    pairs += [(pattern, (pattern - 1) % 2) for pattern in range(1, len(weights))]
    if problem.rows.groups and not model.n_weights:
        pairs = pairs[:1]  # a group effect is costly, and a single component's shape has only one mode
    patterns, choices = np.array(pairs).T

    scalars = np.reshape([scalar.starts for scalar in model.scalars], (-1, 3)).T[choices]
    groups = xp.tile(_group_start(problem, eta_unit), (len(pairs), 1))
    bounded = xp.hstack([weights[patterns], model.scalar_units(scale) * scalars, groups])
    z = xp.hstack([problem.transform.unconstrain(bounded), xp.tile(baseline.gamma, (len(pairs), 1))])
    if model.dispersion_replaces_scalar:
        (scalar,) = model.family_scalars
        values = np.array(scalar.starts)[choices, None]
        z = z + np.log(values / (1 - values / scalar.upper)) * _constant(problem, "dispersion")
    if model.zeros and not model.zeros.truncates:
        z = (z[:, None] - np.array(ZERO_SHIFTS)[:, None] * _constant(problem, "zero")).reshape(-1, problem.size)
    return z


@np.errstate(all="ignore")
def splits(problem: Problem, z: Any) -> Any:
    """Further starts (N_SPLITS, size), which merge the two smallest or the two largest weights and split them anew."""
    xp, bounded = problem.xp, problem.bounded(z)
    pairs = (slice(2), slice(problem.sizes.weights - 2, problem.sizes.weights))
    split = [put(bounded, pair, bounded[pair].sum() * np.array([s, 1 - s])) for pair in pairs for s in SPLIT_SHARES]
    count = problem.sizes.weight_coordinates
    return xp.hstack([problem.transform.unconstrain(xp.stack(split))[:, :count], xp.tile(z[count:], (N_SPLITS, 1))])

"""Where the search for the main mode begins."""

import numpy as np

from mixjax.inference.baseline import Baseline
from mixjax.model.packing import unit_factor
from mixjax.model.problem import Problem, partial_correlations, times
from mixjax.numerics import linalg

# From the smallest weight to the largest, in patterns from nearly equal to very unequal.
WEIGHT_RATIOS = (1.6, 4.0, 20.0)
# Patterns with one, two or three small weights, relative to others that run from 1 to 1.2.
SMALL_WEIGHTS = ([0.3], [0.08], [0.3, 0.35], [0.2, 0.45], [0.05, 0.2, 0.5])
# The more components there are, the more of them can vanish at once, and each number is a mode of its own.
VANISHING_WEIGHTS = ([0.005], [0.005, 0.3], [0.005, 0.01, 0.3], [0.005, 0.01, 0.015, 0.3])
# Two weights are merged, and their sum is split anew in these shares. None is ½: a tie would never part.
SPLIT_SHARES = (0.47, 0.2)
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
    pairs = zip(problem.layout.groupings, problem.rows.groups, strict=True)
    covariances = [linalg.square(unit_factor(*pair, problem.rows.weights)) for pair in pairs]
    deviations = [GROUP_SCALE * eta_unit * np.sqrt(np.diag(covariance)) for covariance in covariances]
    return np.concatenate([*deviations, partial_correlations(problem.layout, covariances)])


def _constant(problem: Problem, name: str, value: float) -> np.ndarray:
    """The γ that comes nearest to adding `value` to a predictor."""
    weights = problem.rows.weights
    return value * times(weights / weights.sum(), problem.rows.predictors[name].X)


def starts(problem: Problem, baseline: Baseline, scale: float, eta_unit: float, vanishing: bool = False) -> np.ndarray:
    """z for each data set and start: (data sets, starts, size)."""
    model = problem.model
    weights = (
        starting_weights(model.components, vanishing) if problem.has_free_weights else np.ones((1, model.n_weights))
    )
    # The first pattern of weights gets each value of the scalars, and the others get the first two in turn.
    has_choice = model.family_scalars and not model.is_glm
    pairs = [(0, choice) for choice in range(3 if has_choice else 1)]
    pairs += [(pattern, (pattern - 1) % 2) for pattern in range(1, len(weights))]
    if problem.rows.groups and not model.n_weights:
        pairs = pairs[:1]  # a group effect is costly, and a single component's shape has no rival modes
    inflates = model.zeros is not None and not model.zeros.truncates
    groups = _group_start(problem, eta_unit)

    moves = []
    for pattern, choice in pairs:
        move = np.zeros(problem.size)
        scalars = [scale * scalar.starts[choice] for scalar in model.scalars]
        move[: problem.n_bounded] = problem.transform.unconstrain(np.r_[weights[pattern], scalars, groups])
        if model.dispersion_replaces_scalar:
            (scalar,) = model.family_scalars
            value = scalar.starts[choice]
            move[problem.slices["dispersion"]] = _constant(
                problem, "dispersion", np.log(value / (1 - value / scalar.upper))
            )
        for shift in ZERO_SHIFTS if inflates else ():
            moves.append(move.copy())
            moves[-1][problem.slices["zero"]] = _constant(problem, "zero", -shift)
        if not inflates:
            moves.append(move)
    return baseline.start[:, None] + np.array(moves)


def splits(problem: Problem, best: np.ndarray) -> np.ndarray:
    """Further starts (data sets, 4, size), which merge the two smallest or the two largest weights and split them."""
    found = []
    for first in (0, problem.sizes.weights - 2):
        for share in SPLIT_SHARES:
            bounded = problem.bounded(best)
            pair = bounded[:, first : first + 2]
            pair[:] = pair.sum(1, keepdims=True) * [share, 1 - share]
            z = best.copy()
            count = problem.sizes.weight_coordinates
            with np.errstate(all="ignore"):
                z[:, :count] = problem.transform.unconstrain(bounded)[:, :count]
            found.append(z)
    return np.stack(found, 1)

"""Integrate over effects that are not known, such as a new group's. In a predictor, they sum to one Normal.

The trapezoid rule is used, since its error falls exponentially with the spacing for any smooth integrand.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, logsumexp

from mixjax.analysis.parameters import Predictors, blocks
from mixjax.errors import InputError
from mixjax.model.model import Etas, Model
from mixjax.runtime import controls

# The grid spans ± this many standard deviations. The Normal tail beyond it has probability 1e-19.
MAX_Z = 9.0
# This spacing integrates the Normal density to 1e-10. An inverse link needs about as much on the predictor's scale.
MAX_SPACING = 0.9
# Up to this SD, Gauss-Hermite needs fewer nodes than the trapezoid rule. These counts give a mean to about 1e-7.
MAX_HERMITE_SD = 0.5
MIN_HERMITE_NODES = 3
HERMITE_NODES_PER_SD = 12
# Under a nonlinear link, only a failed fit has a larger SD than this, so the rule grows no further.
MAX_SD = 30.0
# Halving the spacing stops when a log probability changes by less than this. The error is then about its square.
TOLERANCE = 1e-4
# If the integrand has a kink, the error is a third of that change and falls slowly, so the tolerance is looser.
TOLERANCE_WITH_KINKS = 1e-3
# If the two end nodes carry this share of a probability, it is below 1e-15 and a finer spacing would not improve it.
END_SHARE = 1e-3
# Across the Binomial's jumps the error only halves with the spacing. This leaves about a thousandth of a jump.
MAX_HALVINGS_WITH_JUMPS = 6


def normal_rule(sd: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean of an inverse link, over a Normal predictor with at most this SD.

    The rule changes with the SD only in steps, so that differences of nearby means are smooth.
    """
    bound = np.ceil(4 * min(sd, MAX_SD)) / 4
    if bound <= MAX_HERMITE_SD:
        nodes, weights = np.polynomial.hermite_e.hermegauss(MIN_HERMITE_NODES + int(HERMITE_NODES_PER_SD * bound))
        return nodes, weights / weights.sum()
    spacing = MAX_SPACING / np.hypot(1, bound)
    count = np.ceil((2 * MAX_Z / 3 + bound) / spacing)  # exp(sd·z) moves the integrand's peak to z = sd
    nodes = spacing * np.arange(-count, count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def over_other_effects(model: Model, at: Predictors) -> Iterator[tuple[float, Predictors]]:
    """The weights and nodes of a rule over the new groups' effects in the zeros and the dispersion."""
    name = next((name for name, sd in at.new_sds.items() if name != "beta" and sd.any()), None)
    if name is None:
        yield 1.0, at
        return
    eta, sd = at.etas[name], at.new_sds[name]
    nodes = [(weight, eta + z * sd) for z, weight in zip(*normal_rule(sd.max()), strict=True)]
    if name == "zero" and model.zeros and not model.zeros.marginal:
        # Every probability and moment is linear in the chance of an extra zero, so its average serves for all.
        chance, complement = (sum(weight * expit(sign * x) for weight, x in nodes) for sign in (1, -1))
        nodes = [(1.0, np.log(np.maximum(chance, np.finfo(float).tiny) / np.maximum(complement, np.finfo(float).tiny)))]
    for weight, node in nodes:
        rest = Predictors(at.etas | {name: node}, at.shape, at.new_sds | {name: 0 * sd})
        yield from ((weight * inner, own) for inner, own in over_other_effects(model, rest))


def over_all_effects(model: Model, at: Predictors) -> Iterator[tuple[float, Etas]]:
    """The weights and the predictors at the nodes of a rule over all the effects of new groups."""
    rule = list(zip(*normal_rule(at.new_sd.max()), strict=True)) if at.new_sd.any() else [(0.0, 1.0)]
    for outer, own in over_other_effects(model, at):
        yield from ((outer * weight, own.shifted(model, z * own.new_sd)) for z, weight in rule)


def log_average(
    model: Model, function: Callable[[np.ndarray, np.ndarray], np.ndarray], n_rows: int, values_each: int
) -> np.ndarray:
    """log E exp(function(rows, z)) for a standard Normal z, averaged over the sets too: (rows, values).

    `function` takes row positions and a z for each, and returns (sets, rows, values). It uses `values_each` floats of
    memory per row. A probability can be much narrower in z than the Normal density, so each row's spacing is halved
    until its result converges.
    """

    def log_sum(rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        total = np.array(-np.inf)
        for part in blocks(len(nodes), len(rows) * values_each):
            z = nodes[part]
            each = function(np.tile(rows, len(z)), np.repeat(z, len(rows)))
            terms = each.reshape(len(each), len(z), len(rows), -1) - z[:, None, None] ** 2 / 2
            total = np.logaddexp(total, logsumexp(terms, (0, 1)) - np.log(len(each)))
        return total - np.log(2 * np.pi) / 2

    active = np.arange(n_rows)
    spacing = 1.0
    result = log_sum(active, np.arange(-MAX_Z, MAX_Z + spacing, spacing))
    at_ends = log_sum(active, np.array([-MAX_Z, MAX_Z]))
    is_negligible = np.zeros(result.shape, bool)
    for _ in range(MAX_HALVINGS_WITH_JUMPS if model.jumps else controls.current().new_group_halvings):
        midpoints = log_sum(active, np.arange(-MAX_Z + spacing / 2, MAX_Z, spacing)) + np.log(spacing)
        refined = np.logaddexp(result[active], midpoints) - np.log(2)
        with np.errstate(invalid="ignore"):
            moved = np.abs(refined - result[active]) > (TOLERANCE_WITH_KINKS if model.kinks else TOLERANCE)
        is_negligible[active] |= at_ends[active] + np.log(spacing / END_SHARE) > refined
        result[active] = refined
        active = active[(moved & ~is_negligible[active]).any(1)]
        spacing /= 2
        if not len(active):
            return result
    if model.jumps:
        return result
    raise InputError(
        "The groups differ by so much more than the rows of one group that these probabilities cannot be averaged "
        "over new groups accurately. Estimate them from sample_predictive(effects='average')."
    )

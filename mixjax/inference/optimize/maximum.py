"""The highest maximum that the search reaches: from fixed starts and, for a rugged likelihood, from random ones."""

from typing import Any, NamedTuple

import numpy as np

from mixjax.inference.optimize.refine import Maximum, no_maximum, refine, steered
from mixjax.inference.optimize.search import Ends, Schedule, Search, Start
from mixjax.model.packing import SEARCH_ROWS
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import cond, select, when, while_loop

# With large counts a mixture's likelihood has sharp edges, and many local maxima in β. It counts as rugged where its
# information about some combination of β is this many times the GLM's, where rows are few, or where the fixed starts
# end at different maxima of about the same height.
RUGGED_INFORMATION = 4.0
# Restarts climb on the rows that are explored. With less than this share of all, they learn nothing of the whole.
LEAST_EXPLORED = 0.1
# A round of restarts has this many, about the best maximum so far, at these multiples of the GLM's standard errors.
RESTARTS = 16
RESTART_DISTANCES = (0.4, 0.8, 1.2, 1.8)
# Waves of these frequencies, in standardised residuals, are as good as independent from row to row.
FREQUENCIES = (20.0, 2000.0)
# Each restart gets the first number of evaluations, and the best few then get the second.
RESTART_EVALUATIONS = (6, 40)
RESTARTS_FOLLOWED = 4
# Restarts end after PATIENCE rounds in a row that gain less than MIN_GAIN, or after one such round that finds no other
# maximum between these depths below the best.
PATIENCE = 3
MIN_GAIN = 0.01
OTHER_DEPTHS = (0.05, 3.0)


class _Round(NamedTuple):
    number: Any
    failures: Any
    explored: Ends  # the best end of any rough ascent
    is_refined: Any  # whether `found` already comes from it
    found: Maximum
    ends: Ends  # of the fixed starts


def _has_others(best: Any, values: Any) -> Any:
    return ((best - values > OTHER_DEPTHS[0]) & (best - values < OTHER_DEPTHS[1])).any()


def _is_rugged(search: Search, found: Maximum, ends: Ends) -> Any:
    beta, root = search.problem.slices["beta"], search.baseline.beta_root
    information = linalg.eigen(root.T @ found.curvature[beta, beta] @ root)[0].max()
    signs = (information > RUGGED_INFORMATION) | search.has_few_rows | _has_others(ends.value.max(), ends.value)
    signs &= len(search.problem.rows.y) * LEAST_EXPLORED <= SEARCH_ROWS
    return (signs | ~found.converged) & ~search.baseline.separated.any()


def _restart_noise(search: Search, round_number: Any) -> Any:
    """Roughly standard Normal numbers (RESTARTS, size). The same ones serve every data set, so a fit needs no seed.

    The coefficients' are projections of a wave in the GLM's residuals. They then move each row's predictor by the same
    amount however the design is coded, so renaming a level cannot lead to another maximum.
    """
    problem, xp = search.problem, search.problem.xp
    generator, shape = np.random.default_rng(0), (search.controls.max_restart_rounds, RESTARTS)
    noise = xp.asarray(generator.standard_normal((*shape, problem.n_bounded)))[round_number - 1]
    weights, residuals = problem.rows.weights[:SEARCH_ROWS], search.baseline.glm.score[:SEARCH_ROWS]
    residuals = residuals / xp.sqrt(weights @ residuals**2 / weights.sum())
    parts = [noise]
    for predictor in problem.rows.predictors.values():
        frequency, phase = xp.asarray(generator.uniform(*FREQUENCIES, (2, *shape, 1)))[:, round_number - 1]
        waves = xp.nan_to_num(xp.sin(frequency * residuals + phase)) * weights
        parts.append(waves @ predictor.X[:SEARCH_ROWS] * xp.sqrt(2 / (weights @ weights)))
    return xp.hstack(parts)


def _restarts(search: Search, centre: Any, round_number: Any) -> Schedule:
    xp = search.problem.xp
    noise = _restart_noise(search, round_number)[:, search.moving] * np.resize(RESTART_DISTANCES, RESTARTS)[:, None]
    origins = centre + noise @ search.rough_root.T

    def schedule(number: Any, ends: Ends) -> Start:
        return cond(
            number < RESTARTS,
            lambda: Start(origins[number], RESTART_EVALUATIONS[0], np.False_),
            lambda: Start(
                ends.z[xp.argsort(-ends.value[:RESTARTS])[number - RESTARTS]], RESTART_EVALUATIONS[1], np.False_
            ),
        )

    return schedule


def _beats(first: Ends | Maximum, second: Ends | Maximum, margin: float = 0.0) -> Any:
    """Any maximum without a vanishing weight beats one with it."""
    same_kind = first.vanishing == second.vanishing
    return (first.value > -np.inf) & (
        (same_kind & (first.value > second.value + margin)) | (~same_kind & second.vanishing)
    )


def _refine_best(search: Search, ends: Ends) -> Maximum:
    """A rough ascent can stop on a shoulder, from which refining slides to a vanishing weight. Then try the next."""
    if not (search.problem.model.family.loses_mean and search.problem.has_free_weights):
        return refine(search, search.best_of(ends).z)

    def attempt(state: tuple[Any, Ends, Maximum]) -> tuple[Any, Ends, Maximum]:
        _, ends, last = state
        best = search.best_of(ends)
        found = refine(search, best.z)
        ends = ends._replace(vanishing=ends.vanishing | (ends.value > best.value - OTHER_DEPTHS[0]))
        has_next = found.vanishing & (~ends.vanishing & (ends.value > -np.inf)).any()
        return has_next, ends, found._replace(evaluations=last.evaluations + found.evaluations)

    return while_loop(lambda state: state[0], attempt, (True, ends, no_maximum(search, ends.z[0])))[2]


def maximise(search: Search, origins: Any) -> Maximum:
    """From these origins (starts, size)."""
    return steered(search, lambda own: _maximise(own, origins))


@np.errstate(all="ignore")
def _maximise(search: Search, origins: Any) -> Maximum:
    """The first round and the restarts share one loop, to be compiled once."""
    problem, xp = search.problem, search.problem.xp
    if len(origins) == 1:
        return refine(search, origins[0])
    fixed_starts, count = search.schedule_for(origins)
    if not problem.model.n_weights or problem.rows.groups or not (search.moving & problem.is_beta).any():
        ends = search.explore(fixed_starts, count, count)
        found = _refine_best(search, ends)
        return found._replace(evaluations=found.evaluations + ends.evaluations.sum(), others=ends)
    followed = slice(RESTARTS, RESTARTS + RESTARTS_FOLLOWED)
    capacity = max(count, followed.stop)

    def one_round(state: _Round) -> _Round:
        is_first = state.number == 0
        restarts = _restarts(search, state.explored.z, state.number)

        def schedule(number: Any, ends: Ends) -> Start:
            return cond(is_first, lambda: fixed_starts(number, ends), lambda: restarts(number, ends))

        ends = search.explore(schedule, xp.where(is_first, count, followed.stop), capacity)
        first_ends, best = select(is_first, ends, state.ends), search.best_of(ends)
        improves = is_first | _beats(best, state.explored, MIN_GAIN / 10)
        explored = select(improves, best, state.explored)
        has_others = _has_others(explored.value, ends.value[followed])
        gained = explored.value > state.explored.value + MIN_GAIN
        failures = xp.where(gained, 0, xp.where(has_others, state.failures + 1, PATIENCE))
        failures = xp.where(state.number >= search.controls.max_restart_rounds, PATIENCE, failures)

        def refined(found: Maximum) -> Maximum:
            pairs = zip(first_ends, explored, strict=True)
            again = _refine_best(search, Ends(*(xp.concatenate([each, one[None]]) for each, one in pairs)))
            better = select(is_first | _beats(again, found), again, found)
            return better._replace(evaluations=found.evaluations + again.evaluations)

        is_refined = state.is_refined & ~improves
        refines = is_first | (~is_refined & (failures >= PATIENCE))
        found = when(
            refines, refined, state.found._replace(evaluations=state.found.evaluations + ends.evaluations.sum())
        )
        failures = xp.where(is_first & ~_is_rugged(search, found, ends), PATIENCE, failures)
        return _Round(state.number + 1, failures, explored, is_refined | refines, found, first_ends)

    blank = search.no_ends(capacity)
    first = _Round(0, 0, blank.take(0), np.False_, no_maximum(search, origins[0]), blank)
    last = while_loop(lambda state: state.failures < PATIENCE, one_round, first)
    return last.found._replace(others=last.ends)

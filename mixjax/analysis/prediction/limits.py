"""`predict`: each row's mean with its interval, and the limits for a new observation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixjax.analysis.parameters import MAX_LOG_MEAN, ParameterSets, at_estimate, blocks, stratified_normals
from mixjax.analysis.prediction import compiled_tails
from mixjax.analysis.prediction.inversion import InvertingGenerator
from mixjax.analysis.prediction.means import averaged_mean_columns, check_means, named_estimates
from mixjax.analysis.prediction.members import Members, shares_of, take
from mixjax.analysis.record import Record
from mixjax.errors import check_level
from mixjax.families.family import Shape
from mixjax.model import density, moments
from mixjax.model.draws import draw_outcomes
from mixjax.model.model import Etas, Model
from mixjax.model.predictor import NEW_LEVEL
from mixjax.model.rows import Rows, distinct_rows
from mixjax.runtime import controls

COLUMNS = ("mean", "mean_lower", "mean_upper", "lower", "upper")
# A level near 1 takes more draws, so that this many fall beyond each limit.
DRAWS_IN_A_TAIL = 20
# The Normal's limits use exact tail probabilities, so their draws need only cover the parameters' uncertainty.
MIN_CONTINUOUS_DRAWS = 1000
MAX_DRAWS = 400_000
# A Binomial mixture sorts 2^J corners for each distinct (π, κ). Sorting this many for one row takes milliseconds.
MAX_CORNERS = 2**15
# Rows are similar if they agree to this much on the log scale, which is less than the limits' Monte Carlo error.
RESOLUTION = 0.01
# A count's zero and dispersion predictors affect its limits less than the mean's does, so they are rounded more.
COARSE_RESOLUTION = 0.04
# A continuous limit is refined between the sample's quantiles at these multiples of the tail's probability.
BRACKET = np.array([0.8, 1.25])


class _Drawn(NamedTuple):
    """One member's new outcomes for some rows, with the predictors and the shapes that they were drawn under."""

    model: Model
    outcomes: np.ndarray  # (rows, draws)
    etas: Etas  # (draws, rows)
    shape: Shape


def _continuous_limits(drawn: Sequence[_Drawn], tail: float, new: np.ndarray) -> np.ndarray:
    """Continuous limits (2, rows) without the sample's noise, by interpolating the exact tails on the probit scale."""

    def probit(side: int, y: np.ndarray) -> np.ndarray:
        tails = [compiled_tails.log_tails(own.model, y, np.ones(1), own.etas, own.shape)[side] for own in drawn]
        return ndtri(np.exp(np.vstack(tails)).mean(0))

    ends = []
    for side, levels in enumerate((tail * BRACKET, 1 - tail * BRACKET)):
        near, far = np.quantile(new, levels, 1)
        near_z, far_z = probit(side, near), probit(side, far)
        with np.errstate(all="ignore"):
            share = (ndtri(tail) - near_z) / (far_z - near_z)
        ends.append(near + (far - near) * np.where(np.isfinite(share), share, 0.5))
    return np.array(ends)


def _shape_batches(sets: ParameterSets) -> np.ndarray:
    """Group the sets' positions as (batches, length). A batch is simulated with the shape of its middle set.

    Usually each set is a batch. If each new shape is costly, batches are sorted by κ to keep its correlations.
    """
    model = sets.record.model
    if not model.jumps:
        return np.arange(len(sets))[:, None]
    n_batches = min(max(MAX_CORNERS // 2**model.components, 1), len(sets))
    order = np.argsort(sets.values.get("kappa", np.zeros(len(sets))), kind="stable")
    evenly = np.linspace(0, len(sets), n_batches * -(-len(sets) // n_batches), endpoint=False).astype(int)
    return order[evenly].reshape(n_batches, -1)


def _simulator(record: Record, count: int, generator: InvertingGenerator) -> Callable[[Rows], _Drawn]:
    """Draws at least `count` outcomes for any rows, with the same random numbers for each row."""
    model = record.model
    sets = record.result.sample(record, count, generator)
    names = record.design.rows.shifted
    known_scores, new_scores = np.hsplit(stratified_normals(generator, count, 2 * max(len(names), 1)), 2)
    sets = replace(sets, effect_scores=known_scores)
    batches = _shape_batches(sets)
    shape = {name: sets.values[name][batches[:, batches.shape[1] // 2]] for name in model.shape_names}
    start = generator.bit_generator.state

    def simulate(rows: Rows) -> _Drawn:
        at = record.result.sampled_predictors(sets, rows)
        etas = at.shifted(model, **{name: new_scores[:, k, None] * at.new_sds[name] for k, name in enumerate(names)})
        new = np.empty((len(rows.y), batches.size))
        for row, trials in enumerate(rows.trials):
            generator.bit_generator.state = start
            own = {name: eta[batches, row] for name, eta in etas.items()}
            new[row] = draw_outcomes(model, generator, trials, own, shape).ravel()
        return _Drawn(model, new, etas, at.shape)

    return simulate


def _pooled(drawn: Sequence[_Drawn], counts: np.ndarray) -> np.ndarray:
    """The members' outcomes (rows, draws), thinned evenly to their shares if batches gave them more."""
    if len(drawn) == 1:
        return drawn[0].outcomes
    pairs = zip(drawn, counts, strict=True)
    return np.hstack([own.outcomes[:, np.arange(count) * own.outcomes.shape[1] // count] for own, count in pairs])


def _limits(members: Members, tail: float, seed: int) -> np.ndarray:
    """Simulate limits (rows, 2). Common random numbers make each row's limits smooth and independent of other rows."""
    has_cheap_tails = members[0].record.model.family.closed_form
    least = MIN_CONTINUOUS_DRAWS if has_cheap_tails else controls.current().min_limit_draws
    count = int(np.clip(DRAWS_IN_A_TAIL / tail, least, MAX_DRAWS))
    counts = shares_of(members, count)
    members, counts = [members[k] for k in np.flatnonzero(counts).tolist()], counts[counts > 0]
    simulators = [
        _simulator(member.record, counts[k], InvertingGenerator(np.random.PCG64(seed).jumped(k)))
        for k, member in enumerate(members)
    ]
    ends = []
    for part in blocks(len(members[0].rows.y), count):
        block = take(members, np.arange(part.start, part.stop))
        drawn = [simulate(member.rows) for simulate, member in zip(simulators, block, strict=True)]
        new = _pooled(drawn, counts)
        if has_cheap_tails:
            ends.append(_continuous_limits(drawn, tail, new))
        else:
            ends.append(np.quantile(new, [tail, 1 - tail], 1, method="inverted_cdf"))
    limits = np.hstack(ends).T
    # Draws of an undetermined coefficient reach the clip on the log mean. The limit is then reported as infinite.
    return np.where(limits > np.exp(MAX_LOG_MEAN / 2), np.inf, limits)


def _similar_rows(members: Members, means: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, for rows whose predictive distributions have spreads within about 1% of each other."""
    outcome = members[0].record.model.family.outcome
    trials = np.maximum(members[0].rows.trials, 1)
    noise, between_groups, zero = np.zeros((3, len(trials)))
    for weight, record, rows in members:
        model = record.model
        at = at_estimate(record).at(rows)
        etas = at.shifted(model)
        noise += weight * moments.variance(model, trials, etas, at.shape)[0] / trials**2
        between_groups += weight * (at.new_sd * moments.link_terms(model.link, etas["beta"])[2])[0] ** 2
        if (outcome.discrete or model.zeros) and len(members) > 1:
            zero += weight * np.exp(density.zero_terms(model, trials, etas, at.shape).log_zero[0])
    estimation_variance = ((means[:, 2] - means[:, 1]) / (2 * ndtri(tail))) ** 2
    with np.errstate(all="ignore"):
        features = [np.log1p(estimation_variance / noise) / 2, np.log1p(between_groups / noise) / 2]
        if outcome.discrete:
            features.append(np.log(means[:, 0] / (1 - means[:, 0] / outcome.bounds[1])))
        # One member's shape follows from its other predictors. Several are told apart by their spread and their zeros.
        if model.dispersion:
            etas["dispersion"] = model.dispersion_eta(etas)
        own = [*(etas[name][0] for name in model.predictors[1:]), *(x[0] for x in list(at.new_sds.values())[1:])]
        others = own if len(members) == 1 else [np.log(noise), 4 * zero]
    coarse = COARSE_RESOLUTION if outcome.discrete else RESOLUTION
    rounded = [*(np.round(each / RESOLUTION) for each in features), *(np.round(each / coarse) for each in others)]
    return distinct_rows(members[0].rows.trials, *rounded)


def _shared_limits(members: Members, means: np.ndarray, tail: float, seed: int) -> np.ndarray:
    """Simulate one row from each set of similar rows, and adjust its limits for each other row's own mean."""
    first, number = _similar_rows(members, means, tail)
    ends = _limits(take(members, first), tail, seed)[number]
    trials = members[0].rows.trials[:, None]
    own = trials * means[:, :1]
    theirs = own[first][number]
    kind = members[0].record.design.kind
    if kind.is_amount:
        scaled = ends * np.divide(own, theirs, out=np.ones_like(own), where=theirs > 0)
        return np.round(scaled) if kind.discrete else scaled
    if kind.has_trials:
        at_an_end = (ends <= 1) | (ends == trials)
        return np.where(at_an_end, ends, np.clip(np.round(ends + own - theirs), 1, trials))
    return np.clip(ends + own - theirs, *kind.bounds)


def predict(members: Members, complete: np.ndarray, level: float, seed: int) -> pd.DataFrame:
    """COLUMNS for each row, NaN where it is not `complete`."""
    tail = check_level(level)
    table = np.full((len(complete), len(COLUMNS)), np.nan)
    if complete.any():
        usable = take(members, complete)
        for _, record, rows in usable:
            check_means(record, rows)
        first, number = distinct_rows(*usable[0].rows.covariates())
        distinct = take(usable, first)
        means = averaged_mean_columns(distinct, level)
        if len(first) > controls.current().max_separate_rows:
            ends = _shared_limits(distinct, means, tail, seed)
        else:
            ends = _limits(distinct, tail, seed)
        table[complete] = np.hstack([distinct[0].rows.trials[:, None] * means, ends])[number]
    _, record, rows = members[0]
    frame = pd.DataFrame(table, index=rows.index, columns=COLUMNS)
    return named_estimates(frame, record, any((x.codes[complete] == NEW_LEVEL).any() for x in rows.groups))

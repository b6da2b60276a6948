"""Warn when a probability lies past the edge of a fitted distribution, where its value at the estimate is unreliable.

A Poisson or Gamma component's mean cannot pass θ/π_j, and a Binomial's probability has such limits too. A maximum puts
that edge just past the most extreme row, and probabilities beyond it fall very fast. A small error in the edge then
changes them by orders of magnitude. A posterior averages over that error, and so does an average of several models.
"""

import numpy as np

from mixjax.analysis.parameters import Predictors, at_estimate
from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.prediction.members import Members
from mixjax.analysis.record import Record
from mixjax.errors import warn
from mixjax.model import density, moments
from mixjax.model.rows import Rows

# A probability below SMALL is in doubt if one of DRAWS draws of the parameters makes it over MAX_RATIO times larger.
SMALL = 1e-4
DRAWS = 40
MAX_RATIO = 10.0
# At most this many probabilities are checked, spread evenly from the largest to the smallest.
MAX_CHECKED = 256


def _log_masses(record: Record, rows: Rows, y: np.ndarray, at: Predictors) -> np.ndarray:
    return density.log_prob(record.model, y, rows.trials, at.shifted(record.model), at.shape)


def _log_ratios(record: Record, rows: Rows, y: np.ndarray) -> np.ndarray:
    """For each row, how much higher a plausible draw of the parameters puts log P(Y = y). It is 0 away from an edge."""
    model = record.model
    at = at_estimate(record).at(rows)
    drawn = record.result.sampled_predictors(record.result.sample(record, DRAWS, np.random.default_rng(0)), rows)
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(_log_masses(record, rows, y, drawn).max(0) - _log_masses(record, rows, y, at)[0])
    # A count or an amount has only an upper edge, and the effect of a new group smooths any edge away.
    has_edge = (not model.family.outcome.is_amount) | (y > moments.family_mean(model, at.etas)[0])
    return ratios * (has_edge & (at.new_sd[0] == 0))


def warn_past_edge(members: Members, y: np.ndarray, probabilities: np.ndarray, is_density: bool) -> None:
    """Check probabilities (rows, values). `y`, which broadcasts to them, is the least extreme outcome in each event."""
    _, record, rows = members[0]
    model = record.model
    if len(members) > 1 or model.family.outcome.is_gaussian:
        return
    y = np.broadcast_to(y, probabilities.shape)
    max_count = model.family.outcome.largest(rows.trials[:, None])
    is_possible = (y == np.floor(y)) & (y >= bool(model.zeros)) if model.family.outcome.discrete else y > 0
    # The density of log y does not depend on the units.
    probabilities = probabilities * y if is_density else probabilities
    row, column = np.nonzero((probabilities < SMALL) & is_possible & np.isfinite(y) & (y <= max_count))
    order = np.argsort(-probabilities[row, column], kind="stable")
    chosen = order[np.unique(np.linspace(0, len(order) - 1, min(len(order), MAX_CHECKED)).astype(int))]
    if not len(chosen):
        return
    checked, values = rows.take(row[chosen]), y[row, column][chosen]

    def place(first: np.intp) -> str:
        label = checked.index[first : first + 1].tolist()[0]
        return f"{record.design.outcome} = {values[first]:.10g} in row {label!r}"

    if model.family.underdispersion:
        at = at_estimate(record).at(checked)
        if (is_past := (_log_masses(record, checked, values, at)[0] == -np.inf) & (at.new_sd[0] == 0)).any():
            warn(
                f"An underdispersed generalized Poisson has a largest count, and {place(is_past.argmax())} is past the "
                "estimate of it. A probability near 0 there does not show that such a count cannot occur."
            )
    elif model.n_weights and isinstance(record.result, Estimate):
        is_past = _log_ratios(record, checked, values) > np.log(MAX_RATIO)
        if is_past.any():
            warn(
                f"Probabilities from {place(is_past.argmax())} outward may be far too small. They lie near or past "
                "the edge of the fitted mixture, which a point estimate puts just beyond the data, and other edges "
                f"that the data allow make them over {MAX_RATIO:.0f} times larger. For such tails use method='nuts', "
                "or mixjax.select, which allow for that doubt."
            )

"""E[Y] per trial, and its interval."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, ndtri

from mixjax.analysis.parameters import Predictors, at_estimate, row_blocks
from mixjax.analysis.prediction.members import Members
from mixjax.analysis.prediction.new_groups import normal_rule, over_other_effects
from mixjax.analysis.record import Record
from mixjax.analysis.uncertainty import Spread
from mixjax.errors import InputError, check_level
from mixjax.families.links import LINKS, Link
from mixjax.model import moments
from mixjax.model.model import Model
from mixjax.model.rows import Rows

MEAN_DRAWS = 4000
# Use fewer draws if each mean needs a likelihood (truncation) or a quadrature (new groups), and fewest if both.
COSTLY_MEAN_DRAWS = 1000
COSTLIEST_MEAN_DRAWS = 250
BISECTIONS = 50


class Quantity(NamedTuple):
    """Something other than E[Y] to predict."""

    value: Callable[[Model, np.ndarray, Predictors], np.ndarray]  # (sets, rows), from the trials and the predictors
    link: str  # on whose scale its interval is symmetric


def _has_closed_form(model: Model) -> bool:
    """Whether the mean, averaged over a Normal group effect, has a closed form and so needs no quadrature."""
    if model.truncates:
        return False
    return model.link.name == "identity" or (model.link.name == "log" and model.family.outcome.bounds[1] == np.inf)


def mean_draw_count(record: Record, limit: int = MEAN_DRAWS) -> int:
    """At how many of a posterior's draws to compute means: `limit`, or fewer if each mean is expensive."""
    truncates = record.model.truncates
    integrates = bool(record.design.grouping_factors) and not _has_closed_form(record.model)
    if truncates and integrates:
        return COSTLIEST_MEAN_DRAWS
    return COSTLY_MEAN_DRAWS if truncates or integrates else limit


def lacks_mean_over_groups(record: Record) -> bool:
    """Whether E[Y] in a new group may have no posterior mean, as exp(sd²/2) has none under any usual prior on sd."""
    has_groups = any(not each.is_smooth and each.predictor == "beta" for each in record.design.groupings)
    return has_groups and record.model.link.name != "identity" and record.model.family.outcome.bounds[1] == np.inf


def named_estimates(table: pd.DataFrame, record: Record, over_groups: bool = True) -> pd.DataFrame:
    """A table of means, with a note of what its estimates are where those are medians."""
    is_prior = record.call.plan.prior_only
    if is_prior or (over_groups and record.method.uses_priors and lacks_mean_over_groups(record)):
        table.attrs["estimate"] = "prior median" if is_prior else "posterior median"
        table.columns = table.columns.rename(f"({table.attrs['estimate']}s)")
    return table


def mean_spread(record: Record, limit: int = MEAN_DRAWS) -> Spread:
    return record.result.spread(record, mean_draw_count(record, limit))


def expected(model: Model, trials: np.ndarray, at: Predictors) -> np.ndarray:
    """E[Y] per trial (sets, rows), with the effects of new groups integrated out."""
    return np.sum([weight * _expected(model, trials, own) for weight, own in over_other_effects(model, at)], 0)


def _expected(model: Model, trials: np.ndarray, at: Predictors) -> np.ndarray:
    if _has_closed_form(model):
        shift = at.new_sd**2 / 2 if model.link.name == "log" else 0.0
        return moments.mean(model, trials, at.shifted(model, shift), at.shape)
    mean = moments.mean(model, trials, at.shifted(model), at.shape)
    new = np.flatnonzero(at.new_sd.any(0))
    if len(new):
        own = at.take(new)
        mean[:, new] = sum(
            weight * moments.mean(model, trials[new], own.shifted(model, z * own.new_sd), own.shape)
            for z, weight in zip(*normal_rule(own.new_sd.max()), strict=True)
        )
    return mean


def _mean_is_linked(record: Record) -> bool:
    """Whether E[Y] is always the inverse link of the mean's predictor."""
    zeros = record.model.zeros
    return not record.design.grouping_factors and (zeros is None or zeros.marginal)


def interval_link(record: Record) -> Link:
    """The link on whose scale a mean's interval is symmetric: the fit's own if possible, or else the default one."""
    if _mean_is_linked(record) or record.model.link.name in ("log", "identity"):
        return record.model.link
    return LINKS[record.model.family.outcome.default_link]


def linked_mean(record: Record, trials: np.ndarray, at: Predictors) -> np.ndarray:
    """E[Y] per trial (sets, rows), on the scale of `interval_link`."""
    if _mean_is_linked(record):
        return at.etas["beta"]
    return to_link(interval_link(record).name, expected(record.model, trials, at))


def to_link(name: str, mean: np.ndarray) -> np.ndarray:
    """The identity, the log or the logit of a mean, kept finite."""
    if name == "identity":
        return mean
    limits = np.finfo(float)
    positive = np.clip(mean, limits.tiny, limits.max)
    return np.log(positive) if name == "log" else logit(np.minimum(positive, 1 - limits.eps))


def unlinked(record: Record, linked: np.ndarray) -> np.ndarray:
    """The inverse of `linked_mean`, within the outcome's range."""
    return np.clip(moments.link_terms(interval_link(record), linked)[0], *record.model.family.outcome.bounds)


def check_means(record: Record, rows: Rows) -> None:
    """Raise an InputError if any row's estimated mean is outside the outcome's range."""
    if not np.isfinite(record.layout.flatten(record.values)).all():
        raise InputError("The fit did not reach finite estimates, so it predicts nothing. See its warnings.")
    mean = moments.family_mean(record.model, at_estimate(record).at(rows).etas)[0]
    low, high = record.model.family.outcome.bounds
    bad = ~((mean >= low) & (mean <= high) & np.isfinite(mean))
    if bad.any():
        raise InputError(
            f"The mean is {mean[bad][0]:.4g}, outside [{low:g}, {high:g}], at rows {rows.index[bad][:5].tolist()} of "
            f"the new data. The {record.model.link.name} link cannot extrapolate that far; check those rows."
        )


def mean_columns(record: Record, rows: Rows, level: float, quantity: Quantity | None = None) -> np.ndarray:
    """E[Y] per trial or another quantity, and the ends of its interval: (rows, 3)."""
    model = record.model
    spread, parts = mean_spread(record, COSTLY_MEAN_DRAWS if quantity else MEAN_DRAWS), []
    for block in row_blocks(rows, len(spread.sets)):
        at = spread.sets.at(block)
        if quantity is None:
            own = spread.by_median(at.new_sd.any(0) & lacks_mean_over_groups(record))
            found = own.columns(linked_mean(record, block.trials, at), level, interval_link(record))
            parts.append(np.clip(found, *model.family.outcome.bounds))
        else:
            linked = to_link(quantity.link, quantity.value(model, block.trials, at))
            own = spread.by_median(np.any(list(at.new_sds.values()), (0, 1)) & (quantity.link == "log"))
            parts.append(own.columns(linked, level, LINKS[quantity.link]))
    columns = np.hstack(parts)[[0, 2, 3]].T
    if model.zeros and not model.zeros.has_predictor and not quantity:
        return np.maximum(columns, 1 / np.maximum(rows.trials, 1)[:, None])  # every count is at least 1
    return columns


def averaged_mean_columns(members: Members, level: float, quantity: Quantity | None = None) -> np.ndarray:
    """`mean_columns` of a weighted average of fits.

    Each end is where the members' tail areas average to the interval's own (Turek and Fletcher, 2012). The interval
    therefore allows for their disagreement, and a member of little weight cannot stretch it far.
    """
    columns = np.stack([mean_columns(record, rows, level, quantity) for _, record, rows in members])
    if len(members) == 1:
        return columns[0]
    weights, tail = np.array([member.weight for member in members]), check_level(level)
    link = LINKS[quantity.link if quantity else members[0].record.model.family.outcome.default_link]
    linked = to_link(link.name, columns)
    centres, ends = linked[..., :1], linked[..., 1:]
    errors = np.maximum(np.abs(ends - centres), np.finfo(float).eps) / -ndtri(tail)
    low, high = ends.min(0), ends.max(0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_below = np.tensordot(weights, ndtr((middle - centres) / errors), 1) < [tail, 1 - tail]
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    mean = weights @ columns[..., 0]
    lower, upper = moments.link_terms(link, low)[0].T
    return np.column_stack([mean, np.minimum(lower, mean), np.maximum(upper, mean)])

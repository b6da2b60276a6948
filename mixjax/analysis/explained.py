"""R² and the intraclass correlation on the link's scale (Nakagawa, Johnson and Schielzeth, 2017).

The rows' own variance is the model's, at the average mean, so a mixture or extra zeros need no formula of their own.
"""

import numpy as np
import pandas as pd

from mixjax.analysis.parameters import ParameterSets, Predictors
from mixjax.analysis.prediction.means import check_means, expected, to_link
from mixjax.analysis.record import Record
from mixjax.families.links import LINKS, Link
from mixjax.model import moments
from mixjax.model.model import Model
from mixjax.model.rows import Rows

DRAWS = 100
# A posterior's R² uses at most so many rows, evenly spaced.
MAX_SAMPLED_ROWS = 2000
STEP = 1e-4
GRID_POINTS = 4001


def _scale(model: Model) -> Link:
    """The link, or with a model of the zeros the nearest one that can be applied to the overall mean."""
    keeps_link = not model.has_count_part or model.link.name in ("log", "identity")
    return model.link if keeps_link else LINKS[model.family.outcome.default_link]


def _on_scale(model: Model, trials: np.ndarray, at: Predictors, **shifts: float) -> np.ndarray:
    """The overall mean (1, rows) on that scale, with any shifts in the predictors."""
    etas = at.shifted(model, **shifts)
    return (
        to_link(_scale(model).name, moments.mean(model, trials, etas, at.shape))
        if model.has_count_part
        else etas["beta"]
    )


def _own_variance(model: Model, rows: Rows, at: Predictors, shares: np.ndarray) -> float:
    """The rows' variance on that scale, if each had the average mean: lognormal for the log, or by the delta method."""
    plain = model.unmodified
    theta = expected(plain, rows.trials, at._replace(new_sds={"beta": at.new_sd}))[0] @ shares
    reach = at.new_sd.max() * (3 + at.new_sd.max() * (model.link.name == "log")) + STEP
    grid = np.linspace(at.etas["beta"].min() - reach, at.etas["beta"].max() + reach, GRID_POINTS)
    means = moments.link_terms(model.link, grid)[0]
    order = np.argsort(means)
    etas = at.etas | {"beta": np.full_like(at.etas["beta"], np.interp(theta, means[order], grid[order]))}
    etas |= {"zero": np.full_like(etas["zero"], etas["zero"][0] @ shares)} if "zero" in etas else {}
    mean = moments.mean(model, rows.trials, etas, at.shape)
    variance = moments.variance(model, rows.trials, etas, at.shape) / rows.trials**2
    if (link := _scale(model)).name == "log":
        return float(np.log1p(variance / mean**2)[0] @ shares)
    slope = moments.link_terms(link, _on_scale(model, rows.trials, at._replace(etas=etas)))[2]
    return float((variance / slope**2)[0] @ shares)


def _shares_of_variance(sets: ParameterSets, rows: Rows) -> list[float]:
    """Under one set. The offset is held at its mean, since it is not something that the model explains."""
    model, shares = sets.record.model, rows.weights / rows.weights.sum()
    at = sets.at(rows.with_offset(np.full(len(shares), rows.offset @ shares)))
    centre = _on_scale(model, rows.trials, at)[0]
    fixed = (centre - centre @ shares) ** 2 @ shares
    random = 0.0
    for name, sd in at.new_sds.items():
        step = STEP * (sd.max() or 1.0)
        slope = (_on_scale(model, rows.trials, at, **{name: step}) - centre) / step
        random += ((slope * sd) ** 2)[0] @ shares
    own = _own_variance(model, rows, at, shares)
    return [fixed / (fixed + random + own), (fixed + random) / (fixed + random + own), random / (random + own)]


def r2(record: Record) -> pd.Series:
    """At the estimate, or the median over a posterior's draws."""
    rows = record.design.rows.take(record.design.rows.informative)
    check_means(record, rows)
    sets = record.result.averaged(record, DRAWS)
    if len(sets) > 1:
        rows = rows.take(np.arange(0, len(rows.y), -(-len(rows.y) // MAX_SAMPLED_ROWS)))
    each = [_shares_of_variance(sets.take(slice(k, k + 1)), rows.in_new_groups()) for k in range(len(sets))]
    name = {"identity": "outcome's"}.get(link := _scale(record.model).name, link)
    return pd.Series(np.median(each, 0), ["marginal", "conditional", "icc"], name=f"on the {name} scale")

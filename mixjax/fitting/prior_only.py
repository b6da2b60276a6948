"""The record of draws from the priors alone, with warnings about what they imply."""

from collections.abc import Iterator

import jax
import numpy as np

from mixjax.analysis.parameters import beyond_range, row_blocks
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.fitting.diagnostics.finding import Finding, judged
from mixjax.regression.arguments import effect_name
from mixjax.regression.regression import Regression
from mixjax.regression.sites import prior_draws

DRAWS = 1000
# The means are checked under so many draws.
CHECKED_DRAWS = 4000


def _of_means(record: Record) -> Iterator[Finding]:
    sets = record.result.averaged(record, CHECKED_DRAWS)
    overflows, is_outside = np.zeros((2, len(sets)), bool)
    for rows in row_blocks(record.design.rows.take(record.design.rows.informative), len(sets)):
        marks = beyond_range(record.model, sets.at(rows).etas["beta"])
        overflows, is_outside = overflows | np.isinf(marks).any(1), is_outside | np.isnan(marks).any(1)
    remedy = "State narrower priors, such as priors={'slopes': Normal(0, 1)}, and centre and scale the covariates."
    if overflows.any():
        yield Finding(
            f"In {overflows.sum():,} of {len(sets):,} draws some row's mean overflows. Those means and their outcomes "
            f"are given as inf, and so are summaries that rest on them. {remedy}"
        )
    if is_outside.any():
        yield Finding(
            f"In {is_outside.sum():,} of {len(sets):,} draws the {record.model.link.name} link puts some row's mean "
            "outside its range. Those draws are NaN in mean_draws() and sample_predictive(), and count as the nearest "
            f"end of the range in other predictions. {remedy}"
        )


def prior_record(regression: Regression) -> Record:
    """Its draws are independent. Its values are their medians, since a prior may have no mean."""
    call, layout, priors = regression._call, regression._layout, regression._frozen.priors
    assert priors is not None
    shape = call.plan.chains, call.plan.draws or DRAWS
    keys = jax.random.split(jax.random.key(call.plan.seed), shape[0] * shape[1])
    drawn = prior_draws(layout, regression._sites(), keys)
    drawn = {name: x.reshape(*shape, *x.shape[1:]) for name, x in drawn.items()}
    values = layout.flatten(drawn)
    if not np.isfinite(values).all():
        label = layout.labels[np.isfinite(values).all((0, 1)).argmin()]
        raise InputError(f"The prior on {label} gave a draw that is not a finite number. State a narrower one.")
    is_fixed = layout.is_fixed(tuple(call.for_model(regression._model).fixed))
    result = Posterior(
        layout.unflatten(values),
        np.full(shape, np.nan),
        np.zeros(shape, bool),
        np.where(is_fixed[:, None], np.nan, [len(keys), len(keys), np.nan]),
        tuple(drawn[effect_name(each)].astype(np.float32) for each in layout.groupings),
    )
    typical = layout.unflatten(np.median(values, (0, 1)))
    typical |= {"pi": typical["pi"] / typical["pi"].sum()} if "pi" in typical else {}
    smoothness = np.full((len(layout.smooth_labels), 2), np.nan)
    record = Record(
        call, regression._design, regression._model, call.method, typical, result, np.nan, priors.described,
        smoothness=smoothness,
    )  # fmt: skip
    return judged(record, _of_means(record))

"""Findings about zeros: too many or too few for the model, and a zero part that the data cannot estimate."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.fitting.diagnostics.remedies import advice
from mixjax.fitting.diagnostics.zero_counts import count_zeros
from mixjax.inference.baseline import Baseline

# The number of zeros is reported if its p-value is below LEVEL and it differs from the expected number by more than
# the fraction MIN_GAP. For data with no zeros at all, the laxer LEVEL_FOR_NONE applies.
LEVEL = 1e-3
LEVEL_FOR_NONE = 0.02
MIN_GAP = 0.1
# The dispersion and the probability of an extra zero are reported as confounded above this correlation.
MAX_CORRELATION = 0.8
# A probability of an extra zero below this counts as 0.
NO_INFLATION = 1e-3


def of_zero_count(record: Record) -> Iterator[Finding]:
    if (count := count_zeros(record)) is None:
        return
    counts = f"({count.observed:,.0f}, where the model expects {count.expected:,.1f})"
    if not count.observed:
        # With a zero part, `of_zero_part` says this.
        if count.p_value < LEVEL_FOR_NONE and not record.model.zeros:
            remedy = advice(remedies.truncation(record), verb="If zeros cannot be observed, use")
            yield Finding(f"The data have no zeros {counts}.{remedy}")
        return
    if not (abs(count.observed - count.expected) > MIN_GAP * count.expected and count.p_value < LEVEL):
        return
    if count.observed < count.expected:
        yield Finding(f"The data have too few zeros {counts}.{advice(remedies.hurdle(record), verb='Try')}")
        return
    inflation = [remedies.zero_inflation(record, with_covariates) for with_covariates in (False, True)]
    remedy = advice(*inflation, remedies.hurdle(record), verb="Try")
    cause = ", even with zero inflation." if record.model.zeros else ". Too little overdispersion has this effect too."
    yield Finding(f"The data have too many zeros {counts}{cause}{remedy}")


def of_zero_part(record: Record, baseline: Baseline) -> Iterator[Finding]:
    model = record.model
    if model.zeros is None or not model.zeros.has_predictor:
        return
    layout = record.layout
    rows = record.design.rows
    own = layout.slices["zero"]
    labels = layout["zero"].labels
    argument = remedies.zero_arguments(record)[0]
    result = record.result
    lacking = "rest on their prior alone" if record.priors else "have no standard error"
    if not ((rows.y == 0) | rows.response.may_be_zero)[rows.informative].any():
        yield Finding(
            f"The data have no zeros, so {argument} has nothing to model: its chance is on its boundary at 0, and its "
            f"coefficients {lacking}. Leave it out."
            + advice(remedies.truncation(record), verb="If zeros cannot be observed, use")
        )
        return
    if (separated := baseline.separated[own]).any():
        yield Finding(
            f"The data cannot estimate {listed(labels, separated)}: the rows that determine it are all zeros or have "
            f"none (separation in the zero part). Merge that level with another, or drop the term from {argument}.",
            fatal=not record.priors,
        )
        return
    if (flat := result.undetermined[own]).any():
        p_zero = expit(rows.etas({name: x[None] for name, x in record.values.items()})["zero"])
        where = "" if p_zero.max() < NO_INFLATION else " in some rows"
        yield Finding(
            f"The chance of an extra zero is on its boundary{where}: the count part explains those zeros by itself, so "
            f"{listed(labels, flat)} has no finite estimate or standard error. Those of beta still hold. "
            + remedies.simpler_formula(record, "zero")
        )
    elif not model.zeros.truncates:
        yield from _of_trade_off(record)


def _of_trade_off(record: Record) -> Iterator[Finding]:
    """Warn if overdispersion, which also produces zeros, is confounded with the probability of an extra zero."""
    if not record.model.family_scalars:
        return
    layout, rows = record.layout, record.design.rows
    factor = record.result.root(record, unbounded=True)

    def at_mean_row(name: str) -> np.ndarray:
        return np.average(rows.d_eta(name, record.values), 0, rows.weights) @ factor[layout.slices[name]]

    name = record.model.family_scalars[0].name
    spread = at_mean_row("dispersion") if record.model.dispersion else factor[layout.slices[name].start]
    zeros = at_mean_row("zero")
    with np.errstate(all="ignore"):
        correlation = spread @ zeros / np.sqrt((spread @ spread) * (zeros @ zeros))
    if abs(correlation) > MAX_CORRELATION:
        yield Finding(
            f"{name} and the chance of an extra zero trade off (their correlation is {correlation:.2f}): "
            "overdispersion makes zeros too, so the data can hardly tell the two apart. The overall mean is fixed "
            "better than either." + advice(remedies.hurdle(record), verb="To model the zeros by themselves, use")
        )

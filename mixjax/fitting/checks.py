"""What is done to the result of every method: the integral over its group effects, and the checks on its model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mixjax.analysis import smooths
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import adequacy, groups, zeros
from mixjax.fitting.diagnostics.finding import Finding
from mixjax.fitting.diagnostics.mean import of_mean
from mixjax.fitting.diagnostics.smooths import of_smooths
from mixjax.fitting.diagnostics.ties import of_ties
from mixjax.inference.integrate.marginal import Checked, MarginalLikelihood
from mixjax.inference.prepared import Prepared


def integrated(record: Record, marginal: MarginalLikelihood, z: np.ndarray) -> tuple[Record, Checked]:
    """The record with what the integral over its effects gives at z."""
    checked = marginal.checked(z)
    record = replace(record, log_likelihood=float(checked.value), integration=groups.describe_integral(checked))
    return replace(record, smoothness=smooths.degrees_of_freedom(record, checked.effects)), checked


def about_the_model(record: Record, prepared: Prepared) -> Iterator[Finding]:
    """The findings that every method shares."""
    separation = list(adequacy.of_separation(record, prepared.baseline))
    yield from separation
    yield from zeros.of_zero_part(record, prepared.baseline)
    yield from groups.of_groups(record)
    yield from of_smooths(record)
    yield from of_ties(record)
    if not separation:
        yield from (finding._replace(is_of_mean=True) for finding in of_mean(record))
        yield from adequacy.against_glm(record, prepared.baseline)
        yield from zeros.of_zero_count(record)

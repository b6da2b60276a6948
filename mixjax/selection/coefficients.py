"""The coefficients of E[Y], by a method whose validity does not depend on which candidate is right."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixjax.formula.design import Design
from mixjax.inference.mcmc.sampling import Plan
from mixjax.regression.specification import specify
from mixjax.results import criteria
from mixjax.results.diagnostics import adequacy, zeros
from mixjax.results.estimation import estimate, prepare
from mixjax.results.record import Record
from mixjax.selection.candidates import BY_MEAN

# The families whose variance can weight the rows.
WORKING_FAMILIES = (
    "poisson",
    "negative-binomial",
    "negative-binomial-1",
    "binomial",
    "beta-binomial",
    "normal",
    "gamma",
)


def needs_likelihood(design: Design) -> bool:
    return bool(design.groupings) or design.rows.response.censoring is not None


def _working_family(records: Mapping[str, Record]) -> str:
    """The one whose plain candidate has the best AIC. For quasi-likelihood, a poor choice only widens the intervals."""
    some = next(iter(records.values()))
    glm = some.model.family.outcome.glm
    name = min(
        filter(records.__contains__, WORKING_FAMILIES), key=lambda name: criteria.aic(records[name]), default=glm
    )
    # Quasi-likelihood needs the variance only up to a constant factor, and this family's is a multiple of the mean.
    return glm if name == "negative-binomial-1" and not needs_likelihood(some.design) else name


def fit_mean(records: Mapping[str, Record], arguments: Mapping[str, Any]) -> Record:
    """Regress the mean of the observed outcomes, zeros included, on the formula.

    That is quasi-likelihood with a sandwich covariance, which holds under any distribution. Truncation is left out,
    since the mean before truncation could be found only by trusting a shape. Group terms and censoring need a
    likelihood.
    """
    some = next(iter(records.values()))
    family, dispersion = _working_family(records), None
    if some.model.zeros and not some.model.family.outcome.discrete:
        # The Gamma takes no zeros, and a Normal whose spread follows its mean weights the rows alike.
        family, dispersion = "normal", BY_MEAN if np.ptp(some.design.rows.X, axis=0).any() else None
    found = specify(
        **arguments, family=family, components=1, link=some.model.link, dispersion=dispersion, zero_inflation=None,
        hurdle=None, truncated=False, marginalized=False, priors=None, fixed=None,
    )  # fmt: skip
    record = estimate(found.design, found.model, "mle" if needs_likelihood(found.design) else "quasi", {}, {}, Plan())
    # The working family is not meant to fit the whole distribution, so advice on its shape would mislead.
    baseline = prepare(record.design, record.model, {}).baseline
    on_shape = {finding.text for finding in (*adequacy.against_glm(record, baseline), *zeros.of_zero_count(record))}
    return replace(record, warnings=tuple(text for text in record.warnings if text not in on_shape))

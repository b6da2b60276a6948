"""The coefficients of E[Y], by a method whose validity does not depend on which candidate is right."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixjax.analysis.comparison import criteria
from mixjax.analysis.record import Record
from mixjax.families.zeros import INFLATED
from mixjax.fitting.diagnostics import adequacy, zeros
from mixjax.fitting.estimation import estimate
from mixjax.fitting.point import completed
from mixjax.inference.point.estimators import MLE, QUASI
from mixjax.model.model import Model
from mixjax.regression.call import Call
from mixjax.regression.regression import Regression
from mixjax.selection.candidates import BY_MEAN, BY_TERMS

# The families whose variance can weight the rows.
WORKING_FAMILIES = (
    "poisson",
    "negative-binomial",
    "negative-binomial-1",
    "binomial",
    "beta-binomial",
    "normal",
    "gamma",
    "beta",
)


def _keeps_the_mean(model: Model) -> bool:
    """Whether the model's β is that of E[Y], or would be if its extra zeros were marginalized."""
    can_marginalize = model.zeros == INFLATED and model.family.outcome.is_count and model.link.name == "log"
    return model.family.name in WORKING_FAMILIES and model.components == 1 and (model.zeros is None or can_marginalize)


def _working_model(records: Mapping[str, Record]) -> tuple[str, str | None, str | None]:
    """A family, and its formulas for extra zeros and dispersion, from the candidate of its kind with the best AIC.

    For quasi-likelihood a poor choice only widens the intervals, so the plain candidates are enough.
    """
    some = next(iter(records.values()))
    glm = some.model.family.outcome.glm
    if some.model.zeros and not some.model.family.outcome.discrete:
        # The Gamma takes no zeros, and a Normal whose spread follows its mean weights the rows alike.
        # But where a group has only zeros, its mean and that spread would fall together without end.
        rows = some.design.rows.take(some.design.rows.informative)
        has_empty_group = any(not np.bincount(group.codes, rows.y).all() for group in rows.groups)
        return "normal", None, (BY_TERMS if has_empty_group else BY_MEAN) if np.ptp(rows.X, axis=0).any() else None
    able = [own for own in records.values() if _keeps_the_mean(own.model)]
    if able and not some.design.rows.has_quasi_estimate:
        best = min(able, key=criteria.aic)
        formulas = {name: terms.formula for name, terms in best.design.predictors.items()}
        return best.model.family.name, formulas.get("zero"), formulas.get("dispersion")
    name = min(
        filter(records.__contains__, WORKING_FAMILIES), key=lambda name: criteria.aic(records[name]), default=glm
    )
    # Quasi-likelihood needs the variance only up to a constant factor, and this family's is a multiple of the mean.
    return glm if name == "negative-binomial-1" and some.design.rows.has_quasi_estimate else name, None, None


def fit_mean(records: Mapping[str, Record], call: Call, table: Any) -> Record:
    """Regress the mean of the observed outcomes, zeros included, on the formula.

    That is quasi-likelihood with a sandwich covariance, which holds under any distribution. Truncation is left out,
    since the mean before truncation could be found only by trusting a shape. Group terms and censoring need a
    likelihood.
    """
    family, inflation, dispersion = _working_model(records)
    some = next(iter(records.values()))
    method = QUASI if some.design.rows.has_quasi_estimate else MLE
    call = replace(call, family=family, link=some.model.link, components=1, truncated=False, method=method)
    regression = Regression._specified(
        replace(call, dispersion=dispersion, zero_inflation=inflation, marginalized=bool(inflation)), table
    )
    # With random terms a search is slow, and a candidate may have made this very one.
    wanted = regression._model, regression._layout.labels
    same = [own for own in records.values() if own.design.groupings and (own.model, own.layout.labels) == wanted]
    record = completed(same[0]) if same else estimate(regression)
    # The working family is not meant to fit the whole distribution, so advice on its shape would mislead.
    baseline = regression._prepared().baseline
    on_shape = {finding.text for finding in (*adequacy.against_glm(record, baseline), *zeros.of_zero_count(record))}
    return replace(record, warnings=tuple(text for text in record.warnings if text not in on_shape))

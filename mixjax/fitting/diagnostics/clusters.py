"""Findings about cluster-robust errors: too few clusters in all, or too few that inform an estimate."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics.finding import Finding, listed
from mixjax.inference.point.estimators import PointFit

# Below this many clusters, or this many degrees of freedom, even the jackknife's intervals are rough.
FEW_CLUSTERS = 8
FEW_DEGREES = 3.0


def of_clusters(record: Record, result: Estimate, fit: PointFit) -> Iterator[Finding]:
    cluster = record.design.cluster or "the survey"
    if result.leverage is None:
        return
    labels = record.layout.labels
    remedy = "Only more clusters can mend that"
    if record.design.rows.response.survey is None:
        method = " and use method='mle'" if not record.method.maximizes else ""
        where = "the formula" if record.model.predictors == ("beta",) else "each formula"
        remedy += f", unless they all vary alike: then put (1 | {cluster}) in {where} in place of `cluster`{method}"
    if (lone := fit.lacks_error & ~fit.undetermined).any():
        yield Finding(
            f"A single cluster of {cluster} determines {listed(labels, lone)}, so its effect cannot be told from that "
            f"cluster's own, and it has no standard error, interval or test. The other errors still hold. {remedy}."
        )
    few = (result.row_freedom < FEW_DEGREES) & (result.std_errors > 0) & (record.layout.supports == "real")
    count, strata = record.design.rows.cluster.max() + 1, record.design.rows.response.n_strata
    if count - strata + 1 < FEW_CLUSTERS:
        yield Finding(
            f"There are only {count:.0f} clusters{f' in {strata} strata' * (strata > 1)}, so the standard errors are "
            f"themselves very uncertain, and the intervals wide. {remedy}."
        )
    elif few.any():
        yield Finding(
            f"Few of the {count:.0f} clusters inform {listed(labels, few)}: the degrees of freedom are as low as "
            f"{np.min(result.row_freedom[few]):.1f}, so the standard error is itself very uncertain, and the interval "
            f"wide. {remedy}."
        )

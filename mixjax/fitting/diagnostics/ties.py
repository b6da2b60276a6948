"""A finding about tied measurements, on which a mixture's density can grow without limit."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.parameters import at_estimate
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding
from mixjax.model import density

# A fit has collapsed on a value if the density there is this many times that halfway to the neighbouring values.
MIN_SPIKE = 5.0


def of_ties(record: Record) -> Iterator[Finding]:
    """A Gamma component narrows to a spike as the shape grows, and each row that shares the spike's value gains."""
    model, rows = record.model, record.design.rows
    if not (model.n_weights and "shape" in record.values) or "shape" in record.fixed:
        return
    is_exact = True if rows.response.censoring is None else rows.response.censoring == 0
    rows = rows.take(rows.informative & (rows.y > 0) & is_exact)
    values, place = np.unique(rows.y, return_inverse=True)
    counts = np.bincount(place, rows.response.frequencies)
    if len(values) < 2 or counts.max() < 2:
        return
    gaps = np.diff(values)
    # Among rounded values the nearest neighbour is the unit of rounding. A heap among exact ones has nearer neighbours.
    reach = np.maximum(np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf]), np.ptp(values) / counts.sum() * counts)[
        place
    ]
    at = at_estimate(record).at(rows)
    half = np.minimum(reach, rows.y) / 2
    below, here, above = (
        density.log_prob(model, rows.y + k * half, rows.trials, at.etas, at.shape)[0] for k in (-1, 0, 1)
    )
    collapsed = (counts[place] > 1) & (here - np.maximum(below, above) > np.log(MIN_SPIKE))
    if collapsed.any():
        worst = np.argmax(collapsed * counts[place])
        yield Finding(
            f"The fit has collapsed on tied or rounded values, such as the {counts[place][worst]:,.0f} at "
            f"{record.design.outcome} = {rows.y[worst]:g}. A density there grows without limit as the shape does, so "
            "the likelihood, AIC and probabilities mean nothing."
            + remedies.advice(
                remedies.components(record, 1), "`fixed` to set shape", "a family for counts, if they are"
            ),
            fatal=True,
        )

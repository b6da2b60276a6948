"""Findings about coefficients whose Wald interval is much shorter than the profile likelihood allows."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.intervals import critical_value
from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.record import Record
from mixjax.fitting.diagnostics import remedies
from mixjax.fitting.diagnostics.finding import Finding
from mixjax.inference.objective import SEARCH_BANDWIDTH, value_at
from mixjax.inference.optimize.lbfgs import Stopping
from mixjax.inference.optimize.search import Search
from mixjax.inference.point.estimators import PointFit
from mixjax.inference.prepared import Prepared
from mixjax.runtime.progress import searching

# An interval is contradicted if the profile, at REACH times its half-width, has not fallen by the DROP of a 95% limit.
REACH = 1.5
DROP = 1.92
# The likelihood stays near a quadratic unless some row's predictor moves by more than this, on a log or logit scale.
# The zeros and the dispersion can fade out of the model altogether, so for them half as much counts.
MIN_MOVE = 1.5
# In each formula, at most this many coefficients are probed: those that move a row furthest.
MAX_PROBED = 8
# A rough ascent settles most probes. A second follows if the drop is within DOUBT of DROP.
ROUGH, FINE = Stopping(0.4, 25), Stopping(0.05, 25)
DOUBT = 1.0


def _drop(search: Search, height: float, start: np.ndarray, root: np.ndarray) -> float:
    """How far below `height` the highest point is, among those that `root` reaches from `start`."""
    found = search.ascend(start, ROUGH, root, False)
    if DROP < height - found.value < DROP + DOUBT:
        found = search.ascend(found.z, FINE, root, False)
    return float(height - found.value)


@np.errstate(all="ignore")
@searching("Checking the intervals")
def _contradicted(
    record: Record, result: Estimate, prepared: Prepared, fit: PointFit
) -> list[tuple[int, float, float]]:
    """For each side of a coefficient that is contradicted: its row, the value that was probed, and the drop there."""
    problem, found = prepared.problem, fit.maximum
    search, root = prepared.search(moves_beta=record.method.maximizes), found.covariance_factor
    count = record.layout.n_coefficients
    factor = problem.jacobian(found.z)[:count] @ root
    distances = REACH * (critical_value(0.95, result.row_freedom) * result.std_errors)[:count]
    along = factor / (factor**2).sum(1, keepdims=True)
    # Each coefficient's move in z, with the other parameters following it by their regression.
    moves = np.nan_to_num(distances[:, None] * along @ root.T, posinf=0, neginf=0)
    furthest = np.zeros(count)
    for name, predictor in problem.rows.predictors.items():
        unit = prepared.eta_unit if name == "beta" else 0.5
        furthest = np.maximum(furthest, [np.abs(predictor.X @ x[problem.slices[name]]).max() / unit for x in moves])
    blocks = [np.arange(count)[record.layout.slices[name]] for name in record.model.predictors]
    rows = [row for block in blocks for row in block[np.argsort(-furthest[block])][:MAX_PROBED]]
    if not (rows := sorted(row for row in rows if furthest[row] > MIN_MOVE)):
        return []
    height = value_at(search.objective, found.z, SEARCH_BANDWIDTH)
    contradicted = []
    for row in rows:
        held = root - np.outer(root @ along[row], factor[row])
        for sign in (-1, 1):
            if (drop := _drop(search, height, found.z + sign * moves[row], held)) < DROP:
                contradicted.append((row, fit.values[row] + sign * distances[row], drop))
    return contradicted


def of_wald_intervals(record: Record, result: Estimate, prepared: Prepared, fit: PointFit) -> Iterator[Finding]:
    # Least squares has exact intervals, and a survey's weighted likelihood cannot judge any.
    model = prepared.problem.model
    is_exact = model.is_glm and model.family.outcome.is_gaussian and not record.design.groupings
    if is_exact or record.design.rows.response.survey:
        return
    if not (contradicted := _contradicted(record, result, prepared, fit)):
        return
    labels = record.layout.labels
    names = list(dict.fromkeys(labels[row] for row, _, _ in contradicted))
    row, value, drop = min(contradicted, key=lambda probe: probe[2])
    remedy = f"profile_intervals({names})" if remedies.profile(record) else "a simpler formula"
    yield Finding(
        f"The likelihood contradicts the interval and p-value of {', '.join(names)}: it allows values far beyond the "
        f"printed limit. Holding {labels[row]} at {value:.3g} lowers the log-likelihood by only {max(drop, 0):.1f}, "
        f"where a 95% limit needs {DROP:.1f}. Use {remedy}."
    )

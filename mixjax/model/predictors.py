"""Linear predictors from values of the parameters."""

from collections.abc import Sequence

import numpy as np

from mixjax.data.rows import NEW_LEVEL, Membership, Rows
from mixjax.model.layout import Values


def group_part(groups: Sequence[Membership], effects: Sequence[np.ndarray]) -> np.ndarray | float:
    """What each grouping's effects (sets, levels, q) add to the mean's predictor. A new level adds nothing."""
    total: np.ndarray | float = 0.0
    for group, effect in zip(groups, effects, strict=True):
        known = group.Z * (group.codes != NEW_LEVEL)[:, None]
        total = total + np.einsum("snq,nq->sn", effect[:, group.codes], known)
    return total


def linear_predictors(rows: Rows, values: Values, effects: Sequence[np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """Each predictor as (sets, rows), for values with one leading axis. Without `effects`, those are 0."""
    etas = {name: values[name] @ predictor.X.T + predictor.offset for name, predictor in rows.predictors.items()}
    if effects is not None:
        etas["beta"] += group_part(rows.groups, effects)
    return etas


def draw_effects(generator: np.random.Generator, covariance: np.ndarray, n_levels: int) -> np.ndarray:
    """Effects (sets, levels, q) for new levels, from covariances (sets, q, q) that may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
    return generator.standard_normal((len(root), n_levels, root.shape[-1])) @ root.swapaxes(1, 2)

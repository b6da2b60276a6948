"""Whether the group effects' covariance lies on the boundary where one effect is a combination of the others."""

import numpy as np

from mixjax.model.layout import Layout, Values
from mixjax.model.packing import unit_factor
from mixjax.model.rows import Rows
from mixjax.numerics import linalg

# A matrix counts as singular if its smallest eigenvalue is below this fraction of the mean eigenvalue.
SINGULAR = 1e-5
# When a covariance is singular, any correlation larger than this in size is reported as the cause.
EXTREME_CORRELATION = 0.999


def _has_tiny_eigenvalue(matrix: np.ndarray) -> bool:
    eigenvalues = linalg.eigen(matrix)[0]
    return eigenvalues[0] < SINGULAR * eigenvalues.mean()


def is_singular(layout: Layout, rows: Rows, values: Values) -> bool:
    """Whether any grouping has a singular correlation matrix among its effects with a positive SD.

    An uncentred slope has a correlation near ±1 in any data, so it must be singular for orthonormalised columns too.
    """
    covariances = layout.group_covariances(values)
    for grouping, group, covariance in zip(layout.groupings, rows.groups, covariances, strict=True):
        scales = linalg.square(np.sqrt(np.diag(covariance))[:, None])
        correlation = np.where(scales > 0, covariance / np.where(scales > 0, scales, 1), np.eye(len(scales)))
        whitening = np.linalg.inv(unit_factor(grouping, group, rows.weights))
        if _has_tiny_eigenvalue(correlation) and _has_tiny_eigenvalue(whitening @ covariance @ whitening.T):
            return True
    return False

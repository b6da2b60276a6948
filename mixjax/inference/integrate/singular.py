"""Whether the group effects' covariance lies on the boundary where one effect is a combination of the others."""

import numpy as np

from mixjax.model.layout import Layout, Values
from mixjax.model.packing import unit_factor
from mixjax.model.rows import Rows
from mixjax.numerics import linalg

# A matrix is singular if its least eigenvalue is below this share of their mean.
SINGULAR = 1e-5
# In a singular covariance, a single correlation this large is to blame.
EXTREME_CORRELATION = 0.999


def _is_singular(matrices: np.ndarray) -> np.ndarray:
    values = linalg.eigen(matrices)[0]
    return values[..., 0] < SINGULAR * values.mean(-1)


def is_singular(layout: Layout, rows: Rows, values: Values) -> np.ndarray:
    """For each set of values, among the effects that vary at all.

    An uncentred slope has a correlation near ±1 whatever the data, so its orthonormalised columns must agree.
    """
    found = np.zeros(values["beta"].shape[:-1], bool)
    for grouping, group, covariance in zip(
        layout.groupings, rows.groups, layout.group_covariances(values), strict=True
    ):
        sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        scales = linalg.square(sd[..., None])
        correlation = np.where(scales > 0, covariance / np.where(scales > 0, scales, 1), np.eye(sd.shape[-1]))
        whitening = np.linalg.inv(unit_factor(grouping, group, rows.weights))
        found |= _is_singular(correlation) & _is_singular(whitening @ covariance @ whitening.T)
    return found

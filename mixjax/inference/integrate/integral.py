"""What the two ways of integrating group effects share.

Effects are b = L·u, for standard Normal u and a Cholesky factor L. In u, an SD of 0 is an ordinary point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixjax.families.family import Shape
from mixjax.model.model import Etas


class Inputs(NamedTuple):
    """One value of the parameters, as the rows see it."""

    etas: Etas  # each (rows,), without group effects
    shape: Shape
    factors: Sequence[np.ndarray]  # L for each grouping
    bandwidth: float


class Effects(NamedTuple):
    """One grouping's u, given the data."""

    mean: np.ndarray  # (levels, q)
    covariance: np.ndarray  # (levels, q, q)
    conditional: np.ndarray  # the same, were the effects of the smaller groupings known


class Integral(NamedTuple):
    """The log marginal likelihood, less the outcome's constant, and its derivatives."""

    value: float
    d_etas: np.ndarray  # (predictors, rows)
    d_shape: np.ndarray
    d_factors: list[np.ndarray]
    effects: list[Effects]
    settled: bool

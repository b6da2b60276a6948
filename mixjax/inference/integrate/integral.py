"""The inputs, results and row evaluations that quadrature and expectation propagation share.

Effects are b = L·u, for standard Normal u and a Cholesky factor L. In u, nothing is singular at an SD of 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixjax.families.family import Shape
from mixjax.model import density
from mixjax.model.model import Etas, Model
from mixjax.model.rows import Rows

# If a mean is this many SDs from the centre of the nodes, most of the mass may lie beyond them.
BEYOND_NODES = 3.0


class Inputs(NamedTuple):
    """One value of the parameters, in the form that the rows' log-likelihood needs."""

    etas: Etas  # each (rows,), without group effects
    shape: Shape
    factors: Sequence[np.ndarray]  # L for each grouping
    bandwidth: float


class Effects(NamedTuple):
    """The moments of one grouping's effects given the data. An `Integral` holds those of u."""

    mean: np.ndarray  # (levels, q)
    covariance: np.ndarray  # (levels, q, q)
    conditional: np.ndarray  # for the largest grouping, the covariance given the others' effects; else `covariance`


class Integral(NamedTuple):
    """The log marginal likelihood minus the outcome's constant, and its derivatives. It is NaN if it was not found."""

    value: float
    d_etas: np.ndarray  # (predictors, rows)
    d_shape: np.ndarray
    d_factors: list[np.ndarray]
    effects: list[Effects]
    converged: bool
    passes: int  # over the rows


def shifted_scores(model: Model, rows: Rows, inputs: Inputs, index: Any, shifts: np.ndarray) -> density.Scores:
    """The log-likelihood (n, k) and its derivatives (d, n, k) for the n rows at `index`, with `shifts` added to η."""
    count = shifts.shape[1]
    etas = {name: np.repeat(eta[index], count) for name, eta in inputs.etas.items()}
    etas["beta"] = etas["beta"] + shifts.ravel()
    y, trials = (np.repeat(x[index], count) for x in (rows.y, rows.trials))
    censoring = None if rows.response.censoring is None else np.repeat(rows.response.censoring[index], count)
    value, derivatives = density.scores(model, y, trials, etas, inputs.shape, inputs.bandwidth, censoring)
    # A shift that takes the mean out of its range has no mass.
    value = np.nan_to_num(value.reshape(shifts.shape), nan=-np.inf, neginf=-np.inf)
    return density.Scores(value, np.nan_to_num(derivatives.reshape(-1, *shifts.shape), copy=False, posinf=0, neginf=0))

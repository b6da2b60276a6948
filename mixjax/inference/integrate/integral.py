"""The inputs, results and row evaluations that quadrature and expectation propagation share.

Effects are b = L·u, for standard Normal u. A row's "shifts" are what the effects add to each of its d predictors that
have random terms.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mixjax.families.family import Shape
from mixjax.model import density, steering
from mixjax.model.model import Etas, Model
from mixjax.model.rows import Rows
from mixjax.model.series import gaps_along
from mixjax.numerics import linalg

# If a mean is this many SDs from the centre of the nodes, most of the mass may lie beyond them.
BEYOND_NODES = 3.0
# Fewer curves than this are as quick in one dense matrix.
MIN_CURVES = 4


class Inputs(NamedTuple):
    """One value of the parameters, in the form that the rows' log-likelihood needs."""

    etas: Etas  # each (rows,), without group effects
    shape: Shape
    factors: Sequence[np.ndarray]  # L for each grouping
    bandwidth: float
    is_tabulated: bool = False


class Effects(NamedTuple):
    """The moments of some effects given the data."""

    mean: np.ndarray  # (levels, q)
    covariance: np.ndarray  # (levels, q, q)
    conditional: np.ndarray  # for the largest factor, the covariance given the others' effects; else `covariance`
    joint_root: np.ndarray | None = None  # for a smooth, its rows (q, k) of a root of the covariance of all the smooths
    following: np.ndarray | None = None  # (levels,), for a series: the covariance of each level with the next


class Integral(NamedTuple):
    """The log marginal likelihood minus the outcome's constant, and its derivatives. It is NaN if it was not found."""

    value: float
    d_etas: np.ndarray  # (predictors, rows)
    d_shape: np.ndarray
    d_factors: list[np.ndarray]  # for each grouping
    effects: Callable[[], list[Effects]]  # the same
    converged: bool
    passes: int  # over the rows


class Factor(NamedTuple):
    """The random terms, of any predictors, that divide the rows into the same levels. All the smooths make one.

    If a model's only random terms are curves that share no rows, each curve is a level, with an L of its own.
    """

    codes: np.ndarray
    levels: int
    columns: dict[int, slice]  # by its position in `Rows.groups`, each term's place among a level's effects
    size: int
    has_smooths: bool = False
    is_by_curve: bool = False
    gaps: np.ndarray | None = None  # for a series, which is a factor by itself: the steps from each level to the next

    def joined(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Its block diagonal L, from those of all the groupings."""
        if self.is_by_curve:
            return np.stack(factors)
        if self.gaps is not None:
            return factors[min(self.columns)]
        L = np.zeros((self.size, self.size))
        for member, part in self.columns.items():
            L[part, part] = factors[member]
        return L


def _curve_of_each_row(rows: Rows) -> np.ndarray | None:
    """If the random terms are several curves of one size and one predictor, which share no rows."""
    kinds = {(group.is_smooth, group.Z.shape[1], owner) for group, owner in zip(rows.groups, rows.owners, strict=True)}
    if len(rows.groups) < MIN_CURVES or len(kinds) > 1 or not rows.groups[0].is_smooth:
        return None
    has_curve = np.array([group.Z.any(1) for group in rows.groups])
    return has_curve.argmax(0) if has_curve.sum(0).max() == 1 else None


def factors_of(rows: Rows) -> list[Factor]:
    """A series comes first, or else the factor with the most effects."""
    if (codes := _curve_of_each_row(rows)) is not None:
        count, size = len(rows.groups), rows.groups[0].Z.shape[1]
        return [Factor(codes, count, dict.fromkeys(range(count), slice(0, size)), size, True, True)]
    factors: list[Factor] = []
    for member, group in enumerate(rows.groups):
        if group.positions is not None:
            gaps = gaps_along(np.unique(group.positions))
            factors.append(Factor(group.codes, len(gaps), {member: slice(0, None)}, 1, gaps=gaps))
            continue
        same = (k for k, each in enumerate(factors) if each.gaps is None and np.array_equal(each.codes, group.codes))
        if (k := next(same, len(factors))) == len(factors):
            factors.append(Factor(group.codes, int(group.codes.max()) + 1, {}, 0))
        part = factors[k].columns[member] = slice(factors[k].size, factors[k].size + group.Z.shape[1])
        factors[k] = factors[k]._replace(size=part.stop, has_smooths=factors[k].has_smooths or group.is_smooth)
    return sorted(factors, key=lambda factor: (factor.gaps is None, -factor.levels * factor.size))


def matrices_by_grouping(factors: Sequence[Factor], matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The diagonal blocks (..., q, q) of a matrix for each factor."""
    if factors[0].is_by_curve:
        return list(matrices[0])
    pairs = zip(factors, matrices, strict=True)
    found = {member: matrix[..., part, part] for factor, matrix in pairs for member, part in factor.columns.items()}
    return [found[member] for member in sorted(found)]


def effects_by_grouping(factors: Sequence[Factor], effects: Sequence[Effects]) -> list[Effects]:
    if factors[0].is_by_curve:
        means, covariances = effects[0].mean[:, None], effects[0].covariance[:, None]
        roots = np.split(block_diag(*linalg.root(covariances[:, 0])), len(means))
        return list(map(Effects, means, covariances, covariances, roots))
    found = {}
    for factor, (mean, covariance, conditional, _, following) in zip(factors, effects, strict=True):
        root = linalg.root(covariance[0]) if factor.has_smooths else None
        for member, part in factor.columns.items():
            own = None if root is None else root[part]
            found[member] = Effects(
                mean[:, part], covariance[:, part, part], conditional[:, part, part], own, following
            )
    return [found[member] for member in sorted(found)]


def shifted_scores(model: Model, rows: Rows, inputs: Inputs, index: Any, shifts: np.ndarray) -> density.Scores:
    """The log-likelihood (n, k) and its derivatives (..., n, k) for the n rows at `index`, with shifts (n, d, k)."""
    shape = len(shifts), shifts.shape[2]
    etas = {name: np.repeat(eta[index], shape[1]) for name, eta in inputs.etas.items()}
    for number, name in enumerate(rows.shifted):
        etas[name] += shifts[:, number].ravel()
    y, trials = (np.repeat(x[index], shape[1]) for x in (rows.y, rows.trials))
    censoring = None if rows.response.censoring is None else np.repeat(rows.response.censoring[index], shape[1])
    source = steering if inputs.is_tabulated else density
    value, derivatives = source.scores(model, y, trials, etas, inputs.shape, inputs.bandwidth, censoring)
    if not np.isfinite(value.sum() + derivatives.sum()):
        # A shift that takes the mean out of its range has no mass.
        value = np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)
        derivatives = np.nan_to_num(derivatives, copy=False, posinf=0, neginf=0)
    return density.Scores(value.reshape(shape), derivatives.reshape(-1, *shape))

"""How much each cluster weighs in each estimate: the jackknife's correction, and the degrees of freedom that it has.

A cluster's leverage matrix L is its share of the information, in coordinates where the total is the identity. Leaving
the cluster out moves the estimate by (I - L)⁻¹ times its score, which gives the covariance CR3 (MacKinnon, Nielsen and
Webb, 2023). Its degrees of freedom are those of the chi-squared with the same first two moments, were the rows
independent (Bell and McCaffrey, 2002; for several contrasts at once, Pustejovsky and Tipton, 2018).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mixjax.model import density
from mixjax.model.predictor import SLOPE
from mixjax.model.problem import Problem
from mixjax.numerics import linalg
from mixjax.numerics.control_flow import put, segment_sum
from mixjax.numerics.special import namespace

# A row or cluster with this much leverage determines a coefficient alone, so its residual is 0 whatever the variance.
FULL_LEVERAGE = 1 - 1e-6
# An estimate has no cluster-robust error if single clusters determine more than this share of its variance.
MAX_LONE_SHARE = 0.01
# Roughly what one row says about the log of a shape parameter. It matters only to a contrast that mixes two predictors.
SHAPE_INFORMATION = 0.25
# A cluster's score for a dispersion holds the square of its effect, so it has heavy tails, and the jackknife's variance
# is less steady than Normal scores would make it. The square alone has an excess kurtosis of 12. This much gave the
# coverage in experiments/coverage/README.md.
SHAPE_KURTOSIS = 4.0


class Leverage(NamedTuple):
    """Every cluster's leverage matrix, as its eigenvalues and eigenvectors, end to end."""

    root: Any  # (parameters, k): the square root of the inverse of the total information
    values: Any  # (axes,)
    axes: Any  # (axes, k)
    cluster: Any  # (axes,)
    kurtosis: Any = 0.0  # (axes,): the excess that is assumed of the cluster's score

    @property
    def is_lone(self) -> Any:
        """The axes that one cluster determines alone."""
        return self.values >= FULL_LEVERAGE

    @property
    def gain(self) -> Any:
        """The eigenvalues of (I - L)⁻¹, with 0 on a lone axis."""
        xp = namespace(self.values)
        return xp.where(self.is_lone, 0.0, 1 / (1 - xp.minimum(self.values, FULL_LEVERAGE)))


def _by_size(cluster: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size of cluster: the clusters that have it, and the positions (clusters, size) of their members."""
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        yield chosen, order[(np.cumsum(sizes) - sizes)[chosen, None] + np.arange(size)]


def _thin(whitened: np.ndarray, cluster: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """The values, axes and clusters. A cluster has no more axes than rows, so memory stays within the design's."""
    for chosen, members in _by_size(cluster):
        _, singular, axes = np.linalg.svd(np.nan_to_num(whitened[members], posinf=0, neginf=0), full_matrices=False)
        yield singular.ravel() ** 2, axes.reshape(singular.size, -1), np.repeat(chosen, singular.shape[1])


def of_design(problem: Problem, X: Any, information: Any) -> Leverage:
    """For the coefficients of X, given one observation's `information` about each row's predictor."""
    xp, rows, count, width = problem.xp, problem.rows, problem.n_clusters, X.shape[1]
    if not width:
        return Leverage(xp.zeros((0, 0)), xp.zeros(0), xp.zeros((0, 0)), xp.zeros(0, int))
    root = linalg.inverse_root(linalg.gram(X, rows.weights * information))
    whitened = X @ root * xp.sqrt(rows.weights * information)[:, None]
    if xp is np:
        return Leverage(root, *map(np.concatenate, zip(*_thin(whitened, rows.cluster), strict=True)))
    shares = [segment_sum(whitened * column[:, None], rows.cluster, count) for column in whitened.T]
    values, axes = linalg.eigen(xp.stack(shares, 1))
    return Leverage(root, values.ravel(), axes.mT.reshape(-1, width), xp.repeat(xp.arange(count), width))


def _designs(problem: Problem, z: Any, information: Any) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """The mean, any zeros, and then the shape, as regressions: positions in z, a design, and each row's information."""
    xp, model, rows = problem.xp, problem.model, problem.rows
    positions = np.arange(problem.size)
    yield positions[problem.slices["beta"]], rows.X, information
    if "zero" in problem.slices:
        etas = problem.etas(z)
        log_zero = density.zero_terms(model, rows.trials, etas, problem.shape(z)).log_zero
        # π²·(1 - P(0))/P(0), for the chance π of an extra zero. Under a hurdle it is the logistic regression's.
        about_zeros = -xp.expm1(log_zero) * xp.exp(-2 * xp.logaddexp(0.0, -etas["zero"]) - log_zero)
        yield positions[problem.slices["zero"]], rows.predictors["zero"].X, xp.nan_to_num(about_zeros, posinf=0)
    about_shape = SHAPE_INFORMATION * (information > 0)
    constant = xp.ones((len(rows.y), 1))
    shape = positions[: problem.n_bounded][problem.free[: problem.n_bounded]]
    if model.dispersion:
        # Where the formula is for a factor on the scale, the scale is its intercept.
        scale = shape[shape == problem.n_bounded - 1][: not model.dispersion_replaces_scalar]
        columns = [constant[:, : len(scale)], rows.predictors["dispersion"].X]
        if model.dispersion_slope:
            columns.append(rows.predictors[SLOPE].X * problem.etas(z)["beta"][:, None])
        yield np.r_[scale, positions[problem.slices["dispersion"].start :]], xp.hstack(columns), about_shape
        shape = np.setdiff1d(shape, scale)
    for position in shape[:, None]:
        yield position, constant, about_shape


def of_model(problem: Problem, z: Any, information: Any) -> Leverage:
    """For all of z, given each row's information about the mean. The information between two parts is left out."""
    xp = problem.xp
    root, parts = xp.zeros((problem.size, problem.size)), []
    n_means = 1 + ("zero" in problem.slices)
    for number, (positions, X, weights) in enumerate(_designs(problem, z, information)):
        own = of_design(problem, X, weights)
        root = put(root, np.ix_(positions, positions), own.root)
        kurtosis = xp.full(len(own.values), 0.0 if number < n_means else SHAPE_KURTOSIS)
        parts.append((own.values, own.axes @ np.eye(problem.size)[positions], own.cluster, kurtosis))
    return Leverage(root, *(xp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def jackknife_meat(problem: Problem, scores: Any, leverage: Leverage) -> Any:
    """The meat of CR3, from each observation's score (rows, k). On a lone axis it is the model's own information."""
    xp, count = problem.xp, problem.n_clusters
    sums = segment_sum(scores * problem.rows.weights[:, None], problem.rows.cluster, count)
    along = ((sums @ leverage.root)[leverage.cluster] * leverage.axes).sum(1)
    added = segment_sum(((leverage.gain - 1) * along)[:, None] * leverage.axes, leverage.cluster, count)
    # A fixed parameter has neither a score nor a root.
    back = xp.linalg.inv(leverage.root + xp.diag((leverage.root == 0).all(0)))
    lone = back.T @ linalg.gram(leverage.axes, leverage.is_lone) @ back
    moves = sums + added @ back
    if (survey := problem.rows.response.survey) is None:
        return (count - 1) / count * linalg.square(moves.T) + lone
    # A stratum's clusters vary about their own mean, and any that have no rows count as 0. With one stratum and no
    # leverage this is the line above.
    stratum, size = (put(xp.zeros(count, int), problem.rows.cluster, x) for x in survey)
    means = segment_sum(moves / size[:, None], stratum, count)[stratum]
    present = segment_sum(xp.ones((count, 1)), stratum, count)[stratum, 0]
    spread = linalg.gram(moves - means, size / (size - 1)) + linalg.gram(
        means, (size / present - 1) * size / (size - 1)
    )
    return ((count - 1) / count) ** 2 * spread + lone


def rests_on_one_cluster(leverage: Leverage, contrasts: Any) -> Any:
    """For contrasts (..., k) in the columns of the root, whether the jackknife cannot estimate their variance."""
    lone = ((contrasts @ linalg.gram(leverage.axes, leverage.is_lone)) * contrasts).sum(-1)
    return lone > MAX_LONE_SHARE * (contrasts**2).sum(-1)


def degrees_of_freedom(leverage: Leverage, contrasts: Any, count: int, most: Any) -> Any:
    """For m sets of q contrasts (m, q, k) in the columns of the root, over `count` clusters, up to `most`.

    These are the denominator's for an F test, and with q = 1 they are Satterthwaite's for t. The jackknife's covariance
    is Σ u·uᵀ over the clusters, where Cov(u_g, u_h) is D_g - W_g·W_gᵀ if g = h and otherwise -W_g·W_hᵀ.
    """
    xp, (m, q, k) = namespace(contrasts, leverage.values), contrasts.shape
    values, axes, gain = leverage.values, leverage.axes, leverage.gain
    expected = contrasts @ linalg.gram(axes, values * gain) @ contrasts.mT
    along = linalg.inverse_root(expected) @ contrasts @ axes.T
    along = along * (xp.trace(expected, axis1=1, axis2=2) > 0)[:, None, None]
    W = _sums_by_cluster(along * values * gain, axes.T[None], leverage.cluster, count)
    own = _sums_by_cluster(along * values * gain**2, along, leverage.cluster, count) - linalg.square(W)
    within = (xp.trace(own, axis1=2, axis2=3) ** 2 + (own**2).sum((2, 3))).sum(1)
    # Between clusters, tr(A·A) is taken at tr(A)², which is exact for one contrast or a term that is constant in each.
    flat = W.reshape(m, count, q * k)
    between = (linalg.square(flat if count < q * k else flat.mT) ** 2).sum((1, 2)) - ((flat**2).sum(2) ** 2).sum(1)
    heavy = segment_sum(((along**2).sum(1) * values * gain * leverage.kurtosis**0.5).T, leverage.cluster, count)
    variance = within + 2 * between + (heavy**2).sum(0)
    total = xp.minimum(q * (q + 1) / xp.where(variance > 0, variance, q * (q + 1) / count), most)
    return xp.where(rests_on_one_cluster(leverage, contrasts).any(1) | (total <= q - 1), np.nan, total - q + 1)


def _sums_by_cluster(left: Any, right: Any, cluster: Any, count: int) -> Any:
    """For arrays (m, q, axes) and (m or 1, r, axes), each cluster's sum of outer products: (m, clusters, q, r)."""
    xp = namespace(left, right)
    if xp is not np:
        return segment_sum(xp.einsum("mqa,mra->amqr", left, right), cluster, count).swapaxes(0, 1)
    sums = np.zeros((len(left), count, left.shape[1], right.shape[1]))
    for chosen, members in _by_size(cluster):
        sums[:, chosen] = left[..., members].swapaxes(1, 2) @ np.moveaxis(right[..., members], 1, 3)
    return sums

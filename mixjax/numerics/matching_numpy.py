"""Moment matching in NumPy, for many means that share their weights.

Enumerating the edges costs J·2^(J-1) for each mean. Here the cube's corners are sorted by μ·π once for each set of
weights. An edge holds a vertex while θ is past its start and short of its end, so every sum over the vertices is a
running sum over the sorted corners, and a mean costs one search.
"""

import math
from collections.abc import Callable

import numpy as np

from mixjax.numerics import polytope
from mixjax.numerics.matching import Latent, VertexSums, matched_latent

# Elements in each working array: few enough to stay in the processor's cache.
BLOCK = 2**16


def _count_up_to(sums: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """How many of each set's ascending `sums` (sets, 2^J) are at most `limit` (sets, rows). The last never counts."""
    first = np.arange(len(sums))[:, None] * sums.shape[1]
    position = np.broadcast_to(first, limit.shape)
    step = sums.shape[1] // 2
    while step:
        position = position + step * (sums.take(position + (step - 1)) <= limit)
        step //= 2
    return position - first


def _running_sums(terms: np.ndarray, count: np.ndarray, component: np.ndarray | int) -> np.ndarray:
    """The sums of the first `count` (sets, rows) of `terms` (J, sets, corners), for each `component`."""
    _, sets, corners = terms.shape
    return terms.cumsum(-1).take((component * sets + np.arange(sets)[:, None]) * corners + (count - 1))


def _vertex_sums(mean: np.ndarray, magnitude: np.ndarray, pi: np.ndarray, component: np.ndarray) -> VertexSums:
    """For `mean` (sets, rows), `pi` (sets, J) and `component` (C, sets, rows). The sums are (C, sets, rows)."""
    components = pi.shape[1]
    corners = polytope.corners(components).T.astype(float)
    sums = pi @ corners
    order = np.argsort(sums)
    sums = np.take_along_axis(sums, order, 1)
    tolerance = polytope.TIE_ULPS * np.finfo(float).eps * magnitude
    passed = _count_up_to(sums, mean + tolerance)
    clear = np.maximum(_count_up_to(sums, mean - tolerance), (sums == 0).sum(1, keepdims=True))

    needed = passed.max()
    is_one = corners.take(order[:, :needed], axis=1)
    size = is_one.sum(0)
    # Passing a corner starts an edge along each of its 0s, and ends one along each of its 1s.
    change = components - 2 * size
    sign = 1 - 2 * is_one
    start = sums[:, :needed] - is_one * pi.T[:, :, None]
    signed_start = sign * start
    count = _running_sums(change[None], passed, 0)
    ones = _running_sums(is_one * (change + 1), passed, component)
    own, first, second = (_running_sums(x, passed, component) for x in (sign, signed_start, signed_start * start))

    if (clear < passed).any():
        # A tied corner is one vertex, but has been counted once for each edge that leads on from it.
        leads_on = pi.T[:, :, None] > 2 * tolerance.max(1, keepdims=True)
        excess = ((1 - is_one) * leads_on).sum(0) - 1
        count = count - _running_sums(excess[None], passed, 0) + _running_sums(excess[None], clear, 0)
        excess = is_one * excess
        ones = ones - _running_sums(excess, passed, component) + _running_sums(excess, clear, component)

    weight, others = _weight_and_others(pi, component)
    reach = np.minimum(mean, others)
    width = np.minimum(reach, weight)
    # The running sums cancel for a tiny weight. Clipping bounds the error, which that weight then multiplies.
    with np.errstate(all="ignore"):
        z = np.fmin(np.fmax((own * reach - first) / width, 0), own)
        squares = (reach * (own * reach - 2 * first) + second) / width**2
        interior = np.fmin(np.fmax(z - squares, 0), z * (1 - z / np.maximum(own, 1)))
    return VertexSums(count, ones + z, interior)


def _weight_and_others(pi: np.ndarray, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sets, components = pi.shape
    index = np.arange(sets)[:, None] * components + component
    return pi.take(index), (pi @ (1 - np.eye(components))).take(index)


def unit_latent(mean: np.ndarray, pi: np.ndarray, kappa: np.ndarray, component: np.ndarray) -> Latent:
    """The latent means (C, sets, rows) of the rarer outcome, for 0 < `mean` < 1 (sets, rows) and `pi` (sets, J).

    `component` broadcasts to (C, sets, rows), and says which of the J components are wanted.
    """
    folded = np.minimum(mean, 1 - mean)
    sums = _vertex_sums(folded, mean, pi, component) if pi.shape[1] > 2 else None
    return matched_latent(folded, *_weight_and_others(pi, component), kappa, sums)


def in_blocks(function: Callable[..., np.ndarray], pi: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
    """Apply `function(pi (sets, J), *arrays (sets, rows))` over `pi` (..., J) and arrays that broadcast with it."""
    components = pi.shape[-1]
    shape = np.broadcast_shapes(pi.shape[:-1], *map(np.shape, arrays))
    pi_shape = (1,) * (len(shape) + 1 - pi.ndim) + pi.shape[:-1]
    axes = sorted(range(len(shape)), key=lambda axis: pi_shape[axis] == 1)
    if math.prod(shape) == 0:
        return np.zeros(shape)

    pi = pi.reshape(-1, components)
    tables = [np.broadcast_to(x, shape).transpose(axes).reshape(len(pi), -1) for x in arrays]
    result = np.empty(tables[0].shape)
    rows = min(result.shape[1], BLOCK // components)
    sets = max(BLOCK // (components * max(rows, 2 ** (components - 1))), 1)
    for first_set in range(0, len(pi), sets):
        for first_row in range(0, result.shape[1], rows):
            block = np.s_[first_set : first_set + sets, first_row : first_row + rows]
            result[block] = function(pi[block[0]], *(np.ascontiguousarray(table[block]) for table in tables))
    return result.reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))

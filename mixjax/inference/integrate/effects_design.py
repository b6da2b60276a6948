"""Where each row's effects lie among all the effects, as the sparse maps that the joint Normal needs.

The factor with the most effects is the "main" one, whose precision is block diagonal. The "rest" share a dense block.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixjax import limits
from mixjax.errors import InputError
from mixjax.inference.integrate.integral import Factor, factors_of
from mixjax.model.predictor import nonzeros
from mixjax.model.rows import Rows

# A matrix between the main factor's effects and the rest is dense if it has at most this many entries.
MAX_DENSE = 2**14
# Otherwise its product with a dense matrix is computed in blocks of at most this many entries.
BLOCK = 2**23


class _Loadings(NamedTuple):
    """What one predictor takes from some effects: positions (rows, k) and their multipliers."""

    positions: np.ndarray
    values: np.ndarray


def _loadings(rows: Rows, name: str, factors: list[Factor], starts: list[Any]) -> _Loadings:
    """`starts` holds, for each factor, the position of each row's first effect."""
    parts = [
        (first + part.start + columns, values)
        for factor, first in zip(factors, starts, strict=True)
        for member, part in factor.columns.items()
        if rows.owners[member] == name
        for columns, values in [nonzeros(rows.groups[member].Z)]
    ]
    if not parts:
        return _Loadings(np.zeros((len(rows.y), 0), int), np.zeros((len(rows.y), 0)))
    positions, values = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    chosen, values = nonzeros(values)
    return _Loadings(np.take_along_axis(positions, chosen, 1), values)


def _sparse_rows(positions: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), positions.ravel(), starts), (len(values), width))


class EffectsDesign:
    """A vector of effects has the main factor's first, level by level.

    A symmetric matrix over them is held as its "entries" that some row touches: a block (q, q) for each main level, a
    vector (q,) for each "pair" of a main level and another effect, and the rest's whole block.
    """

    def __init__(self, rows: Rows) -> None:
        self.factors = factors_of(rows)
        self.main, *self.rest = self.factors
        levels, q, codes = self.main.levels, self.main.size, self.main.codes[:, None]
        ends = np.cumsum([0, *(factor.levels * factor.size for factor in self.rest)]).tolist()
        self.rest_slices, self.width = list(itertools.starmap(slice, itertools.pairwise(ends))), ends[-1]
        firsts = [start + factor.size * factor.codes[:, None] for factor, start in zip(self.rest, ends, strict=False)]
        self._main = [_loadings(rows, name, [self.main], [0]) for name in rows.shifted]
        self._rest = [_loadings(rows, name, self.rest, firsts) for name in rows.shifted]
        _check_size(len(rows.y), sum(each.values.shape[1] for each in self._main + self._rest))

        keys = [codes * self.width + each.positions for each in self._rest]
        pairs = np.unique(np.hstack(keys))
        self._pairs = [np.searchsorted(pairs, each) for each in keys]
        self.pair_level, self.pair_effect = np.divmod(pairs, max(self.width, 1))
        self._first_pair = np.searchsorted(self.pair_level, np.arange(levels + 1))
        self._cells = (self.pair_level[:, None] * q + np.arange(q)).ravel(), np.repeat(self.pair_effect, q)
        self._order = np.lexsort(self._cells[::-1])
        self._row_starts = np.searchsorted(self._cells[0][self._order], np.arange(levels * q + 1))
        self._offsets = np.cumsum([levels * q * q, len(pairs) * q, self.width**2]).tolist()

        self.matrices = [
            _sparse_rows(
                np.hstack([codes * q + main.positions, levels * q + rest.positions]),
                np.hstack([main.values, rest.values]),
                levels * q + self.width,
            )
            for main, rest in zip(self._main, self._rest, strict=True)
        ]
        self._transposes = [matrix.T for matrix in self.matrices]
        places = itertools.combinations_with_replacement(range(len(self.matrices)), 2)
        self._products = {place: (matrix, matrix.T) for place in places for matrix in [self._product_map(*place)]}

    def _product_terms(self, p: int, r: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The entries and multipliers (rows, k) whose sum is the covariance of the shifts in two predictors."""
        q, (first_pair, first_rest, _) = self.main.size, self._offsets
        for loadings, is_main in ((self._main, True), (self._rest, False)):
            left, right = loadings[p], loadings[r]
            for a in range(left.values.shape[1]):
                own, others = left.positions[:, a, None], np.s_[:, a * (p == r) :]
                line = (self.main.codes[:, None] * q + own) * q if is_main else first_rest + own * self.width
                values = left.values[:, a, None] * right.values[others]
                values[:, 1:] *= 1 + (p == r)
                yield line + right.positions[others], values
        for i, j in {(p, r), (r, p)}:
            for own, value in zip(self._main[i].positions.T, self._main[i].values.T, strict=True):
                yield (
                    first_pair + self._pairs[j] * q + own[:, None],
                    (1 + (p == r)) * value[:, None] * self._rest[j].values,
                )

    def _product_map(self, p: int, r: int) -> sparse.csr_array:
        entries, values = zip(*((at.astype(np.int32), x) for at, x in self._product_terms(p, r)), strict=True)
        return _sparse_rows(np.hstack(entries), np.hstack(values), self._offsets[-1])

    def shifts(self, effects: np.ndarray) -> np.ndarray:
        """Each row's shifts (rows, d, ...) under effects (effects, ...)."""
        return np.stack([matrix @ effects for matrix in self.matrices], 1)

    def totals(self, by_row: np.ndarray) -> Any:
        """The transpose of `shifts`."""
        return sum(matrix @ by_row[:, p] for p, matrix in enumerate(self._transposes))

    def precision(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The three kinds of entry of the precision that rows give, from that (rows, d, d) of their shifts."""
        entries: Any = sum(
            back @ (w[:, p, r] * (0.5 if p == r else 1.0)) for (p, r), (_, back) in self._products.items()
        )
        (first, second, _), q = self._offsets, self.main.size
        main, rest = entries[:first].reshape(-1, q, q), entries[second:].reshape(self.width, self.width)
        return main + main.mT, entries[first:second].reshape(-1, q), rest + rest.T

    def shift_covariances(self, *entries: np.ndarray) -> np.ndarray:
        """(rows, d, d), from the three kinds of entry of the effects' covariance."""
        flat = np.concatenate([each.ravel() for each in entries])
        covariances = np.empty((len(self.main.codes), len(self.matrices), len(self.matrices)))
        for (p, r), (matrix, _) in self._products.items():
            covariances[:, p, r] = covariances[:, r, p] = matrix @ flat
        return covariances

    def as_matrix(self, by_pair: np.ndarray) -> Any:
        """The matrix (main effects, rest) with these entries (pairs, q)."""
        shape = self.main.levels * self.main.size, self.width
        if shape[0] * shape[1] > max(MAX_DENSE, 4 * by_pair.size):
            return sparse.csr_array(
                (by_pair.ravel()[self._order], self._cells[1][self._order], self._row_starts), shape
            )
        matrix = np.zeros(shape)
        matrix[self._cells] = by_pair.ravel()
        return matrix

    def product_at_pairs(self, matrix: Any, dense: np.ndarray) -> np.ndarray:
        """The entries (pairs, q) of the product of a matrix from `as_matrix` and one (rest, rest)."""
        levels, q = self.main.levels, self.main.size
        step, parts = max(1, BLOCK // (q * self.width)), []
        for first in range(0, levels, step):
            block = (matrix if step >= levels else matrix[first * q : (first + step) * q]) @ dense
            own = slice(self._first_pair[first], self._first_pair[min(first + step, levels)])
            parts.append(block.reshape(-1, q, self.width)[self.pair_level[own] - first, :, self.pair_effect[own]])
        return np.vstack(parts)

    def by_level(self, by_pair: np.ndarray) -> np.ndarray:
        """The sums over each main level's pairs."""
        return np.add.reduceat(by_pair, self._first_pair[:-1])


def _check_size(n_rows: int, each: int) -> None:
    if n_rows * each**2 > limits.EFFECT_PRODUCTS:
        raise InputError(
            f"Each of {n_rows:,} distinct rows has {each} effects, and rows times the square of that number may be at "
            f"most {limits.EFFECT_PRODUCTS:,}. Use fewer smooths or a smaller k, or round their variables."
        )

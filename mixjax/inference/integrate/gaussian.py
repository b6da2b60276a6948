"""The joint Normal distribution of the group effects, when each row's log-likelihood is h·s - ½·w·s² in its shift s.

The precision is block diagonal in the "main" grouping, which has the most effects. Its Schur complement is dense.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from mixjax.inference.integrate.integral import Effects
from mixjax.model.predictor import RandomTerm
from mixjax.numerics import linalg

# The covariance between the main grouping and the rest is computed in blocks of at most this many entries.
BLOCK = 2**23


def largest_grouping(groups: Sequence[RandomTerm]) -> int:
    return int(np.argmax([(group.codes.max() + 1) * group.Z.shape[1] for group in groups]))


def _sparse_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with `width` columns, whose row i holds `values[i]` in the columns `columns[i]`."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


class Structure:
    """The positions of each row's effects among those of the main grouping, and among those of the rest."""

    def __init__(self, groups: Sequence[RandomTerm]) -> None:
        self.groups = groups
        self.main = largest_grouping(groups)
        self.others = [k for k in range(len(groups)) if k != self.main]
        self.shapes = [(int(group.codes.max()) + 1, group.Z.shape[1]) for group in groups]
        self.starts = np.cumsum([0, *(np.prod(self.shapes[k]) for k in self.others)]).astype(int)
        positions = [group.codes[:, None] * group.Z.shape[1] + np.arange(group.Z.shape[1]) for group in groups]
        self.main_columns = positions[self.main]
        rest = [positions[k] + start for k, start in zip(self.others, self.starts, strict=False)]
        self.rest_columns = np.hstack([positions[0][:, :0], *rest])


class Gaussian:
    """The mean, covariance and log normaliser of u. Raises `LinAlgError` unless the precision is positive definite."""

    def __init__(self, structure: Structure, factors: Sequence[np.ndarray], w: np.ndarray, h: np.ndarray) -> None:
        self.structure = structure
        loadings = [group.Z @ factor for group, factor in zip(structure.groups, factors, strict=True)]
        main = loadings[structure.main]
        rest = np.hstack([main[:, :0], *(loadings[k] for k in structure.others)])
        levels, q = structure.shapes[structure.main]
        codes = structure.groups[structure.main].codes
        self.main_matrix = _sparse_rows(main, structure.main_columns, levels * q)
        self.rest_matrix = _sparse_rows(rest, structure.rest_columns, structure.starts[-1])
        weighted_rest = _sparse_rows(w[:, None] * rest, structure.rest_columns, structure.starts[-1])

        sums = np.array([[np.bincount(codes, w * a * b, levels) for a in main.T] for b in main.T], float)
        lower = np.linalg.cholesky(np.eye(q) + sums.T)
        self.main_root = np.linalg.inv(lower).mT
        self.conditional = linalg.square(self.main_root)
        inverse = sparse.bsr_array((self.conditional, np.arange(levels), np.arange(levels + 1))).tocsr()
        coupling = (self.main_matrix.T @ weighted_rest).tocsr()
        # Minus the coefficients of the regression of the main grouping's effects on the rest.
        self.regression = inverse @ coupling
        schur = np.eye(structure.starts[-1]) + (self.rest_matrix.T @ weighted_rest - coupling.T @ self.regression)
        rest_lower = np.linalg.cholesky(schur)
        self.rest_root = solve_triangular(rest_lower, np.eye(len(schur)), lower=True).T if len(schur) else schur
        self.rest_covariance = self.rest_root @ self.rest_root.T

        main_linear = self.main_matrix.T @ h
        rest_linear = self.rest_matrix.T @ h
        self.rest_mean = self.rest_covariance @ (rest_linear - self.regression.T @ main_linear)
        self.main_mean = inverse @ main_linear - self.regression @ self.rest_mean
        half_log_det = np.log(np.diagonal(lower, axis1=1, axis2=2)).sum() + np.log(np.diag(rest_lower)).sum()
        self.log_normaliser = (main_linear @ self.main_mean + rest_linear @ self.rest_mean) / 2 - half_log_det

        # The means of each row's own effects, the main grouping's first, and their covariances with the row's shift.
        self.main_covariance, cross = self._main_covariances(levels, q)
        columns = structure.rest_columns
        among_rest = self.rest_covariance[columns[:, :, None], columns[:, None, :]]
        with_main = np.einsum("nij,nj->ni", self.main_covariance[codes], main) + np.einsum("nij,nj->ni", cross, rest)
        with_rest = np.einsum("nij,ni->nj", cross, main) + np.einsum("nij,nj->ni", among_rest, rest)
        self.row_means = np.hstack([self.main_mean[structure.main_columns], self.rest_mean[columns]])
        self.row_covariances = np.hstack([with_main, with_rest])
        both = np.hstack([main, rest])
        self.shift_mean = (both * self.row_means).sum(1)
        self.shift_variance = (both * self.row_covariances).sum(1)

    def _main_covariances(self, levels: int, q: int) -> tuple[np.ndarray, np.ndarray]:
        """The covariances within each main level (levels, q, q), and of a row's main and other effects (rows, q, r)."""
        structure = self.structure
        codes = structure.groups[structure.main].codes
        within = self.conditional.copy()
        cross = np.zeros((len(codes), q, structure.rest_columns.shape[1]))
        width = len(self.rest_covariance)
        step = max(1, BLOCK // (q * max(width, 1)))
        for first in range(0, levels if width else 0, step):
            part = self.regression[first * q : (first + step) * q]
            between = -(part @ self.rest_covariance).reshape(-1, q, width)
            within[first : first + step] -= between @ part.toarray().reshape(between.shape).mT
            rows = np.flatnonzero((codes >= first) & (codes < first + step))
            index = (codes[rows, None, None] - first, np.arange(q)[:, None], structure.rest_columns[rows, None, :])
            cross[rows] = between[index]
        return within, cross

    def d_factors(self, w: np.ndarray, h: np.ndarray) -> list[np.ndarray]:
        """The derivatives of the log normaliser in each L: Σ z·E[(h - w·s)·u]ᵀ over the rows."""
        structure = self.structure
        expected = (h - w * self.shift_mean)[:, None] * self.row_means - w[:, None] * self.row_covariances
        order = [structure.main, *structure.others]
        parts = np.split(expected, np.cumsum([structure.shapes[k][1] for k in order])[:-1], 1)
        return [group.Z.T @ parts[order.index(k)] for k, group in enumerate(structure.groups)]

    def effects(self) -> list[Effects]:
        structure = self.structure
        main = Effects(self.main_mean.reshape(structure.shapes[structure.main]), self.main_covariance, self.conditional)
        found = {structure.main: main}
        for k, start in zip(structure.others, structure.starts, strict=False):
            positions = start + np.arange(np.prod(structure.shapes[k])).reshape(structure.shapes[k])
            covariance = self.rest_covariance[positions[:, :, None], positions[:, None, :]]
            found[k] = Effects(self.rest_mean[positions], covariance, covariance)
        return [found[k] for k in sorted(found)]

    def draw_shifts(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Each row's shift (count, rows) under draws of all the effects."""
        rest = self.rest_root @ generator.standard_normal((len(self.rest_root), count))
        own = self.main_root @ generator.standard_normal((*self.main_root.shape[:2], count))
        main = own.reshape(-1, count) - self.regression @ rest
        return (self.main_matrix @ main + self.rest_matrix @ rest).T + self.shift_mean

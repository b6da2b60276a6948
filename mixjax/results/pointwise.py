"""Each row's log-likelihood under each set of values, a block of distinct rows at a time to bound memory."""

from collections.abc import Iterator

import numpy as np

from mixjax.data.rows import Rows, distinct_rows
from mixjax.model import density
from mixjax.model.kernel import TILE
from mixjax.results.parameters import ParameterSets, blocks


def log_likelihood(sets: ParameterSets, rows: Rows) -> np.ndarray:
    """log p(y) as (rows, sets), given the effects of the rows' groups."""
    matrix = np.empty((len(rows.y), len(sets)))
    for part in blocks(len(sets), max(len(rows.y), TILE)):
        at = sets.take(slice(part[0], part[-1] + 1)).at(rows)
        matrix[:, part] = density.log_prob(sets.record.model, rows.y, rows.trials, at.etas, at.shape).T
    return matrix


def by_block(sets: ParameterSets, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each block: the positions of some informative rows, a matrix (distinct, sets), and each row's line in it."""
    positions = np.flatnonzero(rows.informative)
    informative = rows.take(positions)
    first, number = distinct_rows(informative.y, *informative.covariates())
    order = np.argsort(number, kind="stable")
    ordered = number[order]
    for block in blocks(len(first), len(sets), least=TILE):
        members = order[slice(*np.searchsorted(ordered, [block[0], block[-1] + 1]))]
        yield positions[members], log_likelihood(sets, informative.take(first[block])), number[members] - block[0]

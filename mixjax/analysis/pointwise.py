"""The pointwise log-likelihood under each parameter set, computed in blocks to bound memory."""

from collections.abc import Iterator

import numpy as np

from mixjax.analysis.parameters import ParameterSets, blocks, distinct_blocks
from mixjax.model import density
from mixjax.model.kernel import TILE
from mixjax.model.rows import Rows


def log_likelihood(sets: ParameterSets, rows: Rows) -> np.ndarray:
    """log p(y) as (rows, sets), given the effects of the rows' groups."""
    matrix = np.empty((len(rows.y), len(sets)))
    for part in blocks(len(sets), max(len(rows.y), TILE)):
        at = sets.take(part).at(rows)
        matrix[:, part] = density.log_observed(sets.record.model, rows.response, at.etas, at.shape).T
    return matrix


def by_block(sets: ParameterSets, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield blocks of (informative rows' positions, log-likelihoods (distinct rows, sets), each row's index there)."""
    informative = np.flatnonzero(rows.informative)
    for positions, distinct, index in distinct_blocks(rows.take(informative), len(sets)):
        yield informative[positions], log_likelihood(sets, distinct), index

"""A new truth for each replicate: a draw from a fit's posterior, or from its priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, stdtr

from mixjax.analysis.record import Record
from mixjax.model.layout import Layout
from mixjax.regression.arguments import effect_name
from mixjax.regression.sites import prior_draws

KINDS = ("posterior", "prior")
# A point fit's truths come from so many draws of its estimate's approximation.
APPROXIMATE_DRAWS = 4000
# A replicate's data, its sampler, its truth and the ties in its ranks each have a stream of random numbers.
TRUTH_STREAM = 2
RANK_STREAM = 3


class Truth(NamedTuple):
    values: np.ndarray  # (rows of the summary,)
    curves: Mapping[int, np.ndarray]  # as in `Source`


@dataclass(frozen=True)
class Truths:
    """Where they come from: a pool of draws, or else the priors as NumPyro's sites."""

    layout: Layout
    pool: Truth | None = None  # with a first axis of draws
    sites: Mapping[str, Any] | None = None
    described: str = ""  # the priors as text

    @classmethod
    def of_posterior(cls, record: Record) -> "Truths":
        result, layout = record.result, record.layout
        count = result.draws["beta"][..., 0].size if result.draws else APPROXIMATE_DRAWS
        sets = result.sample(record, count, np.random.default_rng(0))
        curves = {k: sets.curve(k)[:, None] for k, each in enumerate(layout.groupings) if each.is_smooth}
        return cls(layout, Truth(layout.flatten(sets.values), curves))

    def draw(self, seed: int, replicate: int) -> Truth:
        """It depends on the seed and the replicate's number alone."""
        generator = np.random.default_rng([seed, replicate, TRUTH_STREAM])
        if self.pool is not None:
            chosen = generator.integers(len(self.pool.values))
            return Truth(self.pool.values[chosen], {k: x[chosen] for k, x in self.pool.curves.items()})
        assert self.sites is not None
        bits: Any = generator.integers(2**32, size=(1, 2), dtype=np.uint32)
        key = jax.random.wrap_key_data(bits, impl="threefry2x32")
        drawn = prior_draws(self.layout, self.sites, key, all_effects=False)
        curves = {k: drawn[effect_name(each)][0] for k, each in enumerate(self.layout.groupings) if each.is_smooth}
        return Truth(self.layout.flatten(drawn)[0], curves)


def ranks_among(draws: np.ndarray, truths: np.ndarray, seed: int, replicates: np.ndarray) -> np.ndarray:
    """The ranks of truths (replicates, rows) among draws (replicates, n, rows), spread to be uniform on (0, 1)."""
    within = [np.random.default_rng([seed, each, RANK_STREAM]).random(truths.shape[1]) for each in replicates]
    ranks = ((draws < truths[:, None]).sum(1) + np.array(within)) / (draws.shape[1] + 1)
    return np.where(np.isnan(truths) | ~(np.ptp(draws, axis=1) > 0), np.nan, ranks)


def wald_ranks(layout: Layout, values: np.ndarray, errors: np.ndarray, freedom: np.ndarray, truths: np.ndarray) -> Any:
    """The same under the distributions that give point estimates their intervals."""
    centres, slopes = layout.unbounded(values)
    z = (layout.unbounded(truths)[0] - centres) / (slopes * np.where(errors > 0, errors, np.nan))
    return np.where(np.isinf(freedom), ndtr(z), stdtr(np.where(np.isinf(freedom), 1.0, freedom), z))

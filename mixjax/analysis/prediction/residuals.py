"""Randomized quantile residuals (Dunn and Smyth, 1996)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from mixjax import limits
from mixjax.analysis.effects.group_effects import draw_given_data
from mixjax.analysis.parameters import ParameterSets, at_estimate, blocks, distinct_blocks
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.prediction.members import Member, Members, log_mixture, take
from mixjax.analysis.prediction.tails import Split, split
from mixjax.errors import InputError
from mixjax.model.response import LEFT, RIGHT

RESIDUAL_DRAWS = 100
# Separate streams keep the residuals' random numbers independent of data that were simulated with the same seed.
UNIFORM_STREAM = 1
EFFECT_STREAM = 2
MEMBER_STREAM = 3


def _normal_scores(parts: Split, generator: np.random.Generator) -> np.ndarray:
    """Φ⁻¹(u) for u uniform between F(y - 1) and F(y), computed from the smaller tail for accuracy."""
    uniform = generator.uniform(np.finfo(float).tiny, 1, parts.at.shape)
    lower = np.logaddexp(parts.below, parts.at + np.log(uniform))
    upper = np.logaddexp(parts.above, parts.at + np.log1p(-uniform))
    return np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))


def _split(member: Member, sets: ParameterSets) -> Split:
    model, rows = member.record.model, member.rows
    at = sets.at(rows)
    below, own, above = split(model, rows.y, rows.trials, at.shifted(model), at.shape)
    if rows.response.censoring is None:
        return Split(below, own, above)
    # A censored row's residual is drawn from the whole of its tail.
    left, right = rows.response.censoring == LEFT, rows.response.censoring == RIGHT
    tail = np.logaddexp(own, np.select([left, right], [below, above], -np.inf))
    return Split(np.where(left, -np.inf, below), tail, np.where(right, -np.inf, above))


def residuals(members: Members, seed: int, averaged: bool, expand: bool) -> pd.Series:
    """One for each fitted row or, with `expand`, for each observation that the weights count."""
    _, record, rows = members[0]
    if averaged and not isinstance(record.result, Posterior):
        raise InputError("Averaged residuals need posterior draws. Fit with method='nuts', or use kind='plugin'.")
    if expand and record.n_obs > limits.EXPANDED_RESIDUALS:
        raise InputError(f"{record.n_obs:,} residuals would take too much memory. Leave out expand=True.")
    sets = [
        each.record.result.averaged(each.record, RESIDUAL_DRAWS) if averaged else at_estimate(each.record)
        for each in members
    ]
    if rows.groups and not averaged:
        # One member is drawn, and then its effects. An average over several draws would shrink the residuals.
        drawn = np.random.default_rng([seed, MEMBER_STREAM]).choice(len(members), p=[each.weight for each in members])
        effects = draw_given_data(members[drawn].record, np.random.default_rng([seed, EFFECT_STREAM]))
        members, sets = [members[drawn]._replace(weight=1.0)], [replace(sets[drawn], given_effects=effects)]
    repeats = rows.response.frequencies.astype(int) if expand else np.ones(len(rows.y), int)
    first = np.cumsum(repeats) - repeats
    values = np.empty(repeats.sum())
    generator = np.random.default_rng([seed, UNIFORM_STREAM])
    for positions, _, place in distinct_blocks(rows, len(sets[0])):
        splits = map(_split, take(members, positions[np.unique(place, return_index=True)[1]]), sets)
        parts = [log_mixture(members, each) for each in zip(*splits, strict=True)]
        counts = repeats[positions]
        sources = np.repeat(place, counts)
        targets = np.repeat(first[positions] - (np.cumsum(counts) - counts), counts) + np.arange(len(sources))
        for part in blocks(len(sources), len(sets[0])):
            values[targets[part]] = _normal_scores(Split(*(x.T[sources[part]] for x in parts)), generator).mean(1)
    return pd.Series(values, index=rows.index.repeat(repeats) if expand else rows.index, name="residual")

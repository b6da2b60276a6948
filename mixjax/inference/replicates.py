"""Simulate data sets and fit them, as one vmapped program."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from mixjax.distributions.family import Shape
from mixjax.inference.glm import prepare
from mixjax.inference.mcmc.chain import Sampler, run_chain
from mixjax.inference.mcmc.modes import find_modes
from mixjax.inference.optimize.mle import maximise
from mixjax.inference.problem import Model, Problem


class Truth(NamedTuple):
    """What makes the data."""

    eta: Array  # (chunks, size), as the problem's rows are laid out
    shape: Shape


class Sampling(NamedTuple):
    sampler: Sampler
    chains: int
    warmup: int
    draws: int


def _for_each(function: Callable[[Array], Any], items: Array) -> Any:
    """`jax.vmap`, except for a single item, which would then pay for both sides of every branch."""
    if len(items) == 1:
        return jax.tree.map(lambda x: x[None], function(items[0]))
    return jax.vmap(function)(items)


def _replicate(
    source: Model,
    sampling: Sampling | None,
    problem: Problem,
    penalty: tuple[Array, Array],
    truth: Truth,
    key: Array,
) -> Any:
    data_key, chain_key = jax.random.split(key)
    y = source.family.distribution(source.link.inverse(truth.eta), problem.chunks.trials, truth.shape).sample(data_key)
    problem, glm = prepare(replace(problem, chunks=problem.chunks._replace(y=y.astype(float))), *penalty)
    if sampling is None:
        return glm, maximise(problem, glm)
    chain = partial(run_chain, sampling.sampler, problem, find_modes(problem, glm), chain_key)
    return glm, _for_each(lambda i: chain(i, sampling.warmup, sampling.draws), jax.numpy.arange(sampling.chains))


def fit_replicates(
    source: Model,
    sampling: Sampling | None,
    problem: Problem,
    penalty: tuple[Array, Array],
    truth: Truth,
    seed: Array,
    indices: Array,
) -> Any:
    """For each index, the GLM and either the maximum or the draws. The data depend on the seed and the index alone."""
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(seed)))(indices)
    return _for_each(partial(_replicate, source, sampling, problem, penalty, truth), keys)

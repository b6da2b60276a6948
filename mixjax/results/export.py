"""A posterior as ArviZ data."""

from typing import Any

import numpy as np
import pandas as pd

from mixjax import limits
from mixjax.analysis import pointwise
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.prediction.censored_replicas import censored_alike
from mixjax.analysis.prediction.sampling import sample_outcomes
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.regression.arguments import effect_name
from mixjax.runtime import arviz_adapter

COUNTED = ("n_steps", "tree_depth")


def _posterior(record: Record, result: Posterior) -> tuple[dict[str, Any], dict[str, Any], dict[str, list[str]]]:
    """The variables, the labels along each dimension, and each variable's dimensions."""
    layout = record.layout
    variables = {name: x.copy() for name, x in result.draws.items()}
    coords: dict[str, Any] = {
        "coefficient": list(layout["beta"].labels),
        "component": np.arange(1, record.model.components + 1),
    }
    dims = {"beta": ["coefficient"], "pi": ["component"], "y": ["observation"]}
    for block in layout.blocks:
        if block.name not in dims and not block.is_scalar:
            dimension = f"{block.name}_{'coefficient' if block.support == 'real' else 'term'}"
            coords[dimension] = [label.removeprefix(f"{block.name}[").removesuffix("]") for label in block.labels]
            dims[block.name] = [dimension]
    for grouping, effects in zip(layout.groupings, result.effects, strict=True):
        name = effect_name(grouping)
        variables[name] = effects.astype(float)
        dims[name] = [f"level[{grouping.name}]", f"term[{grouping.name}]"]
        coords |= dict(zip(dims[name], (list(grouping.levels), list(grouping.columns)), strict=True))
    return variables, coords, dims


def _labels(index: pd.Index) -> pd.Index:
    """The observations' labels. If the data's own repeat, or have several levels, they become text such as "7.1"."""
    if index.nlevels == 1 and index.is_unique:
        return index.rename(None)
    texts = pd.Series([str(label) for label in index], dtype=object)
    repeats = texts.groupby(texts).cumcount()
    return pd.Index(texts.where(repeats == 0, texts + "." + repeats.astype(str)), dtype=object)


def to_arviz(record: Record, log_likelihood: bool, posterior_predictive: bool, seed: int) -> Any:
    """Export to ArviZ. A row with frequency weight w becomes w observations, as ArviZ's criteria expect."""
    result = record.result
    if not isinstance(result, Posterior):
        raise InputError(f"A fit by method={record.method.name!r} has no draws for ArviZ. Fit with method='nuts'.")
    if (log_likelihood or posterior_predictive) and result.diverging.size * record.n_obs > limits.POINTWISE_VALUES:
        raise InputError(
            "A value for every row under every draw would take over 2 GiB. Pass log_likelihood=False and "
            "posterior_predictive=False; mixjax.compare computes LOO without holding them."
        )
    rows = record.design.rows.take(record.design.rows.informative)
    repeated = np.repeat(np.arange(len(rows.y)), rows.weights.astype(int))
    sets = record.result.averaged(record, result.diverging.size)
    variables, coords, dims = _posterior(record, result)
    observations = rows.take(repeated)
    coords["observation"] = _labels(observations.index)
    # ArviZ tells counts from measurements by their type.
    outcome_type = np.int64 if record.model.family.outcome.discrete and posterior_predictive else float
    statistics = {name: x.astype(np.int64 if name in COUNTED else float) for name, x in result.statistics.items()}
    log_prior = statistics.pop("log_prior", None)
    groups = {
        "posterior": variables,
        "sample_stats": {"diverging": result.diverging.copy(), **statistics},
        "observed_data": {"y": rows.y[repeated].astype(outcome_type)},
    }
    if (sides := observations.response.censoring) is not None:
        groups["constant_data"], dims["censoring"] = {"censoring": sides.astype(np.int64)}, ["observation"]
    if log_prior is not None:
        groups["log_prior"] = {"parameters": log_prior}
    if log_likelihood and not record.call.plan.prior_only:
        each = pointwise.log_likelihood(sets, pointwise.without_own_effects(rows))[repeated]
        groups["log_likelihood"] = {"y": each.T.reshape(*result.diverging.shape, -1)}
    if posterior_predictive:
        generator = np.random.default_rng(seed)
        new = censored_alike(sample_outcomes(sets, observations, generator), observations.response, generator)
        is_whole = (np.abs(new) < 2**63).all()  # a prior's draws may not be
        new = new.reshape(*result.diverging.shape, -1).astype(outcome_type if is_whole else float)
        groups["posterior_predictive"] = {"y": new}
    if record.call.plan.prior_only:
        groups |= {name.replace("posterior", "prior"): x for name, x in groups.items() if "posterior" in name}
    return arviz_adapter.inference_data(groups, coords, dims)

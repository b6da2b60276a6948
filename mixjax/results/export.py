"""A posterior as ArviZ data."""

from typing import Any

import numpy as np

from mixjax.errors import InputError
from mixjax.results import pointwise
from mixjax.results.record import Posterior, Record
from mixjax.runtime import arviz_adapter

MOST_POINTWISE_VALUES = 2**28


def to_arviz(record: Record, log_likelihood: bool) -> Any:
    """A row with frequency weight w appears as w observations, as ArviZ's criteria expect."""
    result, rows = record.result, record.design.rows
    if not isinstance(result, Posterior):
        raise InputError("A maximum-likelihood fit has no draws for ArviZ. Fit with method='nuts'.")
    repeats = (rows.weights * rows.informative).astype(int)
    groups = {
        "posterior": {name: x.copy() for name, x in result.draws.items()},
        "sample_stats": {"diverging": result.diverging.copy()},
        "observed_data": {"y": np.repeat(rows.y, repeats)},
    }
    if log_likelihood:
        if result.diverging.size * max(record.n_obs, len(rows.y)) > MOST_POINTWISE_VALUES:
            raise InputError(
                "The log-likelihood of every row under every draw would take over 2 GiB. Pass log_likelihood=False; "
                "mixjax.compare computes LOO without holding it."
            )
        each = pointwise.log_likelihood_matrix(record.model, rows, record.thinned(result.diverging.size))
        groups["log_likelihood"] = {"y": np.repeat(each, repeats, 0).T.reshape(*result.diverging.shape, -1)}
    coords = {"coefficient": record.coefficients, "component": np.arange(1, record.model.components + 1)}
    return arviz_adapter.inference_data(
        groups, coords, {"beta": ["coefficient"], "pi": ["component"], "y": ["observation"]}
    )

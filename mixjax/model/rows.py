"""A regression's data as arrays: what the formulas make, and all that the fitters read."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mixjax.model.predictor import SLOPE, Predictor, RandomTerm
from mixjax.model.response import Response


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Rows:
    """The response, and a predictor under "beta" and, where they are modelled, "zero" and "dispersion"."""

    predictors: Mapping[str, Predictor]
    response: Response
    index: pd.Index  # labels these rows in the input
    cluster: Any = None  # integer codes from 0

    def tree_flatten(self) -> tuple[Any, tuple[str, ...]]:
        """As a pytree the predictors keep their order, and the rows lose their labels."""
        return (list(self.predictors.values()), self.response, self.cluster), tuple(self.predictors)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], arrays: Any) -> "Rows":
        predictors, response, cluster = arrays
        return cls(dict(zip(names, predictors, strict=True)), response, _NO_LABELS, cluster)

    @property
    def y(self) -> Any:
        return self.response.y

    @property
    def trials(self) -> Any:
        return self.response.trials

    @property
    def weights(self) -> Any:
        return self.response.weights

    @property
    def informative(self) -> Any:
        return self.response.informative

    @property
    def X(self) -> Any:
        """The mean's design matrix."""
        return self.predictors["beta"].X

    @property
    def offset(self) -> Any:
        """The mean's offset."""
        return self.predictors["beta"].offset

    @property
    def groups(self) -> tuple[RandomTerm, ...]:
        """The random terms of every predictor, in order."""
        return tuple(term for predictor in self.predictors.values() for term in predictor.terms)

    @property
    def has_quasi_estimate(self) -> bool:
        """Quasi-likelihood needs independent rows whose mean is the model's, which a censored value's is not."""
        return not self.groups and self.response.censoring is None

    @property
    def shifted(self) -> tuple[str, ...]:
        """The names of the predictors that have random terms."""
        return tuple(name for name, predictor in self.predictors.items() if predictor.terms)

    @property
    def owners(self) -> list[str]:
        """For each of `groups`, the name of its predictor."""
        return [name for name, predictor in self.predictors.items() for _ in predictor.terms]

    def with_groups(self, groups: Iterable[RandomTerm]) -> "Rows":
        """The same rows, with these in place of `groups`."""
        remaining = iter(groups)
        predictors = {
            name: replace(predictor, terms=tuple(next(remaining) for _ in predictor.terms))
            for name, predictor in self.predictors.items()
        }
        return replace(self, predictors=predictors)

    def in_new_groups(self) -> "Rows":
        """The same rows, as if none of their levels had been seen."""
        return self.with_groups(group.in_new_levels() for group in self.groups)

    def etas(self, coefficients: Mapping[str, Any], effects: Sequence[Any] = ()) -> dict[str, Any]:
        """Each linear predictor (..., rows). `effects` (..., levels, q) follow `groups`, and are 0 by default.

        A coefficient of linear_predictor() is returned for each row under SLOPE. `Model.row_shape` applies it, once
        every group effect has been added to the mean's predictor.
        """
        etas = {}
        for name, predictor in self.predictors.items():
            own = coefficients[name]
            if name == "dispersion" and own.shape[-1] > predictor.X.shape[1]:
                etas[name] = predictor.eta(own[..., :-1], effects)
                etas[SLOPE] = own[..., -1:] + np.zeros(len(predictor.X))
            else:
                etas[name] = predictor.eta(own, effects)
            effects = effects[len(predictor.terms) :]
        return etas

    def d_eta(self, name: str, values: Mapping[str, Any]) -> np.ndarray:
        """The derivatives (rows, coefficients) of one predictor in its own coefficients, at one set of values."""
        X = self.predictors[name].X
        return X if len(values[name]) == X.shape[1] else np.column_stack([X, self.etas(values)["beta"]])

    def with_response(self, **arrays: Any) -> "Rows":
        """The same rows with another y, other trials or other weights."""
        return replace(self, response=self.response._replace(**arrays))

    def with_offset(self, offset: Any) -> "Rows":
        """The same rows with another offset for the mean."""
        return replace(self, predictors={**self.predictors, "beta": replace(self.predictors["beta"], offset=offset)})

    def take(self, positions: Any) -> "Rows":
        """The rows at these positions, or under this mask."""
        is_jax = isinstance(positions, jax.Array)
        taken = jax.tree.map(lambda array: (jnp.asarray(array) if is_jax else array)[positions], self)
        return taken if is_jax or self.index is _NO_LABELS else replace(taken, index=self.index[positions])

    def covariates(self) -> list[np.ndarray]:
        """The arrays that determine a row's distribution."""
        return [self.trials, *(array for predictor in self.predictors.values() for array in predictor.arrays())]


_NO_LABELS = pd.RangeIndex(0)


def distinct_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For arrays (n,) or (n, k) side by side: the first position of each distinct row, and each row's number there."""
    number = np.zeros(len(columns[0]), np.int64)
    for column in (column for array in columns for column in np.atleast_2d(array.T)):
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        number = pd.factorize(number * len(levels) + codes)[0]
        if number.max(initial=-1) == len(number) - 1:
            break
    return np.unique(number, return_index=True)[1], number

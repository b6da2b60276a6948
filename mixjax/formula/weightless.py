"""Find the rows of weight 0, which are no part of the sample, and those of them that would add a level to a factor."""

from contextlib import suppress

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.formula.arguments import Complete
from mixjax.formula.columns import factor_columns
from mixjax.formula.language.request import Formulas, columns_read
from mixjax.formula.language.scope import Scope
from mixjax.formula.recipe import row_values


def weightless_rows(complete: Complete, formulas: Formulas, sampling_weights: np.ndarray | None) -> np.ndarray:
    """A mask over the complete rows. It is empty if they all have weight 0, which is an error of its own."""
    weights = np.ones(len(complete.frame))
    if sampling_weights is not None:
        weights = sampling_weights[complete.mask]
    elif len(weights):
        with suppress(InputError):  # it is raised again, with the other checks on the weights
            weights = row_values(Scope(complete.frame), formulas.sources, complete.arrays, ["weights"]).get(
                "weights", weights
            )
    return (weights == 0) & weights.any()


def in_unweighted_level(frame: pd.DataFrame, formulas: Formulas, weightless: np.ndarray) -> np.ndarray:
    """Which rows have a level of a fixed factor that no row of positive weight has."""
    fixed = (factor for side in formulas.sides.values() for term in side.terms for factor in term)
    names = set(columns_read(fixed, frame.columns)).intersection(factor_columns(formulas, frame))
    return np.any([np.zeros(len(frame), bool), *(~frame[name].isin(frame[name][~weightless]) for name in names)], 0)

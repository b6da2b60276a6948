"""`predict(part=...)`: the chance of a zero, the count part's mean and the dispersion, each with its interval."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from mixjax.analysis.parameters import Predictors
from mixjax.analysis.prediction.means import Quantity, averaged_mean_columns, check_means
from mixjax.analysis.prediction.members import Members, take
from mixjax.analysis.prediction.new_groups import over_all_effects
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.model import density, moments
from mixjax.model.model import Etas, Model

PARTS = ("outcome", "zero", "count", "dispersion")
Function = Callable[[Model, np.ndarray, Etas, Predictors], np.ndarray]


def _averaged(function: Function, link: str) -> Quantity:
    def value(model: Model, trials: np.ndarray, at: Predictors) -> np.ndarray:
        return np.sum([w * function(model, trials, etas, at) for w, etas in over_all_effects(model, at)], 0)

    return Quantity(value, link)


def _zero(model: Model, trials: np.ndarray, etas: Etas, at: Predictors) -> np.ndarray:
    return np.exp(density.zero_terms(model, np.maximum(trials, 1), etas, at.shape).log_zero * (trials > 0))


def _scalar(name: str, model: Model, trials: np.ndarray, etas: Etas, at: Predictors) -> np.ndarray:
    return np.broadcast_to(density.by_row(model, at.shape, etas)[name], etas["beta"].shape)


def _quantities(model: Model, part: str) -> dict[str, tuple[Quantity, tuple[str, ...]]]:
    """By column name: each quantity, and the blocks of parameters without whose errors it has no interval."""
    outcome, zeros = model.family.outcome, model.zeros
    if part == "count":
        link = model.link.name if model.link.name in ("log", "identity") else outcome.default_link
        return {"count": (_averaged(lambda model, _, etas, __: moments.family_mean(model, etas), link), ("beta",))}
    if part == "dispersion":
        if not model.family_scalars:
            raise InputError(f"With one component the {model.family.name} family has no dispersion to predict.")
        return {
            p.name: (_averaged(partial(_scalar, p.name), "logit" if p.upper == 1 else "log"), (p.name, "dispersion"))
            for p in model.family_scalars
        }
    if not (zeros.has_predictor if zeros else outcome.discrete):
        raise InputError("Under this model a zero has no probability. To model zeros, fit with `hurdle`.")
    if zeros and zeros.truncates:
        return {"zero": (_averaged(lambda _, __, etas, ___: expit(etas["zero"]), "logit"), ("zero",))}
    found: dict[str, tuple[Quantity, tuple[str, ...]]] = {"zero": (_averaged(_zero, "logit"), ("beta",))}
    if zeros:
        found["extra_zero"] = _averaged(lambda _, __, etas, ___: expit(etas["zero"]), "logit"), ("zero",)
    return found


def _is_undetermined(record: Record, blocks: tuple[str, ...]) -> bool:
    result, slices = record.result, record.layout.slices
    return any(result.undetermined[slices[x]].any() for x in blocks if x in slices)


def predict_part(members: Members, complete: np.ndarray, part: str, level: float) -> pd.DataFrame:
    """Three columns for each quantity. A row that is not `complete` is NaN."""
    record, index = members[0].record, members[0].rows.index
    if len(members) > 1 and part != "zero":
        raise InputError(f"The {part} part differs in meaning between a selection's candidates. Ask one of its `fits`.")
    quantities = _quantities(record.model, part)
    if len(members) > 1:
        quantities = {"zero": (_averaged(_zero, "logit"), ())}
    table = np.full((len(complete), len(quantities), 3), np.nan)
    if complete.any():
        usable = take(members, complete)
        check_means(record, usable[0].rows)
        for number, (quantity, blocks) in enumerate(quantities.values()):
            table[complete, number] = averaged_mean_columns(usable, level, quantity)
            if _is_undetermined(record, blocks):
                table[:, number, 1:] = np.nan
    if part == "count":
        table *= members[0].rows.trials[:, None, None]
    columns = [name + end for name in quantities for end in ("", "_lower", "_upper")]
    return pd.DataFrame(table.reshape(len(table), -1), index, columns)

"""Fit the candidates side by side, and weight them."""

from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import cache
from threading import Event
from typing import Any

import numpy as np
from scipy.special import softmax

from mixjax.analysis.comparison import criteria
from mixjax.analysis.record import Record
from mixjax.errors import InputError
from mixjax.families.registry import FAMILIES
from mixjax.fitting.allowed_methods import check_method
from mixjax.fitting.estimation import estimate
from mixjax.regression.call import Call
from mixjax.regression.regression import Regression
from mixjax.runtime.devices import side_by_side
from mixjax.runtime.progress import progress_bar
from mixjax.selection.average import Average
from mixjax.selection.candidates import (
    CONSTANT,
    PLAIN,
    Candidate,
    Modifiers,
    ZeroExtras,
    first_round,
    second_round,
    with_needed_hurdle,
)
from mixjax.selection.zero_rounds import by_exposure, by_group, with_zero_extras

# Weights are proportional to exp(-AIC/AIC_SCALE). Akaike's own, with 2, trust the winner too much to predict well.
AIC_SCALE = 12.0
# A smaller weight is set to 0, which saves time in every prediction.
MIN_WEIGHT = 1e-3
# A mixture's tail ends just past its data, and a zero formula can rule out a value. These families have long tails
# and no such formula, so each keeps at least the weight of one observation, in case a new row is a surprise.
SAFEGUARDS = ("negative-binomial", "generalized-poisson", "beta-binomial", "gamma", "lognormal")


def weights_of(aics: Mapping[str, float], n_obs: int) -> dict[str, float]:
    """Each candidate's weight, by name."""
    weights = softmax(-np.array(list(aics.values())) / AIC_SCALE)
    weights = np.maximum(np.where(weights < MIN_WEIGHT, 0.0, weights), np.isin(list(aics), SAFEGUARDS) / n_obs)
    return dict(zip(aics, (weights / weights.sum()).tolist(), strict=True))


def average_candidates(call: Call, table: Any) -> Average:
    """The call's family is the GLM's, which names the kind of outcome."""
    glm = str(call.family)

    @cache
    def specified(modifiers: Modifiers, zero_extras: ZeroExtras | None = None) -> Regression:
        """Candidates with the same modifiers share a design."""
        own = replace(
            call, components=1 if modifiers == PLAIN or not FAMILIES[glm].max_components else 2, **modifiers._asdict()
        )
        return Regression._specified(with_zero_extras(own, plain._design, zero_extras) if zero_extras else own, table)

    def attempt(candidate: Candidate, _: Event) -> Record | str:
        try:
            added = [candidate.zero_extras] if any(candidate.zero_extras) else []
            shared = specified(with_needed_hurdle(plain._design, candidate).modifiers, *added)
            own = replace(shared._call, family=candidate.family, components=candidate.components)
            model = replace(shared._model, family=FAMILIES[candidate.family], components=candidate.components)
            return estimate(Regression._on(own, shared._design, model), quick=True)
        except CancelledError:
            raise
        except Exception as error:  # whatever stops one candidate, the others can still be averaged
            return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        finally:
            bar.update()

    def aics() -> dict[Candidate, float]:
        return {candidate: criteria.aic(own) for candidate, own in results.items() if isinstance(own, Record)}

    def ranked() -> dict[Candidate, Record]:
        fitted = [(candidate, own) for candidate, own in results.items() if isinstance(own, Record)]
        return dict(sorted(fitted, key=lambda pair: criteria.aic(pair[1])))

    # A fault in the data or the formula is raised here, and is no candidate's failure.
    plain = specified(Modifiers(hurdle=CONSTANT) if FAMILIES[glm].outcome.needs_hurdle else PLAIN)
    check_method(plain._design, plain._model, call.method)
    first = first_round(glm, plain._design)
    results: dict[Candidate, Record | str] = {}
    rounds = (
        lambda: first,
        lambda: second_round(glm, aics()),
        lambda: by_exposure(ranked()),
        lambda: by_group(ranked()),
    )
    with progress_bar(len(first), "Fitting candidates", "fit") as bar:
        for next_round in rounds:
            candidates = next_round()
            bar.total = len(results) + len(candidates)
            results |= zip(candidates, side_by_side(attempt, candidates), strict=True)

    if not aics():
        raise InputError(f"No candidate could be fitted. For the {glm} GLM: {results[Candidate(glm)]}")
    records = {candidate.name: record for candidate, record in ranked().items()}
    weights = weights_of(
        {name: criteria.aic(record) for name, record in records.items()}, next(iter(records.values())).n_obs
    )
    return Average(
        records, weights, {candidate.name: own for candidate, own in results.items() if isinstance(own, str)}
    )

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
from mixjax.fitting.estimation import Quick, estimate
from mixjax.formula.design import Design
from mixjax.inference.integrate.marginal import StoppedError
from mixjax.regression.call import Call
from mixjax.regression.regression import Regression
from mixjax.runtime.devices import side_by_side
from mixjax.runtime.progress import progress_bar
from mixjax.selection.average import STOPPED, Average
from mixjax.selection.candidates import (
    BY_TERMS,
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
# With random terms, a mixture is tried with further formulas only if it gained this much log-likelihood without them.
MIN_GAIN = 1.0
# With random terms, a larger mixture than this is tried only if a smaller one was not stopped.
FEW_COMPONENTS = 3
# A mixture's tail ends just past its data, and a zero formula can rule out a value. These families have long tails
# and no such formula, so each keeps at least the weight of one observation, in case a new row is a surprise.
SAFEGUARDS = ("negative-binomial", "generalized-poisson", "beta-binomial", "gamma", "lognormal")


def weights_of(aics: Mapping[str, float], n_obs: int) -> dict[str, float]:
    """Each candidate's weight, by name."""
    weights = softmax(-np.array(list(aics.values())) / AIC_SCALE)
    weights = np.maximum(np.where(weights < MIN_WEIGHT, 0.0, weights), np.isin(list(aics), SAFEGUARDS) / n_obs)
    return dict(zip(aics, (weights / weights.sum()).tolist(), strict=True))


class _Specifier:
    """Gives each candidate's regression. Those with the same modifiers share a design."""

    def __init__(self, call: Call, table: Any) -> None:
        self._call, self._table, self._shared = call, table, cache(self._specified)
        # A fault in the data or the formula is raised here, and is no candidate's failure.
        self.plain = self._shared(
            Modifiers(hurdle=CONSTANT) if FAMILIES[str(call.family)].outcome.needs_hurdle else PLAIN
        )

    def _specified(self, modifiers: Modifiers, extras: ZeroExtras | None = None) -> Regression:
        is_mixture = modifiers != PLAIN and FAMILIES[str(self._call.family)].max_components
        own = replace(self._call, components=2 if is_mixture else 1, **modifiers._asdict())
        return Regression._specified(with_zero_extras(own, self.plain._design, extras) if extras else own, self._table)

    def __call__(self, candidate: Candidate) -> Regression:
        added = [candidate.zero_extras] if any(candidate.zero_extras) else []
        shared = self._shared(with_needed_hurdle(self.plain._design, candidate).modifiers, *added)
        call = replace(shared._call, family=candidate.family, components=candidate.components)
        model = replace(shared._model, family=FAMILIES[candidate.family], components=candidate.components)
        return Regression._on(call, shared._design, model)


def fit_stopped(name: str, call: Call, table: Any, design: Design) -> Record:
    """The whole fit of a candidate that was stopped. `design` is any candidate's."""
    return estimate(_Specifier(call, table)(Candidate.named(name, design)))


def average_candidates(call: Call, table: Any) -> Average:
    """The call's family is the GLM's, which names the kind of outcome."""
    glm = str(call.family)

    specify = _Specifier(call, table)

    def hints(candidate: Candidate, regression: Regression) -> Quick:
        """From earlier rounds alone, so that they do not depend on which thread is first."""
        if candidate in waiting:
            able = {each.family for each in waiting if each.modifiers == candidate.modifiers}
            earlier = (each.family for each in ranked() if each.family in able and each not in waiting)
            if (best := next(earlier, candidate.family)) != candidate.family:
                raise StoppedError(f"Smooths in a second formula are slow, and {best} was ahead without them.")
        if candidate.components == 1:
            return Quick()
        if regression._design.groupings and candidate.modifiers != PLAIN:
            plain_fits = [results.get(Candidate(glm, count)) for count in (candidate.components, 1)]
            heights = [own.log_likelihood if isinstance(own, Record) else -np.inf for own in plain_fits]
            if not heights[0] > heights[1] + MIN_GAIN:
                raise StoppedError(
                    "Without these formulas, the same mixture was stopped or was no better than the GLM."
                )
        if regression._design.groupings and candidate.components > FEW_COMPONENTS:
            smaller = [own for each, own in results.items() if 1 < each.components <= FEW_COMPONENTS]
            if smaller and all(isinstance(own, str) and own.startswith(STOPPED) for own in smaller):
                raise StoppedError("Every smaller mixture was stopped.")
        simpler = results.get(candidate._replace(family=str(regression._model.comparison_family), components=1))
        # A mixture has at least its coefficients and a weight for each component as parameters.
        aic = min(aics().values(), default=np.inf) - AIC_SCALE * np.log(MIN_WEIGHT)
        goal = regression._layout.n_coefficients + candidate.components - aic / 2
        return Quick(goal, simpler if isinstance(simpler, Record) else None)

    def attempt(candidate: Candidate, _: Event) -> Record | str:
        try:
            regression = specify(candidate)
            return estimate(regression, hints(candidate, regression))
        except CancelledError:
            raise
        except StoppedError as error:
            return f"{STOPPED} {error}"
        except Exception as error:  # whatever stops one candidate, the others can still be averaged
            return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        finally:
            bar.update()

    def aics() -> dict[Candidate, float]:
        return {candidate: criteria.aic(own) for candidate, own in results.items() if isinstance(own, Record)}

    def ranked() -> dict[Candidate, Record]:
        fitted = [(candidate, own) for candidate, own in results.items() if isinstance(own, Record)]
        return dict(sorted(fitted, key=lambda pair: criteria.aic(pair[1])))

    plain = specify.plain
    check_method(plain._design, plain._model, call.method)
    first = first_round(glm, plain._design)
    # A formula that repeats the mean's smooths waits to learn which family is best.
    waiting = [each for each in first if BY_TERMS in each.modifiers and plain._design.recipe.smooths]
    results: dict[Candidate, Record | str] = {}
    rounds = (
        # With random terms the mixtures wait for the others, to start from them and to know what they must reach.
        lambda: [x for x in first if (x.components == 1 or not plain._design.groupings) and x not in waiting],
        lambda: waiting,
        lambda: [each for each in first if each not in results and each.components <= FEW_COMPONENTS],
        lambda: [each for each in first if each not in results],
        lambda: second_round(glm, aics()),
        lambda: by_exposure(ranked()),
        lambda: by_group(ranked()),
    )
    with progress_bar(len(first), "Fitting candidates", "fit") as bar:
        for next_round in rounds:
            candidates = next_round()
            bar.total = max(len(results) + len(candidates), len(first))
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

"""One cell of a study's grid, checked, as plain data that can be sent to another process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixjax.analysis.parameters import beyond_range
from mixjax.errors import InputError
from mixjax.families.registry import resolve_family
from mixjax.model import moments
from mixjax.model.draws import draw_outcomes
from mixjax.model.layout import Layout, Values
from mixjax.model.model import Model
from mixjax.model.packing import expanded, shuffled
from mixjax.model.priors import Priors
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.specification import build_model, check_components
from mixjax.regression.call import Call
from mixjax.regression.frozen import freeze
from mixjax.regression.regression import Regression
from mixjax.simulation.truths import Truths


@dataclass(frozen=True)
class Source:
    """What makes the data."""

    model: Model
    layout: Layout
    rows: Rows
    truth: Values
    # The coefficients (1, q) of each smooth, by its position among the groupings. Every replicate has the same curve.
    curves: Mapping[int, np.ndarray] = field(default_factory=dict)
    # If each replicate has its own truth: where that comes from, and which rows of `truth` override it.
    truths: Truths | None = None
    overrides: Any = False

    @property
    def values(self) -> dict[str, np.ndarray]:
        """The truth as one set."""
        return {name: np.asarray(x)[None] for name, x in self.truth.items()}

    def of_replicate(self, seed: int, replicate: int) -> "Source":
        if self.truths is None:
            return self
        values, curves = self.truths.draw(seed, replicate)
        values = np.where(self.overrides, self.layout.flatten(self.truth), values)
        return replace(self, truth=self.layout.unflatten(values), curves=curves, truths=None)


def _targets(source: Source, model: Model) -> np.ndarray:
    """The true value of each parameter of the fitted `model`, labelled as a fit would. Another family's has none."""
    truth, layout = dict(source.truth), source.layout.for_model(model)
    if model != source.model:
        lacking = (*model.shape_names, "dispersion")
        truth |= {b.name: np.full(len(b.labels), np.nan) for b in layout.blocks if b.name in lacking}
    elif model.n_weights:
        truth = model.family.relabel(truth)
    # A curve that is not drawn has no true SD.
    return np.where(np.isin(layout.labels, layout.smooth_labels), np.nan, layout.flatten(truth))


@dataclass(frozen=True)
class Scenario:
    source: Source
    regression: Regression  # the one that is fitted, with a row for each observation
    # The scales of the scalars and of η. They come from the truth, so every replicate has the same.
    units: tuple[float, float]

    @property
    def model(self) -> Model:
        return self.regression._model

    @property
    def layout(self) -> Layout:
        return self.regression._layout

    @property
    def rows(self) -> Rows:
        return self.regression._rows

    @property
    def priors(self) -> Priors:
        assert self.regression._frozen.priors is not None
        return self.regression._frozen.priors

    def targets(self) -> np.ndarray:
        return _targets(self.source, self.model)

    @cached_property
    def problem(self) -> Problem:
        """Waiting for its outcomes, which it takes in the order of `Frozen.positions`."""
        return self.regression._frozen.problem(self.rows)

    def simulate(self, seed: int, replicates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Outcomes (replicates, rows), with new group effects, and each replicate's `targets`.

        Each depends on the seed and its number alone. They are drawn in NumPy, so that they are the same on every
        device, and the same as those in older checkpoints. A drawn truth that gives some row no mean gives NaN.
        """
        layout, model = self.source.layout, self.source.model
        shapes = [(1, len(each.levels), len(each.columns)) for each in layout.groupings]
        y, targets = np.full((len(replicates), len(self.rows.y)), np.nan), []
        for outcomes, replicate in zip(y, replicates, strict=True):
            generator, source = np.random.default_rng([seed, replicate]), self.source.of_replicate(seed, replicate)
            values = source.values
            effects = [
                layout.draw_effects(values, k, generator.standard_normal(shape)) for k, shape in enumerate(shapes)
            ]
            etas = self.rows.etas(values, [source.curves.get(k, drawn) for k, drawn in enumerate(effects)])
            if source is self.source or not beyond_range(model, etas["beta"]).any():
                outcomes[:] = draw_outcomes(model, generator, self.rows.trials, etas, values)[0]
            targets.append(_targets(source, self.model))
        return y, np.array(targets)


def _fitted_model(source: Model, family: str | None, components: int | None) -> Model:
    fitted = resolve_family(family or source.family.name)
    if source.family.outcome is not fitted.outcome:
        raise InputError(
            f"The {fitted.name} family cannot be fitted to {source.family.name} data: the outcomes differ in kind."
        )
    if components is None and fitted is source.family:
        components = source.components
    # A comparison family ignores the number, so that one grid can cross families with components.
    count = check_components(fitted, components if fitted.max_components else None)
    return build_model(fitted, count, source.link, source.zeros, source.dispersion, source.dispersion_slope)


@np.errstate(all="ignore")
def build_scenario(
    source: Source,
    fit_family: str | None,
    fit_components: int | None,
    fixed: Sequence[str],
    priors: Mapping[str, Any] | None,
    inherited: Mapping[str, Any] | None = None,
) -> Scenario:
    """`inherited` priors are those that the truth is drawn from. Another model takes those that it can."""
    model = _fitted_model(source.model, fit_family, fit_components)
    outcome = model.family.outcome
    etas = source.rows.etas(source.values)
    mean, _, slope = moments.link_terms(model.link, source.model.count_eta(etas)[0])
    low, high = outcome.bounds
    if (bad := ~((mean >= low) & (mean <= high) & np.isfinite(mean))).any():
        raise InputError(
            f"The true mean is {mean[bad][0]:.4g} at row {bad.argmax()}, outside [{low:g}, {high:g}]. Change beta."
        )
    variance = float(moments.variance(source.model, source.rows.trials, etas, source.values).mean())
    eta_unit = 1.0 if model.has_scale_free_eta else float(variance / np.mean((source.rows.trials * slope) ** 2)) ** 0.5
    rows = expanded(source.rows)
    rows = rows.take(shuffled(len(rows.y)))
    scale = float(variance / outcome.variance(mean, 1 - mean).mean()) ** 0.5 if outcome.has_scale else 1.0
    rows, layout, targets = (
        rows.with_response(y=np.zeros(len(rows.y))),
        source.layout.for_model(model),
        _targets(source, model),
    )
    # What the fit held fixed is held at its true value.
    true = dict(zip(layout.labels, targets, strict=True)) | {"pi": layout.unflatten(targets).get("pi", np.nan)}
    held = {name: true[name] for name in fixed if not np.isnan(true.get(name, np.nan)).any()}
    lacking = () if model == source.model else source.model.shape_names
    priors = {name: x for name, x in (inherited or {}).items() if name not in lacking} | dict(priors or {})
    call = Call("", priors=priors, fixed=held)
    regression = Regression._of(call, model, layout, rows)
    regression._frozen = freeze(call, model, layout, rows, (scale, eta_unit, float(np.mean(mean**2) + variance) ** 0.5))
    return Scenario(source, regression, (scale, eta_unit))

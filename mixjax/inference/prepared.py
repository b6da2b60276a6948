"""A problem with what every method of fitting starts from: its GLM, its units and its starting values."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from mixjax.families.registry import FAMILIES
from mixjax.inference.baseline import Baseline, fit_baseline
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.integrate.starts import mixture_starts
from mixjax.inference.integrate.traced import TracedMarginal
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.objective import Objective
from mixjax.inference.optimize import lbfgs
from mixjax.inference.optimize.maximum import maximise
from mixjax.inference.optimize.refine import Maximum
from mixjax.inference.optimize.search import Search
from mixjax.inference.optimize.starts import ZERO_SHIFTS, starts
from mixjax.model import kernel
from mixjax.model.model import Model
from mixjax.model.packing import in_units, search_transform, with_one_component
from mixjax.model.priors import root_mean_square
from mixjax.model.problem import Problem
from mixjax.model.transforms import SamplerTransform
from mixjax.runtime import controls
from mixjax.runtime.controls import Controls

# A search can creep along a ridge for gains that would change no weight in `select`, and a mixture with random terms
# creeps slowly.
QUICK_GAIN = 0.002
QUICK_RESOLUTION = 0.02


def comparison_model(model: Model) -> Model | None:
    """For a mixture, the same regression in the family that is usually fitted to overdispersed data."""
    name = model.comparison_family
    return replace(model, family=FAMILIES[name], components=1) if name and model.n_weights else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    problem: Problem
    baseline: Baseline
    scale: Any  # the unit of the scalars
    eta_unit: Any  # the size of a large change in the mean's predictor
    controls: Controls = field(metadata={"static": True})
    comparison_values: Any = None  # the maximum of `comparison`, as rows of its summary, if that is known already

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, problem: Problem, units: tuple[Any, Any] | None = None) -> "Prepared":
        """The scale and the unit of η come from the GLM, unless they are given."""
        baseline = fit_baseline(problem)
        if units is None:
            units = baseline.scale, problem.xp.ones(()) if problem.model.has_scale_free_eta else baseline.row_spread
        return cls(in_units(problem, *units), baseline, *units, controls.current())

    @property
    def fits_exactly(self) -> Any:
        """Whether the GLM leaves a measurement no variation but rounding error."""
        size, outcome = root_mean_square(self.problem.rows), self.problem.model.family.outcome
        # A Gamma GLM is found by iteration, so its residuals vanish only to that tolerance.
        least = 1e-14 * size if outcome.is_gaussian else 1e-7
        return self.problem.xp.logical_not(self.scale > least) & outcome.has_scale

    @property
    def is_separated(self) -> Any:
        """Whether the likelihood rises for ever in one of the mean's coefficients."""
        return self.baseline.separated[self.problem.layout.slices["beta"]].any()

    @cached_property
    def likelihood(self) -> Objective:
        """With any group effects integrated out."""
        if not self.problem.rows.groups:
            rowwise = self.rowwise
            return replace(rowwise, resolution=QUICK_GAIN, tolerance=QUICK_GAIN) if self.controls.quick else rowwise
        if self.problem.xp is np:
            marginal = MarginalLikelihood(self.problem, self.baseline, self.controls)
            is_rough = self.controls.quick and self.problem.model.n_weights
            return replace(marginal, resolution=QUICK_RESOLUTION, tolerance=QUICK_RESOLUTION) if is_rough else marginal
        return TracedMarginal(self.problem, self.baseline)

    @property
    def rowwise(self) -> Likelihood:
        return Likelihood(self.problem, self.baseline)

    def search(self, moves_beta: bool = True) -> Search:
        moving = self.problem.free & (moves_beta | ~self.problem.is_beta)
        return Search(self.likelihood, self.baseline, moving, self.controls)

    def starts(self, vanishing: bool = False) -> Any:
        """z (starts, size). `vanishing` adds starts at which weights are near 0."""
        if isinstance(self.likelihood, MarginalLikelihood) and self.comparison:
            simpler = self.comparison.likelihood
            assert isinstance(simpler, MarginalLikelihood)
            known = self.comparison_values
            z = self.comparison.maximum.z if known is None else simpler.problem.coordinates(known)
            return mixture_starts(self.problem, self.scale, simpler, z, vanishing)
        return starts(self.problem, self.baseline, self.scale, self.eta_unit, vanishing)

    @cached_property
    def comparison(self) -> "Prepared | None":
        problem = self.problem
        if (model := comparison_model(problem.model)) is None:
            return None
        if isinstance(problem.transform, SamplerTransform):
            transform = search_transform(problem.model, problem.layout, problem.rows, problem.transform.fixed)
            problem = in_units(replace(problem, transform=transform), self.scale, self.eta_unit)
        controls = replace(self.controls, goal=-np.inf)
        return replace(self, problem=with_one_component(problem, model, self.scale), controls=controls)

    def few_starts(self) -> Any:
        """A single component's shape has one mode, so its most usual start is enough. Extra zeros can add another."""
        inflates = self.problem.model.zeros and not self.problem.model.zeros.truncates
        return self.starts()[: len(ZERO_SHIFTS) if inflates else 1]

    @cached_property
    def maximum(self) -> Maximum:
        """The maximum from `few_starts`, for a comparison family."""
        return maximise(self.search(), self.few_starts())


def preload(problem: Problem) -> None:
    """Begin to load or compile, on a spare core, the programs that a fit from NumPy will call."""
    kernel.prepare(problem.model)
    lbfgs.prepare(problem.size)
    if comparison := comparison_model(problem.model):
        kernel.prepare(comparison)

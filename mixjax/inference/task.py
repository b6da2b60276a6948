"""One model on one design, with what every method of fitting it starts from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixjax.families.registry import FAMILIES
from mixjax.inference.baseline import Baseline, eta_scale, fit_baseline, in_units
from mixjax.inference.integrate.marginal import MarginalLikelihood
from mixjax.inference.integrate.starts import mixture_starts
from mixjax.inference.likelihood import Likelihood
from mixjax.inference.objective import Objective
from mixjax.inference.optimize import lbfgs
from mixjax.inference.optimize.maximum import Maximum, maximise
from mixjax.inference.optimize.search import Search
from mixjax.inference.optimize.starts import ZERO_SHIFTS, starts
from mixjax.model import kernel
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.packing import pack, search_transform
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows


@dataclass(frozen=True)
class Task:
    problem: Problem
    baseline: Baseline
    scale: float  # the unit of the scalars
    eta_unit: float  # the size of a large change in the mean's predictor

    @classmethod
    def of(
        cls,
        model: Model,
        layout: Layout,
        rows: Rows,
        fixed: np.ndarray,
        y: np.ndarray | None = None,
        units: tuple[float, float] | None = None,
    ) -> "Task":
        """For `pack`'s arguments. The two units come from the GLM, unless they are given."""
        kernel.prepare(model)
        problem = pack(model, layout, rows, fixed, y)
        baseline = fit_baseline(problem)
        scale, eta_unit = units or (float(baseline.scale[0]), eta_scale(problem, baseline))
        return cls(in_units(problem, scale, eta_unit), baseline, scale, eta_unit)

    @cached_property
    def likelihood(self) -> Objective:
        """With any group effects integrated out."""
        return MarginalLikelihood(self.problem, self.baseline) if self.problem.rows.groups else self.rowwise

    @property
    def rowwise(self) -> Likelihood:
        return Likelihood(self.problem, self.baseline)

    def search(self, moves_beta: bool = True) -> Search:
        moving = self.problem.free.copy()
        moving[self.problem.slices["beta"]] = moves_beta
        return Search(self.likelihood, self.baseline, moving)

    def starts(self, vanishing: bool = False) -> np.ndarray:
        """z for each data set and start. `vanishing` adds starts at which weights are near 0."""
        problem = self.problem
        if problem.rows.groups and self.rival and self.rival_maximum:
            assert isinstance(self.rival.likelihood, MarginalLikelihood)
            return mixture_starts(
                problem, self.baseline, self.scale, self.rival.likelihood, self.rival_maximum.z, vanishing
            )
        return starts(problem, self.baseline, self.scale, self.eta_unit, vanishing)

    def subset(self, data: np.ndarray) -> "Task":
        """For some of the data sets."""
        return replace(self, problem=replace(self.problem, y=self.problem.y[data]), baseline=self.baseline.subset(data))

    @cached_property
    def rival(self) -> "Task | None":
        """For a mixture, the same regression in the family that is usual for overdispersion."""
        problem = self.problem
        name = problem.model.family.outcome.overdispersed
        if name is None or not problem.model.n_weights:
            return None
        model = replace(problem.model, family=FAMILIES[name], components=1)
        layout = problem.layout.for_model(model)
        held = np.r_[np.full(len(model.scalars), np.nan), problem.transform.held[problem.sizes.shape :]]
        transform = search_transform(model, layout, problem.rows, held, self.scale, self.eta_unit)
        rival = replace(problem, model=model, layout=layout, transform=transform)
        start = np.hstack([np.zeros((len(problem.y), rival.n_bounded)), self.baseline.start[:, problem.n_bounded :]])
        return replace(self, problem=rival, baseline=replace(self.baseline, start=start))

    @cached_property
    def rival_maximum(self) -> Maximum | None:
        return None if self.rival is None else maximise(self.rival.search(), self.rival.few_starts())

    def few_starts(self) -> np.ndarray:
        """A single component's shape has one mode, so its most usual start is enough. Extra zeros can add another."""
        inflates = self.problem.model.zeros and not self.problem.model.zeros.truncates
        return self.starts()[:, : len(ZERO_SHIFTS) if inflates else 1]

    def prepare(self) -> None:
        """Begin to load or compile the smaller programs that a fit will need, on a spare core."""
        lbfgs.prepare(self.problem.size)
        if self.rival:
            kernel.prepare(self.rival.problem.model)

"""Everything that a fit knows, as plain data. This is what is saved, and what each analysis reads."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixjax.errors import InputError
from mixjax.families.links import Link
from mixjax.formula.design import Design
from mixjax.inference.method import Method
from mixjax.model.layout import Layout, Values
from mixjax.model.model import Model
from mixjax.regression.call import Call
from mixjax.regression.regression import Regression
from mixjax.regression.specification import layout_of

if TYPE_CHECKING:
    from mixjax.analysis.uncertainty import Uncertainty


@dataclass(frozen=True)
class Record:
    call: Call
    design: Design
    model: Model
    method: Method  # the one that gave the result, which may be the fallback of the one that was called for
    values: Values  # the estimate, or the posterior mean
    result: "Uncertainty"
    log_likelihood: float  # at `values`, with any group effects integrated out
    priors: Mapping[str, str] = field(default_factory=dict)  # a description of each
    converged: bool = False
    warnings: tuple[str, ...] = ()
    integration: str = ""  # how the group effects were integrated out, as a phrase for the printed fit
    # (smooths, 2): each one's effective degrees of freedom, tr F, and those for its test, tr(2F - F²).
    smoothness: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    selection: pd.DataFrame | None = None
    source: str | None = field(default=None, compare=False)  # the data's file, which must not be overwritten

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.model, self.design)

    @cached_property
    def fixed(self) -> tuple[str, ...]:
        """The names of the parameters that were held fixed."""
        return tuple(self.call.for_model(self.model).fixed)

    @property
    def is_fixed(self) -> np.ndarray:
        """For each row of the summary, whether it was held fixed."""
        return self.layout.is_fixed(self.fixed)

    @property
    def n_obs(self) -> int:
        return int(self.design.rows.response.frequencies.sum())

    @property
    def n_parameters(self) -> int:
        """The number of free parameters. The weights sum to 1, so they count as J - 1."""
        return int((~self.is_fixed).sum()) - ("pi" in self.values and "pi" not in self.fixed)

    def require_data(self, purpose: str, name: object = "This fit") -> None:
        """Refuse draws from the priors alone. `purpose` completes "it has used no data to ..."."""
        if self.call.plan.prior_only:
            raise InputError(f"{name} has prior_only=True, so it has used no data to {purpose}. Fit it without that.")

    def with_link(self, link: Link) -> "Record":
        return replace(self, call=replace(self.call, link=link), model=replace(self.model, link=link))

    def regression(self, **changes: Any) -> Regression:
        """The regression that was fitted, with any changes to its call."""
        return Regression._of(replace(self.call, **changes), self.model, self.layout, self.design.rows, self.design)

"""What a `Regression` takes from its data once, and keeps when its outcomes, weights or offsets are replaced."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mixjax.inference.prepared import Prepared
from mixjax.model.layout import Layout
from mixjax.model.model import Model
from mixjax.model.packing import Coordinates, in_units, shuffled
from mixjax.model.priors import Priors, resolve_priors, root_mean_square
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.specification import fixed_rows
from mixjax.regression import sites
from mixjax.regression.call import Call


class Frozen(NamedTuple):
    positions: Any  # of the informative rows, in the order in which they are fitted
    coordinates: Coordinates
    # The default priors depend on the outcome's scale. These are None if a saved fit had priors that a file lost.
    priors: Priors | None
    sites: dict[str, Any] | None  # the same priors, as a NumPyro model takes them

    def problem(self, rows: Rows) -> Problem:
        return self.coordinates.problem(rows.take(self.positions))


@jax.ensure_compile_time_eval()  # `Fit.regression` may first be asked for inside a traced function
def freeze(call: Call, model: Model, layout: Layout, rows: Rows, scales: tuple[Any, ...] | None = None) -> Frozen:
    """A study gives the `scales` of the scalars, of η and of the outcome. Otherwise they come from the rows."""
    positions = np.flatnonzero(rows.informative)[shuffled(rows.informative.sum())]
    used, fixed = rows.take(positions), fixed_rows(model, layout, call.fixed)
    coordinates = Coordinates.of(model, layout, used, fixed)
    problem = coordinates.problem(used)
    problem = Prepared.of(problem).problem if scales is None else in_units(problem, *scales[:2])
    size = root_mean_square(rows) if scales is None else scales[2]
    priors = resolve_priors(problem, rows, call.priors, tuple(call.fixed), size)
    return Frozen(positions, coordinates, priors, sites.priors_by_site(problem, priors, call.priors, fixed))

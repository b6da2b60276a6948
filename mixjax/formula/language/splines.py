"""Spline bases, with knots learnt from the fitted rows. A spline's `warning` reports tied or out-of-range knots."""

from typing import Any

import numpy as np
import scipy

from mixjax.errors import Caution
from mixjax.formula.language.transforms import TrainingValues

_ENDS = {"lower_bound", "upper_bound"}
_CUBIC = 3


def _formulaic_basis(function: str, x: np.ndarray, **settings: Any) -> dict[int, np.ndarray]:
    from formulaic.transforms import TRANSFORMS  # slow to import, and few formulas need it

    return dict(TRANSFORMS[function](x, **settings))


class BSpline:
    """bs(). As in R, it continues its end polynomials beyond the boundary knots."""

    def __init__(self, sample: TrainingValues, options: dict[str, Any], sort_knots: bool) -> None:
        self.degree = options.get("degree", _CUBIC)
        self.intercept = bool(options.get("include_intercept", options.get("intercept")))
        self.lower, self.upper = _boundary(sample, options)
        # R puts knots at quantiles of the values inside Boundary.knots. formulaic's bounds use all the values.
        inside = _within(sample, self.lower, self.upper) if "Boundary.knots" in options else sample
        knots = _interior_knots(inside, options, self.degree + self.intercept)
        self.knots = np.sort(knots) if sort_knots else knots
        self.warning = _knot_warning(sample, self.lower, self.knots, self.upper)

    def __call__(self, x: np.ndarray) -> dict[int, np.ndarray]:
        settings = {"degree": self.degree, "include_intercept": self.intercept, "extrapolation": "extend"}
        settings |= {"knots": self.knots.tolist(), "lower_bound": self.lower, "upper_bound": self.upper}
        basis = _formulaic_basis("bs", x, **settings, _state={})
        return {key: np.broadcast_to(column, len(x)) for key, column in basis.items()}


class NaturalSpline:
    """ns(): the cubic splines with no curvature at the boundary knots, continued as straight lines."""

    def __init__(self, sample: TrainingValues, options: dict[str, Any]) -> None:
        intercept = bool(options.get("intercept"))
        self.ends = _boundary(sample, options)
        knots = np.sort(_interior_knots(_within(sample, *self.ends), options, 1 + intercept))
        self.warning = _knot_warning(sample, self.ends[0], knots, self.ends[1])
        padded = np.r_[[self.ends[0]] * (_CUBIC + 1), knots, [self.ends[1]] * (_CUBIC + 1)]
        outside = (knots <= self.ends[0]) | (knots >= self.ends[1])
        if outside.any() or self.ends[0] == self.ends[1] or (knots[_CUBIC:] == knots[:-_CUBIC]).any():
            raise ValueError(self.warning)
        # Only the first B-spline is not 0 at the lower end. Without it, the basis spans no constant.
        chosen = np.eye(len(knots) + _CUBIC + 1)[:, 0 if intercept else 1 :]
        curvature = scipy.interpolate.BSpline(padded, chosen, _CUBIC)(self.ends, nu=2)
        without_curvature = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        self.curves = scipy.interpolate.BSpline(padded, chosen @ without_curvature, _CUBIC)

    def __call__(self, x: np.ndarray) -> dict[int, np.ndarray]:
        nearest = np.clip(x, *self.ends)
        basis = self.curves(nearest) + (x - nearest)[:, None] * self.curves(nearest, nu=1)
        return dict(enumerate(basis.T, 1))


class RegressionSpline:
    """mgcv's cr() and cc(), from formulaic. They are centred by default, or they would repeat the intercept."""

    def __init__(self, function: str, sample: TrainingValues, options: dict[str, Any]) -> None:
        self.function = function
        self.warning = _cycle_warning(sample) if function == "cc" and not options.keys() & _ENDS else ""
        settings = {"constraints": "center"} | options
        if "knots" in settings:
            settings["knots"] = sample.cut_points(settings["knots"])
        state: dict[str, Any] = {}
        _formulaic_basis(function, sample.x, **settings, _state=state)
        lower, *knots, upper = state["knots"]
        self.settings = {"knots": knots, "lower_bound": lower, "upper_bound": upper}
        if settings["constraints"] == "center":
            self.settings["constraints"] = [
                [np.average(free, weights=sample.weights) for free in self(sample.x).values()]
            ]
        else:
            self.settings["constraints"] = settings["constraints"]

    def __call__(self, x: np.ndarray) -> dict[int, np.ndarray]:
        return _formulaic_basis(self.function, x, **self.settings, _state={})


def _cycle_warning(sample: TrainingValues) -> str:
    """Without bounds, a cycle joins the least value to the greatest. Among numbered times those are different ones."""
    values = np.unique(sample.x)
    gaps = np.diff(values)
    if len(values) < 3 or not ((values % 1 == 0).all() or np.allclose(gaps, gaps[0], rtol=0.02)):
        return ""
    low, high, half = values[0], values[-1], gaps.min() / 2
    return Caution(
        f"{low:g} and {high:g} are taken as the same point of the cycle, so their means are forced to be equal. If "
        f"they are neighbours, as January and December are, add lower_bound={low - half:.12g}, "
        f"upper_bound={high + half:.12g}. If they are the same point, give them as the bounds."
    )


def _boundary(sample: TrainingValues, options: dict[str, Any]) -> tuple[float, float]:
    if "Boundary.knots" in options:
        lower, upper = sorted(map(float, options["Boundary.knots"]))
        return lower, upper
    return float(options.get("lower_bound", sample.x.min())), float(options.get("upper_bound", sample.x.max()))


def _within(sample: TrainingValues, lower: float, upper: float) -> TrainingValues:
    inside = (sample.x >= lower) & (sample.x <= upper)
    return TrainingValues(sample.x[inside], sample.weights[inside])


def _interior_knots(sample: TrainingValues, options: dict[str, Any], min_df: int) -> np.ndarray:
    """The given knots, or evenly spaced quantiles: one for each degree of freedom beyond `min_df`."""
    if "knots" in options:
        if "df" in options:
            raise ValueError("give df or knots, not both.")
        return sample.cut_points(options["knots"])
    count = (options.get("df") or min_df) - min_df
    if count < 0:
        raise ValueError(f"df must be at least {min_df}.")
    return sample.quantiles(np.linspace(0, 1, count + 2)[1:-1])


def _knot_warning(sample: TrainingValues, lower: float, knots: np.ndarray, upper: float) -> str:
    cut_points, counts = np.unique(np.r_[lower, knots, upper], return_counts=True)
    if (counts > 1).any():
        fault = f"its knots tie at {_listing(cut_points[counts > 1])}"
    elif (outside := (knots < lower) | (knots > upper)).any():
        fault = f"its knots at {_listing(knots[outside])} lie outside the range from {lower:g} to {upper:g}"
    else:
        return ""
    distinct = np.unique(sample.x)
    if len(distinct) <= _CUBIC + 1:
        return f"{fault}, and its column has only {len(distinct)} distinct value(s). Use C() in place of a spline."
    return f"{fault}. Lower df, or give distinct knots inside the range, such as knots=c({np.median(distinct):.12g})."


def _listing(values: np.ndarray) -> str:
    return ", ".join(f"{value:g}" for value in values[:5])

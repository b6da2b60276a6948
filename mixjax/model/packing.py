"""From a design's rows to a problem: collapse equal rows, order them, and orthonormalise each design."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag

from mixjax.errors import InputError
from mixjax.model.censoring import with_censoring
from mixjax.model.layout import Layout
from mixjax.model.model import MAX_LOG_SCALE, Model
from mixjax.model.predictor import LINEAR_PREDICTOR, SLOPE, Predictor
from mixjax.model.problem import Problem
from mixjax.model.response import Survey
from mixjax.model.rows import Rows, distinct_rows
from mixjax.model.transforms import SearchTransform, Sizes
from mixjax.numerics import linalg

# The search's starts see at most this many rows, which are a random sample of the rest.
SEARCH_ROWS = 16_384
# A column is spanned by others if its residual on them is below this share of its size.
ALIASING_TOLERANCE = 1e-9


def collapsed(rows: Rows) -> Rows:
    """The distinct informative rows, with their weights summed.

    The first SEARCH_ROWS are a fair sample. Within them, and within the rest, rows of a size are neighbours, since
    the kernel takes a tile of small counts by a quicker rule. So are censored rows. A survey's rows all stay apart,
    since its variance needs each one's own weight.
    """
    rows = rows.take(rows.informative)
    observed = rows.response.observed()
    units = rows.cluster if rows.response.survey is None else np.arange(len(rows.y))
    first, number = distinct_rows(*rows.covariates(), *observed, *([] if units is None else [units]))
    weights = np.bincount(number, rows.weights)
    is_late = np.random.default_rng(0).permutation(len(first)) >= SEARCH_ROWS
    order = np.lexsort((rows.y[first], rows.trials[first], *(codes[first] for codes in observed[1:]), is_late))
    return rows.take(first[order]).with_response(weights=weights[order])


def expanded(rows: Rows) -> Rows:
    """Each informative row as often as its weight says."""
    repeats = (rows.weights * rows.informative).astype(int)
    return rows.take(np.repeat(np.arange(len(repeats)), repeats)).with_response(weights=np.ones(repeats.sum()))


def shuffled(count: int) -> np.ndarray:
    """An order of so many rows in which the first SEARCH_ROWS are a fair sample."""
    return np.random.default_rng(0).permutation(count) if count > SEARCH_ROWS else np.arange(count)


def search_transform(model: Model, layout: Layout, rows: Rows, fixed: np.ndarray) -> SearchTransform:
    """`fixed` holds each bounded parameter's fixed value, or NaN. The outcome and η are taken to have units of 1."""
    sizes = Sizes(model.n_weights, len(model.scalars), layout.structures)
    factors = [each.unit_factor(term.Z, rows.weights) for each, term in zip(sizes.groups, rows.groups, strict=True)]
    lengths = [np.linalg.norm(L, axis=1)[: each.n_deviations] for each, L in zip(sizes.groups, factors, strict=True)]
    frames = tuple(each.frame(factor) for each, factor in zip(sizes.groups, factors, strict=True))
    # A fixed SD or correlation needs a coordinate of its own.
    if all(frame is None for frame in frames) or not np.isnan(fixed[sizes.shape :]).all():
        frames = ()
    units = np.concatenate([np.ones(sizes.scalars), *lengths])
    return SearchTransform(sizes, tuple(np.isnan(fixed).tolist()), fixed, units, *_scalar_ranges(model), frames)


def _scalar_ranges(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """`SearchTransform.upper` and `SearchTransform.ends`."""
    upper = np.array([scalar.upper for scalar in model.scalars])
    ends = np.reshape([scalar.search for scalar in model.scalars], (-1, 2)).T
    if model.dispersion_slope:
        # A scale is then its value at η = 0, which can be far from that of any row.
        ends = ends * np.exp([[-MAX_LOG_SCALE], [MAX_LOG_SCALE]])
    return upper, np.log(ends / (1 - ends / upper))


def with_one_component(problem: Problem, model: Model, scale: Any) -> Problem:
    """A problem from `in_units`, for another `model` whose scalars are all free. Its random terms stay as they are."""
    old, xp, count = problem.transform, problem.xp, len(model.scalars)
    assert isinstance(old, SearchTransform)
    transform = SearchTransform(
        Sizes(0, count, problem.layout.structures),
        (True,) * count + old.is_free[old.sizes.shape :],
        xp.concatenate([np.full(count, np.nan), old.fixed[old.sizes.shape :]]),
        xp.concatenate([model.scalar_units(scale), old.units[old.sizes.scalars :]]),
        *_scalar_ranges(model),
        old.frames,
    )
    return replace(problem, model=model, layout=problem.layout.for_model(model), transform=transform)


def in_units(problem: Problem, scale: Any, eta_unit: Any) -> Problem:
    """A packed problem, with its scalars measured against the GLM's `scale`, and the mean's SDs in `eta_unit`."""
    transform, xp = problem.transform, problem.xp
    assert isinstance(transform, SearchTransform)
    is_mean = np.array([g.predictor == "beta" for g in problem.layout.groupings for _ in g.sd_labels], bool)
    factors = xp.concatenate([problem.model.scalar_units(scale), xp.where(is_mean, eta_unit, 1.0)])
    return replace(problem, transform=replace(transform, units=transform.units * factors))


def _check_slope(model: Model, predictors: Mapping[str, Predictor]) -> None:
    """Raise if the other free terms of the dispersion can imitate the mean's η, whatever β is."""
    mean = predictors["beta"]
    if mean.terms or not predictors[SLOPE].X.size:
        return
    # The Normal's σ serves as the intercept.
    others = np.column_stack([predictors["dispersion"].X, np.full(len(mean.X), float(model.family.outcome.has_scale))])
    parts = np.column_stack([mean.X, mean.offset])
    residuals = parts - others @ np.linalg.lstsq(others, parts)[0]
    if (np.abs(residuals).max(0) > ALIASING_TOLERANCE * np.abs(parts).max(0)).any():
        return
    if (np.ptp(parts, axis=0) <= ALIASING_TOLERANCE * np.abs(parts).max(0)).all():
        raise InputError(
            f"The mean's linear predictor is the same in every row, so the slope of {LINEAR_PREDICTOR} in `dispersion` "
            "cannot be estimated. Leave it out, or give the mean a covariate, an offset or a group term."
        )
    raise InputError(
        f"`dispersion` already has every term of the mean's formula, so {LINEAR_PREDICTOR} adds nothing and its slope "
        "cannot be estimated. Leave out either it or those terms."
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    """What turns rows into a `Problem`. It is found once, in NumPy, and serves any outcomes, weights and offsets."""

    model: Model = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    n_clusters: int = field(metadata={"static": True})
    fixed_coefficients: tuple[int, ...] = field(metadata={"static": True})
    basis: Any
    origin: Any
    transform: SearchTransform
    cluster: Any  # the rows' codes, numbered from 0
    survey: Survey | None

    @classmethod
    def of(cls, model: Model, layout: Layout, rows: Rows, fixed: np.ndarray) -> "Coordinates":
        """`fixed` holds each row of the summary's fixed value, or NaN."""
        designs = _designs(model, rows).values()
        bases = []
        for predictor, values in zip(
            designs, np.split(fixed, np.cumsum([x.X.shape[1] for x in designs])), strict=False
        ):
            free = np.isnan(values)
            bases.append(np.zeros((len(free), free.sum())))
            bases[-1][free] = linalg.orthonormalising(predictor.X[:, free], rows.weights)
        coefficients, bounded = np.split(fixed, [layout.n_coefficients])
        cluster = None if rows.cluster is None else np.unique(rows.cluster, return_inverse=True)[1]
        if (survey := rows.response.survey) is not None:
            survey = survey._replace(stratum=np.unique(survey.stratum, return_inverse=True)[1])
        found = cls(
            with_censoring(model, rows.y, rows.response.censoring),
            layout,
            0 if cluster is None else int(cluster.max()) + 1,
            tuple(np.flatnonzero(~np.isnan(coefficients)).tolist()),
            block_diag(*bases),
            np.nan_to_num(coefficients),
            search_transform(model, layout, rows, bounded),
            cluster,
            survey,
        )
        if model.dispersion_slope:
            _check_slope(model, found.problem(rows).rows.predictors)
        return found

    def problem(self, rows: Rows) -> Problem:
        """The rows with orthonormal columns, and with any fixed coefficients in their offsets. NumPy or JAX."""
        predictors, row, column = {}, 0, 0
        for name, each in _designs(self.model, rows).items():
            count = each.X.shape[1]
            free = count - sum(row <= position < row + count for position in self.fixed_coefficients)
            basis, values = self.basis[row : row + count, column : column + free], self.origin[row : row + count]
            predictors[name] = Predictor(each.X @ basis, each.offset + each.X @ values, each.terms)
            row, column = row + count, column + free
        rows = replace(rows.with_response(survey=self.survey), predictors=predictors, cluster=self.cluster)
        return Problem(
            self.model,
            self.layout,
            self.n_clusters,
            self.fixed_coefficients,
            rows,
            self.basis,
            self.origin,
            self.transform,
        )


def _designs(model: Model, rows: Rows) -> dict[str, Predictor]:
    """The slope of linear_predictor() counts as a predictor of its own."""
    slope = {SLOPE: Predictor(np.ones((len(rows.y), 1)), np.zeros(len(rows.y)))} if model.dispersion_slope else {}
    return {**rows.predictors, **slope}


def check_enough_rows(problem: Problem) -> None:
    if round(problem.n_obs) < (count := problem.free.sum()):
        raise InputError(
            f"There are fewer rows ({problem.n_obs:.0f}) than parameters ({count}). Use fewer components or terms."
        )

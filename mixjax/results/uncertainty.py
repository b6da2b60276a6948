"""Propagate the parameters' uncertainty to derived quantities, by simulation or by the delta method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mixjax.inference.covariance.leverage import rests_on_one_cluster
from mixjax.model import density
from mixjax.model.predictor import SLOPE
from mixjax.model.rows import Rows
from mixjax.results.parameters import ParameterSets, Predictors, at_draws, at_estimate, blocks
from mixjax.results.record import Estimate, Posterior, Record

# A step of the delta method moves no predictor, and no parameter on its unbounded scale, by more than this.
STEP = 1e-2
# A parameter with a larger standard error than this on its unbounded scale is on its boundary, and is not stepped.
BOUNDARY_ERROR = 100.0
# Near a boundary the likelihood is flat on one side only, so the Wald standard error is far too large on the other.
# These cap the SD, on the unbounded scale, of draws of the shape and of the zero and dispersion predictors.
MAX_SHAPE_ERROR = 1.0
MAX_PREDICTOR_ERROR = 2.0
# A mixture's likelihood is probed this many SDs along each axis of the shape, on at most MAX_PROBED_ROWS rows. An axis
# that is over MAX_EXCESS times too long is shortened, by up to half each time.
PROBE_ERRORS = 2.0
MAX_PROBED_ROWS = 2000
MAX_EXCESS = 1.2
MAX_SHORTENINGS = 8


def stratified_normals(generator: np.random.Generator, count: int, columns: int) -> np.ndarray:
    """Standard Normal draws (count, columns), with one from each stratum of each column: a Latin hypercube."""
    strata = generator.permuted(np.tile(np.arange(count), (columns, 1)), axis=1).T
    return ndtri((strata + generator.uniform(np.finfo(float).eps, 1, strata.shape)) / count)


def _unbounded_factor(record: Record, result: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its covariance factor on the unbounded scale. Undetermined rows of the factor are set to 0."""
    unbounded, slope = record.layout.unbounded(record.layout.flatten(record.values))
    with np.errstate(all="ignore"):
        factor = slope[:, None] * result.covariance_factor
    undetermined = np.isnan(result.std_errors) & (record.layout.supports != "real")
    return unbounded, np.where((np.isfinite(factor).all(1) & ~undetermined)[:, None], factor, 0.0)


def _values_at(record: Record, unbounded: np.ndarray, moves: np.ndarray) -> dict[str, np.ndarray]:
    """Add `moves` (sets, parameters) to the estimate on the unbounded scale, and transform back."""
    layout = record.layout
    values = layout.unflatten(np.where(moves == 0, layout.flatten(record.values), layout.bounded(unbounded + moves)))
    if "pi" in values:
        values["pi"] = values["pi"] / values["pi"].sum(-1, keepdims=True)
    return values


def _to_typical_row(record: Record, factor: np.ndarray) -> np.ndarray:
    """What to add to the factor so that the Normal's log scales are those of the average row.

    Under a dispersion formula they are estimated where its predictor is 0. That can be far from the data, and their
    error there is then large, but cancelled by the predictor's.
    """
    model, layout, rows = record.model, record.layout, record.design.rows
    if not model.dispersion or model.dispersion_replaces_scalar:
        return np.zeros_like(factor)
    is_scale = np.isin(layout.labels, [scalar.name for scalar in model.scalars]) & factor.any(1)
    average = np.average(rows.d_eta("dispersion", record.values), 0, rows.weights)
    return np.outer(is_scale, average @ factor[layout.slices["dispersion"]])


def _beyond_likelihood(record: Record, unbounded: np.ndarray, factor: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The part (sets, parameters) of the draws of a mixture's shape that the likelihood rules out.

    The shape's standard errors are conservative, most of all for tied weights, and draws that wide would give the
    outcome tails that the data do not have. So each principal axis of the shape's covariance given the coefficients is
    shortened, on each side, until the log-likelihood PROBE_ERRORS along it falls no further than a Normal's would.
    This is the split Normal of Geweke (1989).
    """
    is_shape = record.layout.supports != "real"
    coefficients = np.nan_to_num(factor[~is_shape])
    coefficients = coefficients / np.maximum(np.linalg.norm(coefficients, axis=1, keepdims=True), np.finfo(float).tiny)
    residual = (factor - factor @ np.linalg.pinv(coefficients) @ coefficients) * is_shape[:, None]
    directions = np.linalg.svd(residual[is_shape], full_matrices=False)[2]
    directions = np.vstack([directions, -directions])
    axes = directions @ residual.T

    rows = record.design.rows.take(record.design.rows.informative)
    rows = rows.take(np.sort(np.random.default_rng(0).permutation(len(rows.y))[:MAX_PROBED_ROWS]))

    def log_likelihood(moves: np.ndarray) -> np.ndarray:
        at = ParameterSets(record, _values_at(record, unbounded, moves)).at(rows)
        return density.log_observed(record.model, rows.response, at.shifted(record.model), at.shape) @ rows.weights

    top = log_likelihood(0 * axes[:1])
    lengths = np.ones(len(axes))
    active = np.arange(len(axes))
    for _ in range(MAX_SHORTENINGS):
        drop = top - log_likelihood(PROBE_ERRORS * lengths[active, None] * axes[active])
        excess = np.sqrt(np.maximum(2 * np.nan_to_num(drop, nan=np.inf, posinf=np.inf), 0)) / PROBE_ERRORS
        is_long = excess > MAX_EXCESS
        active = active[is_long]
        lengths[active] /= np.minimum(excess[is_long], 2)
        if not len(active):
            break
    return np.maximum(normals @ directions.T, 0) * (1 - lengths) @ axes


def parameter_draws(record: Record, count: int, generator: np.random.Generator) -> ParameterSets:
    """`count` sets: posterior draws, recycled if too few, or draws from the estimate's Normal or t approximation."""
    result = record.result
    if isinstance(result, Posterior):
        total = result.diverging.size
        evenly = np.linspace(0, total, min(count, total), endpoint=False).astype(int)
        return at_draws(record, np.resize(evenly, count))
    unbounded, factor = _unbounded_factor(record, result)
    is_shape = record.layout.supports != "real"
    shift = _to_typical_row(record, factor)
    factor += shift
    factor[is_shape] /= np.maximum(np.linalg.norm(factor[is_shape], axis=1, keepdims=True) / MAX_SHAPE_ERROR, 1)
    normals = stratified_normals(generator, count, factor.shape[1])
    df = result.degrees_of_freedom
    scores = normals / np.sqrt(generator.chisquare(df, (count, 1)) / df) if np.isfinite(df) else normals
    # Shape parameters get Normal draws, since exp of a t draw can be far beyond any value that a fit could reach.
    moves = np.where(is_shape, normals @ factor.T, scores @ factor.T) - scores @ shift.T
    if record.model.n_weights and not record.design.groupings:
        moves -= _beyond_likelihood(record, unbounded, factor, normals)
    return ParameterSets(record, _values_at(record, unbounded, moves), scores=scores)


def drawn_predictors(sets: ParameterSets, rows: Rows) -> Predictors:
    """The rows' predictors under sets from `parameter_draws`, with the SD of the zero and dispersion ones capped."""
    at = sets.at(rows)
    record = sets.record
    # A measurement's dispersion has no boundary, and its error is partly that of its scalars.
    if isinstance(record.result, Estimate):
        centres = at_estimate(record).at(rows).etas
        for name in (x for x in record.model.eta_names[1:] if x == "zero" or record.model.family.outcome.discrete):
            block = "dispersion" if name == SLOPE else name
            factor = np.nan_to_num(record.result.covariance_factor[record.layout.slices[block]])
            excess = np.maximum(
                np.linalg.norm(rows.d_eta(block, record.values) @ factor, axis=1) / MAX_PREDICTOR_ERROR, 1
            )
            at.etas[name] = centres[name] + (at.etas[name] - centres[name]) / excess
    return at


class DeltaMethod(NamedTuple):
    """Central differences. The sets are the estimate, a step up each axis, then a step down each.

    The axes are those of the covariance, and then any of the clusters' leverage.
    """

    sets: ParameterSets
    sizes: np.ndarray  # (axes,), in standard errors
    estimate: Estimate

    def _slopes(self, results: np.ndarray) -> list[np.ndarray]:
        up, down = np.split(results[1:], 2)
        return np.split((up - down).T / (2 * self.sizes), [len(self.sizes) - self.estimate.leverage_root.shape[1]], 1)

    def factor(self, results: np.ndarray) -> np.ndarray:
        """The covariance factor (n, axes) of results (sets, n)."""
        return self._slopes(results)[0]

    def errors(self, results: np.ndarray) -> np.ndarray:
        """The standard errors (n,) of results (sets, n). One that rests on a single cluster has none."""
        factor, contrasts = self._slopes(results)
        leverage = self.estimate.leverage
        lacks = False if leverage is None else rests_on_one_cluster(leverage, contrasts)
        return np.where(lacks, np.nan, np.linalg.norm(factor, axis=1))

    def freedom(self, results: np.ndarray) -> np.ndarray:
        """The degrees of freedom (n,) of results (sets, n)."""
        return self.estimate.freedom_of(self._slopes(results)[1])


def delta_method(record: Record) -> DeltaMethod:
    """Build the steps. Each predictor's known groups have an extra axis, for their effects' conditional variance."""
    result = record.result
    assert isinstance(result, Estimate)
    n_rows, n_axes = result.covariance_factor.shape
    extra = len(record.design.rows.shifted)
    axes = np.hstack([result.covariance_factor, np.zeros((n_rows, extra)), result.leverage_root])
    unbounded, factor = _unbounded_factor(record, replace(result, covariance_factor=axes))
    is_shape = record.layout.supports != "real"
    factor[is_shape & (np.linalg.norm(factor, axis=1) > BOUNDARY_ERROR)] = 0.0
    max_move = np.abs(factor[is_shape]).max(0, initial=1.0)
    for name in record.model.predictors:
        # An identity link's predictor has the outcome's units, and its mean is linear in any step.
        if name != "beta" or record.model.link.name != "identity":
            X = record.design.rows.d_eta(name, record.values)
            for part in blocks(len(X), len(max_move)):
                max_move = np.maximum(max_move, np.abs(X[part] @ factor[record.layout.slices[name]]).max(0))
    sizes = STEP / max_move
    steps = np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)])
    values = _values_at(record, unbounded, steps @ factor.T)
    sets = ParameterSets(record, values, scores=steps[:, :n_axes], effect_scores=steps[:, n_axes : n_axes + extra])
    return DeltaMethod(sets, sizes, result)

"""Draws of the parameters from a point estimate's Normal or t approximation."""

import numpy as np

from mixjax.analysis.parameters import ParameterSets, Predictors, at_estimate, stratified_normals
from mixjax.analysis.record import Record
from mixjax.model import density
from mixjax.model.predictor import SLOPE
from mixjax.model.rows import Rows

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


def unbounded_factor(record: Record, root: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its covariance factor on the unbounded scale. Undetermined rows of the factor are set to 0."""
    unbounded, slope = record.layout.unbounded(record.layout.flatten(record.values))
    with np.errstate(all="ignore"):
        factor = slope[:, None] * root
    undetermined = np.isnan(errors) & (record.layout.supports != "real")
    return unbounded, np.where((np.isfinite(factor).all(1) & ~undetermined)[:, None], factor, 0.0)


def values_at(record: Record, unbounded: np.ndarray, moves: np.ndarray) -> dict[str, np.ndarray]:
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
        at = ParameterSets(record, values_at(record, unbounded, moves)).at(rows)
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


def approximate_draws(
    record: Record, root: np.ndarray, errors: np.ndarray, count: int, generator: np.random.Generator
) -> ParameterSets:
    """`count` sets about the estimate, whose covariance is root·rootᵀ and whose standard errors are `errors`."""
    unbounded, factor = unbounded_factor(record, root, errors)
    is_shape = record.layout.supports != "real"
    shift = _to_typical_row(record, factor)
    factor += shift
    factor[is_shape] /= np.maximum(np.linalg.norm(factor[is_shape], axis=1, keepdims=True) / MAX_SHAPE_ERROR, 1)
    normals = stratified_normals(generator, count, factor.shape[1])
    df = record.result.degrees_of_freedom
    scores = normals / np.sqrt(generator.chisquare(df, (count, 1)) / df) if np.isfinite(df) else normals
    # Shape parameters get Normal draws, since exp of a t draw can be far beyond any value that a fit could reach.
    moves = np.where(is_shape, normals @ factor.T, scores @ factor.T) - scores @ shift.T
    if record.model.n_weights and not record.design.groupings:
        moves -= _beyond_likelihood(record, unbounded, factor, normals)
    return ParameterSets(record, values_at(record, unbounded, moves), scores=scores)


def capped_predictors(sets: ParameterSets, root: np.ndarray, rows: Rows) -> Predictors:
    """The rows' predictors under sets from `approximate_draws`, with the SD of the zero and dispersion ones capped."""
    at, record = sets.at(rows), sets.record
    centres = at_estimate(record).at(rows).etas
    # A measurement's dispersion has no boundary, and its error is partly that of its scalars.
    for name in (x for x in record.model.eta_names[1:] if x == "zero" or record.model.family.outcome.discrete):
        block = "dispersion" if name == SLOPE else name
        factor = np.nan_to_num(root[record.layout.slices[block]])
        excess = np.maximum(np.linalg.norm(rows.d_eta(block, record.values) @ factor, axis=1) / MAX_PREDICTOR_ERROR, 1)
        at.etas[name] = centres[name] + (at.etas[name] - centres[name]) / excess
    return at

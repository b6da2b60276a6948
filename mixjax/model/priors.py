"""The default priors, and the user's replacements, in the form that a sampler takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from mixjax.errors import InputError, choose
from mixjax.model.bounds import Bounds
from mixjax.model.cacheable import CacheableDistribution
from mixjax.model.layout import Layout
from mixjax.model.normalising import log_prior_constant
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.stated_priors import checked_prior, describe, ends, rough_moments
from mixjax.model.structures import LKJ_SHAPE
from mixjax.model.transforms import SamplerTransform, SearchTransform
from mixjax.runtime.programs import padded, padded_size

BETA_VARIANCE = 1000.0
# The prior SD of a zero or dispersion coefficient, per SD of its column, on the logit or log scale. A wider prior
# would put most of its mass on probabilities near 0 or 1.
MODIFIER_SCALE = 2.5
# Coefficients are padded to 32, 128, ... so that another formula reuses the compiled program.
MIN_COEFFICIENTS = 32
COEFFICIENT_GROWTH = 4


def padded_coefficients(layout: Layout) -> int:
    return padded_size(layout.n_coefficients, MIN_COEFFICIENTS, COEFFICIENT_GROWTH)


class PriorArrays(NamedTuple):
    """The priors as arguments of a program. Positions index the bounded parameters, then the padded coefficients."""

    masked: tuple[tuple[CacheableDistribution, np.ndarray], ...]  # a prior, and a mask of the coefficients it is for
    indexed: tuple[tuple[CacheableDistribution, np.ndarray], ...]  # a prior, and the positions it is for
    # Each partial correlation c has a density proportional to ((c - least)·(1 - c))^power.
    powers: np.ndarray
    least: np.ndarray
    bounds: Bounds | None = None  # of any coefficients whose priors have them

    def inside(self, z: Any) -> Any:
        """The problem's own coordinates at a sampler's z."""
        return z if self.bounds is None else self.bounds.inside(z)

    def padded(self, size: int) -> "PriorArrays":
        """For points z that are padded to this size."""
        return self if self.bounds is None else self._replace(bounds=self.bounds.padded(size))

    def log_density(self, bounded: Array, coefficients: Array) -> Array:
        values = jnp.concatenate([bounded, coefficients])
        partials = bounded[len(bounded) - len(self.powers) :]
        total = self.powers @ jnp.log((partials - self.least) * (1 - partials))
        for prior, mask in self.masked:
            own = padded(coefficients, len(mask))
            # Outside a prior's range the gradient could be NaN, even where the mask drops it.
            own = own if self.bounds is None else jnp.where(mask, own, own[mask.argmax()])
            total += jnp.where(mask, prior.restore().log_prob(own), 0.0).sum()
        for prior, positions in self.indexed:
            total += prior.restore().log_prob(values[positions]).sum()
        return total


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Priors:
    """The priors of the free parameters, keyed by their names in `Layout.rows_named`."""

    arrays: PriorArrays
    transform: SamplerTransform
    beta_moments: Any  # (2, coefficients of the mean): each one's prior mean and precision
    log_constant: Any  # what makes `arrays` a density in a sampler's coordinates
    states_beta: Any  # whether the user gave a prior for any of the mean's coefficients
    # As a pytree it loses these two, so that other priors of the same kinds share a compiled program.
    distributions: Mapping[str, dist.Distribution] = field(default_factory=dict)
    described: Mapping[str, str] = field(default_factory=dict)

    def tree_flatten(self) -> tuple[Any, None]:
        return (self.arrays, self.transform, self.beta_moments, self.log_constant, self.states_beta), None

    @classmethod
    def tree_unflatten(cls, _: None, arrays: Any) -> "Priors":
        return cls(*arrays)


def _beta_moments(layout: Layout, priors: Mapping[str, dist.Distribution]) -> np.ndarray:
    mean, precision = np.zeros((2, len(layout.labels)))
    for name, rows in layout.rows_named.items():
        if name in priors and rows[0] < len(layout["beta"].labels):
            mean[rows], variance = rough_moments(priors[name])
            precision[rows] = 1 / np.asarray(variance)
    return np.stack([np.nan_to_num(mean, posinf=0), np.nan_to_num(precision)])[:, layout.slices["beta"]]


def _modifier_scales(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Prior SDs. A slope's is per SD of its column, and the intercept's is widened for columns not centred at 0."""
    mean = np.average(X, 0, weights)
    sd = np.sqrt(np.average((X - mean) ** 2, 0, weights))
    varies = np.ptp(X, axis=0) > 0
    scales = MODIFIER_SCALE / np.where(varies, sd, np.abs(mean))
    return np.where(varies, scales, scales * np.sqrt(1 + ((mean[varies] / sd[varies]) ** 2).sum()))


def _eta_sizes(problem: Problem, size: float) -> tuple[float, float]:
    """A large change in the mean's η, and roughly how many of those a typical η lies from 0. `size` is y's RMS."""
    model, transform = problem.model, problem.transform
    assert isinstance(transform, SearchTransform)
    is_amount = model.family.outcome.is_amount
    if model.link.name != "identity":
        return 1.0, float(np.log1p(size)) if is_amount else 1.0
    return size if is_amount else float(transform.units[0]) if model.family.outcome.has_scale else 0.25, 1.0


def _defaults(problem: Problem, rows: Rows, size: float) -> dict[str, dist.Distribution]:
    model = problem.model
    transform = problem.transform
    assert isinstance(transform, SearchTransform)
    on_outcome_scale = model.link.name == "identity" and not np.isfinite(model.family.outcome.bounds[1])
    priors = {"beta": dist.Normal(0.0, BETA_VARIANCE**0.5 * (size if on_outcome_scale else 1.0), validate_args=False)}
    for name in model.predictors[1:]:
        X = rows.predictors[name].X
        scales = _modifier_scales(X, rows.weights * rows.informative)
        if name == "dispersion" and model.dispersion_slope:
            unit, level = _eta_sizes(problem, size)
            # The intercept is the dispersion at η = 0, so it must be free to offset the slope at a typical η.
            scales = np.r_[np.hypot(scales, (np.ptp(X, axis=0) == 0) * MODIFIER_SCALE * level), MODIFIER_SCALE / unit]
        if len(scales):
            priors[name] = dist.Normal(np.zeros(len(scales)), scales, validate_args=False)
    if model.n_weights:
        priors["pi"] = dist.Dirichlet(np.ones(model.components), validate_args=False)
    units = transform.units.tolist()
    priors |= {scalar.name: scalar.prior(unit) for scalar, unit in zip(model.scalars, units, strict=False)}
    if problem.layout.groupings:
        deviations = zip(problem.layout["sd"].labels, units[len(model.scalars) :], strict=True)
        priors |= {label: dist.Exponential(1 / unit, validate_args=False) for label, unit in deviations}
    return priors


def correlation_powers(layout: Layout) -> np.ndarray:
    return np.concatenate([[], *(structure.prior_powers for structure in layout.structures)])


def root_mean_square(rows: Rows) -> Any:
    return (rows.y**2 @ rows.weights / rows.weights.sum()) ** 0.5


def _owners(layout: Layout, priors: Mapping[str, Any], given: Mapping[str, Any]) -> np.ndarray:
    """For each row of the summary, the name of the narrowest prior that covers it."""
    owners = np.full(len(layout.labels), "", object)
    for name, rows in layout.rows_named.items():
        owners[rows] = name if name in priors else owners[rows]
    for name in given.keys() & priors.keys():
        if priors[name].shape() and (others := set(owners[layout.rows_named[name]]) - {name}):
            raise InputError(
                f"Give either one prior for all of {name}, or priors for single coefficients. A prior with a value for "
                f"each cannot give way to that of {min(others)}."
            )
    return owners


def _ranges(problem: Problem, priors: Mapping[str, dist.Distribution], owners: np.ndarray) -> np.ndarray:
    """The least and the greatest value (2, rows) that each parameter's prior allows."""
    layout, ranges = problem.layout, problem.layout.ranges.copy()
    for name in set(owners) - {"", "pi"}:
        rows = layout.rows_named[name]
        own = np.array([np.broadcast_to(end, rows.shape) for end in ends(priors[name])])[:, owners[rows] == name]
        rows = rows[owners[rows] == name]
        ranges[:, rows] = np.where(np.isinf(own), ranges[:, rows], own)
    for row in problem.fixed_coefficients:
        if not ranges[0, row] < problem.origin[row] < ranges[1, row] and priors[owners[row]].shape():
            raise InputError(f"{layout.labels[row]} is fixed outside the range of the prior on {owners[row]}.")
    return ranges


def _coefficient_bounds(problem: Problem, ranges: np.ndarray) -> Bounds | None:
    count = problem.layout.n_coefficients
    chosen = np.flatnonzero(np.isfinite(ranges[:, :count]).any(0) & ~problem.is_fixed[:count])
    rows = np.hstack([np.zeros((len(chosen), problem.n_bounded)), problem.basis[chosen]])
    return Bounds.of(ranges[0, chosen], ranges[1, chosen], problem.origin[chosen], rows) if len(chosen) else None


def resolve_priors(problem: Problem, rows: Rows, given: Mapping[str, Any], fixed: Sequence[str], size: float) -> Priors:
    """The defaults, overridden by `given`. `size`, the outcome's RMS, scales the prior on β under an identity link."""
    layout = problem.layout
    free = [name for name in layout.rows_named if name not in fixed]
    given = {name: checked_prior(layout, choose("parameter for a prior", name, free), x) for name, x in given.items()}
    priors = _defaults(problem, rows, size)
    if "sd" in given:
        priors |= dict.fromkeys(layout["sd"].labels, given["sd"])
    priors = {name: prior for name, prior in (priors | given).items() if name in free and name != "sd"}

    count, owners = layout.n_coefficients, _owners(layout, priors, given)
    positions = np.r_[len(layout.labels) - count + np.arange(count), np.arange(len(layout.labels) - count)]
    masked, indexed = [], []
    for name, prior in priors.items():
        own = layout.rows_named[name]
        if name in layout.labels or name == "pi" or (name in given and prior.shape()):
            indexed.append((CacheableDistribution.of(prior), np.asarray(positions[own if prior.shape() else own[0]])))
        elif (mask := padded((owners == name) & ~problem.is_fixed, padded_coefficients(layout) + len(owners))).any():
            width = padded_coefficients(layout)
            masked.append((CacheableDistribution.of(_padded_prior(prior, own, width)), mask[:width]))

    is_default = ((owners == "") & ~layout.is_fixed(fixed))[layout.supports == "correlation"]
    described = {name: describe(prior) for name, prior in priors.items()}
    described |= {"cor": f"LKJ(concentration={LKJ_SHAPE:g})"} if is_default.any() else {}
    low, high = ranges = _ranges(problem, priors, owners)
    first = count + problem.sizes.weights
    transform = SamplerTransform(
        problem.sizes, problem.transform.is_free, problem.transform.fixed, low[first:], 1 / (high - low)[first:]
    )
    powers, bounds = correlation_powers(layout) * is_default, _coefficient_bounds(problem, ranges)
    arrays = PriorArrays(tuple(masked), tuple(indexed), powers, problem.sizes.least_partials, bounds)
    constant = np.float64(log_prior_constant(problem, priors, given))
    states_beta = np.bool_(layout.covers_beta(given))
    return Priors(arrays, transform, _beta_moments(layout, priors), constant, states_beta, priors, described)


def _padded_prior(prior: Any, rows: np.ndarray, width: int) -> dist.Distribution:
    """A block's prior over all `width` padded coefficients. Only a default Normal has a scale for each to pad."""
    if not prior.shape():
        return prior
    scales = np.ones(width)
    scales[rows] = prior.scale
    return dist.Normal(0 * scales, scales, validate_args=False)

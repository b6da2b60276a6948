"""The default priors, the user's replacements, and their descriptions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import Transform

from mixjax.errors import InputError, choose
from mixjax.model.cacheable import CacheableDistribution
from mixjax.model.layout import Layout
from mixjax.model.normalising import log_prior_constant
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.specification import check_not_partial, single_names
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

    def log_density(self, bounded: Array, coefficients: Array) -> Array:
        values = jnp.concatenate([bounded, coefficients])
        partials = bounded[len(bounded) - len(self.powers) :]
        total = self.powers @ jnp.log((partials - self.least) * (1 - partials))
        for prior, mask in self.masked:
            total += jnp.where(mask, prior.restore().log_prob(padded(coefficients, len(mask))), 0.0).sum()
        for prior, positions in self.indexed:
            total += prior.restore().log_prob(values[positions]).sum()
        return total


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Priors:
    """The priors of the free parameters, keyed by the name of a block or the label of a single parameter."""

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


def _beta_moments(labels: Sequence[str], priors: Mapping[str, dist.Distribution]) -> np.ndarray:
    """A prior that has no moments counts as flat."""
    mean, precision = np.zeros((2, len(labels)))
    for name in (name for name in ("beta", *labels) if name in priors):
        prior = priors[name]
        rows = slice(None) if name == "beta" else labels.index(name)
        try:
            # A Normal's fields are read directly, since its `mean` and `variance` would each compile something.
            moments = (prior.loc, prior.scale**2) if type(prior) is dist.Normal else (prior.mean, prior.variance)
        except NotImplementedError:
            moments = (0.0, np.inf)
        mean[rows] = moments[0]
        precision[rows] = 1 / np.asarray(moments[1])
    return np.stack([np.nan_to_num(mean, posinf=0), np.nan_to_num(precision)])


def _format_argument(value: Any) -> str:
    if isinstance(value, dist.Distribution):
        return describe(value)
    if isinstance(value, Transform):
        numbers = [x for x in jax.tree.leaves(value) if np.issubdtype(np.asarray(x).dtype, np.number)]
        return f"{type(value).__name__}({', '.join(map(_format_argument, numbers))})"
    if isinstance(value, list | tuple) and isinstance(value[0], dist.Distribution | Transform):
        return f"[{', '.join(map(_format_argument, value))}]"
    values = np.ravel(value)
    return f"{values[0]:.4g}" if (values == values[0]).all() else f"[{', '.join(f'{x:.4g}' for x in values)}]"


def describe(prior: dist.Distribution) -> str:
    """The prior as text, such as "Gamma(concentration=1, rate=0.5)"."""
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return describe(prior.base_dist)
    fields = {name: vars(prior)[name] for name in prior.arg_constraints if name in vars(prior)}
    # A truncated prior, and any with no arguments of its own, such as a mixture, holds numbers in the ones within it.
    if not fields or "Trunc" in type(prior).__name__:
        for name in sorted(prior.gather_pytree_data_fields()):
            held = vars(prior).get(name)
            if isinstance(held[0] if isinstance(held, list | tuple) and held else held, dist.Distribution | Transform):
                fields[name.lstrip("_")] = held
    return f"{type(prior).__name__}({', '.join(f'{name}={_format_argument(x)}' for name, x in fields.items())})"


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


def _check_prior(layout: Layout, name: str, prior: Any) -> None:
    """Raise unless the prior has the parameter's shape, and a support that suits its range."""
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior for {name} must be a NumPyro distribution, not {prior!r}. To hold it fixed, use `fixed`."
        )
    check_not_partial(layout, name)
    rows = _positions_of(layout, name)
    support = layout.supports[rows[0]]
    low, high = layout.ranges[:, rows[0]]
    shapes: list[tuple[int, ...]] = [()]
    inside: list[float] = []
    outside = [end for end in (low - 1e-9, high + 1e-9) if np.isfinite(end)]
    remedy = f"It must stay between {low:g} and {high:g}."
    if name == "pi":
        shapes, inside, outside = [(len(rows),)], [1 / len(rows)], [1.0]
        remedy = "Use a distribution on the simplex, such as Dirichlet."
    elif support == "real":
        shapes += [] if name in layout.labels else [(len(rows),)]
        inside = [-1e30, 1e30]
        remedy = "A coefficient's prior must cover every real number."
    if prior.shape() not in shapes:
        raise InputError(f"The prior for {name} has shape {prior.shape()}, but {name} has shape {shapes[-1]}.")
    allowed = [bool(np.all(prior.support(np.broadcast_to(x, shapes[-1])))) for x in (*inside, *outside)]
    if prior.support.is_discrete or allowed != [True] * len(inside) + [False] * len(outside):
        raise InputError(f"The prior {describe(prior)} does not suit {name}. {remedy}")


def _positions_of(layout: Layout, name: str) -> np.ndarray:
    rows = np.arange(len(layout.labels))
    return rows[layout.slices[name]] if name in layout.slices else rows[[layout.labels.index(name)]]


def correlation_powers(layout: Layout) -> np.ndarray:
    return np.concatenate([[], *(structure.prior_powers for structure in layout.structures)])


def root_mean_square(rows: Rows) -> Any:
    return (rows.y**2 @ rows.weights / rows.weights.sum()) ** 0.5


def resolve_priors(problem: Problem, rows: Rows, given: Mapping[str, Any], fixed: Sequence[str], size: float) -> Priors:
    """The defaults, overridden by `given`. `size`, the outcome's RMS, scales the prior on β under an identity link."""
    layout = problem.layout
    blocks = [block.name for block in layout.blocks if block.labels and (block.support == "real" or block.name == "sd")]
    free = [name for name in (*blocks, *single_names(layout)) if name not in fixed]
    for name, prior in given.items():
        _check_prior(layout, choose("parameter for a prior", name, free), prior)
    priors = _defaults(problem, rows, size)
    if "sd" in given:
        priors |= dict.fromkeys(layout["sd"].labels, given["sd"])
    priors = {name: prior for name, prior in (priors | dict(given)).items() if name in free and name != "sd"}

    count = layout.n_coefficients
    n_bounded = len(layout.labels) - count
    positions = np.r_[n_bounded + np.arange(count), np.arange(n_bounded)]
    has_own_prior = np.isin(layout.labels, list(priors))
    low, high = layout.ranges.copy()
    masked, indexed = [], []
    for name, prior in priors.items():
        own = _positions_of(layout, name)
        if layout.supports[own[0]] != "real" and name != "pi":
            low[own] = getattr(prior.support, "lower_bound", low[own])
            high[own] = getattr(prior.support, "upper_bound", high[own])
        if name in layout.labels or name == "pi" or (name in given and prior.shape()):
            if name in blocks and has_own_prior[own].any():
                raise InputError(f"Give either one prior for all of {name}, or priors for single coefficients.")
            indexed.append((CacheableDistribution.of(prior), np.asarray(positions[own if prior.shape() else own[0]])))
        else:
            mask = np.zeros(padded_coefficients(layout), bool)
            mask[own] = ~has_own_prior[own]
            masked.append((CacheableDistribution.of(_padded_prior(prior, own, len(mask))), mask))

    is_default = ~(has_own_prior | layout.is_fixed(fixed))[layout.supports == "correlation"]
    described = {name: describe(prior) for name, prior in priors.items()}
    described |= {"cor": f"LKJ(concentration={LKJ_SHAPE:g})"} if is_default.any() else {}
    first = count + problem.sizes.weights
    transform = SamplerTransform(
        problem.sizes, problem.transform.is_free, problem.transform.fixed, low[first:], 1 / (high - low)[first:]
    )
    arrays = PriorArrays(
        tuple(masked), tuple(indexed), correlation_powers(layout) * is_default, problem.sizes.least_partials
    )
    labels = layout["beta"].labels
    constants = np.float64(log_prior_constant(problem, priors)), np.bool_(given.keys() & {"beta", *labels} != set())
    return Priors(arrays, transform, _beta_moments(labels, priors), *constants, priors, described)


def _padded_prior(prior: Any, rows: np.ndarray, width: int) -> dist.Distribution:
    """A block's prior over all `width` padded coefficients. Only a default Normal has a scale for each to pad."""
    if not prior.shape():
        return prior
    scales = np.ones(width)
    scales[rows] = prior.scale
    return dist.Normal(0 * scales, scales, validate_args=False)

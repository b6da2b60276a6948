"""A regression as a NumPyro model: a site for each block of parameters, each grouping's effects, and the outcome."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints, transforms

from mixjax.errors import InputError
from mixjax.model.layout import Block, Layout
from mixjax.model.model import Model
from mixjax.model.normalising import is_exchangeable
from mixjax.model.priors import Priors, correlation_powers
from mixjax.model.problem import Problem
from mixjax.model.rows import Rows
from mixjax.model.specification import partial_correlations
from mixjax.model.stated_priors import checked_prior
from mixjax.model.structures import by_structure
from mixjax.model.transforms import SearchTransform, Sizes
from mixjax.regression import outcome
from mixjax.regression.arguments import effect_name

# A prior on the weights gives NaN if none of this many draws from it is in ascending order.
MAX_ORDER_TRIES = 100_000


class _OrderedSimplex(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, x: Array) -> Array:
        return constraints.simplex(x) & (jnp.diff(x) >= 0).all(-1)

    def feasible_like(self, prototype: Array) -> Array:
        return _Ascending()(constraints.simplex.feasible_like(prototype))


class _Ascending(transforms.ParameterFreeTransform):
    """The linear map π_j = Σ_{i ≤ j} s_i/(J - i + 1), from the simplex onto its ordered part."""

    domain = constraints.simplex
    codomain = _OrderedSimplex()

    def __call__(self, x: Array) -> Array:
        return jnp.cumsum(x / jnp.broadcast_to(np.arange(x.shape[-1], 0, -1), x.shape), -1)

    def _inverse(self, y: Array) -> Array:
        return jnp.diff(y, prepend=0) * jnp.broadcast_to(np.arange(y.shape[-1], 0, -1), y.shape)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.full(x.shape[:-1], -np.log(np.arange(1, x.shape[-1] + 1)).sum())


@transforms.biject_to.register(_OrderedSimplex)
def _to_ordered_simplex(_: Any) -> transforms.Transform:
    return transforms.ComposeTransform([transforms.StickBreakingTransform(), _Ascending()])


class _Site(dist.Distribution):
    """A distribution from its support, its log density and a function that draws one value."""

    support = None

    def __init__(self, support: Any, log_prob: Callable[..., Array], draw: Callable[..., Array], *shapes: Any) -> None:
        self.support, self._log_prob, self._draw = support, log_prob, draw
        super().__init__(*shapes, validate_args=False)

    def log_prob(self, value: Any) -> Array:
        return self._log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if not sample_shape:
            return self._draw(key)
        return jax.vmap(lambda key: self.sample(key, sample_shape[1:]))(jax.random.split(key, sample_shape[0]))


def priors_by_site(problem: Problem, priors: Priors, given: Mapping[str, Any], fixed: np.ndarray) -> dict[str, Any]:
    """Under each block's name and some rows' labels: a prior, or else a fixed value. `fixed` is NaN for a free row."""
    layout, transform = problem.layout, problem.transform
    assert isinstance(transform, SearchTransform)
    found = {name: x for name, x in priors.distributions.items() if name in given or name in layout.slices}
    if layout.groupings:
        found["sd"] = dist.Exponential(1 / transform.units[problem.sizes.scalars :])
        if "sd" in given:
            found["sd"] = checked_prior(layout, "sd", given["sd"])
    if "cor" in layout.slices:
        least, shapes = problem.sizes.least_partials, correlation_powers(layout) + 1
        stretch = transforms.AffineTransform(least, 1 - least, domain=constraints.unit_interval)
        found["cor"] = dist.TransformedDistribution(dist.Beta(shapes, shapes), stretch)
    found |= {label: value for label, value in zip(layout.labels, fixed, strict=True) if not np.isnan(value)}
    return found


def _ordered_draw(prior: dist.Distribution, key: Array) -> Array:
    """Weights from the prior, given that they ascend. If it treats the components alike, any draw can be sorted."""

    def is_rejected(pi: Array) -> Array:
        return jnp.logical_not(is_exchangeable(prior) | (jnp.diff(pi) >= 0).all())

    _, pi = jax.lax.while_loop(
        lambda state: is_rejected(state[1]) & (state[0] < MAX_ORDER_TRIES),
        lambda state: (state[0] + 1, prior.sample(jax.random.fold_in(key, state[0]))),
        (0, prior.sample(key)),
    )
    return jnp.where(is_rejected(pi), np.nan, jnp.sort(pi))


def _is_predicting() -> bool:
    """`Predictive` masks every log density, which is the sign that new outcomes are wanted."""
    return numpyro.get_mask() is False


def _derived(name: str, value: Any) -> Any:
    """A site that follows from others. `Predictive` ignores a deterministic one's draws, so there it is a Delta."""
    value = jnp.asarray(value)
    if _is_predicting():
        return numpyro.sample(name, dist.Delta(value, event_dim=value.ndim))
    return numpyro.deterministic(name, value)


def _block(block: Block, priors: Mapping[str, Any], name: str) -> Any:
    """One block's value, at the site `name`.

    If some of its rows are fixed or have priors of their own, that site is deterministic. The block's prior is then
    sampled at "<name>_prior", and those rows are replaced.
    """

    def value(label: str, site: str) -> Any:
        prior = priors[label]
        return numpyro.sample(site, prior) if isinstance(prior, dist.Distribution) else prior

    def several(site: str, prior: dist.Distribution, size: int) -> Any:
        return numpyro.sample(site, prior if prior.event_shape else prior.expand([size]).to_event(1))

    def site_of(label: str) -> str:
        return label if label.startswith(f"{block.name}[") else f"{block.name}[{label}]"

    if block.is_scalar:
        found = value(name, name)
        return found if isinstance(priors[name], dist.Distribution) else _derived(name, found)
    size = len(block.labels)
    own = {i: label for i, label in enumerate(block.labels) if label in priors}
    sets = [(label, np.array(run)) for label, run in block.sets if label in priors]
    values = jnp.zeros(size)
    if len(own) < size:
        prior = priors[block.name]
        if block.name == "pi":
            prior = _Site(_Ascending.codomain, prior.log_prob, functools.partial(_ordered_draw, prior), (), (size,))
        values = several(f"{name}_prior" if own or sets else name, prior, size)
        if not (own or sets):
            return values
    for label, run in sets:
        values = values.at[run].set(several(site_of(label), priors[label], len(run)))
    for i, label in own.items():
        values = values.at[i].set(value(label, site_of(label)))
    return _derived(name, values)


def _effects(layout: Layout, params: dict[str, Array], partials: Array) -> list[Array]:
    """Non-centred effects. `partials` are the partial correlations, on which the LKJ prior is stated."""
    sizes = Sizes(0, 0, layout.structures)
    factors = sizes.group_factors(jnp.concatenate([params["sd"], partials]))
    if partial_correlations(layout):
        pairs = zip(sizes.groups, by_structure(sizes.groups, jnp.ones(sizes.deviations), partials), strict=True)
        cor = _derived("cor", jnp.concatenate([each.correlations(*own) for each, own in pairs]))
        if _is_predicting():
            # Draws of "cor" may have been given without their partials.
            given = zip(sizes.groups, by_structure(sizes.groups, params["sd"], cor), factors, strict=True)
            factors = [
                sd[:, None] * jnp.linalg.cholesky(each.covariance(jnp.ones_like(sd), own))
                if each.is_partial.any()
                else factor
                for each, (sd, own), factor in given
            ]
    effects = []
    for grouping, factor in zip(layout.groupings, factors, strict=True):
        standard = dist.Normal().expand([len(grouping.levels), len(factor)]).to_event(2)
        name = effect_name(grouping)
        effects.append(
            _derived(
                name,
                grouping.structure.from_factor(factor, numpyro.sample(f"standard_{name}", standard), grouping.gaps),
            )
        )
    return effects


def _parameters(layout: Layout, priors: Mapping[str, Any]) -> tuple[dict[str, Array], list[Array]]:
    """The sites of the blocks, and of each grouping's effects."""
    names = {"cor": "partial_cor"} if partial_correlations(layout) else {}
    params = {block.name: _block(block, priors, names.get(block.name, block.name)) for block in layout.blocks}
    return params, _effects(layout, params, params.get("cor", jnp.zeros(0))) if layout.groupings else []


def draw_prior(layout: Layout, priors: Mapping[str, Any], key: Array, all_effects: bool = False) -> dict[str, Array]:
    """One value of every parameter, and of each smooth's coefficients or of all the effects."""
    try:
        with numpyro.handlers.block():
            sites = numpyro.handlers.trace(numpyro.handlers.seed(_parameters, key)).get_trace(layout, priors)
    except NotImplementedError as error:
        raise InputError(
            "One of these priors cannot be drawn from, as an improper one cannot. State another."
        ) from error
    names = [*layout.slices, *(effect_name(each) for each in layout.groupings if each.is_smooth or all_effects)]
    return {name: jnp.asarray(sites[name]["value"], float) if name in sites else jnp.zeros(0) for name in names}


@functools.partial(jax.jit, static_argnums=(0, 3))
def _prior_draws(layout: Layout, priors: Mapping[str, Any], keys: Array, all_effects: bool) -> dict[str, Array]:
    return jax.vmap(lambda key: draw_prior(layout, priors, key, all_effects))(keys)


def prior_draws(layout: Layout, priors: Mapping[str, Any], keys: Array, all_effects: bool = True) -> dict[str, Any]:
    """`draw_prior` for each key, in NumPy."""
    return jax.tree.map(np.array, _prior_draws(layout, priors, keys, all_effects))  # type: ignore[no-any-return]


def run_model(model: Model, layout: Layout, rows: Rows, priors: Mapping[str, Any]) -> Array:
    params, effects = _parameters(layout, priors)
    likelihood = _Site(
        constraints.nonnegative_integer if model.family.outcome.discrete else constraints.real,
        lambda y: outcome.log_likelihood(model, rows.with_response(y=jnp.asarray(y, float)), params, effects),
        lambda key: outcome.sample(model, rows, key, params, effects),
        rows.y.shape,
    )
    with numpyro.plate("row", len(rows.y)):
        return numpyro.sample("y", likelihood, obs=None if _is_predicting() else rows.y)

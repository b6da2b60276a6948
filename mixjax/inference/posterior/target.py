"""The log posterior in JAX, for the samplers.

Where Python drives a sampler, rows, coefficients and levels are padded to a few sizes, so that other data or another
formula reuse the same program.
A point x is the padded z, followed by the standardised group effects.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mixjax.inference.posterior.effects import (
    GroupTarget,
    Order,
    row_precision,
    typical_rate_shift,
    unstandardise_effects,
)
from mixjax.model import censoring
from mixjax.model.kernel import TILE, bytes_per_row, rows_at_once
from mixjax.model.model import Model
from mixjax.model.priors import PriorArrays, Priors, padded_coefficients
from mixjax.model.problem import Problem
from mixjax.model.tiles import Tiles, padded_positions, tiled
from mixjax.model.transforms import SamplerTransform
from mixjax.runtime.devices import on_accelerator
from mixjax.runtime.programs import padded, padded_size

# The number of tiles is padded by (minimum, growth factor). On a CPU, tiles of padding are skipped, so the padding
# can be generous. It is tight for the Gibbs sampler and for group effects, which compute every padded row.
LOOSE_TILES = (64, 8)
TIGHT_TILES = (4, 2)
# Traced code needs no padding, and on a CPU takes up to this many rows at once.
TRACED_TILE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    model: Model = field(metadata={"static": True})
    order: Order = field(metadata={"static": True})  # the order in which the groupings are unstandardised
    tiles: Tiles
    n_used: Any  # the number of tiles that hold data, or None if all are to be computed
    owners: Any  # (predictors, coefficients): 1 where a coefficient belongs to a predictor
    basis: Any
    origin: Any
    transform: SamplerTransform
    priors: PriorArrays
    groups: tuple[GroupTarget, ...]

    @property
    def n_bounded(self) -> int:
        return self.transform.sizes.coordinates

    @property
    def size(self) -> int:
        """The length of the padded z."""
        return self.n_bounded + self.basis.shape[1]

    def etas(self, tiles: Tiles, gamma: Array) -> dict[str, Array]:
        """The linear predictors without group effects, for one tile or for all."""
        etas = (self.owners * gamma) @ tiles.X + tiles.offsets
        return {name: etas[..., i, :] for i, name in enumerate(self.model.eta_names)}


def tile_bytes(target: Target) -> int:
    """A bound on the memory that one evaluation of the log density and its gradient needs."""
    return target.tiles.y.shape[1] * bytes_per_row(target.model) + 8 * 8 * len(target.groups) * target.tiles.y.size


def build_target(
    problem: Problem, priors: Priors, groups: tuple[GroupTarget, ...], order: Order, tight: bool
) -> Target:
    """Pad the data. `groups` are not yet padded, and `tight` is for a sampler that computes every padded row."""
    count, (n_coefficients, width) = len(problem.rows.y), problem.basis.shape
    # An accelerator runs the usual four chains at once, so a tile gets a quarter of the rows that it can hold.
    most = max(rows_at_once(problem.model) // 4, TILE)
    if problem.xp is np:
        size = min(padded_size(count, TILE, 2), most) if on_accelerator() else TILE
        n_coefficients = width = padded_coefficients(problem.layout)
    else:
        size = -(-count // -(-count // (most if on_accelerator() else min(most, TRACED_TILE))))
    tiles = n_used = -(-count // size)
    if skips_padding := problem.xp is np and not on_accelerator():
        tiles = padded_size(n_used, *(TIGHT_TILES if tight or groups else LOOSE_TILES))
    source, is_real = padded_positions(count, tiles, size)
    found, owners = tiled(problem, tiles, size, width)
    return Target(
        model=problem.model,
        order=order,
        tiles=found,
        n_used=np.array(n_used) if skips_padding else None,
        owners=owners,
        basis=padded(problem.basis, n_coefficients, width),
        origin=padded(problem.origin, n_coefficients),
        transform=priors.transform,
        priors=priors.arrays.padded(problem.n_bounded + width),
        groups=tuple(group.padded(source.ravel(), is_real.ravel()) for group in groups),
    )


def stated_prior(priors: PriorArrays, transform: SamplerTransform, basis: Array, origin: Array, z: Array) -> Array:
    """The log prior density of the parameters at a sampler's padded z, on the scale on which the priors are stated."""
    free, gamma = jnp.split(priors.inside(z), [transform.sizes.coordinates])
    return priors.log_density(transform.constrain(free), origin + basis @ gamma)


def log_volume(priors: PriorArrays, transform: SamplerTransform, z: Any) -> Any:
    """The log Jacobian from a sampler's z (..., size) to those parameters, in NumPy or JAX."""
    of_bounds = 0.0 if priors.bounds is None else priors.bounds.log_slopes(z).sum(-1)
    return transform.log_volume(z[..., : transform.sizes.coordinates]) + of_bounds


def log_prior(priors: PriorArrays, transform: SamplerTransform, basis: Array, origin: Array, z: Array) -> Array:
    """The log prior density of the padded z."""
    return stated_prior(priors, transform, basis, origin, z) + log_volume(priors, transform, z)


class Unpacked(NamedTuple):
    """The parameters at a point x, in the form that the rows' log-likelihood needs."""

    gamma: Array
    shape: dict[str, Array]
    shifts: dict[str, Array]  # (tiles, size): the effects' part of each predictor that has some


def unpack(target: Target, x: Array) -> tuple[Unpacked, Array, list[Array]]:
    """Split x into the likelihood's parameters, the log prior (that of the effects included), and the group effects."""
    z, standardised = jnp.split(x, [target.size])
    bounded = target.transform.constrain(z[: target.n_bounded])
    gamma, shape = target.priors.inside(z)[target.n_bounded :], target.model.shape_from(bounded)
    prior = log_prior(target.priors, target.transform, target.basis, target.origin, z)
    if not target.groups:
        return Unpacked(gamma, shape, {}), prior, []
    etas = target.etas(target.tiles, gamma)
    etas["beta"] += typical_rate_shift(target.model, shape, jnp)
    factors = target.transform.sizes.group_factors(bounded)
    groups = [target.groups[k].scaled(row_precision(target.model, shape, name)) for k, name in sorted(target.order)]
    effects, shifts, of_effects = unstandardise_effects(groups, target.order, factors, standardised, etas)
    return Unpacked(gamma, shape, shifts), prior + of_effects, effects


def _tile_log_likelihood(target: Target, bandwidth: Any, tile: Tiles, at: Unpacked) -> Array:
    etas = target.etas(tile, at.gamma)
    etas |= {name: etas[name] + shift for name, shift in at.shifts.items()}
    return tile.weights @ censoring.log_kernel(
        target.model, tile.y, tile.trials, tile.censoring, etas, at.shape, bandwidth
    )


def _over_tiles(target: Target, at: Unpacked, add: Callable[[Any, Any, Tiles, Unpacked], Any], total: Any) -> Any:
    """Accumulate `total` with `add`, one tile at a time, so that memory does not grow with the number of rows."""

    def step(index: Any, total: Any) -> Any:
        tile, shifts = jax.tree.map(lambda x: x[index], (target.tiles, at.shifts))
        return add(index, total, tile, at._replace(shifts=shifts))

    if len(target.tiles.y) == 1:
        return step(0, total)
    return lax.fori_loop(0, len(target.tiles.y) if target.n_used is None else target.n_used, step, total)


def log_density(target: Target, x: Array) -> Array:
    """The exact log posterior minus the outcome's constant, or -∞ where it is undefined."""
    at, prior, _ = unpack(target, x)
    total = _over_tiles(target, at, lambda _, total, *tile: total + _tile_log_likelihood(target, None, *tile), prior)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def value_and_gradient(target: Target, x: Array, bandwidth: Any = 0.0) -> tuple[Array, Array]:
    """`log_density`, with any jumps smoothed, and its gradient. Where either is undefined, they are -∞ and 0."""
    (at, prior), pullback = jax.vjp(lambda x: unpack(target, x)[:2], x)
    term = jax.value_and_grad(functools.partial(_tile_log_likelihood, target, bandwidth), 1)

    def add(index: Any, total: tuple[Array, Unpacked], tile: Tiles, own: Unpacked) -> tuple[Array, Unpacked]:
        value, gradients = term(tile, own)
        shifts = {name: x.at[index].set(gradients.shifts[name]) for name, x in total[1].shifts.items()}
        gamma, shape = jax.tree.map(jnp.add, total[1][:2], gradients[:2])
        return total[0] + value, Unpacked(gamma, shape, shifts)

    value, gradients = _over_tiles(target, at, add, (prior, jax.tree.map(jnp.zeros_like, at)))
    (gradient,) = pullback((gradients, jnp.ones_like(prior)))
    finite = jnp.isfinite(value + gradient.sum())
    return jnp.where(finite, value, -jnp.inf), jnp.where(finite, gradient, 0.0)

"""A prior as the user states it: its range, its size, its text, and whether it suits its parameter."""

from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.transforms import Transform

from mixjax.errors import InputError
from mixjax.model.layout import Layout
from mixjax.model.specification import check_not_partial

# A prior with no variance, such as the Cauchy, counts as a Normal whose SD is this multiple of its scale.
HEAVY_TAIL = 3.0
SYMMETRIC = (dist.Normal, dist.Cauchy, dist.StudentT, dist.Laplace, dist.Logistic)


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


def ends(prior: dist.Distribution) -> tuple[Any, Any]:
    """The least and the greatest value that it allows, which may be infinite."""
    support = getattr(prior.support, "base_constraint", prior.support)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def rough_moments(prior: Any) -> tuple[Any, Any]:
    """Its mean and variance or, if it lacks them, those of a Normal that is about as wide. At worst it is flat."""
    # A Normal's fields are read directly, since its `mean` and `variance` would each compile something.
    if type(prior) is dist.Normal:
        return prior.loc, prior.scale**2
    try:
        if np.isfinite(moments := np.broadcast_arrays(prior.mean, prior.variance)).all():
            return moments[0], moments[1]
    except NotImplementedError:
        pass
    if hasattr(prior, "base_dist") and type(prior) is not dist.TransformedDistribution:
        mean, variance = rough_moments(prior.base_dist)
        return np.clip(mean, *ends(prior)), variance
    return getattr(prior, "loc", 0.0), (HEAVY_TAIL * getattr(prior, "scale", np.inf)) ** 2


def _is_centred(prior: Any) -> bool:
    return type(prior) in SYMMETRIC and not prior.shape() and prior.loc == 0


def _folded(prior: Any) -> dist.Distribution:
    half = {dist.Normal: dist.HalfNormal, dist.Cauchy: dist.HalfCauchy}.get(type(prior))
    return half(prior.scale) if half else dist.FoldedDistribution(prior)


def _form_that_works(prior: Any, low: float, high: float) -> str:
    if type(prior) not in (dist.Normal, dist.Cauchy) or prior.shape():
        return f"It must stay between {low:g} and {high:g}."
    limits = f"low={low:g}" + (f", high={high:g}" if np.isfinite(high) else "")
    written = f"Truncated{type(prior).__name__}({float(prior.loc):g}, {float(prior.scale):g}, {limits})"
    return f"It must stay between {low:g} and {high:g}, so write {written}."


def checked_prior(layout: Layout, name: str, prior: Any) -> dist.Distribution:
    """The prior, if it has the parameter's shape and suits its range. One centred at 0 is folded for an SD."""
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior for {name} must be a NumPyro distribution, not {prior!r}. To hold it fixed, use `fixed`."
        )
    check_not_partial(layout, name)
    rows = layout.rows_named[name]
    if layout.labels[rows[0]].startswith(("sd[", "sigma")) and layout.supports[rows[0]] != "real":
        prior = _folded(prior) if _is_centred(prior) else prior
    low, high = layout.ranges[:, rows[0]]
    shapes: list[tuple[int, ...]] = [()]
    inside: list[Any] = []
    outside = [end for end in (low - 1e-9, high + 1e-9) if np.isfinite(end)]
    remedy = _form_that_works(prior, low, high)
    if name == "pi":
        shapes, inside, outside = [(len(rows),)], [1 / len(rows)], [1.0]
        remedy = "Use a distribution on the simplex, such as Dirichlet."
    elif layout.supports[rows[0]] == "real":
        shapes += [] if name in layout.labels else [(len(rows),)]
        least, most = np.clip(np.broadcast_arrays(*ends(prior)), -1e30, 1e30)
        inside = [least + share * (most - least) for share in (1e-3, 1 - 1e-3)]
        remedy = "A coefficient's prior must be continuous, on the real line or on an interval of it."
    if prior.shape() not in shapes:
        raise InputError(f"The prior for {name} has shape {prior.shape()}, but {name} has shape {shapes[-1]}.")
    allowed = [bool(np.all(prior.support(np.broadcast_to(x, shapes[-1])))) for x in (*inside, *outside)]
    if prior.support.is_discrete or allowed != [True] * len(inside) + [False] * len(outside):
        raise InputError(f"The prior {describe(prior)} does not suit {name}. {remedy}")
    return prior

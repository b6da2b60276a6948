"""From the user's choice of family, components, link, modifiers and fixed values to a checked model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixjax.errors import InputError, choose, whole_number
from mixjax.families import zeros
from mixjax.families.family import Family
from mixjax.families.links import InverseLink, Link, resolve_link
from mixjax.model.layout import Layout
from mixjax.model.model import Model


def check_components(family: Family, components: Any) -> int:
    """J, which is 2 by default and 1 for a family that is not a Mixture Link."""
    if not family.max_components:
        if components not in (None, 1):
            raise InputError(f"The {family.name} family takes no `components`. Leave it out.")
        return 1
    count = 2 if components is None else whole_number('components, unless it is "auto",', components, 1)
    if count > family.max_components:
        raise InputError(
            f"The {family.name} family takes at most {family.max_components} components, not {count}: past that "
            "limit the work on each row grows too large. Use fewer; 2 to 4 suit most data."
        )
    return count


def choose_modifier(inflated: bool, hurdle: bool, truncated: Any, marginalized: Any) -> zeros.Modifier | None:
    """The one treatment of zeros that these arguments of `fit` ask for."""
    for name, flag in (("truncated", truncated), ("marginalized", marginalized)):
        if not isinstance(flag, bool | np.bool_):
            raise InputError(f"`{name}` must be True or False, not {flag!r}.")
    if inflated and hurdle:
        raise InputError("zero_inflation and hurdle are two models of the same zeros. Give one of them.")
    if truncated and (inflated or hurdle):
        raise InputError(
            "truncated=True says that zeros cannot occur, so zero_inflation or hurdle would have none to model. "
            "If the data have zeros, leave out `truncated`: a hurdle truncates the other counts by itself."
        )
    if marginalized and not inflated:
        raise InputError(
            "marginalized=True links beta to the overall mean of a zero-inflated model. Add zero_inflation='~ 1' in "
            "place of any hurdle or truncation, or leave it out."
        )
    if inflated:
        return zeros.MARGINALIZED if marginalized else zeros.INFLATED
    if hurdle:
        return zeros.HURDLE
    return zeros.TRUNCATED if truncated else None


def build_model(
    family: Family,
    components: int,
    link: str | InverseLink | Link | None,
    modifier: zeros.Modifier | None = None,
    dispersion: bool = False,
    dispersion_slope: bool = False,
) -> Model:
    """Build the model, or raise if its family, link and modifiers cannot be combined."""
    outcome = family.outcome
    resolved = resolve_link(outcome.default_link if link is None else link)
    if not outcome.takes_link(resolved.name):
        raise InputError(f"The {resolved.name} link keeps the mean below 1. For {outcome.noun}, use log or identity.")
    if modifier and not outcome.treatments:
        raise InputError(
            f"A {modifier.name} model is for counts and successes. Under the {family.name} family no single value, "
            "such as 0, has a probability of its own. Leave it out. For amounts, use family='gamma' with hurdle='~ 1'."
        )
    if modifier and outcome.needs_hurdle and modifier not in outcome.treatments:
        raise InputError(
            f"The {family.name} family has no zeros of its own to inflate or to truncate. If the data have zeros, "
            "use hurdle='~ 1'; and otherwise leave that argument out."
        )
    if modifier and modifier.marginal and not (modifier in outcome.treatments and resolved.name == "log"):
        raise InputError(
            "marginalized=True is for counts under the log link: elsewhere, dividing the mean by the chance of no "
            "extra zero could take it out of its range. Leave it out, and use marginal_effects() for the overall mean."
        )
    if dispersion and not family.parameters(components):
        raise InputError(
            f"With one component the {family.name} family has no dispersion to model. Use components=2, or "
            f"family={outcome.overdispersed!r}."
        )
    return Model(family, components, resolved, modifier, dispersion, dispersion_slope)


def finite_numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """`value` as finite floats of this shape."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        wanted = f"{shape[0]} finite numbers" if shape else "a finite number"
        raise InputError(f"{name} must be {wanted}, not {value!r}.")
    return array


def check_weights(value: Any, components: int) -> np.ndarray:
    """`value` as mixing weights π, which must be positive and sum to 1."""
    pi = finite_numbers("pi", value, (components,))
    if pi.min() <= 0 or abs(pi.sum() - 1) > 1e-6:
        raise InputError(f"pi must be positive and sum to 1, not {pi.tolist()}.")
    return pi if abs(pi.sum() - 1) < 1e-15 else pi / pi.sum()


def single_names(layout: Layout) -> list[str]:
    """The names by which a user sets single parameters: each label, except that "pi" names all the weights."""
    return [name for block in layout.blocks for name in (["pi"] if block.name == "pi" else block.labels)]


def check_value(layout: Layout, name: str, value: Any) -> tuple[slice, np.ndarray]:
    """The rows of the summary that a block's name or a label refers to, and `value` checked against their range."""
    if name == "pi":
        return layout.slices[name], check_weights(value, len(layout[name].labels))
    if name in layout.labels:
        rows = slice(layout.labels.index(name), layout.labels.index(name) + 1)
        numbers = finite_numbers(name, value, ())
    else:
        rows = layout.slices[name]
        numbers = finite_numbers(name, value, (rows.stop - rows.start,))
    low, high = layout.ranges[:, rows]
    may_be_zero = rows.start >= layout.slices["sd"].start if "sd" in layout.slices else False
    if (outside := ~((numbers > low) & (numbers < high) | may_be_zero & (numbers == 0))).any():
        raise InputError(f"{name} must lie strictly between {low[outside][0]:g} and {high[0]:g}, not {value!r}.")
    return rows, numbers


def partial_correlations(layout: Layout) -> list[str]:
    """The correlations that are fitted as partial ones, given an earlier column, and so cannot be set alone."""
    return [
        label
        for grouping in layout.groupings
        for label, is_partial in zip(grouping.cor_labels, grouping.structure.is_partial, strict=True)
        if is_partial
    ]


def check_not_partial(layout: Layout, name: str) -> None:
    if name in partial_correlations(layout):
        raise InputError(
            f"{name} cannot be set by itself, since the other correlations limit it. Only those with a term's first "
            "column can. To make effects independent, write them as separate terms."
        )


def fixed_rows(model: Model, layout: Layout, fixed: Mapping[str, Any]) -> np.ndarray:
    """The fixed value of each row of the summary, or NaN for a free parameter."""
    values = np.full(len(layout.labels), np.nan)
    for key, value in fixed.items():
        name = choose("parameter to fix", key, single_names(layout))
        check_not_partial(layout, name)
        rows, numbers = check_value(layout, name, value)
        values[rows] = model.family.relabel({"pi": numbers})["pi"] if name == "pi" else numbers
    return values


def check_seed(seed: Any) -> int:
    """A seed that both NumPy and JAX take."""
    if whole_number("seed", seed, 0) >= 2**63:
        raise InputError(f"seed must be below 2**63, not {seed}.")
    return int(seed)

"""The default priors, the user's replacements, and their descriptions."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from mixjax.errors import InputError, choose
from mixjax.inference.problem import Model, Priors, Problem

BETA_VARIANCE = 1000.0


def _spelled(value: Any) -> str:
    if isinstance(value, dist.Distribution):
        return describe(value)
    values = np.ravel(value)
    return f"{values[0]:.4g}" if (values == values[0]).all() else f"[{', '.join(f'{x:.4g}' for x in values)}]"


def describe(prior: dist.Distribution) -> str:
    """Such as "Gamma(concentration=1, rate=0.5)"."""
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return describe(prior.base_dist)
    names = dict.fromkeys([*prior.arg_constraints, "base_dist"])
    given = [name for name in names if name in vars(prior) and (name != "base_dist" or "Trunc" in type(prior).__name__)]
    return f"{type(prior).__name__}({', '.join(f'{name}={_spelled(getattr(prior, name))}' for name in given)})"


def _check(name: str, prior: Any, shapes: Sequence[tuple[int, ...]], inside: Any, outside: Any, remedy: str) -> None:
    """The prior must have one of `shapes`, allow every value `inside`, and allow none `outside`."""
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior for {name} must be a NumPyro distribution, not {prior!r}. To hold it fixed, use `fixed`."
        )
    if prior.shape() not in shapes:
        raise InputError(f"The prior for {name} has shape {prior.shape()}, but {name} has shape {shapes[-1]}.")
    allowed = [bool(np.all(prior.support(np.broadcast_to(x, shapes[-1])))) for x in (*inside, *outside)]
    if prior.support.is_discrete or allowed != [True] * len(inside) + [False] * len(outside):
        raise InputError(f"The prior {describe(prior)} does not suit {name}. {remedy}")


def resolve_priors(
    model: Model,
    labels: Sequence[str],
    given: Mapping[str, Any],
    fixed: Sequence[str],
    size: float,
    unit: float,
) -> tuple[Priors, dict[str, str]]:
    """The priors of the free parameters, and a description of each.

    `size` is the outcome's root mean square, which scales the prior on β under an identity link. `unit` is
    the scale of the other parameters.
    """
    free = [name for name in ("beta", *labels, *model.shape_names) if name not in fixed]
    for name in given:
        choose("parameter for a prior", name, free)
    on_outcome_scale = model.link.name == "identity" and model.family.outcome.kind != "successes"
    count = model.components
    priors = {"beta": dist.Normal(0.0, BETA_VARIANCE**0.5 * (size if on_outcome_scale else 1.0))}
    priors |= {"pi": dist.Dirichlet(np.ones(count))} | {p.name: p.prior(unit) for p in model.parameters}
    priors = {name: prior for name, prior in (priors | dict(given)).items() if name in free}

    whole_line = "A coefficient's prior must cover every real number."
    for name, prior in given.items():
        if name == "pi":
            _check(
                name,
                prior,
                [(count,)],
                [1 / count],
                [1.0],
                "Use a distribution on the simplex, such as Dirichlet.",
            )
        elif name in model.shape_names:
            upper = next(p.upper for p in model.parameters if p.name == name)
            beyond = [-1e-9, *[upper + 1e-9] * bool(np.isfinite(upper))]
            _check(name, prior, [()], [], beyond, f"It must stay between 0 and {upper:g}.")
        else:
            _check(name, prior, [(), (len(labels),)] if name == "beta" else [()], [-1e30, 1e30], [], whole_line)

    named = [label for label in labels if label in given]
    rest = np.array([i for i, label in enumerate(labels) if label not in named])
    if named and priors["beta"].shape():
        raise InputError(
            f"Give either one prior for all of beta, or priors for single coefficients such as {named[0]}."
        )
    beta = [(priors[label], np.array([labels.index(label)])) for label in named] + [(priors["beta"], rest)] * (
        len(rest) > 0
    )
    # The parameters become arrays, so that other values of them reuse the compiled program.
    arrays = Priors(tuple(beta), {name: priors[name] for name in model.shape_names if name in priors})  # type: ignore[arg-type]
    return jax.tree.map(np.asarray, arrays), {name: describe(prior) for name, prior in priors.items()}


def normal_penalty(problem: Problem, priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """The prior on β as a precision and a centre for γ, from its moments. One that has none counts as flat."""
    basis, origin = np.asarray(problem.basis), np.asarray(problem.origin)
    mean, root = np.zeros(len(origin)), np.zeros(len(origin))
    for prior, positions in priors.beta:
        try:
            mean[positions], root[positions] = prior.mean, np.asarray(prior.variance) ** -0.5
        except NotImplementedError:
            continue
    scaled = np.nan_to_num(root)[:, None] * basis
    return scaled.T @ scaled, np.linalg.lstsq(scaled, np.nan_to_num(root * (mean - origin)))[0]

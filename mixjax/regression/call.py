"""The record of what the user asked for. Every fit and every refit is made from one."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any

import numpy as np

from mixjax import limits
from mixjax.errors import InputError, choose, whole_number
from mixjax.families.registry import resolve_family
from mixjax.inference.method import Method, Plan
from mixjax.inference.point.estimators import MLE
from mixjax.inference.registry import resolve_method
from mixjax.model.model import Model
from mixjax.model.specification import check_components, check_seed

# The arguments that have a value for each row.
ROW_ARGUMENTS = ("trials", "offset", "weights", "cluster", "censored", "sampling_weights", "strata")


def _checked_acceptance(plan: Plan, method: Method) -> float | None:
    if plan.target_accept is None:
        return None
    if not isinstance(plan.target_accept, Real) or not 0 < plan.target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, such as 0.95, not {plan.target_accept!r}.")
    if not method.has_step_size:
        raise InputError(f"target_accept sets the steps of NUTS, and method={method.name!r} has none. Leave it out.")
    return float(plan.target_accept)


def checked_plan(plan: Plan, method: Method) -> Plan:
    if plan.chain_method is not None:
        choose("chain_method", plan.chain_method, ("parallel", "vectorized"))
    chains = whole_number("chains", plan.chains, 1, limits.CHAINS)
    draws = None if plan.draws is None else whole_number("draws", plan.draws, 10)
    warmup = None if plan.warmup is None else whole_number("warmup", plan.warmup, 0)
    if method.uses_priors:
        whole_number(f"For method={method.name!r}, chains times draws", chains * (draws or 1), 1, method.draws_limit)
        whole_number("chains times warmup", chains * (warmup or 0), 0, limits.MCMC_DRAWS)
    if not isinstance(plan.prior_only, bool | np.bool_):
        raise InputError(f"`prior_only` must be True or False, not {plan.prior_only!r}.")
    if plan.prior_only and not method.uses_priors:
        raise InputError(
            f"method={method.name!r} has no priors to draw from. With prior_only=True, leave out `method`."
        )
    plan = replace(plan, prior_only=bool(plan.prior_only), target_accept=_checked_acceptance(plan, method))
    return replace(plan, chains=chains, draws=draws, warmup=warmup, seed=check_seed(plan.seed))


@dataclass(frozen=True, eq=False)
class Call:
    """The arguments of `mixjax.fit`, but for the data."""

    formula: str
    family: str | None = None
    components: Any = None
    link: Any = None
    dispersion: str | None = None
    zero_inflation: str | None = None
    hurdle: str | None = None
    truncated: bool = False
    marginalized: bool = False
    priors: Mapping[str, Any] = field(default_factory=dict)  # the user's own, which a file cannot hold
    fixed: Mapping[str, Any] = field(default_factory=dict)
    method: Method = MLE
    plan: Plan = Plan()
    # ROW_ARGUMENTS by name. Once the data are read they are in the design, and this is empty.
    columns: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Call":
        """From a public function's arguments by name. Those that it lacks take their defaults."""

        def among(kind: Any) -> dict[str, Any]:
            return {each.name: arguments[each.name] for each in fields(kind) if each.name in arguments}

        given = among(cls)
        for name in ("priors", "fixed"):
            if not isinstance(mapping := given.get(name), Mapping | None):
                raise InputError(f"`{name}` must be a dict with parameters' names as keys, not {mapping!r}.")
            given[name] = {key: copy.copy(x) if name == "fixed" else x for key, x in (mapping or {}).items()}
        if "method" in given:
            method = given["method"] = resolve_method(given["method"])
            if given["priors"] and not method.uses_priors:
                subject = "Maximum likelihood" if method.maximizes else "Quasi-likelihood"
                raise InputError(f"{subject} uses no priors. Leave them out, or use method='nuts'.")
        columns = {name: arguments[name] for name in ROW_ARGUMENTS if name in arguments}
        return cls(**given, plan=checked_plan(Plan(**among(Plan)), given.get("method", MLE)), columns=columns)

    @property
    def is_automatic(self) -> bool:
        """Whether the number of components is chosen from the data."""
        return isinstance(self.components, str) and self.components == "auto"

    def for_model(self, model: Model) -> "Call":
        """Without the priors and fixed values that the call's own model has, but that this smaller one lacks."""
        if self.family is None or not (self.priors or self.fixed):
            return self
        family = resolve_family(self.family)
        count = check_components(family, None if self.is_automatic else self.components)
        lacking = set(replace(model, family=family, components=count).shape_names) - set(model.shape_names)
        priors, fixed = ({k: x for k, x in given.items() if k not in lacking} for given in (self.priors, self.fixed))
        return replace(self, priors=priors, fixed=fixed)

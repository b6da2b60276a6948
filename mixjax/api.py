"""`mixjax.fit`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from mixjax.data.design import build_design
from mixjax.distributions.links import InverseLink
from mixjax.distributions.registry import FAMILIES, resolve_family
from mixjax.errors import ConvergenceWarning, InputError, choose, whole_number
from mixjax.inference.mcmc.sampling import SAMPLERS, Plan
from mixjax.model.specification import build_model, check_components, check_seed
from mixjax.results.comparison import choose_components
from mixjax.results.estimation import estimate
from mixjax.results.fit import Fit
from mixjax.results.record import Record


def fit(
    formula: str,
    data: Any,
    family: str = "binomial",
    *,
    components: int | Literal["auto"] | None = None,
    method: str = "nuts",
    trials: Any = None,
    offset: Any = None,
    weights: Any = None,
    link: str | InverseLink | None = None,
    priors: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a regression whose mean is linked to `formula`.

    Args:
        formula: Such as "t ~ x + I(x**2)". R's spellings work too.
        data: A pandas or Polars frame, a dict of columns, or the path of a table.
        family: "binomial", "poisson" or "normal"; or, to compare with them, "beta-binomial",
            "clumped-binomial" or "negative-binomial".
        components: J, 2 by default. 1 is the ordinary GLM, and "auto" takes the smallest J that the data
            support. The comparison families take none.
        method: "nuts", "mle", "rwmh" or "gibbs".
        trials, offset, weights: Each a column's name, an expression, an array or a number. Weights are
            frequencies.
        link: "logit", "probit", "cloglog", "log", "identity", or a JAX function from the linear predictor to
            the mean.
        priors: NumPyro distributions, under "beta", a coefficient's name, "pi", "kappa", "sigma" or "rho".
        fixed: Values to hold fixed, under a coefficient's name, "pi", "kappa", "sigma" or "rho".
        seed: The same seed gives the same result.
        chains, draws, warmup: Draws and warm-up are for each chain. Without `draws`, sampling goes on until
            R-hat and ESS pass, up to a cap.
        progress: Show a bar on standard error.

    Raises:
        InputError: A ValueError that names the cause and the remedy.
    """
    chosen = resolve_family(family)
    automatic = isinstance(components, str) and components == "auto" and chosen.most_components > 0
    count = check_components(chosen, None if automatic else components)
    choose("method", method, ["mle", *SAMPLERS])
    for name, mapping in (("priors", priors), ("fixed", fixed)):
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"`{name}` must be a dict with parameters' names as keys, not {mapping!r}.")
    if priors and method == "mle":
        raise InputError("Maximum likelihood uses no priors. Leave them out, or use method='nuts'.")
    plan = Plan(
        whole_number("chains", chains, 1),
        None if draws is None else whole_number("draws", draws, 10),
        None if warmup is None else whole_number("warmup", warmup, 0),
        check_seed(seed),
        progress,
    )
    design = build_design(formula, data, kind=chosen.outcome.kind, trials=trials, offset=offset, weights=weights)
    model = build_model(chosen, count, link, design.rows.trials)
    single_trials = design.kind == "successes" and design.rows.trials[design.rows.informative].max() == 1
    absent: tuple[str, ...] = ()
    if single_trials and not model.is_glm:
        note = (
            f"Every row has one trial, so {' and '.join(model.shape_names)} are not identified, and the fit is an "
            "ordinary Bernoulli regression. To model overdispersion, group the rows and pass `trials`."
        )
        design = replace(design, notes=(*design.notes, note))
        absent, chosen, count, automatic = model.shape_names, FAMILIES[chosen.outcome.glm], 1, False

    def fit_with(components: int) -> Record:
        unused = model.shape_names if automatic else absent
        candidate = build_model(chosen, components, link, design.rows.trials)
        own = [
            {key: x for key, x in (given or {}).items() if key in candidate.shape_names or key not in unused}
            for given in (priors, fixed)
        ]
        return estimate(design, candidate, method, own[0], own[1], plan)

    if automatic and "pi" in {**(priors or {}), **(fixed or {})}:
        raise InputError(
            'A prior or a value for pi suits one number of components. Give that number in place of "auto".'
        )
    record = choose_components(fit_with, chosen) if automatic else fit_with(count)
    if not record.converged:
        warnings.warn(record.warnings[0], ConvergenceWarning, stacklevel=2)
    return Fit(replace(record, source=os.path.abspath(data) if isinstance(data, str | os.PathLike) else None))

"""Parse priors, numbers and JSON from the text of a flag, without running any of it as code."""

import ast
import json
import re
from typing import Any

import numpy as np
import numpyro.distributions as dist

from mixjax.errors import InputError, choose
from mixjax.runtime.devices import in_float64

PRIORS = (
    *("Normal", "StudentT", "Cauchy", "Laplace", "Logistic", "Uniform", "Beta", "Dirichlet"),
    *("Gamma", "InverseGamma", "Exponential", "LogNormal", "HalfNormal", "HalfCauchy"),
    *("TruncatedNormal", "TruncatedCauchy"),
)
MALFORMED = (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError)


def _numbers(source: str | ast.expr) -> np.ndarray:
    values = np.array(ast.literal_eval(source), float)
    if not np.isfinite(values).all():
        raise ValueError("every number must be finite")
    return values


@in_float64
def prior(text: str) -> tuple[str, dist.Distribution]:
    """Parse "x=Normal(0, scale=10)". Both the name and the arguments may contain equals signs."""
    advice = 'Write it as --prior "beta=Normal(0, 10)" or --prior "pi=Dirichlet([2, 2])".'
    if not (match := re.fullmatch(r"(.+?)=\s*(\w+)\s*(\([^()]*\))\s*", text)):
        raise InputError(f"Cannot read the prior {text!r}. {advice}")
    family = getattr(dist, choose("prior", match[2], PRIORS))
    try:
        call: Any = ast.parse(match[2] + match[3], mode="eval").body
        named = {keyword.arg: _numbers(keyword.value) for keyword in call.keywords}
        return match[1].strip(), family(*map(_numbers, call.args), **named, validate_args=True)
    except MALFORMED as error:
        raise InputError(f"The prior {text!r} has arguments that {match[2]} cannot take. {advice}") from error


def fixed(text: str) -> tuple[str, Any]:
    """Parse "kappa=1" or "pi=0.3,0.7"."""
    name, _, value = text.rpartition("=")
    try:
        return name.strip(), _numbers(value.strip() if name else "").tolist()
    except MALFORMED as error:
        raise InputError(f"Cannot read --fixed {text!r}. Write it as kappa=1 or pi=0.3,0.7.") from error


def outcomes(text: str) -> list[float]:
    """Parse "0,1,2"."""
    try:
        return np.ravel(_numbers(text.strip())).tolist()
    except MALFORMED as error:
        raise InputError(f"Cannot read --values {text!r}. Write it as 10 or 0,1,2.") from error


def json_object(flag: str, text: str) -> Any:
    try:
        return json.loads(text)
    except MALFORMED as error:
        raise InputError(f"{flag} is not JSON ({error}). Put names in double quotes: see --help.") from error

"""Warn of an exposure that was given as an offset without its logarithm."""

import ast
import re

import numpy as np
from scipy import special

from mixjax.formula.design import Design
from mixjax.formula.language.functions import descendants
from mixjax.formula.language.syntax import called

# An offset of 30 multiplies a mean by 1e13, which no exposure does.
_MAX_OFFSET = 30
# Flag an offset whose deviance is this many times that of its logarithm. Covariates can explain a smaller ratio.
_MAX_DEVIANCE_RATIO = 3
# An offset with a smaller range than this is too like its logarithm for the deviances to tell them apart.
_MIN_RANGE = 2
_NAMED_AS_LOG = re.compile(r"(?<![a-z])(log|ln)|(log|ln)(?![a-z])", re.IGNORECASE)


def check_offset(design: Design, link_name: str) -> list[str]:
    """A warning if the mean's offset looks like an exposure, where the link needs its logarithm."""
    rows = design.rows.take(design.rows.informative)
    nodes = design.recipe.formulas.sources.get("offset", [])
    logged = [any(str(called(part)).startswith("log") for part in descendants(node)) for node in nodes]
    if link_name not in ("log", "cloglog") or rows.offset.min() < 0 or (logged and all(logged)):
        return []
    text = " + ".join(map(ast.unparse, nodes))
    suspect = rows.offset.max() > _MAX_OFFSET
    if not suspect and not _NAMED_AS_LOG.search(text) and rows.offset.min() > 0 and np.ptp(rows.offset) > 0:
        suspect = (rows.offset % 1 == 0).all() or (
            design.kind.is_count
            and np.ptp(rows.offset) > _MIN_RANGE
            and _deviance(rows.y, np.exp(rows.offset), rows.weights)
            > _MAX_DEVIANCE_RATIO * _deviance(rows.y, rows.offset, rows.weights)
        )
    if not suspect:
        return []
    bare = [ast.unparse(node) for node, has_log in zip(nodes, logged, strict=True) if not has_log]
    remedy = f"write log({bare[0]}) in its place" if bare else "pass its logarithm"
    return [
        f"The offset {text + ' ' if text else ''}runs from {rows.offset.min():g} to {rows.offset.max():g}. Under the "
        f"{link_name} link an offset is the logarithm of an exposure. If this is the exposure itself, {remedy}."
    ]


def _deviance(y: np.ndarray, exposure: np.ndarray, weights: np.ndarray) -> float:
    """The deviance of the Poisson model with one rate for all rows."""
    mean = exposure * (weights @ y) / (weights @ exposure)
    return 2 * float(weights @ special.kl_div(y, mean))

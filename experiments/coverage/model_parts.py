"""A small model with each part that `fit` offers beyond the mean, for parts_coverage.py and sbc.py."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mixjax

BETA = {"Intercept": 1.5, "x": 0.5}
SHAPE = {"pi": [0.3, 0.7], "kappa": 3.0}
ZERO = {"zero": [-1.0, 0.7]}
SD = {"sd": [0.5]}


class Part(NamedTuple):
    formula: str
    options: dict[str, Any]
    truth: dict[str, Any]


PARTS = {
    "zero inflation": Part("y ~ x", {"zero_inflation": "~ x"}, BETA | SHAPE | ZERO),
    "marginalized": Part("y ~ x", {"zero_inflation": "~ x", "marginalized": True}, BETA | SHAPE | ZERO),
    "hurdle": Part("y ~ x", {"hurdle": "~ x"}, BETA | SHAPE | ZERO),
    "truncation": Part("y ~ x", {"truncated": True}, BETA | SHAPE),
    "dispersion": Part("y ~ x", {"dispersion": "~ x"}, BETA | {"pi": [0.3, 0.7], "dispersion": [0.3, 0.6]}),
    "groups": Part("y ~ x + (1 | g)", {}, BETA | SHAPE | SD),
    "groups, negative Binomial": Part("y ~ x + (1 | g)", {"family": "negative-binomial"}, BETA | {"kappa": 0.3} | SD),
}


def design(part: Part, rows: int, groups: int) -> mixjax.Fit:
    """A fit that carries the model and its design. Its own outcomes do not matter."""
    generator = np.random.default_rng(1)
    y = generator.negative_binomial(2, 0.4, rows) + part.options.get("truncated", False)
    data = pd.DataFrame({"y": y, "x": generator.normal(size=rows), "g": np.arange(rows) % groups})
    options: dict[str, Any] = {"family": "poisson"} | part.options
    return mixjax.fit(part.formula, data, **options, method="mle", progress=False)

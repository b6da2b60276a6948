"""Which methods take which features, from the checks that `fit` itself makes.

python -m experiments.features
"""

from typing import Any

import numpy as np
import pandas as pd

import mixjax
from experiments.pages import publish
from mixjax.fitting.allowed_methods import check_method
from mixjax.inference.integrate.traced import is_traceable
from mixjax.inference.registry import METHODS

# The arguments of a model with each feature.
FEATURES: dict[str, dict[str, Any]] = {
    "Binomial and Poisson mixtures": {},
    "The other families": {"family": "negative-binomial"},
    "Zero inflation, hurdles and truncation": {"hurdle": "~ x"},
    "`dispersion`": {"dispersion": "~ x"},
    "`censored`": {"censored": "y >= 4"},
    "`cluster`": {"cluster": "g"},
    "`sampling_weights`": {"sampling_weights": "t + 1"},
    "One term with one effect, as `(1 \\| g)`": {"formula": "y ~ (1 | g)"},
    "Random slopes, or several terms": {"formula": "y ~ (x | g)"},
    "`ar1`": {"formula": "y ~ ar1(t)"},
    "Smooths": {"formula": "y ~ s(x)"},
}


def _takes(regression: mixjax.Regression, method: str) -> bool:
    try:
        check_method(regression._design, regression._model, METHODS[method])
    except mixjax.InputError:
        return False
    return True


def table() -> list[dict[str, str]]:
    t = np.arange(60)
    data = pd.DataFrame({"y": t % 7, "x": np.sin(t), "g": t % 10, "t": t})
    rows = []
    for feature, arguments in FEATURES.items():
        regression = mixjax.Regression(**{"formula": "y ~ x", "data": data, "family": "poisson"} | arguments)  # type: ignore[arg-type]
        takes = {f"`{method}`": _takes(regression, method) for method in METHODS}
        takes["under `jit`"] = is_traceable(regression._layout)
        rows.append({"feature": feature} | {name: "yes" if able else "–" for name, able in takes.items()})
    return rows


if __name__ == "__main__":
    publish("features", table())

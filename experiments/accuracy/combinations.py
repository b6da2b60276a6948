"""Fits seeded combinations of features, and checks what must hold of every fit. The tests run a few of them.

python -m experiments.accuracy.combinations [FIRST LAST]

It prints each seed that breaks a rule, and exits with 1 if any does.
"""

import re
import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import expit

import mixjax

ROWS = 120
DRAWS = 4000
# Each family has its outcome's column, and its other arguments.
FAMILIES: dict[str, tuple[str, dict[str, Any]]] = {
    "poisson": ("count", {}),
    "negative-binomial": ("count", {}),
    "negative-binomial-1": ("count", {}),
    "binomial": ("successes", {"trials": 12}),
    "beta-binomial": ("successes", {"trials": 12}),
    "normal": ("cost", {}),
    "gamma": ("cost", {"components": 1}),
    "lognormal": ("cost", {}),
    "beta": ("share", {}),
}
REMEDY = re.compile(r"\b(Use|use|Leave|Pass|Drop|Remove|Give|Write|Fit|Name|For|only)\b")


def combination(seed: int) -> dict[str, Any]:
    """The arguments of `mixjax.fit`, with data that suit them."""
    generator = np.random.default_rng(seed)

    def one_of(*options: Any) -> Any:
        return options[generator.integers(len(options))]

    x, g, f = generator.uniform(-1, 1, ROWS), np.arange(ROWS) // 8, np.arange(ROWS) % 2
    eta = 0.5 * x + one_of(0, 0.3) * f + 0.3 * generator.normal(size=ROWS)[g] + 0.4 * generator.normal(size=ROWS)
    family = one_of(*FAMILIES)
    outcome, arguments = FAMILIES[family]
    y = {
        "count": generator.poisson(np.exp(1.5 + eta)),
        "successes": generator.binomial(12, expit(eta)),
        "cost": generator.gamma(4, np.exp(eta)),
        "share": generator.beta(8 * expit(eta), 8 * expit(-eta)),
    }[outcome]
    zeros = one_of({}, {}, {"zero_inflation": "~ 1"}, {"hurdle": "~ x"}, {"truncated": True})
    y = np.maximum(y, outcome != "share") if "truncated" in zeros else y * (generator.random(ROWS) > 0.2 * len(zeros))
    limit = np.quantile(y, 0.85, method="higher")
    censoring = one_of({}, {}, {"censored": f"y >= {limit}"})
    data = {"y": np.minimum(y, limit) if censoring else y, "x": x, "g": g, "f": np.array(["a", "b"])[f]}
    return {
        "formula": "y ~ f + "
        + one_of("x", "x", "x + (1 | g)", "s(x, k=5)", "x + ar1(g)", "s(x, bs='cc', k=5, period=4)"),
        "data": pd.DataFrame(data | {"w": generator.integers(0, 4, ROWS)}),
        "family": family,
        "method": one_of("mle", "mle", "quasi", "importance", "nuts"),
        **arguments,
        **zeros,
        **censoring,
        **one_of({}, {}, {"weights": "w"}, {"sampling_weights": "w"}, {"cluster": "g"}),
    }


def _draws_at_the_estimate(fit: mixjax.Fit, new: pd.DataFrame) -> np.ndarray:
    """A point fit's probabilities are those at its estimate, so its draws are taken with the parameters known."""
    record: Any = fit._record
    certain = replace(record.result, covariance_factor=0 * record.result.covariance_factor)
    groups = tuple(own._replace(sensitivity=0 * own.sensitivity) for own in certain.groups)
    return mixjax.Fit(replace(record, result=replace(certain, groups=groups))).sample_predictive(new, DRAWS)


def check(fit: mixjax.Fit) -> None:
    new = pd.DataFrame({"x": [-0.5, 0.5], "f": ["a", "b"], "g": [1, 2]})
    pairs, predicted = fit.marginal_means("f", pairwise=True, contrast="difference"), fit.predict(new)
    means = predicted[["mean", "mean_lower", "mean_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
    for table in (fit.summary().filter(regex="^(Intercept|x|f)", axis=0), fit.marginal_effects(), pairs, means):
        assert not ((table.estimate < table.lower) | (table.estimate > table.upper)).any(), "an estimate is outside"
    (pair,) = pairs.itertuples()
    assert (pair.p < 0.05) == (pair.lower * pair.upper > 0), "a p-value disagrees with its interval"

    draws = fit.sample_predictive(new, DRAWS) if fit.draws else _draws_at_the_estimate(fit, new)
    values = np.quantile(draws, [0.25, 0.5, 0.9], method="inverted_cdf")
    found = fit.probabilities(values, new, cumulative=True)
    assert_allclose(found, (draws[..., None] <= values).mean(0), atol=0.035, err_msg="probabilities against draws")
    with tempfile.TemporaryDirectory() as folder:
        fit.save(f"{folder}/fit")
        loaded = mixjax.load(f"{folder}/fit")
    assert str(loaded) == str(fit), "a loaded fit prints differently"
    assert_allclose(loaded.predict(new), predicted, err_msg="a loaded fit predicts differently")


def _follow_remedy(arguments: dict[str, Any], message: str) -> None:
    """Do what each refusal says, where that is another method or an argument to leave out. No refusal may recur."""
    seen = [message]
    while True:
        methods = re.findall(r"(?:[Uu]se|are for) method='(\w+)'", message)
        needless = [name for name in re.findall(r"^`(\w+)`.* Leave it out", message) if name in arguments]
        changes_formula = "without group terms" in message and re.search(r"\(", arguments["formula"])
        if changes_formula:
            arguments = arguments | {"formula": "y ~ f + x"}
        elif not (needless or methods and methods[0] != arguments["method"]):
            return
        arguments = {name: x for name, x in arguments.items() if name not in needless}
        arguments |= {"method": methods[0]} if methods else {}
        try:
            mixjax.fit(**arguments, progress=False)
            return
        except mixjax.InputError as error:
            message = str(error)
        assert message not in seen, f"remedies go in a circle: {' Then: '.join(seen)}"
        seen.append(message)


def attempt(seed: int) -> str:
    """How the combination ended. A broken rule raises an AssertionError."""
    arguments = combination(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = mixjax.fit(**arguments, progress=False)
        except mixjax.InputError as error:
            assert REMEDY.search(str(error)), f"a refusal names no remedy: {error}"
            _follow_remedy(arguments, str(error))
            return "refused"
        if not fit.converged:
            return "not converged"
        check(fit)
    return "checked"


def main() -> int:
    first, last = map(int, sys.argv[1:] or (0, 300))
    ends: Counter[str] = Counter()
    for seed in range(first, last):
        try:
            ends[attempt(seed)] += 1
        except Exception as error:  # a crash breaks a rule too
            ends["broken"] += 1
            described = {name: x for name, x in combination(seed).items() if name != "data"}
            print(seed, described, type(error).__name__, " ".join(str(error).split())[:400], flush=True)
        if seed % 10 == 9:
            print(f"Up to seed {seed}: {dict(ends)}", flush=True)
    return int(ends["broken"] > 0)


if __name__ == "__main__":
    sys.exit(main())

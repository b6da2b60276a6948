"""Renaming or reordering levels, reordering rows, changing units and going through a file change no answer."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest

import mixjax

FACTORS = ("a", "b", "g")
NAMINGS = [
    lambda k: f"{'Zéx.'[k % 4]} level {k}",
    lambda k: f"{k:04d}",
    lambda k: 10**17 + 3 * k,
    lambda k: np.float32(k / 10 + 0.05),
]
MODELS = {
    "clusters": ("y ~ C(a) * C(b) + x", "poisson", {"components": 1, "cluster": "g", "weights": "w"}),
    "groups": ("y ~ C(a) + x + offset(log(t)) + (1 | g)", "poisson", {"components": 1}),
    "zeros": ("y ~ C(a) + poly(x, 2)", "negative-binomial", {"zero_inflation": "~ C(b)"}),
    "dispersion": ("v ~ C(a) + x", "normal", {"components": 1, "dispersion": "~ C(b) + x"}),
    "mixture": ("s ~ C(a) + x", "binomial", {"trials": 15}),
}


def make_data(rng, n=150):
    a, b, g = rng.integers(3, size=n), rng.integers(2, size=n), rng.integers(10, size=n)
    x, t = rng.normal(size=n), rng.uniform(1, 3, n)
    eta = 0.3 * a - 0.4 * b + 0.3 * x + rng.normal(0, 0.5, 10)[g] + rng.normal(0, 0.4, n) * np.exp(0.2 * x)
    y = rng.poisson(t * np.exp(1 + eta)) * (rng.random(n) > 0.2)
    s = rng.binomial(15, 1 / (1 + np.exp(-eta + 2 * (rng.random(n) < 0.3))))
    return pd.DataFrame({"y": y, "s": s, "v": eta, "a": a, "b": b, "g": g, "x": x, "t": t, "w": rng.integers(0, 3, n)})


@dataclass(frozen=True)
class Version:
    """The data in some form, and how to translate the answers back. The rows keep their first index."""

    table: pd.DataFrame
    levels: dict = field(default_factory=dict)  # for each factor, the first level under each new name
    x_scale: float = 1.0
    path: object = None  # a file that holds the table


def key(level):
    return f"{level:.6g}" if isinstance(level, float | np.floating) else str(level)


def renamed(version, rng):
    table, levels = version.table.copy(), {}
    for name, naming in zip(FACTORS, rng.permutation(NAMINGS), strict=False):
        names = [naming(k) for k in rng.permutation(table[name].max() + 1)]
        table[name] = pd.Series(names)[table[name]].to_numpy()
        levels[name] = {key(new): old for old, new in enumerate(names)}
    return replace(version, table=table, levels=levels)


def with_reordered_levels(version, rng):
    """Each factor also gets a level that no row has."""
    types = {name: pd.CategoricalDtype(rng.permutation(version.table[name].max() + 2)) for name in FACTORS}
    return replace(version, table=version.table.astype(types))


def with_reordered_rows(version, rng):
    return replace(version, table=version.table.iloc[rng.permutation(len(version.table))])


def in_other_units(version, rng):
    scale = 10.0 ** rng.choice([-6, -3, 3, 6])
    return replace(version, table=version.table.assign(x=scale * (version.table.x + 1000)), x_scale=scale)


def in_a_file(version, path):
    version.table.rename(columns=str.upper).to_csv(path, sep=";", decimal=",", index=False)
    return replace(version, path=path)


def answers(model, version):
    """What a fit says that does not depend on how its coefficients are coded, in the first order of rows and levels."""
    formula, family, options = model
    fit = mixjax.fit(formula, version.path or version.table, family, method="mle", progress=False, **options)
    assert fit.converged

    def in_first_order(table, name, levels):
        first = [version.levels[name][key(level)] if version.levels else level for level in levels]
        return table.set_axis(first).sort_index()

    means = fit.marginal_means("a")
    found = {
        "log-likelihood": fit.log_likelihood,
        "predictions": fit.predict(version.table.loc[range(8)]).iloc[:, :3],
        "term tests": fit.test_terms(),
        "marginal means": in_first_order(means, "a", means.index),
        "marginal effect": fit.marginal_effects().loc["x", ["estimate", "std_error"]] * version.x_scale,
    }
    if "|" in formula:
        effects = fit.group_effects()
        found["group effects"] = in_first_order(effects.iloc[:, 3:], "g", effects.level)
    return {name: np.asarray(values, float) for name, values in found.items()}


@pytest.mark.filterwarnings("error::mixjax.errors.NewDataWarning")
@pytest.mark.parametrize(("seed", "model"), list(enumerate(MODELS.values())), ids=list(MODELS))
def test_no_answer_changes(seed, model, tmp_path):
    rng = np.random.default_rng(seed)
    first = Version(make_data(rng))
    expected = answers(model, first)
    for version in (
        with_reordered_rows(with_reordered_levels(first, rng), rng),
        in_a_file(in_other_units(renamed(first, rng), rng), tmp_path / "data.csv"),
    ):
        for name, values in answers(model, version).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-3, atol=1e-6, err_msg=name)

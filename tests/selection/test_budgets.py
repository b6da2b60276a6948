"""Candidates that are stopped to save time, and the inputs on which `select` once ran for minutes."""

import numpy as np
import pandas as pd
import pytest

import mixjax
from mixjax.selection import candidates

GENERATOR = np.random.default_rng(8)
DATA = pd.DataFrame({"g": np.arange(240) % 12, "x": GENERATOR.normal(size=240)})
DATA["mu"] = np.exp(2 + 0.4 * DATA.x + GENERATOR.normal(0, 0.5, 12)[DATA.g])
DATA["y"] = GENERATOR.poisson(DATA.mu * GENERATOR.gamma(3, 1 / 3, 240))


def test_a_stopped_candidate_is_listed_and_is_fitted_when_asked_for(monkeypatch, control, tmp_path):
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {"poisson": {"negative-binomial": (), "poisson": ()}})
    monkeypatch.setattr(candidates, "COMPONENTS", {"poisson": (2,)})
    monkeypatch.setattr("mixjax.inference.integrate.marginal.PASSES_PER_PARAMETER", 0)
    monkeypatch.setattr("mixjax.inference.integrate.marginal.SINGLE_BUDGET", 1000)
    control(quick_passes=2)
    chosen = mixjax.select("y ~ x + (1 | g)", DATA, progress=False)
    row = chosen.table.loc["poisson J=2"]
    assert row.weight == 0 and row.note.startswith("Stopped. It spent its budget") and "Stopped" in str(chosen)
    alone = mixjax.fit("y ~ x + (1 | g)", DATA, "poisson", method="mle", progress=False)
    chosen.save(tmp_path / "chosen")
    for each in (chosen, mixjax.load(tmp_path / "chosen")):
        assert each.fits["poisson J=2"].log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-6)


def test_every_name_leads_back_to_its_candidate():
    design = mixjax.Regression("y ~ x + (1 | g)", DATA.assign(y=DATA.y * (DATA.x < 1)), "poisson")._design
    first = candidates.first_round("poisson", design)
    extras = candidates.ZeroExtras(True, True, ("g",))
    for each in (*first, candidates.Candidate("gamma", 3, candidates.HURDLE, extras)):
        assert candidates.Candidate.named(each.name, design) == each


def test_costs_with_a_group_of_only_zeros_have_coefficients(monkeypatch):
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {"gamma": {"gamma": ()}})
    monkeypatch.setattr(candidates, "COMPONENTS", {"gamma": ()})
    monkeypatch.setattr("mixjax.selection.choosing.by_group", lambda _: [])
    generator = np.random.default_rng(0)
    costs = generator.gamma(2, DATA.mu / 2) * (generator.random(240) < 0.6) * (DATA.g > 0)
    chosen = mixjax.select("y ~ x + (1 | g)", DATA.assign(y=costs), "gamma", progress=False)
    assert chosen.converged and chosen.summary().lower["x"] < 0.4 < chosen.summary().upper["x"]


@pytest.mark.parametrize("family", ["lognormal", "beta"])
def test_it_finds_a_lognormal_or_a_beta(family, monkeypatch):
    monkeypatch.setattr(candidates, "COMPONENTS", {"gamma": (), "beta": ()})
    monkeypatch.setattr(
        candidates, "SINGLE_COMPONENTS", {"gamma": {"gamma": (), "lognormal": ()}, "beta": {"beta": ()}}
    )
    generator, odds = np.random.default_rng(1), np.exp(0.4 * DATA.x)
    y = odds * generator.lognormal(0, 1.2, 240)
    y = generator.beta(8 * odds / (1 + odds), 8 / (1 + odds)) if family == "beta" else y
    chosen = mixjax.select("y ~ x", DATA.assign(y=y), "beta" if family == "beta" else None, progress=False)
    assert chosen.table.index[0] == family and chosen.summary().lower["x"] < 0.4 < chosen.summary().upper["x"]


def test_the_coefficients_with_groups_are_those_of_a_separate_fit(monkeypatch):
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {"poisson": {"negative-binomial": (), "poisson": ()}})
    monkeypatch.setattr(candidates, "COMPONENTS", {"poisson": ()})
    shared = mixjax.select("y ~ x + (1 | g)", DATA).mean_fit
    separate = mixjax.fit("y ~ x + (1 | g)", DATA, "negative-binomial", method="mle")
    np.testing.assert_allclose(shared.summary(), separate.summary(), rtol=1e-3)


def test_only_the_best_family_repeats_the_smooths(monkeypatch):
    options = candidates.DISPERSIONS[:1]
    families = {"generalized-poisson": options, "negative-binomial": options, "poisson": ()}
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {"poisson": families})
    monkeypatch.setattr(candidates, "COMPONENTS", {"poisson": ()})
    table = mixjax.select("y ~ s(x, k=4)", DATA).table
    best, other = table.aic[["generalized-poisson", "negative-binomial"]].sort_values().index
    assert np.isfinite(table.aic[f"{best}, dispersion by terms"])
    assert f"{best} was ahead" in table.note[f"{other}, dispersion by terms"]


def test_the_largest_mixture_is_skipped_when_the_smaller_were_stopped(monkeypatch):
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {"poisson": {"negative-binomial": (), "poisson": ()}})
    monkeypatch.setattr(candidates, "COMPONENTS", {"poisson": (5, 2)})
    monkeypatch.setattr("mixjax.inference.integrate.marginal.PASSES_TO_CATCH_UP", 0)
    monkeypatch.setattr("mixjax.inference.integrate.marginal.FAR_SHORT", -1000.0)
    notes = mixjax.select("y ~ x + (1 | g)", DATA).table.note
    assert "too far behind" in notes["poisson J=2"]
    assert "Every smaller mixture was stopped" in notes["poisson J=5"]

"""`compare` and `to_arviz`, against ArviZ itself."""

import os
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from known import fit_at, with_draws
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.special import logsumexp

import mixjax
from mixjax.families import zeros
from mixjax.families.registry import FAMILIES
from mixjax.fitting.components import choose_components
from mixjax.inference.registry import METHODS
from mixjax.runtime import arviz_adapter
from mixjax.runtime.progress import progress_bar

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": [*RNG.poisson(3, 39), 25], "x": RNG.normal(size=40), "g": np.tile(list("abcdefgh"), 5)})
DATA["h"] = np.repeat(list("pqrs"), 10)


def correlated(*shape):
    """Standard Normal draws (chain, draw, ...) that are worth about a fifth of their number."""
    return signal.lfilter([np.sqrt(1 - 0.7**2)], [1, -0.7], np.random.default_rng(1).normal(size=shape), axis=1)


def sampled(draws=100, data=DATA):
    return with_draws(fit_at("y ~ x", data, "poisson", {"beta": [0, 0]}), [1.2, 0] + 0.1 * correlated(4, draws, 2))


def grouped(factor="g", data=DATA):
    fit = fit_at(f"y ~ x + (1 | {factor})", data, "poisson", {"beta": [0, 0], "sd": [0.3]})
    effects = 0.1 * correlated(4, 100, data[factor].nunique(), 1)
    return with_draws(fit, [1.2, 0, 0.4] + 0.04 * correlated(4, 100, 3), [effects])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("make", [sampled, grouped])
def test_loo_and_pareto_k_are_those_of_arviz(make):
    fit = make()
    row = mixjax.compare({"a": fit}).loc["a"]
    theirs = arviz_adapter.load()[0].loo(fit.to_arviz(), pointwise=True)
    if hasattr(theirs, "elpd_loo"):
        elpd, error = theirs.elpd_loo, theirs.se
    else:
        # ArviZ 1.x has divided the rows' variance by n and by n - 1, so the error comes from its pointwise values.
        elpd, error = theirs.elpd, np.sqrt(fit.n_obs * np.var(theirs.elpd_i.to_numpy()))
    assert_allclose([row.elpd_loo, row.elpd_se, row.pareto_k], [elpd, error, theirs.pareto_k.max()], rtol=1e-6)
    high = int((theirs.pareto_k > theirs.good_k).sum())
    assert theirs.good_k < 0.65
    assert (f"exceeds {theirs.good_k:.2g} for {high} of" in row.note) == (high > 0)


def test_few_or_stuck_draws_get_a_note(monkeypatch):
    stuck = with_draws(sampled(), np.ones((4, 100, 2)))
    assert mixjax.compare({"few": sampled(4), "stuck": stuck}).note.str.contains("too few or too alike").all()

    def refuse(*_, **__):
        raise ValueError("All tail values are the same")

    monkeypatch.setattr(arviz_adapter, "load", lambda: (None, SimpleNamespace(psislw=refuse, ess=lambda x, method: 50)))
    row = mixjax.compare({"a": sampled()}).loc["a"]
    assert "too few or too alike" in row.note and np.isfinite(row.elpd_loo)


def test_the_table_says_what_it_scores():
    estimate = fit_at("y ~ x + (1 | g)", DATA, "poisson", {"beta": [0, 0], "sd": [0.3]})
    by_loo = mixjax.compare({"plain": sampled(), "grouped": grouped()})
    assert set(by_loo.scores) == {"new rows"} and "AIC and BIC score new groups" in by_loo.note["grouped"]
    assert np.isnan(by_loo.dic["grouped"]) and np.isfinite(by_loo.dic["plain"])
    by_aic = mixjax.compare({"mle": estimate, "grouped": grouped()})
    assert set(by_aic.scores) == {"new groups"} and "LOO scores new rows" in by_aic.note["grouped"]
    quasi = mixjax.Fit(replace(estimate._record, method=METHODS["quasi"]))
    assert "not a maximum" in mixjax.compare({"quasi": quasi}).note["quasi"] and "not a maximum" in str(quasi)


def test_whole_groups_are_left_out_with_their_effects_integrated():
    fits = {"plain": sampled(), "grouped": grouped(data=DATA.sample(frac=1, random_state=0))}
    table = mixjax.compare(fits, leave_out="group")
    assert set(table.scores) == {"new groups"}
    z, weights = np.linspace(-7, 7, 141), stats.norm.pdf(np.linspace(-7, 7, 141)) / 10
    for name, fit in fits.items():
        beta = fit.draws["beta"].reshape(-1, 2)
        shifts = fit.draws["sd"].reshape(-1, 1) * z if name == "grouped" else np.zeros((len(beta), len(z)))
        each = []
        for _, rows in DATA.groupby("g"):
            eta = (beta[:, :1] + beta[:, 1:] * rows.x.to_numpy())[:, None] + shifts[..., None]
            each.append(logsumexp(stats.poisson.logpmf(rows.y.to_numpy(), np.exp(eta)).sum(-1), 1, b=weights))
        within_sample = logsumexp(each, 1, b=1 / len(beta)).sum()
        assert table.elpd_loo[name] + table.p_loo[name] == pytest.approx(within_sample, abs=0.01)
    with pytest.raises(mixjax.InputError, match="different ways"):
        mixjax.compare({"g": grouped(), "h": grouped("h")}, leave_out="group")
    with pytest.raises(mixjax.InputError, match="needs a fit with a group term"):
        mixjax.compare({"plain": sampled()}, leave_out="group")


def test_only_a_fit_that_differs_in_nothing_else_makes_components_needless():
    mixture = {"beta": [0, 0], "pi": [0.4, 0.6], "kappa": 1.0}
    fits = {
        "one": fit_at("y ~ x", DATA, "poisson", {"beta": [0, 0]}),
        "two": fit_at("y~1+x", DATA, "poisson", mixture),
        "link": fit_at("y ~ x", DATA, "poisson", mixture, link="identity"),
        "offset": fit_at("y ~ x", DATA, "poisson", mixture, offset="x"),
        "zeros": fit_at("y ~ x", DATA, "poisson", mixture | {"zero": [0]}, zeros=zeros.INFLATED, zero="~ 1"),
    }
    notes = mixjax.compare(fits).note
    assert notes[notes != ""].to_dict() == {"two": "The extra components add nothing to one."}


def test_arviz_gets_labels_and_predictive_draws():
    fit = grouped()
    data = fit.to_arviz(posterior_predictive=True)
    assert_allclose(data.posterior["effect[g]"].sel({"level[g]": "c"}).mean(), fit.group_effects().estimate[2], 1e-5)
    assert data.posterior["sd_term"].values.tolist() == ["Intercept | g"]
    new = data.posterior_predictive["y"].values
    assert new.shape == (4, 100, 40)
    assert_allclose(new.mean((0, 1)), fit.predict()["mean"], atol=0.45)
    arviz, arrays = arviz_adapter.load()
    if arrays is None:
        pytest.importorskip("matplotlib").use("agg")
        assert arviz.plot_ppc(data, num_pp_samples=5).lines


@pytest.mark.slow
def test_arviz_loads_where_no_cache_folder_can_be_made(tmp_path):
    (tmp_path / "file").write_text("")
    script = (
        "import numpy as np; from mixjax.runtime.arviz_adapter import diagnostics; "
        "assert diagnostics(np.random.default_rng(0).normal(size=(2, 50, 1))).min() > 0"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache"), "MPLCONFIGDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_a_slow_search_over_components_says_which_it_is_on(control, capsys):
    labels = []

    def fit_with(count):
        with progress_bar(1, "Sampling", "draw") as bar:
            labels.append(bar._options["desc"])
        return fit_at("y ~ x", DATA, "poisson", {"beta": np.ones})._record

    choose_components(fit_with, FAMILIES["poisson"])
    assert labels[:2] == ["J = 1: Sampling", "J = 2: Sampling"]
    control(progress_delay=-1.0)
    choose_components(fit_with, FAMILIES["poisson"])
    assert "fitting J = 2" in capsys.readouterr().err

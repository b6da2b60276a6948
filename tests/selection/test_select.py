"""`select`, and what a selection gives, against its candidates fitted one by one and against statsmodels."""

import json
import pickle
import shlex
import threading
import zipfile
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod.families import NegativeBinomial

import mixjax
from mixjax.cli.main import main
from mixjax.errors import InputError
from mixjax.families.registry import FAMILIES
from mixjax.fitting import estimation
from mixjax.formula.design import build_design
from mixjax.regression.call import Call
from mixjax.runtime import devices
from mixjax.selection import candidates, choosing, outcome

N = 300
RNG = np.random.default_rng(5)
DATA = pd.DataFrame({"x": RNG.uniform(-1, 1, N), "t": RNG.uniform(1, 2, N), "site": np.arange(N) % 15})
# Extra zeros that depend on x halve the mean's slope, or nearly, so the count part's β is not that of E[Y].
DATA["y"] = RNG.negative_binomial(4, 4 / (4 + DATA.t * np.exp(1.5 + DATA.x))) * (RNG.random(N) > 0.4 + 0.25 * DATA.x)
NEW = pd.DataFrame({"x": [0.0, None, 0.8], "t": [1.0, 1, 3], "y": [0, 1, 400]}, index=list("abc"))


@pytest.fixture(scope="module")
def chosen():
    return mixjax.select("y ~ x", DATA, offset="log(t)", progress=False)


@pytest.fixture
def few(monkeypatch):
    """Only the GLM and the usual overdispersed family, without modifiers."""
    singles = {
        "poisson": ("negative-binomial", "poisson"),
        "binomial": ("beta-binomial", "binomial"),
        "normal": ("normal",),
    }
    monkeypatch.setattr(candidates, "SINGLE_COMPONENTS", {glm: dict.fromkeys(x, ()) for glm, x in singles.items()})
    monkeypatch.setattr(candidates, "COMPONENTS", dict.fromkeys(singles, ()))


def test_it_finds_the_zeros_and_lists_each_candidate_with_the_aic_of_its_own_fit(chosen):
    table = chosen.table
    assert "by terms" in table.index[0] and table.aic.dropna().is_monotonic_increasing
    assert not table.note.str.contains("Error").any()
    assert table.weight.sum() == pytest.approx(1) and table.weight["poisson"] == 0
    assert_allclose(np.log(table.weight.iloc[0] / table.weight.iloc[1]), table.aic_diff.iloc[1] / choosing.AIC_SCALE)
    name = "negative-binomial, extra zeros by terms"
    alone = mixjax.fit("y ~ x", DATA, "negative-binomial", offset="log(t)", zero_inflation="~ .", method="mle")
    assert table.aic[name] == pytest.approx(alone.aic, abs=1e-4)
    assert_allclose(chosen.fits[name].summary(), alone.summary(), rtol=1e-3, atol=1e-4)
    assert chosen.fits["poisson J=2"].aic == pytest.approx(table.aic["poisson J=2"], abs=1e-6)
    assert "guarded by the quasi estimate" in repr(chosen.fits["poisson J=2"])
    text = repr(chosen)
    assert table.index[0] in text and "y holds counts, as read from the data" in text and "kappa" not in text


def test_its_distribution_is_the_weighted_average_and_rules_nothing_out(chosen):
    weights = chosen.table.weight[lambda weight: weight > 0]
    each = {name: mixjax.Fit(chosen._average.records[name]) for name in weights.index}
    expected = sum(weight * each[name].probabilities([0, 3, 50], NEW) for name, weight in weights.items())
    pd.testing.assert_frame_equal(chosen.probabilities([0, 3, 50], NEW), expected, rtol=1e-10)
    assert chosen.predict(NEW)["mean"].a == pytest.approx(
        chosen.probabilities(range(900), NEW[:1]).iloc[0] @ range(900)
    )
    # However far behind it is, the negative Binomial keeps about the weight of one observation.
    assert chosen.table.aic_diff["negative-binomial"] > 50
    assert chosen.log_score(NEW).c > chosen.fits["negative-binomial"].log_score(NEW).c - np.log(1.1 * N)
    assert stats.kstest(chosen.residuals(), "norm").pvalue > 0.01


def test_its_coefficients_are_those_of_the_overall_mean(chosen):
    assert chosen.mean_fit.method == "quasi" and chosen.summary().index.tolist() == ["Intercept", "x"]
    family = NegativeBinomial(alpha=float(chosen.mean_fit.params.get("kappa", 1e-9)))
    glm = smf.glm("y ~ x", DATA, family=family, exposure=DATA.t).fit()
    assert_allclose(chosen.summary().estimate, glm.params, atol=1e-3)
    influence = glm.get_influence(observed=False)
    terms = glm.model.exog * (glm.model.score_factor(glm.params) / (1 - influence.hat_matrix_diag))[:, None]
    hc3 = np.linalg.norm(terms @ glm.normalized_cov_params.to_numpy(), axis=0)
    assert (chosen.summary().std_error > 0.999 * hc3).all() and (chosen.summary().std_error < 1.2 * hc3).all()
    assert chosen.summary().upper.x < chosen.fits["negative-binomial, extra zeros by terms"].params["beta"][1]
    assert_allclose(chosen.ratios().estimate, np.exp(glm.params.x), rtol=1e-3)
    assert chosen.converged and chosen.warnings == []


def test_it_is_saved_loaded_and_pickled_whole(chosen, tmp_path):
    chosen.save(path := tmp_path / "chosen.mixjax")
    for other in (mixjax.load(path), pickle.loads(pickle.dumps(chosen))):
        assert repr(other) == repr(chosen) and other._data is None
        pd.testing.assert_frame_equal(other.table, chosen.table)
        pd.testing.assert_frame_equal(other.predict(NEW), chosen.predict(NEW))
        assert other.fits["poisson"].aic == chosen.fits["poisson"].aic
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(tmp_path / "damaged", "w") as damaged:
        for name in archive.namelist():
            damaged.writestr(name, archive.read(name).replace(b'"weight": 0.0}', b'"weight": 0.5}'))
    with pytest.raises(InputError, match="weights do not sum to 1"):
        mixjax.load(tmp_path / "damaged")


def test_plots_use_the_average(chosen):
    axes = mixjax.plots.distribution(chosen, {"x": 0.0, "t": 1.0}).axes[0]
    assert axes.get_legend().get_texts()[0].get_text().startswith(chosen.table.index[0])
    heights = np.sum([[bar.get_height() for bar in bars] for bars in axes.containers], 0)
    assert_allclose(heights, chosen.probabilities(range(len(heights)), NEW[:1]).iloc[0])
    points = mixjax.plots.residuals(chosen).axes[0].collections[0].get_offsets()
    assert_allclose(points[:, 1], chosen.residuals())
    assert mixjax.plots.means(chosen, "x").axes[0].get_xlabel() == "x"
    with pytest.raises(InputError, match="posterior draws"):
        mixjax.plots.traces(chosen)


def test_the_command_selects_reports_and_validates(few, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA[:60].rename(columns={"x": "<b>"}).to_csv("data.csv", index=False)

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    code, out, _ = run("select 'y ~ `<b>`' data.csv --save a.mixjax --report a.html --json --quiet")
    result = json.loads(out)
    assert (code, result["family"], list(result["candidates"])) == (0, "poisson", ["negative-binomial", "poisson"])
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "weighted average of the candidates" in page and "&lt;b&gt;" in page and page.count("<figure") == 6
    ratio = json.loads(run("ratios a.mixjax --json")[1])[0]["estimate"]
    assert np.log(ratio) == pytest.approx(list(result["parameters"].values())[1]["estimate"])
    assert len(json.loads(run("predict a.mixjax --json")[1])) == 60
    scores = json.loads(run("cross-validate a.mixjax --folds 2 --json --quiet")[1])
    assert scores[0]["log_score"] == pytest.approx(mixjax.cross_validate(mixjax.load("a.mixjax"), 2).log_score.iloc[0])
    code, _, err = run("compare a.mixjax")
    assert code == 2 and "cross-validate" in err


def test_a_candidate_that_fails_is_listed_and_the_rest_go_on(few, monkeypatch):
    def estimate(regression, quick):
        if regression._model.family.name == "negative-binomial":
            raise np.linalg.LinAlgError("singular")
        return estimation.estimate(regression, quick)

    monkeypatch.setattr(choosing, "estimate", estimate)
    chosen = mixjax.select("y ~ x", DATA)
    assert chosen.table.weight.to_dict() == {"poisson": 1, "negative-binomial": 0}
    assert chosen.table.note["negative-binomial"] == "Failed. LinAlgError: singular"
    assert list(chosen.fits) == ["poisson"] and "1 of 2 candidates" in repr(chosen)


def test_an_interrupt_ends_the_candidates_that_are_running(few, monkeypatch):
    started, ended = threading.Event(), []

    def estimate(regression, quick):
        if regression._model.family.name == "negative-binomial":
            started.wait()
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(10_000):
                estimation.estimate(regression, quick)
        except CancelledError:
            ended.append(regression._model.family.name)
            raise

    monkeypatch.setattr(devices, "workers", lambda: 2)
    monkeypatch.setattr(choosing, "estimate", estimate)
    with pytest.raises(KeyboardInterrupt):
        mixjax.select("y ~ x", DATA)
    assert ended == ["poisson"]


def test_weights_clusters_truncation_and_groups(few):
    positive = DATA[DATA.y > 0].assign(w=lambda rows: 1 + rows.site % 2)
    weighted = mixjax.select("y ~ 1", positive, weights="w", truncated=True, cluster="site")
    repeated = mixjax.select("y ~ 1", positive.loc[positive.index.repeat(positive.w)], truncated=True, cluster="site")
    pd.testing.assert_frame_equal(weighted.table, repeated.table, rtol=1e-5)
    assert np.exp(weighted.summary().estimate.Intercept) == pytest.approx(np.average(positive.y, weights=positive.w))
    assert weighted.probabilities([0]).max().item() == 0 and "jackknife" in repr(weighted)

    grouped = mixjax.select("y ~ x + (1 | site)", DATA)
    alone = mixjax.fit("y ~ x + (1 | site)", DATA, "negative-binomial", method="mle")
    assert grouped.table.aic.iloc[0] == pytest.approx(alone.aic, abs=0.01)
    assert_allclose(grouped.summary(), alone.summary()[:2])
    assert_allclose(grouped.log_score(NEW[:1], effects="average"), alone.log_score(NEW[:1], effects="average"), 1e-2)
    assert np.isfinite(grouped.residuals()).all()
    with pytest.raises(InputError, match="already model that dependence"):
        mixjax.select("y ~ x + (1 | site)", DATA, cluster="site")


def test_successes_yes_or_no_and_measurements(few):
    data = DATA.assign(m=DATA.y + 3, said=np.where(DATA.y > 0, "yes", "no"))
    assert set(mixjax.select("cbind(y, m - y) ~ x", data).fits) == {"binomial", "beta-binomial"}
    binary = mixjax.select("said ~ x", data)
    assert list(binary.fits) == ["binomial"] and "yes or no" in repr(binary)
    assert_allclose(binary.summary().estimate, smf.logit("I(1 * (y > 0)) ~ x", data).fit(disp=0).params, rtol=1e-5)
    assert_allclose(mixjax.select("t ~ x", data).summary().estimate, np.polyfit(data.x, data.t, 1)[::-1])


def test_separation_is_reported(few):
    with pytest.warns(mixjax.ConvergenceWarning, match="separation"):
        chosen = mixjax.select("y ~ g", DATA.assign(g=(DATA.y == 0) & (DATA.x > 0.9)))
    assert not chosen.converged and "do not use these numbers" in repr(chosen)


@pytest.mark.parametrize(
    ("y", "offset", "expected"),
    [
        ([0, 3, 1, 9], None, "poisson"),
        ([30, 80, 41, 200], None, "poisson"),
        ([0, 1, 1, 0], None, "binomial"),
        ([True, False, True, True], None, "binomial"),
        ([-3, 2, -1, 5], None, "normal"),
        ([0.5, 2.25, 1.5, 7.0], None, "normal"),
        ([0, 1, 1, 0], [0.1, 0.2, 0.3, 0.4], "has an offset"),
        ([170, 165, 181, 176], None, "far from 0"),
        ([0.1, 0.5, 1.0, 0.0], None, "between 0 and 1"),
        ([*range(19), 2.5], None, "such as 2.5, in row 19"),
        ([*range(19), -99], None, "such as -99"),
        ([0, 0, 1.5, 12.25], None, "many zeros"),
    ],
)
def test_the_kind_of_outcome_is_read_or_asked_for(y, offset, expected):
    arguments = {"formula": "y ~ 1", "data": {"y": y}, "trials": None, "offset": offset}
    if expected in FAMILIES:
        assert outcome.glm_family(Call.of(arguments), arguments["data"]) == expected
    else:
        with pytest.raises(InputError, match=f"{expected}.*family="):
            outcome.glm_family(Call.of(arguments), arguments["data"])
    assert outcome.glm_family(Call("", "negative-binomial"), None) == "poisson"


def test_modifiers_are_tried_only_where_the_data_can_show_them():
    def modifiers(formula, data):
        found = candidates.first_round("poisson", build_design(formula, data, kind="count"))
        return {part for each in found for part in each.name.split(", ")[1:]}

    assert modifiers("y ~ 1", DATA) == {"extra zeros"}
    assert modifiers("y ~ x", DATA[DATA.y > 0]) == {"dispersion by terms", "dispersion by mean"}
    assert modifiers("y ~ C(site)", DATA[:60]) == {"extra zeros", "dispersion by mean"}

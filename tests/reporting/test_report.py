import base64
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mixjax
from mixjax.reporting.verdict import verdict_on_fit

N, HOSTILE = 60, "<script>$^$</script>"
X, NOISE = np.linspace(-1, 1, N), np.random.default_rng(1).normal(size=N)


def normal(y, formula="y ~ x"):
    return mixjax.fit(formula, {"x": X, "y": y}, "normal", components=1, method="mle")


def written(fit, folder, **options):
    mixjax.report(fit, folder / "report.html", **options)
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "counts.csv"
    counts = np.random.default_rng(0).negative_binomial(1, 0.1, N)
    pd.DataFrame({"y": counts, "g": [HOSTILE, "0 dose"] * (N // 2)}).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def poisson(source):
    return mixjax.fit("y ~ g", source, "poisson", components=1, method="mle")


@pytest.fixture(scope="module")
def page(poisson, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    poisson.save(folder / "fit.mixjax")
    return written(mixjax.load(folder / "fit.mixjax"), folder)


def test_the_tables_hold_the_fits_numbers(page, poisson):
    assert "<h2>Rate ratios</h2>" in page
    for table in (poisson.summary(), poisson.ratios(), poisson.marginal_effects()):
        assert f"<td>{table.estimate.iloc[-1]:.4f}</td>" in page
    assert f"<td>{poisson.test_terms().statistic['g']:.2f}</td>" in page.partition("Tests of terms")[2]


def test_overdispersion_is_named_and_the_better_model_ranks_first(page, poisson):
    assert "The fit converged." in page and "The data vary more than the model allows" in page
    assert page.index(">Negative-binomial<") < page.index(">This fit<") < page.index(f"<td>{poisson.aic:.2f}")


def test_the_page_is_self_contained_and_names_stay_text(page):
    assert "<script" not in page and "&lt;script&gt;$^$&lt;/script&gt;" in page
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(addresses) == 6 and all(address.startswith("data:image/svg+xml;") for address in addresses)
    assert b"Quantile residual" in base64.b64decode(addresses[4].partition(",")[2])


@pytest.mark.parametrize(
    ("y", "finding"),
    [
        (X + NOISE, "pass as standard Normal"),
        (np.exp(NOISE), "not Normal"),
        (6 * X**2 + X + NOISE, "The formula misses a pattern in the mean. The residuals drift"),
        (np.r_[500, NOISE[1:]], "rules out 1 of the observations. The worst is y = 500"),
    ],
)
def test_verdicts(y, finding):
    good, headline, reasons = verdict_on_fit(normal(y))
    assert good == finding.startswith("pass") and finding in " ".join([headline, *reasons])


def test_the_headline_is_the_most_serious_fault():
    assert verdict_on_fit(normal(np.r_[500, NOISE[1:]])).headline.startswith("The model all but rules out")
    assert verdict_on_fit(normal(np.abs(NOISE))).headline == "The outcome's shape differs from the model's."


def test_group_effects_are_not_mistaken_for_drift():
    rng = np.random.default_rng(0)
    group = np.arange(1200) // 2
    data = {"y": 0.6 * rng.normal(size=600)[group] + rng.normal(size=1200), "g": group}
    assert verdict_on_fit(mixjax.fit("y ~ 1 + (1 | g)", data, "normal", components=1, method="mle")).passed


@pytest.mark.slow
def test_zeros_groups_and_dispersion_are_explained_and_kept_by_the_simpler_model(tmp_path):
    rng = np.random.default_rng(0)
    site = np.arange(N) // 10
    y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + np.sin(site)))) * (np.arange(N) % 4 > 0)
    data = {"y": y, "x": X, "site": [f"{HOSTILE}{number}" for number in site]}
    options = {"method": "mle", "hurdle": "~ 1"}
    fit = mixjax.fit("y ~ x + (1 | site)", data, "negative-binomial", dispersion="~ x", **options)
    poisson = mixjax.fit("y ~ x + (1 | site)", data, "poisson", components=1, **options)
    page = written(fit, tmp_path)
    assert re.search(rf">Hurdle Poisson with groups</th>.*<td>{poisson.aic:.2f}<", page)
    assert f"{np.mean(y == 0):.1%} of the outcomes are 0, and the model expects {np.mean(y == 0):.1%}" in page
    assert "the mean of the count part" in page and "<script" not in page
    assert f"<td>{fit.group_effects().estimate[0]:.4f}</td>" in page.partition("<h2>Group effects")[2]


def test_a_quasi_fit_is_compared_with_maxima(source, poisson, tmp_path):
    page = written(mixjax.fit("y ~ g", source, "negative-binomial", method="quasi"), tmp_path)
    assert "The equations for the mean are solved" in page and "Poisson: Its log-likelihood" not in page
    assert f"<td>{poisson.aic:.2f}</td>" in page


def test_a_bare_fit_that_did_not_converge(tmp_path):
    failed = mixjax.Fit(replace(normal(NOISE, "y ~ 1")._record, converged=False, warnings=("It is <lost>.",)))
    page = written(failed, tmp_path)
    assert "The fit did not converge." in page and "It is &lt;lost&gt;." in page
    assert re.findall("<h2>(.*)</h2>", page) == [
        "Warnings",
        "Model",
        "Estimates, with 95% intervals",
        "Variance explained",
        "Plots",
    ]


def test_a_fit_without_estimates_has_no_plots(tmp_path):
    record = normal(NOISE)._record
    lost = replace(record, values={**record.values, "beta": np.full(2, np.nan)}, converged=False)
    page = written(mixjax.Fit(lost), tmp_path)
    assert "The fit cannot be checked." in page and "<img" not in page


def test_the_users_own_comparison(tmp_path):
    fit, flat = normal(X + NOISE), normal(X + NOISE, "y ~ 1")
    page = written(fit, tmp_path, compare={"flat": flat, "sloped": fit})
    assert page.index(">sloped<") < page.index(">flat<") and "This fit" not in page


def test_a_refusal_leaves_the_files_as_they_were(poisson, source):
    before = source.read_bytes()
    with pytest.raises(mixjax.InputError, match="never overwritten"):
        mixjax.report(poisson, source)
    with pytest.raises(mixjax.InputError, match="cannot be compared"):
        mixjax.report(poisson, source.with_suffix(".html"), compare={"other": normal(NOISE)})
    assert list(source.parent.iterdir()) == [source] and source.read_bytes() == before

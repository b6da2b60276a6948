"""Every size has a limit, a refusal names its true cause, and no finished work is lost."""

import csv
import errno
import gc
import io
import os

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import mixjax
from mixjax.cli.main import main
from mixjax.model.priors import describe
from mixjax.regression.call import Call
from mixjax.runtime.files import atomic_write
from mixjax.runtime.progress import progress_bar, tick

DATA = pd.DataFrame({"x": np.linspace(0, 1, 40), "y": 1 + np.arange(40) % 7})
GLM = {"family": "poisson", "components": 1, "progress": False}


def fit(formula="y ~ x", **options):
    return mixjax.fit(formula, DATA, **GLM | {"method": "mle"} | options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit(method="nuts", draws=10**10),
        lambda: fit(method="nuts", warmup=10**10),
        lambda: fit(method="rwmh", chains=10**8),
        lambda: fit(method="importance", draws=10**6),
        lambda: fit().sample_predictive(draws=10**12),
        lambda: mixjax.simulation_study(fit(), replicates=10**12),
        lambda: mixjax.simulation_study(fit(), method="nuts", draws=10**10),
    ],
)
def test_an_impossible_size_is_refused_at_once(call):
    with pytest.raises(mixjax.InputError, match="can be at most"):
        call()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit(censored="y >= 7"), "different rows as censored"),
        (lambda: fit("I(2 * y) ~ x"), "different outcomes"),
        (lambda: fit(weights=2), "different weights"),
    ],
)
def test_a_comparison_is_refused_for_its_true_cause(other, message):
    with pytest.raises(mixjax.InputError, match=message):
        mixjax.compare({"a": fit(), "b": other()})


def test_a_selection_is_named_where_a_fit_is_needed():
    chosen = mixjax.select("I(y > 3) ~ x", DATA, progress=False)
    for call in (lambda: mixjax.compare({"a": chosen}), lambda: mixjax.simulation_study(chosen)):
        with pytest.raises(mixjax.InputError, match="selection.*fits"):
            call()


def test_a_prior_that_is_built_from_others_shows_their_numbers():
    mixture = dist.MixtureGeneral(dist.Categorical(np.array([0.8, 0.2])), [dist.Normal(-0.35), dist.Cauchy(0.0, 2.5)])
    assert all(number in describe(mixture) for number in ("0.8", "-0.35", "2.5"))
    assert "scale=1.5" in describe(dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 1.5)))
    assert "7" in describe(dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(7.0, 2.0)))


def test_float32_says_where_its_gradient_fails():
    with pytest.warns(UserWarning, match="three good digits"):
        mixjax.MixLinkPoisson(np.float32(1e5), np.float32([0.3, 0.7]), np.float32(2)).log_prob(np.float32(9e4))


def test_a_fit_that_cannot_be_saved_is_printed_and_the_error_names_the_file(tmp_path, monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.chdir(tmp_path)
    DATA.to_csv("d.csv", index=False)
    monkeypatch.setattr(os, "fsync", full)
    command = "fit y~x d.csv --family poisson --components 1 --method mle --quiet --save kept.mixjax --output out.txt"
    assert main(command.split()) == 2
    printed = capsys.readouterr()
    assert "Intercept" in printed.out and "kept.mixjax" in printed.err and os.listdir() == ["d.csv"]


def test_a_save_removes_a_killed_writers_copy_and_not_a_live_ones(tmp_path):
    with atomic_write(tmp_path / "fit") as live:
        live.write(b"live")
        live.flush()
        (own,) = tmp_path.iterdir()
        own.with_name(own.name[:17] + "0" * 16 + ".partial").write_bytes(b"killed")
        with atomic_write(tmp_path / "fit") as later:
            later.write(b"later")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("fit", b"live")]


def test_an_interrupt_inside_the_garbage_collector_is_not_lost():
    def interrupt(*_):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    reached = []
    with pytest.raises(KeyboardInterrupt), progress_bar(None, "Working", "steps"):
        gc.callbacks.append(interrupt)
        gc.collect()
        tick()
        reached.append("the next step")
    assert not reached
    tick()


def test_columns_that_the_model_does_not_use_pass_through_as_written(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit().save("fit.mixjax")
    written = {"code": ["250.1", "250.10", "-3.50"], "country": ["NA", "FR", ""], "id": ["1e3", "2", "3"]}
    pd.DataFrame(written | {"x": [0.1, 0.2, 0.3]}).to_csv("new.csv", index=False)
    assert main(["predict", "fit.mixjax", "new.csv", "--csv", "--quiet"]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert {name: [row[name] for row in rows] for name in written} == written


@pytest.mark.parametrize("method", ["nuts", "rwmh", "gibbs", "importance"])
def test_a_long_run_is_within_the_limits(method):
    assert Call.of({"formula": "y ~ x", "method": method, "draws": 250_000}).plan.draws == 250_000

import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import plain
import pytest
from known import without_directions
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mixjax
from mixjax import limits
from mixjax.analysis.point.estimate import Estimate
from mixjax.analysis.posterior import OverDraws
from mixjax.results.storage import schema

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMAT_2 = ["format2-quasi", "format2-groups-mle", "format2-groups-nuts"]
DATA = plain.poisson_data(1)


def glm(data=DATA, **options):
    return mixjax.fit("y ~ x", data, "poisson", **{"components": 1, "method": "mle"} | options)


@pytest.mark.parametrize("name", ["format1-mle", "format1-nuts", "format1-auto"])
def test_format_1_still_opens(name):
    """These files were written once. Never remake them: they stand for the files that users hold."""
    fit, expected = (
        mixjax.load(FIXTURES / f"{name}.mixjax"),
        json.loads((FIXTURES / f"{name}.json").read_text()),
    )
    assert fit.summary().index.tolist() == expected["rows"] and fit.warnings == expected["warnings"]
    assert_allclose(without_directions(fit.summary()), np.array(expected["summary"], float), rtol=1e-9)
    assert_allclose(fit.predict(expected["new_data"])["mean"], expected["mean"], rtol=1e-9)
    assert fit.priors == expected["priors"] and fit.log_likelihood == expected["log_likelihood"]


def test_format_1_gives_the_effects_residuals_and_selection_that_it_gave():
    fit = mixjax.load(FIXTURES / "format1-auto.mixjax")
    expected = json.loads((FIXTURES / "format1-auto.json").read_text())
    assert fit.selection.columns.tolist() == expected["selection"] and fit.selection.bic.tolist() == expected["bic"]
    assert_allclose(fit.predict(expected["new_data"]), expected["predict"], atol=0.02)
    assert_allclose(fit.marginal_effects(), expected["effects"], atol=1e-6)
    assert_allclose(fit.residuals(3), expected["residuals"], atol=1e-8)
    binomial = mixjax.load(FIXTURES / "format1-mle.mixjax")
    assert_allclose(binomial.marginal_effects(), expected["of_format1_mle"]["effects"], atol=1e-6)
    assert_allclose(binomial.residuals(3)[:40], expected["of_format1_mle"]["residuals"], atol=1e-7)


def test_a_format_1_maximum_has_only_the_covariances_that_were_saved(tmp_path):
    mixjax.load(FIXTURES / "format1-mle.mixjax").save(tmp_path / "again")
    fit = mixjax.load(tmp_path / "again")
    covariance = fit.covariance()
    assert_allclose(np.diag(covariance), fit.summary().std_error ** 2)
    assert covariance.iloc[:3, :3].notna().all(axis=None) and covariance["kappa"].drop("kappa").isna().all()


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_still_opens(name, monkeypatch):
    """These files were written once, too."""
    fit = mixjax.load(FIXTURES / f"{name}.mixjax")
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    assert fit.summary().index.tolist() == expected["rows"]
    assert_allclose(without_directions(fit.summary()), np.array(expected["summary"], float), rtol=1e-9)
    assert_allclose(fit.covariance(), np.array(expected["covariance"], float), rtol=1e-9, atol=1e-15)
    # That version gave a new group's mean by its posterior mean, where it is now the median.
    monkeypatch.setattr(OverDraws, "by_median", lambda spread, _: spread)
    assert_allclose(fit.predict(expected["new_data"]).iloc[:, :3], expected["mean"], rtol=1e-5)
    assert {key: getattr(fit, key) for key in expected["attributes"]} == expected["attributes"]
    if "group_effects" in expected:
        assert_allclose(fit.group_effects().iloc[:, 3:], expected["group_effects"], rtol=1e-9)


@pytest.mark.parametrize("name", FORMAT_2)
def test_saving_again_and_pickling_change_nothing(name, tmp_path):
    fit = mixjax.load(FIXTURES / f"{name}.mixjax")
    new = json.loads((FIXTURES / f"{name}.json").read_text())["new_data"]
    fit.save(tmp_path / "again")
    for copy in (mixjax.load(tmp_path / "again"), pickle.loads(pickle.dumps(fit))):
        assert str(copy) == str(fit)
        assert_frame_equal(copy.predict(new), fit.predict(new), check_exact=True)


def test_a_fresh_fit_with_transforms_can_be_pickled():
    fit = mixjax.fit("y ~ scale(x) + C(x > 0)", DATA, "poisson", components=1, method="mle")
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(DATA[:2]), fit.predict(DATA[:2]), check_exact=True)


@pytest.mark.slow
def test_a_loaded_fit_is_the_original_in_another_process(tmp_path):
    fit = glm(DATA.set_axis([f"row {i}" for i in range(240)]), components="auto")
    fit.save(tmp_path / "a.fit")
    results = "[str(f), f.summary(), f.selection, f.predict(), f.residuals().to_frame(), mixjax.compare({'a': f})]"
    script = f"import mixjax, pickle; f = mixjax.load('a.fit'); pickle.dump({results}, open('out', 'wb'))"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    theirs, ours = pickle.loads((tmp_path / "out").read_bytes()), eval(results, {"f": fit, "mixjax": mixjax})
    assert theirs[0] == ours[0]
    for a, b in zip(theirs[1:], ours[1:], strict=True):
        assert_frame_equal(a, b, check_exact=True)


def test_a_link_of_your_own_must_be_passed_again(tmp_path):
    fit = glm(link=jax.nn.softplus)
    fit.save(tmp_path / "a")
    assert_frame_equal(mixjax.load(tmp_path / "a").summary(), fit.summary())
    assert_frame_equal(mixjax.load(tmp_path / "a", link=jax.nn.softplus).predict(), fit.predict())
    with pytest.raises(mixjax.InputError, match="link=..."):
        mixjax.load(tmp_path / "a").predict()
    with pytest.raises(mixjax.InputError, match="not the link"):
        mixjax.load(tmp_path / "a", link=jax.numpy.exp)


def test_saving_never_harms_an_existing_file(tmp_path, monkeypatch):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    fit = glm(tmp_path / "data.csv")
    with pytest.raises(mixjax.InputError, match="never overwritten"):
        fit.save(tmp_path / "data.csv")
    fit.save(tmp_path / "a")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "a")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def members(name="format1-nuts"):
    with zipfile.ZipFile(FIXTURES / f"{name}.mixjax") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load_members(folder, contents):
    with zipfile.ZipFile(folder / "edited", "w") as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return mixjax.load(folder / "edited")


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_newer_oversized_and_hostile_files_are_refused(tmp_path, monkeypatch):
    contents = members()
    header = json.loads(contents["fit.json"])
    with pytest.raises(mixjax.InputError, match="newer mixjax"):
        load_members(tmp_path, contents | {"fit.json": json.dumps(header | {"format": schema.FORMAT + 1})})
    header["design"]["formula"] = f"y ~ I(open('{tmp_path}/made', 'w').write('x'))"
    for edit in ({"fit.json": json.dumps(header)}, {"draws/beta.npy": npy(np.array([print], object))}):
        with pytest.raises(mixjax.InputError, match="damaged"):
            load_members(tmp_path, contents | edit)
    assert not (tmp_path / "made").exists()
    monkeypatch.setattr(limits, "SAVED_FIT_BYTES", 1000)
    with pytest.raises(mixjax.InputError, match="over the limit"):
        load_members(tmp_path, contents)


def test_damaged_bytes_give_the_same_fit_or_our_error(tmp_path):
    rng, original = np.random.default_rng(0), (FIXTURES / "format1-nuts.mixjax").read_bytes()
    expected, refused = str(mixjax.load(FIXTURES / "format1-nuts.mixjax")), 0
    for trial in range(300):
        data = bytearray(original[: rng.integers(1, len(original))] if trial % 5 == 0 else original)
        data[-1 - rng.integers(min(len(data), 1500 if trial % 2 else len(data)))] ^= 1 << rng.integers(8)
        (tmp_path / "a").write_bytes(data)
        try:
            assert str(mixjax.load(tmp_path / "a")) == expected
        except mixjax.InputError:
            refused += 1
    assert refused > 150


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format1-mle", "format1-nuts", "format2-groups-mle", "format2-groups-nuts"])
def test_any_edit_gives_a_fit_or_our_error(tmp_path, name):
    contents = members(name)
    header = json.loads(contents["fit.json"])
    values = [None, -1, 3, 1e99, "poisson", "", [], [[1]], {}, {"a": 1}, True]
    arrays = [np.zeros(()), np.zeros((0, 0)), np.array(["a"]), np.full(3, np.nan), np.ones((2, 2), int)]
    edits = [{"fit.json": json.dumps(header | {key: value})} for key in header for value in values]
    edits += [{member: npy(array)} for member in contents for array in arrays]
    refused = 0
    for edited in [contents | edit for edit in edits] + [
        {k: v for k, v in contents.items() if k != gone} for gone in contents
    ]:
        try:
            assert "Formula" in str(load_members(tmp_path, edited))
        except mixjax.InputError:
            refused += 1
    assert refused > len(edits) / 2


@pytest.mark.parametrize("name", ["terms", "survey", "selection"])
def test_format_3_opens_with_its_terms_survey_and_censoring(name, monkeypatch):
    fit, saved = mixjax.load(FIXTURES / f"format3-{name}.mixjax"), json.loads((FIXTURES / "format3.json").read_text())
    expected, new = saved[name], saved["new_data"]
    assert fit.summary().index.tolist() == expected["rows"] and list(fit.warnings) == expected["warnings"]
    assert_allclose(fit.summary(), np.array(expected["summary"], float), rtol=1e-8)
    assert_allclose(fit.predict(new)["mean"], expected["mean"], rtol=1e-8)
    # That version took a known group's effects as exact.
    monkeypatch.setattr(Estimate, "remaining", lambda *_: None)
    assert_allclose(fit.log_score(new), expected["log_score"], rtol=1e-6)

"""Compiling once: in a process, and on disk."""

import multiprocessing
import os
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import compiling
import jax
import numpy as np
import numpyro.distributions as dist
import plain
import pytest
from scipy import stats

import mixjax
from mixjax.families.links import resolve_link
from mixjax.model.cacheable import CacheableDistribution
from mixjax.model.moments import link_terms
from mixjax.model.priors import PriorArrays
from mixjax.numerics.special import horner
from mixjax.runtime import cache, programs

PROGRAM = programs.Program(horner, (1.0, 2.0, 3.0), purpose="a polynomial")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MIXJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def compiles(capsys):
    """Runs the program as a new process would, checks its result, and tells whether it said that it compiled."""

    def run(size=3):
        programs.forget()
        assert PROGRAM(np.full(size, 2.0)).tolist() == [17.0] * size
        return "compiling a polynomial" in capsys.readouterr().err

    return run


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_other_data_and_formulas_compile_nothing(family):
    def analyse(formula, data, **options):
        fit = mixjax.fit(formula, data, family, trials="m" if family == "binomial" else None, **options)
        return fit.predict(data[:5]), fit.residuals(), str(fit)

    make = plain.poisson_data if family == "poisson" else plain.binomial_data
    analyse("y ~ x", make(1), method="mle")
    large = make(3, n=70, **({"beta": (6, 0.3)} if family == "poisson" else {"m": 400}))
    with compiling.counted() as compiled:
        analyse("y ~ poly(x, 5) * C(g)", make(2, n=1500).assign(g=np.arange(1500) % 4), method="mle")
        analyse("y ~ 1", large, method="quasi")
        analyse("y ~ x + (1 | g)", make(4, n=60).assign(g=np.arange(60) % 9), method="mle", zero_inflation="~ 1")
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
    assert compiled


def test_an_entry_is_reused_and_a_damaged_one_replaced(folder, compiles):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        entry.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize(("name", "value"), [("processor", lambda: "another"), ("version", lambda _: "99")])
def test_an_upgrade_or_another_processor_compiles_afresh(folder, compiles, monkeypatch, request, name, value):
    compiles()
    monkeypatch.setattr(cache, name, value)
    request.addfinalizer(cache.installation.cache_clear)
    cache.installation.cache_clear()
    assert compiles()


def test_the_off_switch_and_a_folder_that_cannot_be_made(folder, compiles, monkeypatch):
    monkeypatch.setenv("MIXJAX_CACHE", "off")
    assert compiles() and compiles() and not folder.exists()
    monkeypatch.delenv("MIXJAX_CACHE")
    folder.write_text("a file")
    assert compiles() and compiles() and folder.read_text() == "a file"


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="Windows has no such permissions")
def test_a_folder_or_entry_that_others_own_or_can_write_is_ignored(folder, compiles, monkeypatch):
    compiles()
    for path in (folder, *folder.iterdir()):
        mode = path.stat().st_mode
        path.chmod(mode | 0o020)
        assert compiles()
        path.chmod(mode)
    assert not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles() and cache.folder() is None


def test_on_windows_only_the_users_own_folder_is_trusted(folder, compiles, monkeypatch, tmp_path):
    compiles()
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "own")
    assert compiles() and cache.folder() is None
    monkeypatch.setenv("MIXJAX_CACHE_DIR", str(tmp_path / "own" / "programs"))
    assert [compiles(), compiles()] == [True, False]


def test_a_relative_xdg_cache_home_is_ignored(tmp_path, monkeypatch):
    monkeypatch.delenv("MIXJAX_CACHE_DIR")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    assert cache.folder().is_absolute() and not Path("relative").exists()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "absolute"))
    assert cache.folder() == tmp_path / "absolute" / "mixjax"


def test_the_cap_drops_the_least_recently_used_entries_and_no_other_file(folder, compiles, monkeypatch):
    compiles(3)
    (folder / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setenv("MIXJAX_CACHE_MIB", str(2.5 * next(folder.glob("*.program")).stat().st_size / 2**20))
    assert [compiles(size) for size in (4, 3, 5, 3, 4)] == [True, False, True, False, True]
    assert (folder / "notes.txt").exists()


@pytest.mark.slow
def test_processes_share_the_cache_whatever_their_hash_seed_and_beside_jaxs_own(folder, tmp_path):
    script = """
import jax, numpy as np, numpyro.distributions as dist
from mixjax.model.cacheable import CacheableDistribution
from mixjax.model.priors import PriorArrays
from mixjax.runtime.programs import Program
before = dict(jax.config.values)
prior = CacheableDistribution.of(dist.StudentT(5.0, 1.0, 0.1))
priors = PriorArrays(((prior, np.ones(1, bool)),), (), *np.zeros((2, 0)))
print(Program(PriorArrays.log_density, purpose='a prior')(priors, np.zeros(0), np.array([1.2])))
assert before == dict(jax.config.values)
"""

    def start(seed):
        settings = {"PYTHONHASHSEED": str(seed), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-c", script], env=os.environ | settings, **pipes)

    outputs = [process.communicate() for process in [start(1), start(2)]]
    # The next process gets these programs from JAX's cache, and the last gets what that one stored.
    for entry in folder.iterdir():
        entry.unlink()
    outputs += [start(seed).communicate() for seed in (1, 3)]
    for printed, errors in outputs:
        assert float(printed or "nan") == pytest.approx(stats.t.logpdf(1.2, 5, 1, 0.1)), errors
    assert "compiling" in outputs[0][1] + outputs[1][1] and "compiling" not in outputs[3][1]


# A program of each kind that a CPU stores. The first calls LAPACK before anything has been lowered.
EACH_KIND = """
import numpy as np, numpyro.distributions as dist, mixjax
from mixjax.numerics.linalg import inverse
from mixjax.runtime.programs import Program
print(Program(inverse, purpose='an inverse')(np.diag([4.0, 2.0]))[0, 0])
data = {"y": [1, 14, 2, 5, 0, 7, 3, 2], "x": [0, 1, 0, 1, 0, 1, 1, 0]}
prior = {"beta": dist.MultivariateNormal(np.zeros(2), np.eye(2) + 0.3)}
for options in (
    {"family": "poisson", "method": "mle"},
    {"family": "poisson", "method": "mle", "components": 1, "link": lambda x: 3**x},
    {"family": "poisson", "components": 1, "priors": prior, "chains": 1, "draws": 20},
    {"family": "poisson", "components": 1, "method": "importance"},
    {"family": "negative-binomial", "method": "rwmh", "chain_method": "vectorized", "chains": 64, "draws": 10},
):
    fit = mixjax.fit("y ~ x", data, warmup=20, **options)
    print(fit.summary().estimate.tolist(), fit.residuals().tolist())
X = np.c_[np.ones(60), np.linspace(-1.5, 1.5, 60)]
print(mixjax.simulation_study(X, "poisson", truth={"beta": [1, 0.5]}, replicates=3).estimates.to_csv())
"""


@pytest.mark.slow
def test_a_new_process_loads_each_kind_of_program_and_gives_the_same_answers():
    first, second = (
        subprocess.run([sys.executable, "-c", EACH_KIND], capture_output=True, text=True, check=True) for _ in range(2)
    )
    assert first.stdout == second.stdout and first.stdout.startswith("0.25") and "compiling" not in second.stderr


def log_prior(prior, value):
    arrays = PriorArrays((), ((CacheableDistribution.of(prior), np.array(0)),), *np.zeros((2, 0)))
    return programs.Program(PriorArrays.log_density, purpose="a prior")(arrays, np.zeros(0), np.array([value]))


def test_a_prior_with_code_of_the_users_own_is_never_stored_and_an_edit_is_seen(folder):
    shift = 1.0

    class AffineTransform(dist.transforms.ParameterFreeTransform):  # it shares its name with one of NumPyro's
        def _inverse(self, y):
            return y - shift

        def log_abs_det_jacobian(self, x, y, intermediates=None):
            return 0 * x

    prior = dist.TransformedDistribution(dist.Normal(), AffineTransform())
    assert log_prior(prior, 0.3) == pytest.approx(stats.norm.logpdf(0.3, 1))
    shift = 2.0
    assert log_prior(prior, 0.3) == pytest.approx(stats.norm.logpdf(0.3, 2))
    assert not list(folder.glob("*"))
    own = dist.TransformedDistribution(dist.Normal(), dist.transforms.AffineTransform(3.0, 1.0))
    assert log_prior(own, 0.3) == pytest.approx(stats.norm.logpdf(0.3, 3)) and list(folder.iterdir())


def test_a_patched_method_of_numpyros_is_the_users_own_code(folder, monkeypatch):
    assert log_prior(dist.Laplace(), 0.3) == pytest.approx(stats.laplace.logpdf(0.3))
    monkeypatch.setattr(dist.Laplace, "log_prob", lambda self, x: -(x**2))
    assert log_prior(dist.Laplace(), 0.3) == pytest.approx(-0.09) and len(list(folder.iterdir())) == 1


def test_a_program_that_calls_back_into_python_is_not_stored(folder):
    @jax.custom_jvp
    def exp(eta):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(eta.shape, eta.dtype), eta)

    exp.defjvp(lambda eta, step: (exp(*eta), exp(*eta) * step[0]))
    assert link_terms(resolve_link(exp), np.ones(1))[0] == pytest.approx(np.e)
    assert not list(folder.glob("*"))


def test_programs_compile_and_run_where_jit_is_disabled(folder, compiles):
    with jax.disable_jit():
        assert [compiles(), compiles()] == [True, False]


def test_progress_false_says_nothing(folder, monkeypatch, capsys):
    mixjax.fit("y ~ 1", {"y": [1, 4, 2]}, "poisson", components=1, method="mle", link=lambda x: 3**x, progress=False)
    assert capsys.readouterr().err == ""


def test_a_link_of_your_own_is_known_by_what_it_computes():
    first, second, other = (resolve_link(lambda x, base=base: base**x) for base in (2.0, 2.0, 3.0))
    assert first == second != other and pickle.loads(cloudpickle.dumps(first)) == first


def test_a_prior_survives_being_an_argument(float64):
    prior = dist.TruncatedNormal(1.0, 2.0, low=0.5)
    assert jax.jit(lambda given: given.restore().log_prob(3.0))(CacheableDistribution.of(prior)) == pytest.approx(
        prior.log_prob(3.0)
    )


def fit_in_a_worker():
    return mixjax.fit("y ~ 1", {"y": [1, 4, 2]}, "poisson", components=1, method="mle").converged


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform does not fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_fails_at_once():
    assert fit_in_a_worker()
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(RuntimeError, match="spawn"):
        pool.apply_async(fit_in_a_worker).get(60)


def test_programs_are_dropped_before_the_process_runs_out_of_mappings(monkeypatch):
    def held_after(sizes):
        for size in sizes:
            assert PROGRAM(np.full(size, 2.0)).tolist() == [17.0] * size
        return programs._entry.cache_info().currsize

    programs.forget()
    monkeypatch.setattr(programs, "count_mappings", lambda: programs.MAX_MAPPINGS)
    assert held_after(range(1, 13)) == 12
    monkeypatch.setattr(programs, "count_mappings", lambda: programs.MAX_MAPPINGS + 1)
    assert held_after([12]) == 12
    assert held_after([13]) == 1
    assert held_after([14, 15]) == 3

"""The docstrings and the manual: that they are complete, that their examples run, and that their links hold."""

import ast
import doctest
import inspect
import math
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import mixjax
from mixjax import limits
from mixjax.cli.arguments import COMMANDS, build_parser

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
# A block that takes minutes, or needs a cluster or a file of the reader's, is fenced as ```py.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")
# These print a sampler's results. Rounding on another processor sends a Markov chain another way. Likewise,
# another version of JAX gives other draws for a key.
SAMPLED = ("nuts.md", "workflow.md")
FENCED = re.compile(r"^```.*?^```", re.S | re.M)


def public_objects():
    """Each public function and class, and each method that mixjax defines for a fit or a study, by name."""
    objects = {name: getattr(mixjax, name) for name in mixjax.__all__ if name != "plots"}
    objects |= {f"plots.{name}": getattr(mixjax.plots, name) for name in mixjax.plots.__all__}
    for owner in (mixjax.Fit, mixjax.Study, mixjax.Regression):
        methods = inspect.getmembers(owner, inspect.isfunction)
        objects |= {
            f"{owner.__name__}.{name}": method for name, method in methods if not name.startswith(("_", "tree_"))
        }
    for owner, names in (
        (mixjax.Selection, ("summary", "ratios", "save")),
        (mixjax.MixLinkPoisson, ("log_prob", "sample", "log_tails", "cdf", "icdf")),
        (mixjax.DirichletMixLinkBinomial, ("sample", "sample_means")),
    ):
        objects |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names}
    return objects


PUBLIC = public_objects()
# Users catch or receive these, and never call them.
NOT_CALLED = ("InputError", "ConvergenceWarning", "NewDataWarning", "Fit", "Selection", "Study")
EXAMPLES = {name: doctest.DocTestParser().get_examples(inspect.getdoc(PUBLIC[name]) or "") for name in PUBLIC}


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in NOT_CALLED])
def test_a_docstring_has_its_arguments_its_result_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name]) or ""
    signature = inspect.signature(PUBLIC[name].__init__ if inspect.isclass(PUBLIC[name]) else PUBLIC[name])
    described = re.findall(r"^    (\w+):", text.partition("\nArgs:\n")[2].partition("\n\n")[0], re.M)
    assert sorted(described) == sorted(set(signature.parameters) - {"self"})
    assert signature.return_annotation is None or "\nReturns:\n" in text
    assert EXAMPLES[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if EXAMPLES[name]])
def test_a_docstrings_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failures = []
    case = doctest.DocTest(EXAMPLES[name], vars(inspect.getmodule(PUBLIC[name])), name, None, None, None)
    doctest.DocTestRunner(verbose=False).run(case, out=failures.append)
    assert not failures, "".join(failures)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^::: mixjax\.(\w+)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*mixjax.__all__, "sklearn"])


def anchors(page):
    """The headings' addresses. GitHub keeps a run of hyphens where a sign was dropped, and so does mkdocs.yml."""
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text("utf-8")), re.M)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("experiments/**/README.md"))], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", FENCED.sub("", page.read_text("utf-8"))):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_is_in_the_sites_menu():
    menu = re.findall(r"[\w-]+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)
    assert sorted(menu) == sorted(page.name for page in MANUAL)


def test_the_reference_gives_every_limit():
    table = (ROOT / "docs" / "reference.md").read_text("utf-8").partition("## Limits")[2]
    stated = {int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*\d|\d", table)}
    assert not {name for name, value in vars(limits).items() if name.isupper() and value not in stated}


def test_the_table_of_methods_is_the_codes():
    script = "from experiments import features, pages; print(ascii(pages.markdown(features.table())))"
    table = ast.literal_eval(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True))
    assert table in (ROOT / "docs" / "methods.md").read_text("utf-8")


def test_the_manual_shows_every_command_with_flags_that_exist():
    text = "\n".join(page.read_text("utf-8") for page in PAGES).replace("\\\n", " ")
    shell = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.S | re.M))
    lines = re.findall(r"^mixjax (.*)", shell, re.M)
    assert {build_parser().parse_args(shlex.split(line, comments=True)).command for line in lines} == set(COMMANDS)


def differences(shown, printed, is_sampled=False):
    """Where two outputs differ by more than rounding, or than Monte Carlo error if they come from a Markov chain."""
    (words, numbers), (new_words, new_numbers) = (
        (re.sub(r"\s", "", NUMBER.sub("#", text)), NUMBER.findall(text)) for text in (shown, printed)
    )
    if words != new_words:
        return [(words, new_words)]

    def is_close(text, new_text):
        old, new = (float(x.replace(",", "")) for x in (text, new_text))
        if "e" in text:  # a tiny p-value is as exact as its logarithm
            return new / old > 0 and abs(math.log(new / old)) <= max(0.1, 0.01 * abs(math.log(abs(old))))
        last_place = 10.0 ** -len(text.partition(".")[2])
        if is_sampled:
            return abs(old - new) <= 0.25 * abs(old) + max(2 * last_place, 0.02)
        return abs(old - new) <= 0.005 * abs(old) + 1.001 * last_place * ("." in text)

    return [pair for pair in zip(numbers, new_numbers, strict=True) if not is_close(*pair)]


def test_a_changed_number_or_word_is_a_difference():
    shown = "x  1.20  3.1e-188\nrows 1,127"
    assert not differences(shown, "x 1.21 4e-188 rows 1,127")
    for old, new in (("1.20", "1.23"), ("1.20", "-1.20"), ("188", "180"), ("127", "140"), ("rows", "sites")):
        assert differences(shown, shown.replace(old, new))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_a_pages_examples_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        with pd.option_context("display.width", 120):
            exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if shown:
            assert not differences(shown, printed, page.name in SAMPLED or "jax.random" in code), printed

"""The package's structure, and the manual's examples."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mixjax

ROOT = Path(__file__).parents[1]
LAYERS = ["numerics", "distributions", "inference", "model", "presentation"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block that needs a cluster, or a file of the reader's, is fenced as ```py.
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    forbidden = [f"mixjax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]] + ["pandas"] * (layer != "model")
    for path in (ROOT / "mixjax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                assert not [name for name in names if name.startswith(tuple(forbidden))], path


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import mixjax, sys; assert 'jax' not in sys.modules; mixjax.fit; import jax; "
        "assert not jax.config.jax_enable_x64 and 'arviz' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [
        *mixjax.__all__,
        *(name for owner in (mixjax.Fit, mixjax.Study) for name in vars(owner) if name[0] != "_"),
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", text)] == []


def test_links_in_the_manual_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in EXAMPLE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    assert "mixjax" in namespace or "MixLinkPoisson" in namespace

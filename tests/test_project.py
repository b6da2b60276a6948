"""The package's structure."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import mixjax

ROOT = Path(__file__).parents[1]
LAYERS = [
    "runtime", "numerics", "families", "model", "tables", "formula", "inference", "regression", "analysis", "fitting",
    "results", "selection", "simulation", "plots", "reporting", "cli",
]  # fmt: skip
SOURCES = [(path, ast.parse(path.read_text())) for path in sorted((ROOT / "mixjax").rglob("*.py"))]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    forbidden = tuple(f"mixjax.{name}" for name in [*LAYERS[LAYERS.index(layer) + 1 :], "api"])
    paths = list((ROOT / "mixjax" / layer).rglob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                assert not [name for name in names if name.startswith(forbidden)], path


def test_no_modules_import_each_other_in_a_circle():
    def imported(nodes):
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
                yield from imported(ast.iter_child_nodes(node))

    graph = {".".join(path.relative_to(ROOT).with_suffix("").parts): set(imported([tree])) for path, tree in SOURCES}
    assert "mixjax.api" in list(graphlib.TopologicalSorter(graph).static_order())


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_") for _, tree in SOURCES for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def places(pattern, outside=""):
    texts = {path: path.read_text() for path, _ in SOURCES if not (outside and path.match(outside))}
    return [path.name for path, text in texts.items() for _ in re.finditer(pattern, text)]


def test_outcomes_structures_methods_and_results_answer_for_themselves():
    assert places(r"""(kind|outcome)\S* (==|!=|(not )?in) \(?"(successes|count|real|positive)""", "families/*") == []
    assert places(r"isinstance\([^()]*(Unstructured|Symmetric|Autoregressive|Penalised)") == []
    assert places(r"""(==|!=|\bin) \(?["'](mle|quasi|nuts|rwmh|gibbs|importance)["']""", "storage/migration.py") == []
    assert 0 < len(places(r"isinstance\([^()]*\b(Estimate|Posterior)\b")) <= 20


def test_the_tests_have_the_folders_of_the_package():
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == set(LAYERS)


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import mixjax, sys; assert 'jax' not in sys.modules; mixjax.fit; import jax; "
        "assert not jax.config.jax_enable_x64 and 'arviz' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("name", ["ConvergenceWarning", "NewDataWarning"])
def test_a_warning_is_exported_under_both_names(name):
    assert getattr(mixjax, name) is getattr(mixjax.errors, name)

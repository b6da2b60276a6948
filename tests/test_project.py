"""The package's structure."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import mixjax

ROOT = Path(__file__).parents[1]
LAYERS = [
    "runtime", "numerics", "families", "model", "tables", "formula", "inference", "regression", "results", "selection",
    "simulation", "plots", "reporting", "cli",
]  # fmt: skip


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


def test_importing_is_light_and_changes_no_setting():
    script = (
        "import mixjax, sys; assert 'jax' not in sys.modules; mixjax.fit; import jax; "
        "assert not jax.config.jax_enable_x64 and 'arviz' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_warning_is_exported_under_both_names():
    assert mixjax.ConvergenceWarning is mixjax.errors.ConvergenceWarning

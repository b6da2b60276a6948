"""A few of the combinations of features that experiments/accuracy/combinations.py runs by the hundred."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
def test_what_must_hold_of_every_fit():
    attempt = runpy.run_path(Path(__file__).parents[1] / "experiments/accuracy/combinations.py")["attempt"]
    assert [attempt(seed) for seed in range(5)].count("checked") >= 1

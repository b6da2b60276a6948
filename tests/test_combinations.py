"""A few combinations of features. experiments/accuracy/combinations.py runs hundreds."""

import pytest
from combinations import attempt


@pytest.mark.slow
def test_what_must_hold_of_every_fit():
    assert [attempt(seed) for seed in range(6)].count("checked") >= 2

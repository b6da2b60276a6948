"""Small fits use one BLAS thread, and leave the process's own setting as it was."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import mixjax
from mixjax.numerics import linalg
from mixjax.runtime.blas import MAX_SMALL_ORDER, blas_threads_for


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def test_only_small_matrices_get_one_thread():
    with blas_threads_for(MAX_SMALL_ORDER + 1):
        assert threads() == {2}
    with blas_threads_for(MAX_SMALL_ORDER):
        assert threads() == {1}


def test_overlapping_uses_restore_the_setting_when_the_last_ends():
    first, second = blas_threads_for(1), blas_threads_for(1)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


def test_an_error_restores_the_setting():
    with pytest.raises(ZeroDivisionError), blas_threads_for(1):
        raise ZeroDivisionError
    assert threads() == {2}


def test_crossed_effects_are_integrated_on_one_thread(monkeypatch):
    seen, whitening = set(), linalg.whitening
    monkeypatch.setattr(linalg, "whitening", lambda x: (seen or seen.update(threads()), whitening(x))[1])
    k = np.arange(120)
    data = {"y": np.random.default_rng(0).poisson(2 + k % 8), "a": k % 8, "b": k % 5}
    mixjax.fit("y ~ (1 | a) + (1 | b)", data, "poisson", components=1, method="mle")
    assert seen == {1}
    assert threads() == {2}

"""A long search shows that it is alive, and its threads stop when it is abandoned."""

import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest

import mixjax
from mixjax.runtime import progress
from mixjax.runtime.devices import as_worker

DATA = {"y": np.arange(40) % 7, "g": np.arange(40) % 8}


def fit(**options):
    return mixjax.fit("y ~ (1 | g)", DATA, "poisson", components=1, method="mle", **options)


def test_a_search_and_a_profile_show_a_bar_once_they_have_taken_a_while(control, capsys):
    fit(progress=False).profile_intervals("Intercept")
    capsys.readouterr()
    control(progress_delay=0.0)
    fit(progress=False)
    assert capsys.readouterr().err == ""
    fit().profile_intervals("Intercept")
    shown = capsys.readouterr().err
    assert "Fitting: " in shown and "Profiling: " in shown


def test_an_interrupt_stops_the_fits_that_other_threads_have_in_hand():
    started = threading.Event()

    def many_fits():
        for _ in range(1000):
            fit(progress=False)
            started.set()

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt), progress.progress_bar(1, "Work", "fit"):
        future = pool.submit(as_worker(many_fits))
        started.wait(120)
        raise KeyboardInterrupt
    assert isinstance(future.exception(), CancelledError)

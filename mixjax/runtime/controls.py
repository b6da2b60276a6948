"""The one record of internal settings: the kind of device, and how much work each step may do. Tests change them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Controls:
    # Build every program in the form that suits an accelerator, even on a CPU.
    as_accelerator: bool = False
    buffer_bytes: int = 2**30  # the most working memory that one compiled program plans for one data set

    # Searching for a maximum. A quick search, as `select` makes for each candidate, has few starts and no restarts.
    quick: bool = False
    quick_passes: int = 150  # with random terms, its budget: so many passes over the rows, and more for each parameter
    goal: float = -float("inf")  # the log-likelihood below which it is of no use
    max_evaluations: int = 1000  # in one ascent
    exploring_evaluations: int = 150  # in an ascent that only has to tell the modes apart
    max_refinements: int = 6  # ascents from the best start, each scaled by the curvature at the last one's end
    max_restart_rounds: int = 8

    # Integrating out group effects.
    quadrature_columns: int = 2  # a level with more effects than this takes expectation propagation
    max_halvings: int = 8  # of the spacing of the quadrature's nodes
    max_sweeps: int = 200  # of expectation propagation
    max_passes: int = 20_000  # over the rows, in all the ascents of a fit

    min_ess: int = 400  # sampling goes on until it has this many effective draws (Vehtari et al., 2021)
    max_stages: int = 10  # of importance sampling

    # Predicting.
    min_limit_draws: int = 4000  # outcomes simulated for each row's prediction limits
    max_separate_rows: int = 250  # with more distinct rows than this, similar rows share one simulation
    new_group_halvings: int = 12  # of the spacing of the nodes over a new group's effect

    progress_delay: float = 1.0  # seconds before a bar appears


_current = Controls()


def current() -> Controls:
    return _current


@contextmanager
def using(**changes: Any) -> Iterator[None]:
    """Change some controls, for every thread, inside a `with` block."""
    global _current
    before, _current = _current, replace(_current, **changes)
    try:
        yield
    finally:
        _current = before

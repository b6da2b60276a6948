"""One BLAS thread for small linear algebra.

NumPy and SciPy each bring a pool of threads that spin between calls. On small matrices they take the cores from each
other and from XLA, which made a fit with crossed effects over ten times as slow.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  its BLAS must be loaded before the libraries are listed
from threadpoolctl import ThreadpoolController

# Matrices of a larger order repay their threads.
MAX_SMALL_ORDER = 1000

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def blas_threads_for(order: int) -> Iterator[None]:
    """One thread if the matrices are small. That setting is the process's, so the last thread to leave restores it."""
    global _holders
    is_small = order <= MAX_SMALL_ORDER
    with _lock:
        if is_small and not _holders:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _holders += is_small
    try:
        yield
    finally:
        with _lock:
            _holders -= is_small
            if not _holders:
                _limit.close()

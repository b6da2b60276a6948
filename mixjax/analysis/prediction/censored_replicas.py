"""Censor replicated data sets as the observed one was censored, so that the two can be compared."""

import numpy as np

from mixjax.model.response import LEFT, RIGHT, Response


def _upper_limits(y: np.ndarray, is_censored: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Limits (count, rows). A censored row has its own, and any other's is known only to lie above its outcome.

    That one is drawn from the Kaplan-Meier estimate of the limits' distribution (Davison and Hinkley, 1997, section
    3.5). If every censored row has the same limit, so has every row below it.
    """
    limits, events = np.unique(y[is_censored], return_counts=True)
    at_risk = len(y) - np.searchsorted(np.sort(y), limits)
    beyond = np.cumprod(1 - events / at_risk)
    share = np.r_[1.0, beyond][np.searchsorted(limits, y, "right")] * generator.uniform(1e-12, 1, (count, len(y)))
    return np.where(is_censored, y, np.r_[limits, np.inf][np.searchsorted(-beyond, -share, "right")])


def censored_alike(replicas: np.ndarray, observed: Response, generator: np.random.Generator) -> np.ndarray:
    """Replicas (sets, rows), each recorded at its limit where it passes that."""
    for side in (RIGHT, LEFT) if observed.censoring is not None else ():
        if (is_censored := observed.censoring == side).any():
            limits = _upper_limits(side * observed.y, is_censored, len(replicas), generator)
            replicas = side * np.minimum(side * replicas, limits)
    return replicas

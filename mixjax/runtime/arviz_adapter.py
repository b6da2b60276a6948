"""Every call to ArviZ, whose 0.x and 1.x series have different interfaces. ArviZ is imported on first use."""

import importlib
import sys
import tempfile
import warnings
from functools import cache
from typing import Any

import numpy as np
import platformdirs
from scipy.special import logsumexp

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")
# A log-likelihood whose range over the draws is below this is treated as constant.
MIN_RANGE = 1e-9


def _import_without_cache() -> Any:
    """ArviZ 0.23 writes a date to the user's cache folder as it is imported. Here it gets a temporary one."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "arviz"]:
        del sys.modules[name]
    original = platformdirs.user_cache_dir
    with tempfile.TemporaryDirectory() as folder:
        platformdirs.user_cache_dir = lambda *_, **__: folder
        try:
            return importlib.import_module("arviz")
        finally:
            platformdirs.user_cache_dir = original


@cache
def load() -> tuple[Any, Any]:
    """Return the arviz module and its array-level statistics, which are None before ArviZ 1.0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            arviz = importlib.import_module("arviz")
        except OSError:
            arviz = _import_without_cache()
    old = arviz.__version__.startswith("0.")
    return arviz, None if old else importlib.import_module("arviz_stats.base").array_stats


def _rescaled_columns(draws: np.ndarray) -> np.ndarray:
    """Draws as (k, chain, draw), divided by their range, since ArviZ treats a range under 1e-15 as constant."""
    spans = np.ptp(draws, axis=(0, 1))
    return np.moveaxis(draws / np.where(spans > 0, spans, 1), -1, 0)


def diagnostics(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat, (k, 3), from draws (chain, draw, k). A single chain is split in two."""
    arviz, arrays = load()
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    stats = arviz if arrays is None else arrays
    tails = {} if arrays is None else {"prob": (0.05, 0.95)}
    columns = _rescaled_columns(draws)
    with np.errstate(all="ignore"):
        rows = [(stats.ess(x, method="bulk"), stats.ess(x, method="tail", **tails), stats.rhat(x)) for x in columns]
    return np.array(rows, float).reshape(-1, 3)


def relative_efficiency(draws: np.ndarray) -> float:
    """ESS divided by the number of draws (chain, draw, k), averaged over the parameters as in `arviz.loo`."""
    if len(draws) == 1:
        return 1.0
    arviz, arrays = load()
    stats = arviz if arrays is None else arrays
    with np.errstate(all="ignore"):
        effective = np.mean([stats.ess(x, method="mean") for x in _rescaled_columns(draws)])
    return float(effective / draws[..., 0].size) if effective > 0 else 1.0


def smoothed_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """PSIS log weights for leaving out each row, and each row's Pareto k, from log-likelihoods (rows, draws).

    If the draws are too few or too alike to fit the Pareto tail, the weights are not smoothed and k is infinite.
    """
    arviz, arrays = load()
    weights = -log_likelihood - logsumexp(-log_likelihood, 1, keepdims=True)
    varies = np.ptp(log_likelihood, axis=1) > MIN_RANGE
    # A row that the parameters do not affect needs no smoothing. If no row varies, the chains never moved.
    k = np.where(varies | ~varies.any(), np.inf, 0.0)
    for row in np.flatnonzero(varies):
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the returned k carries the same information
            try:
                if arrays is None:
                    smoothed, shape = arviz.psislw(-log_likelihood[row], efficiency)
                else:
                    smoothed, shape = arrays.psislw(log_likelihood[row], r_eff=efficiency)
            except ValueError:
                continue
        if np.isfinite(shape) and not np.isnan(smoothed).any():
            weights[row] = smoothed
            k[row] = shape
    return weights, k


def inference_data(groups: dict[str, dict[str, np.ndarray]], coords: dict[str, Any], dims: dict[str, Any]) -> Any:
    """An InferenceData, or from ArviZ 1.0 a DataTree."""
    arviz, arrays = load()
    if arrays is None:
        # Its `from_dict` silently drops a log prior.
        data = arviz.from_dict(**{k: x for k, x in groups.items() if k != "log_prior"}, coords=coords, dims=dims)
        if "log_prior" in groups:
            data.add_groups(log_prior=arviz.dict_to_dataset(groups["log_prior"]))
        return data
    return arviz.from_dict(groups, coords=coords, dims=dims)

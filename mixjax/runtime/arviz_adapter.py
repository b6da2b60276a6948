"""Everything that is asked of ArviZ, whose 0.x and 1.x series differ. It is imported on first use."""

import importlib
import warnings
from functools import cache
from typing import Any

import numpy as np

DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")


@cache
def load() -> tuple[Any, Any]:
    """The package, and its array functions if it is 1.0 or later."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        arviz = importlib.import_module("arviz")
    old = arviz.__version__.startswith("0.")
    return arviz, None if old else importlib.import_module("arviz_stats.base").array_stats


def diagnostics(draws: np.ndarray) -> np.ndarray:
    """DIAGNOSTICS (k, 3) for draws (chain, draw, k)."""
    arviz, arrays = load()
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, -1)
    stats, tails = (arviz, {}) if arrays is None else (arrays, {"prob": (0.05, 0.95)})
    # ArviZ takes draws that span less than 1e-15 for constant, so give it each column in its own units.
    spans = np.ptp(draws, axis=(0, 1))
    columns = np.moveaxis(draws / np.where(spans > 0, spans, 1), -1, 0)
    with np.errstate(all="ignore"):
        rows = [(stats.ess(x, method="bulk"), stats.ess(x, method="tail", **tails), stats.rhat(x)) for x in columns]
    return np.array(rows, float).reshape(-1, 3)


def smoothed_weights(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed log weights for leaving each row out, and each row's k, from (rows, draws)."""
    arviz, arrays = load()
    # A row that the parameters do not affect has equal weights, and no tail to fit.
    varies = np.ptp(log_likelihood, axis=1) > 1e-9
    weights, k = np.full(log_likelihood.shape, -np.log(log_likelihood.shape[1])), np.zeros(len(varies))
    if varies.any():
        with np.errstate(all="ignore"):
            chosen = log_likelihood[varies]
            weights[varies], k[varies] = arviz.psislw(-chosen) if arrays is None else arrays.psislw(chosen)
    return weights, k


def inference_data(groups: dict[str, dict[str, np.ndarray]], coords: dict[str, Any], dims: dict[str, Any]) -> Any:
    """An InferenceData, or from ArviZ 1.0 a DataTree."""
    arviz, arrays = load()
    if arrays is None:
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)

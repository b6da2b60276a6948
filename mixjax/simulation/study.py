"""The result of a simulation study, and its performance measures (Morris, White and Crowther, 2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixjax.analysis.intervals import COLUMNS
from mixjax.results.display import formatted
from mixjax.simulation.batch import Results


class Cell(NamedTuple):
    """One scenario's results."""

    settings: Mapping[str, Any]  # its value of each key of the grid
    labels: Sequence[str]
    n_coefficients: int
    truth: np.ndarray
    results: Results


def _mean(name: str, values: np.ndarray) -> dict[str, float]:
    """A mean and its Monte Carlo standard error."""
    count = len(values)
    error = values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return {name: values.mean() if count else np.nan, f"{name}_mcse": error}


def _measures(is_coefficient: bool, truths: Any, table: np.ndarray, converged: np.ndarray) -> dict[str, Any]:
    """`truths` is one number, or one for each replicate."""
    estimate, _, lower, upper = table[converged].T
    truth = np.broadcast_to(truths, converged.shape)[converged]
    errors = estimate - truth
    truth, lower, upper = (x[~np.isnan(lower)] for x in (truth, lower, upper))
    squares = _mean("square", errors**2)
    rmse = np.sqrt(squares["square"])
    return {
        "truth": np.mean(truths),
        **_mean("bias", errors),
        "rmse": rmse,
        "rmse_mcse": squares["square_mcse"] / (2 * rmse),
        **_mean("coverage", np.where(np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))),
        **_mean("width", upper - lower),
        **_mean("rejection", np.where(is_coefficient, (lower > 0) | (upper < 0), np.nan)),
        **_mean("converged", converged * 1.0),
        "intervals": len(lower),
        "replicates": len(converged),
    }


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `mixjax.simulation_study`. `level` is that of its intervals.

    Example:
        >>> import mixjax
        >>> X = [[1, 0], [1, 1]] * 20
        >>> study = mixjax.simulation_study(X, "poisson", truth={"beta": [1, 0.5]}, replicates=20)
        >>> len(study.estimates), study.level
        (20, 0.95)
    """

    _cells: Sequence[Cell]
    level: float

    @property
    def grid(self) -> tuple[str, ...]:
        """The names of the columns that tell scenarios apart."""
        return tuple(self._cells[0].settings)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each replicate, failed ones included: its status, and each estimate with its error and interval.

        Where the truth is drawn, each also has its `_truth`, and that truth's `_rank` from 0 to 1: the share of the
        posterior, or of the distribution behind a point estimate's intervals, that lies below it.
        """
        frames = []
        for settings, labels, _, _, results in self._cells:
            # A grid's column is renamed true_kappa, say, where it would clash with the column of estimates.
            reserved = {*labels, "kappa", "sigma", "rho", "shape", "phi"}
            columns = {f"true_{key}" if key in reserved else key: x for key, x in settings.items()}
            columns |= {name: x for name, x in results.items() if x.ndim == 1}
            for i, label in enumerate(labels):
                table = results["table"][..., i]
                columns |= {f"{label}_{name}" if k else label: table[:, k] for k, name in enumerate(COLUMNS)}
                columns |= {f"{label}_{name}": results[name][:, i] for name in ("truth", "rank") if name in results}
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter of each scenario. Each measure has its Monte Carlo error beside it, as `_mcse`.

        `converged` is the share of all replicates. The other measures are over those that converged, and coverage,
        width and rejection (of β = 0) over the number in `intervals` that also have an interval. Where the truth is
        drawn, `truth` is its mean.

        Returns:
            A table of the truth, bias, rmse, coverage, width, rejection and converged.

        Example:
            >>> import mixjax
            >>> X = [[1, 0], [1, 1]] * 20
            >>> study = mixjax.simulation_study(X, "poisson", truth={"beta": [1, 0.5]}, replicates=20)
            >>> study.summary().truth.tolist()
            [1.0, 0.5]
        """
        with np.errstate(all="ignore"):
            rows = [
                {
                    "parameter": label,
                    **settings,
                    **_measures(
                        i < n_coefficients,
                        results.get("truth", truth)[..., i],
                        results["table"][..., i],
                        results["converged"],
                    ),
                }
                for settings, labels, n_coefficients, truth, results in self._cells
                for i, label in enumerate(labels)
            ]
        return pd.DataFrame(rows).set_index("parameter")

    def __repr__(self) -> str:
        return formatted(self.summary()).to_string()

    def _repr_html_(self) -> str:
        # The classes stop a notebook from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{formatted(self.summary()).to_html()}</div>'

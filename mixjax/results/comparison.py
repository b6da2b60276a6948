"""Comparing fits of the same rows, and choosing the number of components."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixjax.distributions.family import Family
from mixjax.errors import InputError
from mixjax.results import criteria
from mixjax.results.fit import Fit
from mixjax.results.record import Posterior, Record

MOST_PARETO_K = 0.7
# Differences in elpd below this are too small to choose by, whatever their standard error (Sivula et al., 2020).
NEGLIGIBLE_ELPD = 4.0
# "auto" stops when this many larger models in a row have added nothing.
PATIENCE = 2
LOO_COLUMNS = ("elpd_loo", "elpd_se", "p_loo", "elpd_diff", "diff_se", "pareto_k")


def _row_order(name: str, record: Record, first_name: str, first: Record) -> np.ndarray:
    """The positions in `record` of the first fit's rows."""
    a, b = first.design, record.design
    if first.model.family.outcome.discrete != record.model.family.outcome.discrete:
        raise InputError(
            f"{first_name} and {name} cannot be compared: one gives probabilities and the other densities."
        )
    orders = [np.arange(len(b.frame))]
    if a.frame.index.is_unique and b.frame.index.is_unique:
        orders.append(b.frame.index.get_indexer(a.frame.index))
    fields = ("y", "weights", "trials") if a.kind == b.kind else ("y", "weights")
    shared = [column for column in a.frame if column in b.frame]
    for order in (order for order in orders if len(a.frame) == len(b.frame) and order.min() >= 0):
        same = all(np.array_equal(getattr(a.rows, field), getattr(b.rows, field)[order]) for field in fields)
        labelled = a.frame.index.equals(b.frame.index[order])
        if same and (
            labelled or all(np.array_equal(a.frame[column], b.frame[column].iloc[order]) for column in shared)
        ):
            return order
    raise InputError(
        f"{first_name} and {name} were fitted to different rows or outcomes ({len(a.frame):,} and {len(b.frame):,} "
        "rows), so their likelihoods cannot be compared. Drop the rows with missing values first, and refit both."
    )


def _total(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A weighted sum, and its standard error."""
    return float(weights @ values), float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))


def _table(fits: Mapping[Any, Fit]) -> pd.DataFrame:
    records = {name: fit._record for name, fit in fits.items()}
    first_name, first = next(iter(records.items()))
    orders = {name: _row_order(name, record, first_name, first) for name, record in records.items()}
    weights = first.design.rows.weights * (first.design.rows.trials > 0)
    loos = {
        name: criteria.Loo(*(x[orders[name]] for x in fit._loo))
        for name, fit in fits.items()
        if isinstance(fit._record.result, Posterior)
    }
    best = max(loos.values(), key=lambda loo: weights @ loo.elpd, default=None)
    rows = []
    for name, fit in fits.items():
        notes = [] if fit.converged else ["It did not converge; see its warnings."]
        numbers = [np.nan] * len(LOO_COLUMNS)
        if name in loos and best is not None:
            loo = loos[name]
            numbers = [*_total(loo.elpd, weights), weights @ loo.penalty, *_total(loo.elpd - best.elpd, weights)]
            numbers.append(loo.pareto_k.max())
            if high := int((loo.pareto_k > MOST_PARETO_K).sum()):
                notes.append(
                    f"Pareto k exceeds {MOST_PARETO_K} for {high} of the rows, so LOO is unreliable; look for outliers."
                )
            if criteria.dic_fails(records[name]):
                notes.append("The posterior mean fits worse than a typical draw, so DIC is unreliable; use LOO.")
        rows.append(
            {"family": fit.family, "components": fit.components, "method": fit.method}
            | {"parameters": records[name].n_parameters, "log_likelihood": fit.log_likelihood}
            | {"aic": fit.aic, "bic": fit.bic, "dic": fit.dic, **dict(zip(LOO_COLUMNS, numbers, strict=True))}
            | {"converged": fit.converged, "note": " ".join(notes)}
        )
    return pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))


def _supported(table: pd.DataFrame) -> Any:
    """The name of the simplest fit that the data support: by LOO if every fit has draws, and otherwise by BIC."""
    table = table[table.converged] if table.converged.any() else table
    if table.elpd_loo.isna().any():
        return table.bic.idxmin()
    close = table.elpd_loo.max() - table.elpd_loo <= np.maximum(NEGLIGIBLE_ELPD, table.diff_se)
    return table[close].sort_values(["parameters", "elpd_loo"], ascending=[True, False]).index[0]


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """A row for each named fit, best first: by PSIS-LOO if every fit has posterior draws, and otherwise by AIC.

    The `note` column says when a criterion is unreliable, and when extra components add nothing.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError("compare takes a dict of fits by name, such as {'J2': fit2, 'NB': fit_nb}.")
    table = _table(fits)
    for _, group in table.groupby(["family", [fit.formula for fit in fits.values()]]):
        enough = _supported(group)
        extra = group.index[group.components > group.components[enough]]
        table.loc[extra, "note"] = (f"The extra components add nothing to {enough}. " + table.note[extra]).str.strip()
    order = table.aic if table.elpd_loo.isna().any() else -table.elpd_loo
    return table.iloc[np.argsort(order.to_numpy(), kind="stable")]


def choose_components(fit_with: Callable[[int], Record], family: Family) -> Record:
    """Fit J = 1, 2, ... until more components stop helping. The smallest supported fit keeps the table."""
    fits: dict[int, Fit] = {}
    for count in range(1, int(min(family.most_components, family.identified_to)) + 1):
        fits[count] = Fit(fit_with(count))
        table = _table(fits)
        chosen = _supported(table)
        if count - chosen >= PATIENCE or fits[count].n_obs <= table.parameters[count] + 2:
            break
    table = table.drop(columns=["family", "components", "method"]).rename_axis("components").dropna(axis=1, how="all")
    return replace(fits[chosen]._record, selection=table.assign(chosen=table.index == chosen))

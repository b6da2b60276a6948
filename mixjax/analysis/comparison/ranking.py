"""The table that ranks fits of the same rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixjax.analysis.comparison import alignment, criteria
from mixjax.analysis.comparison.loo import Loo, leave_group_out, leave_row_out
from mixjax.analysis.posterior import Posterior
from mixjax.analysis.record import Record
from mixjax.errors import choose

# Differences in elpd below this are too small to choose by, whatever their standard error (Sivula et al., 2020).
NEGLIGIBLE_ELPD = 4.0
LOO_COLUMNS = ("elpd_loo", "elpd_se", "p_loo", "elpd_diff", "diff_se", "pareto_k")
Orders = Mapping[Any, np.ndarray]


def _row_orders(fits: Mapping[Any, Record]) -> Orders:
    for name, fit in fits.items():
        fit.require_data("be ranked by", name)
    first_name, first = next(iter(fits.items()))
    return {name: alignment.row_order(name, fit, first_name, first) for name, fit in fits.items()}


def _loos(fits: Mapping[Any, Record], orders: Orders, unit: str) -> tuple[dict[Any, Loo], np.ndarray]:
    """Each MCMC fit's LOO results, with the left-out units in a common order, and each unit's frequency weight."""
    sampled = {name: fit for name, fit in fits.items() if isinstance(fit.result, Posterior)}
    rows = next(iter(fits.values())).design.rows
    if unit == "row":
        return {
            name: leave_row_out(fit).take(orders[name]) for name, fit in sampled.items()
        }, rows.weights * rows.informative
    codes = alignment.shared_groups(fits, orders)
    loos = {name: leave_group_out(fit, codes[np.argsort(orders[name])]) for name, fit in sampled.items()}
    return loos, 1.0 * (np.bincount(codes, rows.informative) > 0)


def _sum_and_se(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """A weighted sum, and its standard error."""
    return float(weights @ values), float(np.sqrt(weights @ (values - np.average(values, weights=weights)) ** 2))


def _loo_columns(loo: Loo | None, best: Loo | None, weights: np.ndarray) -> dict[str, float]:
    if loo is None or best is None:
        return dict.fromkeys(LOO_COLUMNS, np.nan)
    numbers = [*_sum_and_se(loo.elpd, weights), weights @ loo.penalty, *_sum_and_se(loo.elpd - best.elpd, weights)]
    return dict(zip(LOO_COLUMNS, [*numbers, loo.pareto_k[weights > 0].max()], strict=True))


def _notes(record: Record, loo: Loo | None, unit: str, scored: str) -> list[str]:
    """Caveats for one fit. `unit` is what LOO leaves out, and `scored` is what the ranking criterion predicts."""
    notes = [] if record.converged else ["It did not converge; see its warnings."]
    if record.method.is_robust:
        notes.append("Its log-likelihood is not a maximum, so its AIC and BIC are higher than method='mle' would give.")
    if loo is None:
        return notes
    if failed := int(np.isinf(loo.pareto_k).sum()):
        notes.append(
            f"The draws are too few or too alike to smooth the weights of {failed} of the {unit}s, so LOO is "
            "unreliable; take more draws."
        )
    elif high := int((loo.pareto_k > loo.threshold).sum()):
        remedy = "look for outliers"
        if record.design.grouping_factors and unit == "row":
            remedy = "an effect that rests on a few rows causes that, as an outlier does. Use mixjax.cross_validate"
        notes.append(f"Pareto k exceeds {loo.threshold:.2g} for {high} of the {unit}s, so LOO is unreliable; {remedy}.")
    if criteria.dic_fails(record):
        notes.append("The posterior mean fits worse than a typical draw, so DIC is unreliable; use LOO.")
    if record.design.grouping_factors and unit == "row":
        other = "Its LOO scores new rows of known groups" if scored == "group" else "Its AIC and BIC score new groups"
        notes.append(f"{other}, unlike the order of this table.")
    return notes


def _table(fits: Mapping[Any, Record], orders: Orders, unit: str) -> pd.DataFrame:
    loos, weights = _loos(fits, orders, unit)
    best = max(loos.values(), key=lambda loo: weights @ loo.elpd, default=None)
    if len(loos) == len(fits):
        scored = unit
    else:
        scored = "group" if any(fit.design.grouping_factors for fit in fits.values()) else "row"
    has_evidence = any(np.isfinite(fit.result.log_evidence) for fit in fits.values())
    evidence = ("log_evidence", "log_evidence_error") if has_evidence else ()
    rows = [
        {"family": fit.model.family.name, "components": fit.model.components, "method": fit.method.name}
        | {"parameters": fit.n_parameters, "log_likelihood": fit.log_likelihood}
        | {"aic": criteria.aic(fit), "bic": criteria.bic(fit), "dic": criteria.dic(fit)}
        | _loo_columns(loos.get(name), best, weights)
        | {column: getattr(fit.result, column) for column in evidence}
        | {"scores": f"new {scored}s", "converged": fit.converged}
        | {"note": " ".join(_notes(fit, loos.get(name), unit, scored))}
        for name, fit in fits.items()
    ]
    return pd.DataFrame(rows, index=pd.Index(list(fits), name="model", tupleize_cols=False))


def criteria_table(fits: Mapping[Any, Record]) -> pd.DataFrame:
    """Each fit's criteria, in the order given."""
    return _table(fits, _row_orders(fits), "row")


def simplest_supported(table: pd.DataFrame) -> Any:
    """The name of the simplest fit that the data support: by LOO if every fit has draws, and otherwise by BIC."""
    table = table[table.converged] if table.converged.any() else table
    if table.elpd_loo.isna().any():
        return table.bic.fillna(np.inf).idxmin()
    close = table.elpd_loo.max() - table.elpd_loo <= np.maximum(NEGLIGIBLE_ELPD, table.diff_se)
    return table[close].sort_values(["parameters", "elpd_loo"], ascending=[True, False]).index[0]


def _series(fits: Mapping[Any, Record], orders: Orders) -> list[list[int]]:
    """Group the fits' positions into series whose members differ only in their number of components."""
    entries = [(fit, orders[name]) for name, fit in fits.items()]
    series: list[list[int]] = []
    for position, entry in enumerate(entries):
        for members in series:
            if all(alignment.differ_only_in_components(*entry, *entries[member]) for member in members):
                members.append(position)
                break
        else:
            series.append([position])
    return series


def ranked(fits: Mapping[Any, Record], leave_out: str) -> pd.DataFrame:
    """The table of `mixjax.compare`."""
    orders = _row_orders(fits)
    table = _table(fits, orders, choose("unit to leave out", leave_out, ("row", "group")))
    for members in _series(fits, orders):
        series = table.iloc[members]
        simplest = simplest_supported(series)
        extra = series.index[series.components > series.components[simplest]]
        table.loc[extra, "note"] = (f"The extra components add nothing to {simplest}. " + table.note[extra]).str.strip()
    order = table.aic if table.elpd_loo.isna().any() else -table.elpd_loo
    return table.iloc[np.argsort(order.to_numpy(), kind="stable")]
